"""Refine the bounds until the loads, and then the ranking, meet the tolerance or the effort is spent."""

from collections.abc import Callable

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray
from gridrel.grid.study.methods.paths.solver.bounds import (
    ConditionalUnreliability,
    Derivatives,
    Interval,
    TerminalBounds,
)
from gridrel.grid.study.methods.paths.solver.problem import SupplyProblem

# NRAW and NRRW are ratios of two bounded values, each of which gets this fraction of the tolerance.
_TOLERANCE_FRACTION = 0.45
# Below this fraction of the system unreliability, a difference has lost too many significant digits.
CANCELLATION_THRESHOLD = 1e-4
_MIN_TOLERANCE = 1e-14
# Refinement continues beyond the requested tolerance while it is cheap: to full precision within the first
# step count, and to this tolerance within the second.
_FULL_PRECISION_STEPS, _EXTRA_PRECISION_STEPS, _EXTRA_PRECISION_TOLERANCE = 1e5, 2e6, 1e-8
# The fraction of the effort that is reserved for the frequencies and the ranking.
_RESERVED_EFFORT_FRACTION = 1 / 3


def bound_loads(bounds: TerminalBounds, tolerance: float, offset: FloatArray | float = 0.0) -> None:
    """Refine `bounds` until every load meets `tolerance` or the step budget is used.

    Here and below, the tolerance is relative to the value plus `offset`, which is the part due to switching.
    """
    bounds.budget.reserved_fraction = _RESERVED_EFFORT_FRACTION
    while True:
        lower, upper = bounds.get_load_bounds()
        excess = _calculate_excess(
            bounds.problem,
            bounds.gap,
            upper - lower,
            _get_target_tolerance(tolerance) * (lower + offset).clip(0),
        )
        if not bounds.refine_bounds(excess, for_ranking=False):
            break
    bounds.budget.reserved_fraction = 0.0
    _refine_extra_precision(bounds)


def calculate_frequencies(
    bounds: TerminalBounds, occurrences: FloatArray, tolerance: float, offset: FloatArray | float = 0.0
) -> tuple[FloatArray, BoolArray]:
    """Return, by load, the interruptions per year and whether they miss `tolerance`.

    A load is interrupted when an event occurs while it is critical. A short outage adds little to U but as
    much as a long one to the frequency, so the gap is reweighted by the entry rate of its states.
    """
    problem = bounds.problem
    variable_rates = problem.formulas.calculate_sensitivities(
        bounds.probabilities, np.nan_to_num(occurrences)
    )
    bounds.budget.reserved_fraction = _RESERVED_EFFORT_FRACTION / 2
    while True:
        frequencies, rows = bounds.build_sensitivity()(occurrences), bounds.collect_derivatives()
        contributions = rows.gap_slope.clip(0) * variable_rates[rows.variable]
        terminal_gap = np.bincount(rows.terminal, contributions, len(bounds.gap)).astype(np.float64)
        load_gap = problem.get_load_values(problem.sum_along_chains(terminal_gap), 0.0)
        allowed_gap = max(tolerance, _MIN_TOLERANCE) * (frequencies + offset).clip(0)
        if not bounds.refine_bounds(
            _calculate_excess(problem, terminal_gap, load_gap, allowed_gap), for_ranking=True
        ):
            bounds.budget.reserved_fraction = 0.0
            return frequencies, load_gap > allowed_gap


def _calculate_excess(
    problem: SupplyProblem, terminal_gap: FloatArray, load_gap: FloatArray, allowed_gap: FloatArray
) -> FloatArray:
    """Return, by terminal, the ratio of its gap to its allowance.

    A load's gap is at most the sum of its terminals' gaps, so each terminal gets an equal part.
    """
    too_wide = load_gap > allowed_gap
    terminal_count = problem.get_load_values(problem.sum_along_chains((terminal_gap > 0).astype(float)), 1.0)
    terminal_allowance = np.full(len(terminal_gap), np.inf)
    np.minimum.at(
        terminal_allowance, problem.load_terminal[too_wide], allowed_gap[too_wide] / terminal_count[too_wide]
    )
    return _divide_positive(terminal_gap, problem.find_downstream_minimum(terminal_allowance))


def bound_system(
    bounds: TerminalBounds, weights: FloatArray, tolerance: float, offset: float = 0.0
) -> Interval:
    """Bound only the weighted unreliability, to which very reliable loads contribute little."""
    target = _get_target_tolerance(tolerance) / 2
    while True:
        lower, upper = bounds.get_system_bounds(weights)
        allowed_gap = target * max(lower + offset, 0.0)
        contribution = bounds.gap * bounds.calculate_influence(bounds.lower, weights)
        excess = _divide_positive(contribution * np.count_nonzero(contribution), allowed_gap)
        if upper - lower <= allowed_gap or not bounds.refine_bounds(excess, for_ranking=False):
            return Interval(lower, upper)


