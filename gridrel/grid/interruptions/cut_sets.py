"""The cut sets of a load, each with its failure mode and duration."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel.grid.response.effect_solver import (
    get_site_failures,
)
from gridrel.grid.response.evaluation import Evaluation
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.outcome_table import Condition, OutcomeRows, OutcomeTable
from gridrel.grid.response.overlaps import OverlapProblem
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.response.solver.arrays import NONE, FailureMode, Outcomes

OTHER_OVERLAPS = "other overlaps"
_COLUMNS = [
    *("component", "mode", "stuck", "failed_ties", "during_outage_of", "ended_by", "limit"),
    *("interruptions_per_year", "duration_hours", "outage_hours_per_year", "momentary_per_year"),
]
_METRICS = ["interruptions_per_year", "outage_hours_per_year", "momentary_per_year"]


def build_cut_set_tables(
    model: ResponseModel, evaluation: Evaluation, outcomes: OutcomeTable, loads: Sequence[int]
) -> list[pd.DataFrame]:
    """Return a cut set table for each load position in `loads`. Each table sums to its load's metrics."""
    parts = [evaluation.records[evaluation.records["load"].isin(loads)]]
    parts += [_build_case_table(model, outcomes, load) for load in loads]
    cases = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    # A switch that fails without changing the load's outcome is no part of a minimal cut set.
    has_no_switch_failure = (cases["stuck"] == "") & (cases["failed_ties"] == "")
    matches = cases.merge(
        cases.loc[has_no_switch_failure, ["load", "failure", "duration_hours"]]
        .drop_duplicates()
        .assign(same=True),
        how="left",
    )
    cases.loc[matches["same"].notna().to_numpy(), ["stuck", "failed_ties"]] = ""
    keys = [
        "load",
        "failure",
        "stuck",
        "failed_ties",
        "during_outage_of",
        "duration_hours",
        "ended_by",
        "limit",
    ]
    rows = (
        cases.assign(magnitude=cases["rate"].abs())
        .groupby(keys, sort=False, as_index=False)[["rate", "magnitude"]]
        .sum()
    )
    # An island can cancel a cut set.
    rows = _add_metric_columns(model, rows[rows["rate"].abs() > 1e-12 * rows["magnitude"]])
    if overlap_rows := [
        table
        for problem in evaluation.overlap_problems
        for table in _generate_overlap_rows(model, problem, loads)
    ]:
        rows = pd.concat([rows, *overlap_rows] if len(rows) else overlap_rows, ignore_index=True)
    failures = rows["failure"].to_numpy(np.int64)
    rows["component"] = [model.get_owner_name(owner) for owner in model.owner[failures].tolist()]
    rows["mode"] = [FailureMode(mode).name.lower() for mode in model.mode[failures].tolist()]
    rows = rows[rows[_METRICS].any(axis=1)].sort_values(
        _METRICS[1:] + _METRICS[:1], ascending=False, kind="stable"
    )
    tables = []
    for load in loads:
        table = rows[rows["load"] == load].reindex(columns=_COLUMNS).reset_index(drop=True)
        if evaluation.outages:
            totals = evaluation.accumulator.loads[
                load, [Metric.INTERRUPTIONS, Metric.HOURS, Metric.MOMENTARY]
            ]
            remainder = dict(zip(_METRICS, totals - table[_METRICS].sum().to_numpy(), strict=True))
            table = pd.DataFrame(
                [*table.to_dict("records"), {"component": OTHER_OVERLAPS, **remainder}], columns=_COLUMNS
            )
        tables.append(
            table.astype(dict.fromkeys(_COLUMNS[:7], object)).fillna(dict.fromkeys(_COLUMNS[:7], ""))
        )
    return tables


