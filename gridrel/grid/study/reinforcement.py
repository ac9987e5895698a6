"""The reduction in system unreliability from duplicating each branch or source.

While the accepted paths are unchanged, a parallel addition is one more event in parallel with its original,
and U_PS is linear in each event, so the study's derivatives give every row. An addition can also change the
load flow, add capacity or add faults for protection to clear. These effects need a rerun, which is done for
the rows with the highest estimated benefit.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.case import GridCase
from gridrel.grid.study.methods.base import SystemMetrics
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.solver.bounds import TerminalBounds
from gridrel.grid.study.methods.paths.solver.exact import bound_ranking
from gridrel.grid.study.run import Analysis, prepare_grid

# The planner's `build_duplicates`, which this layer cannot import.
type DuplicateBuilder = Callable[[GridCase, Sequence[int]], tuple[GridCase, list[int]]]

EXACT, RERUN, ESTIMATE = "exact", "rerun", "estimate"
NOT_SOLVED, NO_SOLUTION = "not_solved", "no_load_flow_solution"
# The candidate counts above which a grid counts as large and as very large.
_GRID_SIZE_THRESHOLDS = (150, 5000)
# The default reruns with switching, each of which solves the whole fault response again.
_SWITCHING_RERUNS = (5, 1, 0)
# The operation count at which the default reruns of the contingency check stop, for `effort` = 1.
_RERUN_OPERATION_LIMIT = 6e8
# A relative difference between two runs below this is rounding error.
_ROUNDING_TOLERANCE = 1e-12


class RerunContext(NamedTuple):
    """What solving a reinforced grid needs."""

    build_duplicates: DuplicateBuilder
    workers: Workers


class _RerunResult(NamedTuple):
    """The system indices of one run."""

    unreliability: float
    # The maximum distance from `unreliability` to its bounds.
    margin: float
    energy_mwh: float
    operation_count: float = 0.0

    @classmethod
    def from_metrics(cls, metrics: SystemMetrics) -> _RerunResult:
        value, lower, upper = map(float, metrics.unreliability)
        return cls(
            value, max(upper - value, value - lower), metrics.energy_not_supplied_mwh, metrics.operation_count
        )


def build_reinforcement_table(analysis: Analysis, context: RerunContext | None) -> pd.DataFrame:
    """Return the benefit of each candidate. With `context` None, nothing is re-solved."""
    case, topology, assessment = analysis.case, analysis.case.topology, analysis.assessment
    candidates = to_int_array(
        [index for index in range(len(topology.components)) if _is_candidate(analysis, index)]
    )
    components = [topology.components[index] for index in candidates.tolist()]
    baseline = _RerunResult.from_metrics(
        SystemMetrics(assessment.system, float(assessment.energy_not_supplied_mwh.sum()))
    )
    benefit, omits_common_cause = _calculate_linear_benefit(analysis, candidates, context)
    is_exact = (
        np.array([_is_linear(analysis, index, False) for index in candidates.tolist()], bool)
        & ~omits_common_cause
    )
    basis = np.where(is_exact, EXACT, ESTIMATE).astype(object)
    cost = case.events.cost[candidates]
    rows = _select_rerun_rows(analysis, candidates, _divide_by_cost(benefit, cost), benefit, ~is_exact)
    if not analysis.method.follows_paths or analysis.grid.switching:
        # Added capacity or added faults dominate the benefit here, so the derivatives only order the reruns.
        benefit[:], basis[:] = np.nan, NOT_SOLVED
    demand_mwh = analysis.grid.demand_mw.sum() * analysis.grid.load_factor * assessment.hours_per_year
    energy_saved, margin = benefit * demand_mwh, np.full(len(benefit), np.nan)
    reruns = _run_reruns(analysis, candidates[rows].tolist(), context) if context else []
    for row, rerun in zip(rows, reruns, strict=False):
        if rerun is None:
            basis[row] = EXACT
            continue
        basis[row] = NO_SOLUTION if np.isnan(rerun.unreliability) else RERUN
        benefit[row], margin[row] = (
            _calculate_reduction(baseline.unreliability, rerun.unreliability),
            rerun.margin,
        )
        energy_saved[row] = _calculate_reduction(baseline.energy_mwh, rerun.energy_mwh)
    table = pd.DataFrame(
        {
            "component": [component.name for component in components],
            "element": [component.element for component in components],
            "name": [component.label for component in components],
            "buses": [
                " ".join(map(str, topology.bus_ids[list(component.buses)].tolist()))
                for component in components
            ],
            "unreliability": (baseline.unreliability - benefit).clip(0),
            "benefit": benefit,
            "energy_not_supplied_mwh": (baseline.energy_mwh - energy_saved).clip(0),
            "energy_saved_mwh": energy_saved,
            "basis": basis,
        },
        index=[component.name for component in components],
    )
    if not analysis.method.follows_paths:
        table.insert(table.columns.get_loc("benefit") + 1, "benefit_margin", baseline.margin + margin)
    if np.isnan(cost).all():
        return table.sort_values("benefit", ascending=False, kind="stable")
    table = table.assign(cost=cost, benefit_per_cost=_divide_by_cost(benefit, cost))
    return table.sort_values(["benefit_per_cost", "benefit"], ascending=False, kind="stable")


def _is_candidate(analysis: Analysis, index: int) -> bool:
    """Return whether component `index` is a source, a branch's first circuit or a switch that can fail."""
    component, grid = analysis.grid.topology.components[index], analysis.grid
    if component.element == "switch":
        return bool(grid.events.probability[index] > 0 or index in grid.shared_events)
    return component.is_source or (
        component.is_branch and component.circuit == 1 and len(component.buses) > 1
    )


