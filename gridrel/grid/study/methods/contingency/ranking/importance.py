"""U_PS given that each event occurs, and given that it does not.

U_PS is linear in each probability, whether or not an outage can help, so both follow from its slope. That is
estimated in two ways, and the more precise is used: from the solved states with and without the event, which
suits frequent events; and from paired states, which suits rare ones. Further rounds of paired states go to
the top-ranked events, and then to the candidates that might displace them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.workers import Workers
from gridrel.grid.study.methods.base import Bounded
from gridrel.grid.study.methods.contingency.copt import CapacityOutageTable
from gridrel.grid.study.methods.contingency.effects import ROUNDING
from gridrel.grid.study.methods.contingency.estimator import StateEstimate, calculate_half_width
from gridrel.grid.study.methods.contingency.load_levels import UNRELIABILITY
from gridrel.grid.study.methods.contingency.ranking.paired_states import (
    PairedStates,
    calculate_mean_severity,
    calculate_unreliability_residual,
)
from gridrel.grid.study.methods.contingency.state_cache import Keys, StateSolver
from gridrel.grid.study.methods.contingency.states import Enumeration
from gridrel.grid.study.options import StudyOptions

# The top events are this many by NRAW, and as many by NRRW. Each is refined to this relative width.
TOP_EVENT_COUNT, TARGET_RELATIVE_WIDTH = 20, 0.1
_INITIAL_BUDGET, _TOP_EVENTS_BUDGET, _CANDIDATES_BUDGET, _MAX_PAIRS, _MAX_GROWTH = (
    1e8,
    1e9,
    3e7,
    2_000_000,
    4.0,
)
_MIN_SAMPLE_SIZE, _INITIAL_TOP_SAMPLE_SIZE, _MAX_SAMPLE, _MAX_ROUNDS = 8, 16, 2048, 16
# The maximum size of a test group of events, as a count and as a fraction of all events.
_MAX_GROUP, _MAX_GROUP_FRACTION = 64, 1 / 200
# A group costs about this many states, including the search within groups that change the result.
_GROUP_COST = 3


class Conditionals(NamedTuple):
    """Conditional values of U_PS and the Birnbaum importance, by event."""

    failed: Bounded
    perfect: Bounded
    birnbaum: FloatArray
    # Where it is given, the bounds above hold only as ratios to this U_PS.
    baseline: Bounded | None = None


def calculate_generation_conditionals(generation: CapacityOutageTable) -> Conditionals:
    failed, perfect = generation.calculate_conditionals()
    return Conditionals(Bounded(failed, failed, failed), Bounded(perfect, perfect, perfect), failed - perfect)


def estimate_conditionals(
    estimate: StateEstimate, q: FloatArray, settings: StudyOptions, workers: Workers
) -> Iterator[Conditionals]:
    """Yield conditionals of increasing precision. The first solves no state."""
    solver = estimate.solver
    events, class_index = _group_equivalent_events(solver.event_hashes, q)
    selected = np.flatnonzero(solver.event_hashes[events])
    control_slope = np.zeros(len(q))
    if not estimate.is_proven:
        control_slope = calculate_generation_conditionals(
            estimate.generation
        ).birnbaum + estimate.effects.calculate_gradient(UNRELIABILITY)
    # The slope of the residual, and its error.
    best = np.zeros((2, len(events)))

    def build_conditionals() -> Conditionals:
        return _build_conditionals(
            estimate, q, control_slope[events][class_index] + best[0, class_index], best[1, class_index]
        )

    if not len(selected):
        yield build_conditionals()
        return
    tested_events = events[selected]
    unpaired = np.array(_estimate_unpaired_slopes(estimate, tested_events, q[tested_events]))
    best[:, selected] = unpaired if estimate.is_proven else _prefer_prior(unpaired, np.zeros(len(selected)))
    yield build_conditionals()

    effort = settings.effort * solver.scale
    enumeration, count, group = _plan_initial_round(
        estimate, tested_events, _INITIAL_BUDGET * effort, settings
    )
    pairs = PairedStates(
        estimate, tested_events, enumeration, np.random.default_rng([settings.seed, 1]), workers
    )

    def combine_estimates() -> Conditionals:
        paired = pairs.estimate_slopes()
        other = np.where(
            pairs.needs_sampling & (pairs.counts == 0), _prefer_prior(unpaired, paired[0]), unpaired
        )
        best[:, selected] = np.where(other[1] < paired[1], other, paired)
        return build_conditionals()

    yield (ranking := combine_estimates())
    if not pairs.needs_sampling:
        return
    mean_cost = solver.get_costs(estimate.sample_rows).mean()
    cost = np.maximum(solver.estimate_cost_by_state(solver.event_hashes[tested_events]), mean_cost)
    if count:
        # An event that needs much work alone would make all its groups need as much.
        is_tested_alone = (cost > _GROUP_COST * mean_cost) & (group > 1)
        pairs.extend_samples(np.flatnonzero(~is_tested_alone), count, group)
        indices = np.flatnonzero(is_tested_alone)[
            np.argsort(-ranking.failed.value[tested_events[is_tested_alone]], kind="stable")
        ]
        pairs.extend_samples(indices[np.cumsum(cost[indices]) * count <= _INITIAL_BUDGET * effort / 2], count)
        yield (ranking := combine_estimates())

    budgets, max_count = (
        np.array([_TOP_EVENTS_BUDGET, _CANDIDATES_BUDGET]) * effort,
        _MAX_SAMPLE * max(settings.effort, 1),
    )
    for _ in range(_MAX_ROUNDS):
        previous_count = pairs.counts.sum()
        width_ratio = (
            np.maximum(_calculate_relative_width(ranking.failed), _calculate_relative_width(ranking.perfect))
            / TARGET_RELATIVE_WIDTH
        )
        for kind, unsettled in enumerate((find_imprecise_top_events(ranking), _find_candidates(ranking))):
            _, indices, order = np.intersect1d(selected, class_index[unsettled], return_indices=True)
            indices = indices[np.argsort(order)]
            indices = indices[pairs.counts[indices] < max_count]
            increments, start = (
                _calculate_sample_increments(pairs.counts[indices], width_ratio[tested_events[indices]]),
                solver.operation_count,
            )
            # The candidates reserve half their budget for events that become candidates later.
            is_affordable = np.cumsum(cost[indices] * increments) <= budgets[kind] / (1 + kind)
            for size in np.unique(increments[is_affordable]).tolist():
                pairs.extend_samples(indices[is_affordable & (increments == size)], size)
            budgets[kind] -= solver.operation_count - start
        if pairs.counts.sum() == previous_count:
            return
        yield (ranking := combine_estimates())


def find_imprecise_top_events(ranking: Conditionals) -> IntArray:
    """Return the top events by NRAW or NRRW whose bounds are wider than `TARGET_RELATIVE_WIDTH`."""
    by_nraw, by_nrrw = (order[:TOP_EVENT_COUNT] for order in _sort_by_importance(ranking))
    return np.union1d(
        by_nraw[is_imprecise(ranking.failed)[by_nraw]], by_nrrw[is_imprecise(ranking.perfect)[by_nrrw]]
    )


def _sort_by_importance(ranking: Conditionals) -> list[IntArray]:
    return [
        np.argsort(sort_key, kind="stable") for sort_key in (-ranking.failed.value, ranking.perfect.value)
    ]


def is_imprecise(metrics: Bounded) -> BoolArray:
    return _calculate_relative_width(metrics) > TARGET_RELATIVE_WIDTH


def _calculate_relative_width(metrics: Bounded) -> FloatArray:
    """Return the larger distance to a bound as a fraction of the value, or 0 where the value is 0."""
    value, lower, upper = metrics
    return np.asarray(np.maximum(upper - value, value - lower) / np.where(value > 0, value, np.inf))


def _calculate_sample_increments(counts: IntArray, width_ratio: FloatArray) -> IntArray:
    """Return the additional samples to reach the target width: 25 %, 50 % or 100 % of `counts`."""
    growth = 2.0 ** np.ceil(np.log2((width_ratio**1.5 - 1).clip(0.25, 1)))
    return np.where(counts > 0, np.ceil(counts * growth), _INITIAL_TOP_SAMPLE_SIZE).astype(np.int64)


def _find_candidates(ranking: Conditionals) -> IntArray:
    """Return other events with an imprecise NRAW: the top by NRRW, and possible top events by NRAW."""
    failed, (by_nraw, by_nrrw) = ranking.failed, _sort_by_importance(ranking)
    may_rank_top = failed.upper > np.sort(failed.lower)[-TOP_EVENT_COUNT:][0]
    candidates = np.append(
        by_nrrw[:TOP_EVENT_COUNT], by_nraw[TOP_EVENT_COUNT:][may_rank_top[by_nraw[TOP_EVENT_COUNT:]]]
    )
    return candidates[is_imprecise(failed)[candidates] & ~np.isin(candidates, by_nraw[:TOP_EVENT_COUNT])]


def _prefer_prior(unpaired: FloatArray, prior: FloatArray) -> FloatArray:
    """Return `prior` where the sample does not contradict it, since it is then closer than the sample's
    noise.
    """
    deviation = abs(prior - unpaired[0])
    is_consistent = ~(deviation >= unpaired[1])
    return np.where(is_consistent, (prior, unpaired[1] + np.nan_to_num(deviation)), unpaired)


def _build_conditionals(
    estimate: StateEstimate, q: FloatArray, slope: FloatArray, slope_margin: FloatArray
) -> Conditionals:
    """Return the conditionals that follow from each event's `slope` and its half-width."""
    slope_margin = slope_margin.clip(max=2.0)  # A slope is between -1 and 1.
    system = Bounded(*(bound[UNRELIABILITY] for bound in estimate.system))

    # The sampling error of U_PS is in both terms of NRAW and NRRW, so it counts only on their difference.
    is_ratio = not estimate.is_proven and system.lower > 0
    scales = system.value / np.array([system.upper, system.lower]) if is_ratio else np.ones(2)

    def extrapolate_unreliability(probability_change: FloatArray) -> Bounded:
        value, margin = system.value + probability_change * slope, abs(probability_change) * slope_margin
        if is_ratio:
            ends = system.value + np.array(
                [(probability_change * slope + sign * margin) * scale for sign in (-1, 1) for scale in scales]
            )
            return Bounded(
                value.clip(0, 1),
                *(bound.clip(0, scales[1]) for bound in (ends.min(axis=0), ends.max(axis=0))),
            )
        bounds = (
            system.lower + probability_change * slope - margin,
            system.upper + probability_change * slope + margin,
        )
        return Bounded(*(np.clip(bound, 0, 1) for bound in (value, *bounds)))

    # Where an event accounts for most of U_PS, subtracting its contribution would leave mostly error.
    is_dominant = (q * slope > system.value / 2) & (q < 1)
    perfect = np.array(extrapolate_unreliability(-q))
    perfect[:, is_dominant] = _estimate_without_events(estimate, np.flatnonzero(is_dominant), q[is_dominant])
    perfect[1:, is_dominant] *= scales[:, None]
    baseline = Bounded(*[system.value] * 3) if is_ratio else None
    return Conditionals(extrapolate_unreliability(1 - q), Bounded(*perfect), slope, baseline)


