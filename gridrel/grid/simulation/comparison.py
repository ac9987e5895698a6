"""The comparison of two simulation results.

Each result stores how every block of its years contributes to the error of its means. With one seed the two
designs see the same outages, so most of those errors cancel in the difference, block by block.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.result import Result, read_stored_warnings
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.network.reporting_period import is_one_year
from gridrel.grid.simulation.engine.intervals import Estimate, add_confidence_interval
from gridrel.grid.simulation.metrics import CUSTOMER_METRICS, MAIN_METRICS
from gridrel.grid.simulation.options import SimulationOptions

Document = Mapping[str, Any]

_BOUND_SUFFIXES = ("", "_lower", "_upper")
_LOAD_ID_COLUMNS = ["load", "element", "name", "bus", "bus_name"]
_IGNORED_SETTINGS = ("years", "accuracy", "seed", "estimator", "elcc", "elcc_metric", "event")


class SimulationComparison(Result):
    """Two simulations side by side, as `gridrel.compare_studies` returns them.

    Attributes:
        names: Those of the simulation before and the simulation after.
        periods: The time that the figures of each are for, as "a year" or "in 168 hours".
        system: A DataFrame of LOLE, EENS, LOLF, SAIFI and SAIDI before and after, with the change and its own
            95 % interval. The `verdict` is "better" or "worse" where that interval leaves out 0, and
            otherwise "same".
        loads: The same figures for each load. Its `verdict` is on EENS, and needs intervals that do not
            overlap.
    """

    format_name = "gridrel-simulation-comparison"

    def __init__(self, before: Document, after: Document) -> None:
        self.names = (str(before.get("name") or "before"), str(after.get("name") or "after"))
        try:
            # A stored result may have no customer indices.
            shared = [key for key in CUSTOMER_METRICS if key in before["system"] and key in after["system"]]
            keys = [*MAIN_METRICS, *shared]
            self.system = pd.DataFrame([_calculate_change(key, before, after) for key in keys])
            self.periods = _format_period(before), _format_period(after)
            self.loads = _build_load_table(before, after)
            self.warnings = tuple(_iter_warnings(before, after, self.loads))
        except KeyError, TypeError, ValueError, AttributeError:
            raise InputError(
                "A figure of one of the two simulations is missing or damaged. Run it again."
            ) from None

    def __repr__(self) -> str:
        return f"<SimulationComparison: {self.system.set_index('figure')['verdict'].to_dict()}>"

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"system": self.system, "loads": self.loads}

    def _build_content(self) -> Document:
        system = self.system.set_index("figure").to_dict("index")
        return {"before": self.names[0], "after": self.names[1], "system": system, "loads": self.loads}


def _format_period(result: Document) -> str:
    hours = result["system"]["hours_per_year"]
    return "a year" if is_one_year(hours) else f"in {hours:,g} hours"


def _calculate_change(key: str, before: Document, after: Document) -> dict[str, Any]:
    """Return the change in the metric `key`, with the confidence interval of the paired difference."""
    row: dict[str, Any] = {"figure": key}
    for side, document in (("before", before), ("after", after)):
        for name, suffix in zip((side, f"lower_{side}", f"upper_{side}"), _BOUND_SUFFIXES, strict=True):
            row[name] = float(document["system"][key + suffix])
    old, new = (np.array(result["sampling_errors"][key], float) for result in (before, after))
    block_count = max(len(old), len(new))
    errors = np.pad(new, (0, block_count - len(new))) - np.pad(old, (0, block_count - len(old)))
    change, lower, upper = add_confidence_interval(Estimate(row["after"] - row["before"], errors), -np.inf)
    tolerance = 1e-7 * max(row["before"], row["after"])
    return row | {
        "change": change,
        "change_lower": lower,
        "change_upper": upper,
        "ratio": row["after"] / row["before"] if row["before"] else np.nan,
        "verdict": "better" if upper < -tolerance else "worse" if lower > tolerance else "same",
    }


def _build_load_table(before: Document, after: Document) -> pd.DataFrame:
    """Build the table of each load's metrics before and after, with a verdict on EENS."""
    metric_columns = [key + suffix for key in MAIN_METRICS for suffix in _BOUND_SUFFIXES]
    old, new = (
        pd.DataFrame(result["loads"])
        .astype(dict.fromkeys(metric_columns, float))
        .set_index(["element", "load"], drop=False)
        for result in (before, after)
    )
    names = pd.concat([new, old[~old.index.isin(new.index)]])[_LOAD_ID_COLUMNS]
    old, new = old.reindex(names.index), new.reindex(names.index)
    table = pd.concat(
        [names, old[metric_columns].add_suffix("_before"), new[metric_columns].add_suffix("_after")], axis=1
    )
    verdicts = {
        "added": old["load"].isna(),
        "removed": new["load"].isna(),
        "better": new["eens_mwh_upper"] < old["eens_mwh_lower"],
        "worse": new["eens_mwh_lower"] > old["eens_mwh_upper"],
    }
    table["change"] = new["eens_mwh"] - old["eens_mwh"]
    table["verdict"] = np.select(list(verdicts.values()), list(verdicts), "same").astype(object)
    return table.reset_index(drop=True)


def _iter_warnings(before: Document, after: Document, loads: pd.DataFrame) -> Iterator[str]:
    old, new = before["settings"], after["settings"]
    for key in old:
        if key not in _IGNORED_SETTINGS and old[key] != new.get(key, old[key]):
            old_value, new_value = ("not set" if value is None else value for value in (old[key], new[key]))
            option = SimulationOptions.format_option_name(key)
            yield CodedWarning(
                "options_differ",
                f"The simulations differ in {option}: {old_value} before, {new_value} after.",
            )
    years, hours = (
        [result["system"][key] for result in (before, after)] for key in ("years", "hours_per_year")
    )
    if old["seed"] != new["seed"] or years[0] != years[1]:
        yield CodedWarning(
            "years_not_paired",
            f"The simulations have {years[0]:,} and {years[1]:,} years, with seeds {old['seed']} and "
            f"{new['seed']}. "
            f"With the same {format_option('years')} and {format_option('seed')}, "
            "the change is known more closely.",
        )
    if hours[0] != hours[1]:
        yield CodedWarning("years_differ", f"A year has {hours[0]:,g} hours before and {hours[1]:,g} after.")
    if unmatched_count := int(loads["verdict"].isin(("added", "removed")).sum()):
        message = (
            f"The system figures cover different loads: {unmatched_count:,} of them are in one "
            "simulation only."
        )
        yield CodedWarning("loads_differ", message)
    for side, document in (("before", before), ("after", after)):
        for warning in read_stored_warnings(document):
            yield CodedWarning(warning.code, f"In the simulation {side}: {warning}", warning.elements)