def _build_case_table(model: ResponseModel, outcomes: OutcomeTable, load: int) -> pd.DataFrame:
    """Return a row for each failure and case that interrupts `load`, without those of the records."""
    indices = outcomes.find_load_rows(load)
    indices = indices[outcomes.rows.level[indices] > 0]
    rows = OutcomeRows._make(column[indices] for column in outcomes.rows)
    table = pd.DataFrame(
        [outcomes.conditions[index] for index in rows.condition.tolist()], columns=Condition._fields
    )
    is_temporary = model.mode[rows.failure] == FailureMode.TEMPORARY
    return table.assign(
        load=load,
        failure=rows.failure,
        rate=rows.rate_per_year,
        duration_hours=rows.duration_hours,
        ended_by=np.select([is_temporary, rows.is_repair], ["reclosing", "repair"], "switching").astype(
            object
        ),
        during_outage_of="",
    )


def _add_metric_columns(model: ResponseModel, cases: pd.DataFrame) -> pd.DataFrame:
    sustained = cases["rate"] * (cases["duration_hours"] > model.arrays.demand.momentary_hours)
    return cases.assign(
        interruptions_per_year=sustained,
        outage_hours_per_year=sustained * cases["duration_hours"],
        momentary_per_year=cases["rate"] - sustained,
    )


def _generate_overlap_rows(
    model: ResponseModel, problem: OverlapProblem, loads: Sequence[int]
) -> Iterable[pd.DataFrame]:
    """Yield the additional metrics of each pair in which one outage changes the effect of another failure."""
    (solver, part, outages), parts = problem, []
    if not outages:
        return
    failures, (groups, row_of_selected) = (
        part.arrays.failures,
        np.unique(part.load_group[list(loads)], return_inverse=True),
    )
    row_of_load = np.full(len(part.arrays.load_node), NONE)
    row_of_load[groups] = np.arange(len(groups))

    def sum_metrics(batches: list[Outcomes], overlap_hours: float) -> FloatArray:
        """Return `_METRICS` by load and failure, without and with the shortening by `overlap_hours`."""
        sums = np.zeros((2, len(groups), len(part.failures), len(_METRICS)))
        for outcomes in batches:
            entry = np.flatnonzero(row_of_load[outcomes.load] != NONE)
            case = np.searchsorted(outcomes.case[:, 2], entry, side="right")
            failure = get_site_failures(failures, outcomes.case[case, 0])
            entry, case = np.repeat(
                (entry, case), np.diff(failures.site_indptr)[outcomes.case[case, 0]], axis=1
            )
            rate = (
                failures.rate_per_year[failure]
                * solver.factors[failure]
                * outcomes.probability[case].prod(axis=1)
            )
            full_hours = np.minimum(outcomes.restoration_hours[entry], failures.repair_hours[failure])
            for total, hours in zip(
                sums, (full_hours, full_hours / (1 + full_hours / overlap_hours)), strict=True
            ):
                sustained = rate * (hours > model.arrays.demand.momentary_hours)
                values = np.column_stack((sustained, sustained * hours, rate - sustained))
                np.add.at(total, (row_of_load[outcomes.load[entry]], failure), values)
        return sums[:, row_of_selected]

    with progress.track_task("Overlapping outages", len(outages)) as advance:
        for outage in outages:
            cases = solver.solve_during_outage(outage)
            before = sum_metrics(cases.before, outage.hours)
            change = sum_metrics(cases.after, outage.hours) - before
            is_worse = (change[0] > 1e-12 * before[0]).any(axis=2) & cases.is_supplied[
                groups[row_of_selected], None
            ]
            row, failure = np.nonzero(is_worse)
            names = [model.get_owner_name(owner) for owner in solver.owner[outage.failures].tolist()]
            for name, unavailability in zip(names or [outage.name], outage.unavailability, strict=True):
                parts.append(
                    (
                        np.array(loads)[row],
                        part.failures[failure],
                        np.full(len(row), name, object),
                        unavailability * change[1, row, failure],
                    )
                )
            advance(1)
    load, failure, outage_names, metrics = (np.concatenate(column) for column in zip(*parts, strict=True))
    if len(load):
        rows = pd.DataFrame(metrics, columns=_METRICS).assign(
            load=load, failure=failure, during_outage_of=outage_names
        )
        yield rows.assign(duration_hours=(rows[_METRICS[1]] / rows[_METRICS[0]]).where(rows[_METRICS[0]] > 0))
