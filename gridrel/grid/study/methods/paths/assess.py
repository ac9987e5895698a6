"""Assess a grid under the checks that accept or reject paths: none, base and path."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from gridrel._core.arrays import FloatArray, calculate_weighted_mean, to_int_array
from gridrel._core.options import format_option
from gridrel._core.units import HOURS_PER_YEAR
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning
from gridrel.grid.network.reporting_period import get_reporting_hours
from gridrel.grid.study.methods.base import Assessment, Bounded, CutSet, CutSetSummary
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.importance import rank_events, widen_ranking
from gridrel.grid.study.methods.paths.solver.approximate import Approximation
from gridrel.grid.study.methods.paths.solver.bounds import TerminalBounds
from gridrel.grid.study.methods.paths.solver.cut_sets import CutSets
from gridrel.grid.study.methods.paths.solver.exact import (
    bound_loads,
    calculate_frequencies,
)
from gridrel.grid.study.methods.paths.solver.problem import SupplyProblem
from gridrel.grid.study.methods.paths.switching import (
    add_switching_cut_sets,
    add_switching_terms,
    find_switching_effects,
    unite_with_exposure,
)
from gridrel.grid.study.methods.paths.uncertainty import propagate_uncertainty
from gridrel.grid.study.methods.paths.unsupplied import explain_unsupplied_loads, summarize_violations
from gridrel.grid.study.switching.effects import SwitchingEffects

_MAX_EVENTS_FOR_ALL_ORDERS = 30
# The ranking needs the events that cannot occur. If at least this fraction of the events can occur, a
# separate search for the loads without the others costs more than it saves.
_MIN_FRACTION_FOR_SINGLE_SEARCH = 0.9


def assess_paths(grid: CheckedGrid, workers: Workers) -> Assessment:
    """Return the bounds, frequencies, cut sets, ranking and uncertainty of all loads of `grid`."""
    weights, settings = grid.weights, grid.settings
    problem, events, tolerance = grid.get_supply_problem(), grid.events, settings.tolerance
    q, cut_sets = events.probability, _find_cut_sets(problem, grid, workers)
    summary = CutSetSummary(
        *cut_sets.summarize_by_order(),
        cut_sets.complete_order,
        _CutSetLister(problem, q, settings.effort),
        cut_sets.sum_single_outage_weights,
    )
    effects = find_switching_effects(grid.switching, cut_sets) if grid.switching else None
    # An event with zero repair time has probability 0, but still causes interruptions.
    can_occur = (q > 0) | (events.rate_per_year > 0)
    reduced_problem = (
        problem.restrict_to_events(can_occur)
        if can_occur.mean() < _MIN_FRACTION_FOR_SINGLE_SEARCH
        else problem
    )
    bounds = TerminalBounds(reduced_problem, q, settings.effort, workers)
    bound_loads(bounds, tolerance, -np.expm1(-effects.load_exposure) if effects else 0.0)
    if grid.switching and grid.switching.embedded_units:
        # A unit is out so often that its cut sets would count part of the switching events again.
        effects = find_switching_effects(grid.switching, cut_sets, bounds)
    interruptions, warnings = _calculate_interruptions(grid, bounds, effects)
    approximation = None if settings.method == "exact" else Approximation(cut_sets, settings.method)

    # A load with no accepted path has only the empty cut set. It adds a constant to every conditional
    # unreliability, which would cancel their significant digits, so the ranking is solved for the other
    # loads.
    is_unsupplied = summary.counts[:, 0] > 0
    unsupplied_weight, supplied_weight = weights[is_unsupplied].sum(), weights[~is_unsupplied].sum()
    ranking_weights = (
        np.where(is_unsupplied, 0.0, weights / supplied_weight)
        if unsupplied_weight and supplied_weight
        else weights
    )
    # Only the unreduced problem gives the effect of an event that cannot occur.
    solver = approximation or (
        bounds if reduced_problem is problem else TerminalBounds(problem, q, settings.effort, workers)
    )
    ranking = rank_events(grid, solver, effects, ranking_weights, workers)
    loads = _combine_load_bounds(grid, bounds, approximation, effects)
    uncertainty = None
    if events.is_uncertain.any():
        uncertainty, messages = propagate_uncertainty(problem, events, effects, weights, settings, workers)
        warnings += messages

    hours = get_reporting_hours(grid.series_hours, settings.per_series)
    if settings.per_series:
        interruptions = interruptions * hours / HOURS_PER_YEAR
    if settings.mission_time_hours is not None:
        hours = np.nan
    energy_mwh = loads.value * hours * grid.mean_demand_mw
    if effects:
        summary = add_switching_cut_sets(summary, effects, q, settings.cutoff)
        correction_mwh = effects.energy_correction_mwh * (1 - loads.value) * hours / HOURS_PER_YEAR
        energy_mwh = (energy_mwh + correction_mwh * (loads.value > 0)).clip(0)
    is_rejected = (is_unsupplied & grid.is_served) | grid.is_outside_limits
    normal_state = CheckedGrid.from_grid(grid.normal_state or grid)
    rejected = explain_unsupplied_loads(normal_state, np.flatnonzero(is_rejected).tolist())
    unsupplied = rejected if settings.strict_limits else {}
    value, lower, upper = (calculate_weighted_mean(weights, side) for side in loads)
    scale_ranking = partial(widen_ranking, ranking, settings)
    return Assessment(
        loads=Bounded.from_probabilities(*loads, tolerance),
        system=Bounded.from_probabilities(value, lower, upper, tolerance),
        energy_not_supplied_mwh=energy_mwh,
        hours_per_year=hours,
        ranking=scale_ranking()
        if ranking_weights is weights
        else scale_ranking(unsupplied_weight, supplied_weight),
        cut_sets=summary,
        switching_effects=effects,
        interruptions_per_year=interruptions,
        uncertainty=uncertainty,
        unsupplied=unsupplied,
        outside_limits={} if settings.strict_limits else rejected,
        verdict=summarize_violations(normal_state, rejected) if rejected else "",
        unchecked=_solve_unchecked(grid, list(rejected), workers) if rejected else None,
        accepted_ranking=scale_ranking() if unsupplied and supplied_weight else None,
        additional_system_metrics=dict(grid.metrics),
        warnings=(*grid.warnings, *warnings),
    )


def _calculate_interruptions(
    grid: CheckedGrid, bounds: TerminalBounds, effects: SwitchingEffects | None
) -> tuple[FloatArray, list[str]]:
    """Return the interruptions per year by load, and a warning if some miss the tolerance."""
    q, settings = grid.events.probability, grid.settings
    if settings.mission_time_hours is not None:
        return np.full(len(grid.loads), np.nan), []
    occurrences = np.where(q == 1, 0.0, grid.events.rate_per_year * (1 - q))
    switching_rate = effects.sum_by_load(effects.rate_per_year) if effects else 0.0
    interruptions, is_unconverged = calculate_frequencies(
        bounds, occurrences, settings.tolerance, switching_rate
    )
    if effects:
        interruptions = interruptions + switching_rate * (1 - bounds.get_load_bounds().lower)
        interruptions = (interruptions * np.exp(-effects.load_exposure)).clip(0)
    if not is_unconverged.any():
        return interruptions, []
    message = (
        f"The effort limit was reached before the tolerance for the frequency of "
        f"{is_unconverged.sum():,} loads, which may be too low. "
        f"Raise {format_option('effort')}, or study fewer loads with {format_option('loads')}."
    )
    names = [f"{load.element}:{load.row}" for load in compress(grid.loads, is_unconverged)]
    return interruptions, [CodedWarning("frequency_not_settled", message, names)]


def _combine_load_bounds(
    grid: CheckedGrid,
    bounds: TerminalBounds,
    approximation: Approximation | None,
    effects: SwitchingEffects | None,
) -> Bounded:
    """Return each load's unreliability by the study's method, with switching, and its exact bounds."""
    q, (lower, upper) = grid.events.probability, bounds.get_load_bounds()
    value = approximation.calculate_load_unreliability(q) if approximation else lower
    if effects is None:
        return Bounded(value, lower, upper)
    lower, upper = (unite_with_exposure(side, effects.load_exposure) for side in (lower, upper))
    return Bounded(
        add_switching_terms(value, effects, q, grid.settings) if approximation else lower, lower, upper
    )


def _find_cut_sets(problem: SupplyProblem, grid: CheckedGrid, workers: Workers) -> CutSets:
    """Search the minimal cut sets of all terminals up to the order limit of the settings."""
    q, settings = grid.events.probability, grid.settings
    # An approximate NRAW sums over cut sets, so it also needs those with an event of probability 0.
    can_fail = q > 0 if settings.method == "exact" else np.ones(len(q), bool)
    terminals, order = np.arange(len(problem.upstream)), settings.order_limit
    if settings.max_order is None and len(q) <= _MAX_EVENTS_FOR_ALL_ORDERS:
        order = max(order, len(q))
    return CutSets(problem, terminals, q, can_fail, order, settings.cutoff, settings.effort, workers)


def _solve_unchecked(grid: CheckedGrid, loads: list[int], workers: Workers) -> Bounded:
    """Return the unreliability of `loads` with every path accepted."""
    selected = tuple(grid.loads[index] for index in loads)
    switching = grid.switching and grid.switching.select_loads(loads)
    problem = replace(grid.remove_checks(), loads=selected, switching=switching).get_supply_problem()
    q, settings, approximation, effects = grid.events.probability, grid.settings, None, None
    bounds = TerminalBounds(problem.restrict_to_events(q > 0), q, settings.effort, workers)
    bound_loads(bounds, settings.tolerance)
    if grid.switching or settings.method != "exact":
        cut_sets = _find_cut_sets(problem, grid, workers)
        effects = find_switching_effects(switching, cut_sets) if switching else None
        approximation = None if settings.method == "exact" else Approximation(cut_sets, settings.method)
    return Bounded.from_probabilities(
        *_combine_load_bounds(grid, bounds, approximation, effects), settings.tolerance
    )


@dataclass(frozen=True)
class _CutSetLister:
    """Lists the minimal cut sets of one load on demand."""

    problem: SupplyProblem
    q: FloatArray
    effort: float

    def __call__(self, load: int, max_order: int, cutoff: float) -> tuple[list[CutSet], int]:
        chain = to_int_array(self.problem.get_chain(load)[::-1])
        with Workers(1) as workers:
            cut_sets = CutSets(
                self.problem, chain, self.q, self.q > 0, max_order, cutoff, self.effort, workers
            )
        return [CutSet(*cut_set) for cut_set in cut_sets.list_for_load(load)], int(
            cut_sets.complete_order[load]
        )