def _group_equivalent_events(event_hashes: Keys, q: FloatArray) -> tuple[IntArray, IntArray]:
    """Return one event of each equivalence class, and each event's class index."""
    _, events, class_index = np.unique(np.column_stack((event_hashes, q.view(np.uint64))), True, True, axis=0)
    return events, class_index.ravel()


def _estimate_unpaired_slopes(
    estimate: StateEstimate, events: IntArray, q: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the slopes and their half-widths from the estimate's existing states."""
    enumeration = estimate.enumeration
    enumerated, sampled = (
        calculate_unreliability_residual(estimate, estimate.rows),
        calculate_unreliability_residual(estimate, estimate.sample_rows),
    )

    def calculate_contrast(states: csr_array, terms: FloatArray, power: int = 1) -> FloatArray:
        inside = (terms**power @ states)[events]
        return np.asarray(inside / q**power + ((terms**power).sum() - inside) / (q - 1) ** power)

    with np.errstate(divide="ignore", invalid="ignore"):
        slope = calculate_contrast(enumeration.states, enumeration.probability * enumerated)
        remaining = np.maximum(
            1 - (enumeration.probability @ enumeration.states)[events] / q, enumeration.remainder / (1 - q)
        )
        margin = remaining
        if not estimate.is_proven:
            terms, count = estimate.weights * sampled, len(estimate.weights)
            total, squares = (
                calculate_contrast(estimate.sample, terms),
                calculate_contrast(estimate.sample, terms, 2),
            )
            drawn, hits = (
                indicator @ estimate.sample
                for indicator in (np.ones(count), 1.0 * (abs(terms) > ROUNDING * estimate.weights))
            )
            worst = max(abs(enumerated).max(), abs(sampled).max(), calculate_mean_severity(estimate))
            unseen = worst * remaining * count / np.minimum(drawn, count - drawn)[events]
            slope, margin = (
                slope + total / count,
                calculate_half_width(total, squares, count, unseen, hits[events]),
            )
    return slope, np.where(np.isfinite(slope + margin), margin, np.inf)


def _plan_initial_round(
    estimate: StateEstimate, events: IntArray, budget: float, settings: StudyOptions
) -> tuple[Enumeration, int, int]:
    """Return the enumeration, the sample size and the group size that `budget` allows for all `events`."""
    solver, is_diffuse = estimate.solver, estimate.enumeration.remainder > 0.5
    enumeration = _select_enumeration(
        estimate, events, budget if estimate.is_proven else budget / 2 * (not is_diffuse), settings
    )
    if estimate.is_proven or enumeration.remainder == 0:
        return enumeration, 0, 1
    max_count = min(
        budget / (2 - is_diffuse) / solver.get_costs(estimate.sample_rows).mean(), _MAX_PAIRS / 2
    ) / len(events)
    group = min(int(len(events) * _MAX_GROUP_FRACTION), _MAX_GROUP)
    if group > _GROUP_COST:
        max_count = min(
            max_count * group / _GROUP_COST, _MAX_PAIRS / len(events), 2 * _MIN_SAMPLE_SIZE * settings.effort
        )
    return enumeration, int(max_count) * (max_count >= _MIN_SAMPLE_SIZE), group if group > _GROUP_COST else 1


def _select_enumeration(
    estimate: StateEstimate, events: IntArray, budget: float, settings: StudyOptions
) -> Enumeration:
    """Return the largest enumeration whose paired states fit in `budget`, or else the first."""
    solver, best = estimate.solver, None
    max_states = min(_MAX_PAIRS * min(settings.effort, _MAX_GROWTH) / len(events), len(estimate.rows))
    for enumeration in estimate.enumeration.space.generate_enumerations(max_states):
        if (
            best is not None
            and solver.estimate_uncached_cost(_calculate_flipped_keys(solver, enumeration.states, events))
            > budget
        ):
            break
        best = enumeration
    assert best is not None
    return best


def _calculate_flipped_keys(solver: StateSolver, states: csr_array, events: IntArray) -> Keys:
    keys, event_hashes = solver.hash_states(states)[:, None], solver.event_hashes[events]
    return np.where(states[:, events].toarray(), keys - event_hashes, keys + event_hashes).ravel()


def _estimate_without_events(estimate: StateEstimate, events: IntArray, q: FloatArray) -> FloatArray:
    """Return U_PS and its bounds given that each event does not occur, from the states without it."""
    values, enumeration, count = (
        estimate.solver.get_metric_column(UNRELIABILITY),
        estimate.enumeration,
        len(estimate.weights),
    )
    columns = np.zeros((3, len(events)))
    for index, event in enumerate(events.tolist()):
        lower = (enumeration.probability * values[estimate.rows])[
            ~enumeration.states[:, [event]].toarray().ravel()
        ].sum()
        columns[:, index] = lower, lower, lower + enumeration.remainder
        if count:
            terms = (
                estimate.weights
                * values[estimate.sample_rows]
                * ~estimate.sample[:, [event]].toarray().ravel()
            )
            value, unseen = lower + terms.mean(), values.max() * enumeration.remainder
            margin = float(
                calculate_half_width(terms.sum(), (terms**2).sum(), count, unseen, (terms > 0).sum())
            )
            columns[:, index] = value, max(value - margin, lower), value + margin
    return (columns / (1 - q)).clip(max=1)