def bound_ranking(
    bounds: TerminalBounds, weights: FloatArray, tolerance: float, offset: FloatArray | float = 0.0
) -> ConditionalUnreliability:
    """Bound the weighted unreliability, and the same with each event failed and perfect."""
    bound_system(bounds, weights, tolerance, float(np.max(offset)))
    _refine_extra_precision(bounds)
    target = _get_target_tolerance(tolerance)
    while True:
        rows = bounds.collect_derivatives()
        conditional = bounds.calculate_conditional(weights, rows)
        allowed_gap = np.minimum(
            _calculate_allowed_gap(conditional.failed, target, 0.0, offset),
            _calculate_allowed_gap(
                conditional.perfect, target, CANCELLATION_THRESHOLD * float(conditional.system.lower), offset
            ),
        )
        if np.isinf(allowed_gap).all():
            return conditional
        # If no terminal dominates, all terminals are refined.
        candidates = (
            _calculate_ranking_excess(bounds, weights, rows, allowed_gap),
            np.full(len(bounds.gap), 10.0),
        )
        if not any(bounds.refine_bounds(excess, for_ranking=True) for excess in candidates):
            return conditional


def repair_cancellation(
    conditional: ConditionalUnreliability, q: FloatArray, solve: Callable[[FloatArray, int], Interval]
) -> None:
    """Solve again for each event whose removal leaves almost zero, so that an infinite NRRW is exact."""
    for event in np.flatnonzero(
        conditional.perfect.upper < CANCELLATION_THRESHOLD * conditional.system.lower
    ):
        modified_q = q.copy()
        modified_q[event] = 0.0
        conditional.perfect.lower[event], conditional.perfect.upper[event] = solve(modified_q, int(event))


def _refine_extra_precision(bounds: TerminalBounds) -> None:
    """Refine beyond the tolerance while few steps have been used."""
    while (used_steps := bounds.budget.used_steps / min(bounds.budget.effort, 1)) < _EXTRA_PRECISION_STEPS:
        needs_refinement = (used_steps < _FULL_PRECISION_STEPS) | (
            bounds.gap > _EXTRA_PRECISION_TOLERANCE * bounds.lower
        )
        if not bounds.refine_bounds(np.where(needs_refinement, 30.0, 0.0), for_ranking=True):
            break


def _get_target_tolerance(tolerance: float) -> float:
    return max(tolerance * _TOLERANCE_FRACTION, _MIN_TOLERANCE)


def _divide_positive(numerator: FloatArray, denominator: FloatArray | float) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(numerator > 0, numerator / denominator, 0.0)


def _calculate_allowed_gap(
    interval: Interval, target: float, rerun_threshold: float, offset: FloatArray | float
) -> FloatArray:
    """Return the allowed gap of each event that misses `target`, and infinity for the others."""
    allowed_gap = target * (interval.lower + offset).clip(0)
    misses_target = (interval.upper - interval.lower > allowed_gap) & (
        interval.upper + offset >= rerun_threshold
    )
    return np.where(misses_target, allowed_gap, np.inf)


def _calculate_ranking_excess(
    bounds: TerminalBounds, weights: FloatArray, rows: Derivatives, allowed_gap: FloatArray
) -> FloatArray:
    """Return, by terminal, the excess width of the conditional bounds to which it contributes most."""
    allowed_gap = bounds.problem.formulas.calculate_minimum(allowed_gap)
    rows = rows.select_rows(np.isfinite(allowed_gap[rows.variable]))
    q = bounds.probabilities[rows.variable]
    contribution = bounds.gap[rows.terminal] + np.maximum((1 - q) * rows.gap_slope, -q * rows.gap_slope)
    contribution *= bounds.calculate_influence(bounds.lower, weights)[rows.terminal]
    total, count = (
        np.bincount(rows.variable, contribution)[rows.variable],
        np.bincount(rows.variable)[rows.variable],
    )
    width_ratio = _divide_positive(4 * total.astype(float), allowed_gap[rows.variable])
    is_dominant = (contribution * 4 * count > total) & (width_ratio > 0.25)
    excess = np.zeros(len(bounds.gap))
    np.maximum.at(excess, rows.terminal[is_dominant], width_ratio[is_dominant].clip(2))
    return excess
