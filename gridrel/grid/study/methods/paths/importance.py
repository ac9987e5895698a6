"""The system unreliability with each event failed and perfect, under the checks that follow paths."""

import numpy as np

from gridrel._core.arrays import FloatArray, calculate_weighted_mean
from gridrel._core.workers import Workers
from gridrel.grid.study.methods.base import Bounded, Ranking, SwitchingShares
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.solver.approximate import Approximation
from gridrel.grid.study.methods.paths.solver.bounds import ConditionalUnreliability, Interval, TerminalBounds
from gridrel.grid.study.methods.paths.solver.exact import bound_ranking, bound_system, repair_cancellation
from gridrel.grid.study.methods.paths.switching import SwitchingRanking
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.switching.effects import SwitchingEffects

type EventRanking = tuple[ConditionalUnreliability, SwitchingShares | None]


def rank_events(
    grid: CheckedGrid,
    solver: TerminalBounds | Approximation,
    effects: SwitchingEffects | None,
    weights: FloatArray,
    workers: Workers,
) -> EventRanking:
    """Return the conditional unreliability for `weights`, and the parts of it that are due to switching."""
    q, settings, shares = grid.events.probability, grid.settings, None
    switching = SwitchingRanking(effects, q, weights) if effects else None
    path_weights = switching.path_weights if switching else weights
    if isinstance(solver, Approximation):
        conditional, sensitivity = solver.calculate_conditional(q, path_weights), None
        path_unreliability = solver.calculate_load_unreliability(q)
    else:
        offset = switching.estimate_remainder() if switching else 0.0
        conditional = bound_ranking(solver, path_weights, settings.tolerance, offset)
        path_unreliability, sensitivity = (
            solver.get_load_bounds().lower,
            solver.build_sensitivity() if switching else None,
        )
    if switching and grid.switching:
        conditional = switching.add_to_conditional(
            conditional, path_unreliability, sensitivity, settings.tolerance
        )
        shares = switching.calculate_shares(grid.switching, path_unreliability)

    def solve_without_event(modified_q: FloatArray, event: int) -> Interval:
        exposure = np.zeros(len(weights))
        if effects:
            exposure = effects.sum_by_load(effects.exposure * (effects.segments.key != event))
        survival = weights * np.exp(-exposure)
        if isinstance(solver, Approximation):
            paths = Interval(
                *[calculate_weighted_mean(survival, solver.calculate_load_unreliability(modified_q))] * 2
            )
        else:
            problem = solver.problem.restrict_to_events(modified_q > 0)
            bounds = TerminalBounds(problem, modified_q, settings.effort, workers)
            paths = bound_system(bounds, survival / survival.sum(), settings.tolerance)
        constant = -calculate_weighted_mean(weights, np.expm1(-exposure))
        return Interval(*(constant + (1 - constant) * side for side in paths))

    repair_cancellation(conditional, q, solve_without_event)
    return conditional, shares


def widen_ranking(
    ranking: EventRanking, settings: StudyOptions, constant: float = 0.0, factor: float = 1.0
) -> Ranking:
    """Return `constant` + `factor` x `ranking`, with its bounds widened by the rounding margin."""
    conditional, shares = ranking

    def scale_interval(interval: Interval) -> Bounded:
        low, high = (constant + factor * bound for bound in interval)
        if settings.method == "exact":
            return Bounded.from_probabilities(low, low, high, settings.tolerance)
        return Bounded(low, low * np.nan, low * np.nan)

    return Ranking(
        failed=scale_interval(conditional.failed),
        perfect=scale_interval(conditional.perfect),
        birnbaum=factor * conditional.birnbaum,
        baseline=scale_interval(conditional.system),
        switching=shares and shares.scale_shares(factor),
    )
