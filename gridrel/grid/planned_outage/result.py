"""The comparison of a grid during planned work with the intact grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridrel._core.result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PlannedOutage(Result):
    """The `planned_outage` of a result for which `out_of_service` was given.

    Attributes:
        out_of_service, in_service: The titles of the elements that change state, by key.
        intact: The result of the same analysis for the intact grid.
        intact_figures: Its system figures, as a dict.
        intact_projects: For a plan, a DataFrame of the projects that the intact grid gets.
        comparison: What `compare_studies` gives for the two results, or None if the analysis has none.
        system: A DataFrame of each system figure `before` (intact) and `after` (during the work).
        disconnected_loads: A DataFrame of the loads that the work itself disconnects.
        new_cut_sets: A DataFrame of the cut sets that a load has only during the work.
        new_violations: For N-1 security, a DataFrame of the contingencies that become insecure.
        outage_hours: The duration of the work, or None.
        weeks: A DataFrame of the expected energy not supplied during the work, by week of its start.
        notes: The methods and limits of those tables, as sentences.
    """

    format_name = "gridrel-planned-outage"

    out_of_service: Mapping[str, str]
    in_service: Mapping[str, str]
    intact: Result
    intact_figures: Mapping[str, Any]
    intact_projects: pd.DataFrame
    comparison: Result | None
    system: pd.DataFrame
    disconnected_loads: pd.DataFrame
    new_cut_sets: pd.DataFrame
    new_violations: pd.DataFrame
    outage_hours: float | None
    weeks: pd.DataFrame
    notes: Sequence[str]
    warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"<PlannedOutage of {', '.join(self.out_of_service)}: {len(self.new_cut_sets)} new cut sets>"

    def tables(self) -> dict[str, pd.DataFrame]:
        names = ("system", "disconnected_loads", "new_cut_sets", "new_violations", "intact_projects", "weeks")
        compared = self.comparison.tables() if self.comparison else {}
        return compared | {name: getattr(self, name) for name in names}

    def _build_content(self) -> Mapping[str, Any]:
        return {
            "out_of_service": list(self.out_of_service),
            "in_service": list(self.in_service),
            "outage_hours": self.outage_hours,
            "intact": self.intact_figures,
            **self.tables(),
            "system": self.system.set_index("figure").to_dict("index"),
            "notes": self.notes,
        }