def _is_linear(analysis: Analysis, index: int, changes_no_rejection: bool) -> bool:
    """Return whether duplicating component `index` only adds one event."""
    case, is_source = analysis.case, analysis.grid.topology.components[index].is_source
    if analysis.options.method != "exact" or analysis.grid.switching:
        return False
    if case.protection is not None and not is_source:
        return False
    is_one_event = analysis.method.is_addition_linear(is_source, changes_no_rejection)
    return is_one_event and not CheckedGrid.from_grid(analysis.grid).is_small_source(index)


def _calculate_linear_benefit(
    analysis: Analysis, candidates: IntArray, context: RerunContext | None
) -> tuple[FloatArray, BoolArray]:
    """Return each candidate's benefit, and a mask of those for which it omits a common cause.

    While the addition is available, the original is equivalent to a perfectly reliable component.
    """
    events, ranking, grid = analysis.case.events, analysis.ranking, analysis.grid
    in_groups = np.isin(candidates, list(grid.shared_events)) & grid.accepted[candidates]
    if grid.settings.method == "exact" and not grid.switching:
        benefit_if_perfect = (events.probability * ranking.birnbaum[: len(events.names)])[candidates]
        if context and in_groups.any() and analysis.method.is_addition_linear(False, True):
            in_groups[in_groups] = [
                not CheckedGrid.from_grid(grid).is_small_source(index) for index in candidates[in_groups]
            ]
            originals = candidates[in_groups].tolist()
            benefit_if_perfect[in_groups] = _calculate_addition_birnbaum(analysis, originals, context)
            in_groups[:] = False
    else:
        benefit_if_perfect = analysis.assessment.system.value - ranking.perfect.value[candidates]
    return benefit_if_perfect * (1 - (events.ungrouped or events).probability[candidates]), in_groups


def _calculate_addition_birnbaum(
    analysis: Analysis, originals: list[int], context: RerunContext
) -> FloatArray:
    """Return the Birnbaum importance of each addition.

    An addition with failure probability 1 changes nothing, so one study covers all of them.
    """
    grid, settings = analysis.grid, analysis.options
    reinforced_case, added = context.build_duplicates(analysis.case, originals)
    # The events of protection stay those of today's grid.
    position, first = reinforced_case.topology.position, len(analysis.case.events.names)
    members = [
        tuple(position[grid.topology.names[member]] for member in item)
        for item in grid.events.members[first:]
    ]
    events = reinforced_case.events.append_events(grid.events.names[first:], members)
    q = events.probability
    q[[events.index_by_name[name] for name in grid.events.names]], q[added] = grid.events.probability, 1.0
    rejections = {
        reinforced_case.topology.position[rejection.component]: rejection
        for rejection in grid.rejections.values()
    }
    reinforced = replace(grid, topology=reinforced_case.topology, events=events, rejections=rejections)
    problem = CheckedGrid.from_grid(reinforced).get_supply_problem()
    bounds = TerminalBounds(problem.restrict_to_events(q > 0), q, settings.effort, context.workers)
    return bound_ranking(bounds, grid.weights, settings.tolerance).birnbaum[added]


