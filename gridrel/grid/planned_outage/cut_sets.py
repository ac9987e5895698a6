"""The cut sets that a load has during planned work, and not in the intact grid."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.result import Result
from gridrel._core.workers import Workers
from gridrel.grid.case import GridCase
from gridrel.grid.interruptions.cut_sets import OTHER_OVERLAPS
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.network.naming import Naming, get_initiating_event
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED, find_unsupplied_loads
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.result import Study
from gridrel.grid.study.run import analyze_grid, create_method

_MAX_LOADS = 300
_CONNECTIVITY_OPTIONS = StudyOptions(check="none", switching=False, max_order=2, samples=100, tolerance=1e-2)
# The columns that identify a cut set of an interruption study.
_INTERRUPTION_KEYS = ["component", "mode", "stuck", "failed_ties", "during_outage_of", "ended_by"]
_COLUMNS = ["events", "title", "order", "probability", "outage_hours_per_year", "load_count", "p_mw", "loads"]


def find_new_cut_sets(case: GridCase, before: Result, after: Result) -> tuple[pd.DataFrame, list[str]]:
    """Return the new cut sets with the loads of each, the largest risk first, and notes on their scope.

    An analysis that lists no cut sets gets those of connectivity.
    """
    assert case.intact
    notes = []
    if not isinstance(after, Study | InterruptionStudy):
        notes.append("The new cut sets are those of up to two events that separate a load from every source.")
        if not any(load.p_mw > 0 for load in _list_supplied_loads(case)):
            return pd.DataFrame(columns=_COLUMNS), notes
        before, after = (_run_connectivity_study(grid_case) for grid_case in (case.intact, case))
    assert isinstance(before, Study | InterruptionStudy)
    loads = _sort_loads_by_change(before.loads, after.loads)
    if len(loads) > _MAX_LOADS:
        notes.append(f"The new cut sets cover the {_MAX_LOADS} most affected of {len(loads):,} loads.")
        del loads[_MAX_LOADS:]
    rows = _iter_interruption_rows if isinstance(after, InterruptionStudy) else _iter_study_rows
    table = pd.DataFrame(rows(before, after, loads), columns=["load", "events", "probability", "hours"])
    return _group_by_events(table, after.loads, Naming(case.topology)), notes


def _list_supplied_loads(case: GridCase) -> list[Any]:
    is_unsupplied = find_unsupplied_loads(case.topology)
    return [load for load, excluded in zip(case.topology.loads, is_unsupplied, strict=True) if not excluded]


def _run_connectivity_study(case: GridCase) -> Study:
    with Workers(1) as workers:
        analysis = analyze_grid(case, case.topology.loads, create_method(_CONNECTIVITY_OPTIONS), workers)
    return Study(analysis, (), lambda: Workers(1))


def _sort_loads_by_change(before: pd.DataFrame, after: pd.DataFrame) -> list[Any]:
    """Return the keys of the supplied loads, the largest rise in unreliability or outage time first."""
    after = after[(after["status"] != NORMALLY_UNSUPPLIED) & after.index.isin(before.index)]
    column = "unreliability" if "unreliability" in after else "outage_hours_per_year"
    return list((before.loc[after.index, column] - after[column]).sort_values(kind="stable").index)


def _iter_study_rows(before: Any, after: Any, loads: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    with progress.track_task("New cut sets", len(loads)) as advance:
        for load in loads:
            # Beyond the order to which both lists are complete, a cut set may be missing from either.
            complete_order = min(len(study.loads.at[load, "cut_sets_by_order"]) for study in (before, after))
            if complete_order:
                old, new = (study.cut_sets(load, max_order=complete_order) for study in (before, after))
                known = set(map(frozenset, old["events"]))
                for events, probability in zip(new["events"], new["probability"], strict=True):
                    if frozenset(events) not in known:
                        yield load, events, probability, np.nan
            advance(1)


def _iter_interruption_rows(before: Any, after: Any, loads: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    """Yield the sustained interruptions that are new, or that now last until the repair."""
    if not loads:
        return
    old, new = (
        pd.concat(study.cut_sets_of(loads), keys=loads, names=["load", None]).reset_index("load")
        for study in (before, after)
    )
    keys = ["load", *_INTERRUPTION_KEYS]
    known = set(old[keys].itertuples(index=False, name=None))
    new = new[(new["component"] != OTHER_OVERLAPS) & (new["outage_hours_per_year"] > 0)]
    for row in new[[*keys, "outage_hours_per_year"]].itertuples(index=False):
        if tuple(row[:-1]) not in known:
            failed_switches = [f"stuck:{name}" for name in f"{row.stuck} {row.failed_ties}".split()]
            events = {row.component, row.during_outage_of, *failed_switches} - {""}
            yield row.load, tuple(sorted(events)), np.nan, row.outage_hours_per_year


def _format_event_title(event: str, naming: Naming) -> str:
    is_switch = event.startswith("stuck:") and event == get_initiating_event(event)
    return f"{event.removeprefix('stuck:')} fails to operate" if is_switch else naming.title(event)


def _group_by_events(rows: pd.DataFrame, loads: pd.DataFrame, naming: Naming) -> pd.DataFrame:
    """Return a row for each cut set. Its probability or outage time is the largest among its loads."""
    keys = dict(zip(loads.index, loads["element"] + ":" + loads["load"].astype(str), strict=True))
    demand_mw = loads["p_mw"].clip(lower=0).to_dict()
    by_load = rows.groupby(["events", "load"], sort=False, as_index=False).sum(min_count=1)
    groups = by_load.assign(p_mw=by_load["load"].map(demand_mw), key=by_load["load"].map(keys)).groupby(
        "events", sort=False, as_index=False
    )
    table = groups.agg(
        probability=("probability", "max"),
        outage_hours_per_year=("hours", "max"),
        load_count=("key", "size"),
        p_mw=("p_mw", "sum"),
        loads=("key", ", ".join),
    )
    risk = table["probability"].astype(float).fillna(table["outage_hours_per_year"].astype(float))
    return (
        table.assign(
            events=[", ".join(events) for events in table["events"]],
            title=[
                ", ".join(_format_event_title(event, naming) for event in events)
                for events in table["events"]
            ],
            order=[len(events) for events in table["events"]],
            risk=risk * table["p_mw"],
        )
        .sort_values("risk", ascending=False, kind="stable", ignore_index=True)
        .loc[:, _COLUMNS]
    )
