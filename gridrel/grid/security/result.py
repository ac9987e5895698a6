"""The result of an N-1 security analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridrel._core.result import Result
from gridrel.grid.network.topology import Net, Topology


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SecurityAnalysis(Result):
    """The effect of each single outage on a grid. `gridrel.run_security_analysis` returns it.

    Attributes:
        secure: Whether the intact grid is within its limits and every contingency is secure.
        system: A dict with the counts of contingencies by verdict, the total `risk_mwh`, and the figures of
            the intact grid.
        contingencies: A DataFrame with a row for each outage, the worst first. `max_loading_percent`,
            `limiting_branch`, `min_vm_pu`, `max_vm_pu` and `disconnected_mw` are before corrective action,
            and `redispatch_mw` and `shed_mw` after it. `risk_mwh` is the expected energy not supplied a year.
        violations: A DataFrame of the violated limits. `status` is "intact" for those with nothing out, and
            "new" or "worsened" for the ten largest of each contingency.
        moves: A DataFrame with the largest corrective actions of each contingency that is not secure.
        branches: A DataFrame with each branch's highest loading, and the contingency that causes it.
        settings: A dict of the options in force.
        warnings: What may make the results wrong, as `CodedWarning` sentences.
    """

    format_name = "gridrel-security"

    name: str
    secure: bool
    system: dict[str, Any]
    contingencies: pd.DataFrame
    violations: pd.DataFrame
    moves: pd.DataFrame
    branches: pd.DataFrame
    settings: dict[str, Any]
    notes: Sequence[str]
    warnings: Sequence[str]
    # For the diagram: the grid, and by common-cause group the keys of its members.
    net: Net
    topology: Topology
    group_members: Mapping[str, Sequence[str]]

    def __repr__(self) -> str:
        verdict = "secure" if self.secure else "not secure"
        return f"<SecurityAnalysis: {verdict}, {len(self.contingencies)} contingencies>"

    @property
    def edns_mw(self) -> float:
        """The expected demand not served, to first order in the probabilities of the outages."""
        intact_mw, table = self.system["intact_shed_mw"], self.contingencies
        return float(intact_mw + (table["probability"] * (table["shed_mw"] - intact_mw)).sum())

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("contingencies", "violations", "moves", "branches")}

    def _build_content(self) -> Mapping[str, Any]:
        header = {"name": self.name, "secure": self.secure, "system": self.system}
        return header | self.tables() | {"settings": self.settings, "notes": self.notes}