def _select_rerun_rows(
    analysis: Analysis,
    candidates: IntArray,
    per_cost: FloatArray,
    benefit: FloatArray,
    needs_rerun: BoolArray,
) -> list[int]:
    """Return the rows to re-solve, rejected branches first.

    An addition may relieve a rejected branch, which the derivatives do not reflect.
    """
    settings = analysis.options
    count = settings.reruns
    if count is None:
        defaults = _SWITCHING_RERUNS if analysis.grid.switching else analysis.method.default_reruns
        count = defaults[int(np.searchsorted(_GRID_SIZE_THRESHOLDS, len(candidates)))]
        codes = {item.code for item in analysis.assessment.warnings if isinstance(item, CodedWarning)}
        if (analysis.grid.switching and analysis.case.profiles is not None) or "dispatch_replaced" in codes:
            count = min(count, 1)  # Each rerun searches for its load levels or its dispatch again.
    by_benefit = np.lexsort((-benefit, -np.nan_to_num(per_cost, nan=-np.inf)))
    rows = by_benefit[needs_rerun[by_benefit]]
    is_rejected = ~analysis.grid.accepted[candidates[rows]]
    rejected, accepted = rows[is_rejected].tolist(), rows[~is_rejected].tolist()
    selected_rejected = rejected[: max(count // 2, count - len(accepted))]
    return selected_rejected + accepted[: count - len(selected_rejected)]


def _run_reruns(analysis: Analysis, originals: list[int], context: RerunContext) -> list[_RerunResult | None]:
    """Solve `originals` in order until the operation limit. Identical units on a bus are solved once."""
    case, cache, results = analysis.case, dict[Hashable, _RerunResult | None](), []
    remaining_operations = (
        _RERUN_OPERATION_LIMIT * analysis.options.effort if analysis.options.reruns is None else np.inf
    )
    with progress.track_task("Trying reinforcements", len(originals)) as advance:
        for original in originals:
            if (key := _get_addition_key(case, original)) not in cache:
                if remaining_operations <= 0:
                    break
                result = cache[key] = _solve_with_addition(analysis, original, context)
                remaining_operations -= result.operation_count if result else 0.0
            results.append(cache[key])
            advance(1)
    return results


def _get_addition_key(case: GridCase, original: int) -> Hashable:
    """Return a key that is equal for units whose parallel copies are identical."""
    component = case.topology.components[original]
    if not component.is_source:
        return original
    row = case.net[component.element].loc[component.row].drop("name", errors="ignore")
    q = (case.events.ungrouped or case.events).probability[original]
    return component.element, component.capacity_mw, q, *map(repr, row)


def _solve_with_addition(analysis: Analysis, original: int, context: RerunContext) -> _RerunResult | None:
    """Return the indices with `original` duplicated, or None if the addition only adds one event."""
    reinforced_case, _ = context.build_duplicates(analysis.case, [original])
    reinforced_case.events.error_factor[:] = reinforced_case.events.gamma_shape[:] = np.nan
    try:
        grid, _ = prepare_grid(reinforced_case, analysis.grid.loads, analysis.method, context.workers)
    except InputError:
        return _RerunResult(np.nan, np.nan, np.nan)
    before, after = (
        {rejection.component for rejection in checked_grid.rejections.values()}
        for checked_grid in (analysis.grid, grid)
    )
    if before == after and analysis.grid.accepted[original] and _is_linear(analysis, original, True):
        return None
    return _RerunResult.from_metrics(analysis.method.assess_system(grid, context.workers))


def _calculate_reduction(before: float, after: float) -> float:
    return 0.0 if abs(before - after) <= _ROUNDING_TOLERANCE * before else before - after


def _divide_by_cost(benefit: FloatArray, cost: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((benefit == 0) & (cost == 0), 0.0, benefit / cost)
