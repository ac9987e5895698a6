"""Expected metrics: enumerate the most probable states, then bound or sample the remainder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, vstack

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.estimates import calculate_rare_event_margin
from gridrel._core.units import Z_95_INTERVAL
from gridrel._core.workers import Workers
from gridrel.grid.study.methods.base import Bounded
from gridrel.grid.study.methods.contingency.copt import CapacityOutageTable
from gridrel.grid.study.methods.contingency.effects import (
    ROUNDING,
    Effects,
    add_set_effects,
    calculate_residuals,
    calculate_set_probabilities,
    split_into_chunks,
)
from gridrel.grid.study.methods.contingency.load_levels import LOLP, SYSTEM_COLUMNS, UNRELIABILITY
from gridrel.grid.study.methods.contingency.neighbours import find_nearby_pairs, find_station_sets
from gridrel.grid.study.methods.contingency.state_cache import StateSolver
from gridrel.grid.study.methods.contingency.states import (
    UNTILTED_FRACTION,
    Enumeration,
    StateSpace,
    build_set_matrix,
)
from gridrel.grid.study.options import StudyOptions

CONFIDENCE = 0.95
# Operation budgets at an effort of 1. Enumeration that no longer helps continues while its cost is
# negligible.
_ENUMERATION_BUDGET, _NEGLIGIBLE_COST = 6e7, 2e6
_SINGLES_BUDGET, _PAIRS_BUDGET, _SAMPLING_BUDGET = 6e8, 3e7, 6e8
_MAX_ENUMERATED, _MAX_SAMPLED, _MAX_GROWTH = 300_000, 1_000_000, 4.0
_INITIAL_SAMPLE_SIZE, _MIN_SAMPLE_SIZE = 4000, 100
# An event is sampled more often only as far as the evidence exceeds this many standard errors.
_TILT_EVIDENCE = 1.0
# The least U_PS that the states which are not enumerated are assumed to have, for the first tilt.
_MIN_UNRELIABILITY = 1e-3
# A sample is tilted less only if that promises to narrow the intervals by this factor.
_OTHER_UNTILTED_FRACTIONS, _MIN_MIXTURE_GAIN = (0.75, 0.95), 1.4


def calculate_half_width(
    total: FloatArray, squares: FloatArray, count: int | IntArray, unseen: FloatArray, hits: FloatArray
) -> FloatArray:
    """Return the 95 % half-width of a mean. An unobserved state weighs up to 1 / `UNTILTED_FRACTION`."""
    return calculate_rare_event_margin(total, squares, count, unseen / UNTILTED_FRACTION, hits)


@dataclass(frozen=True)
class StateEstimate:
    """An estimate of the metrics. Its solved states are rows of the solver's results."""

    solver: StateSolver
    generation: CapacityOutageTable
    enumeration: Enumeration
    rows: IntArray
    # The sample of all other states; empty where bounds are proven.
    sampled_outages: csr_array
    sample_rows: IntArray
    weights: FloatArray
    effects: Effects

    @property
    def is_proven(self) -> bool:
        return not len(self.weights)

    @cached_property
    def sample(self) -> csr_array:
        return self.enumeration.space.convert_to_states(self.sampled_outages)

    @property
    def mass(self) -> FloatArray:
        """By row of the results, the probability that it stands for, sampled states included."""
        enumerated, sampled, _ = self._masses
        return np.asarray(enumerated + sampled / max(len(self.weights), 1))

    @cached_property
    def system(self) -> Bounded:
        """The system columns of `metrics`, which are much faster to sum."""
        return self._estimate_metrics(SYSTEM_COLUMNS)

    @cached_property
    def metrics(self) -> Bounded:
        return self._estimate_metrics(len(self.solver.problem.max_metrics))

    @cached_property
    def relative_width(self) -> float:
        """The largest distance of a system metric's bound from its value, as a fraction of the value."""
        value, lower, upper = self.system
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(upper > lower, np.maximum(upper - value, value - lower) / value, 0.0).max())

    def calculate_residuals(self, rows: IntArray, columns: int) -> csr_array:
        """Return the first `columns` metrics of `rows`, minus any control variates."""
        if self.is_proven:
            return self.solver.results.metrics[rows][:, :columns]
        return calculate_residuals(self.solver, self.generation, self.effects, rows, columns)

    @cached_property
    def tilted_probability(self) -> FloatArray:
        """Cross-entropy sampling probabilities, which favour the states with the largest residuals."""
        probability, value = self.enumeration.space.departure_probability, self.system.value

        def score_rows(rows: IntArray) -> FloatArray:
            residual = calculate_residuals(
                self.solver, self.generation, self.effects, rows, SYSTEM_COLUMNS
            ).toarray()
            is_nonzero = abs(residual) > ROUNDING * self.solver.problem.max_metrics[:SYSTEM_COLUMNS]
            return np.asarray((abs(residual) * is_nonzero / np.where(value > 0, value, 1)).sum(axis=1))

        departures, mass = self.sampled_outages, self.weights * score_rows(self.sample_rows)
        # Among thousands of events, the noise of the sample would tilt so many that its weights degenerate.
        noise_margin = _TILT_EVIDENCE * np.sqrt(mass**2 @ departures)
        if not mass.any():
            departures, mass = (
                self.enumeration.departures,
                self.enumeration.probability * score_rows(self.rows),
            )
        # The floor gives every event some samples.
        floor = np.maximum(probability, 0.5 / max(len(probability), 1))
        tilted = np.clip((mass @ departures - noise_margin) / (mass.sum() or 1), floor, 0.5)
        if len(self.weights) > _MIN_SAMPLE_SIZE or not (shortage := self.generation.expected[UNRELIABILITY]):
            return np.asarray(tilted)
        # A small sample has too few shortages of generation, so their probabilities come from the table.
        given_event = self.generation.calculate_conditionals()[0, self.enumeration.space.events]
        given_shortage = np.clip(probability * given_event / shortage, floor, 0.5)
        unreliability = max(value[UNRELIABILITY], shortage, _MIN_UNRELIABILITY * self.enumeration.remainder)
        return np.asarray(tilted + (given_shortage - tilted) * shortage / unreliability)

    def select_untilted_fraction(self, budget: float) -> tuple[float, float]:
        """Return the mixture that promises the narrowest intervals for `budget`, and its cost per state.

        Tilting finds more curtailing states, but one of them can cost as much as fifty others.
        """
        solver, value = self.solver, self.system.value
        if self.is_proven or not value.all():
            return UNTILTED_FRACTION, solver.cost_per_state
        squares = self.calculate_residuals(self.sample_rows, SYSTEM_COLUMNS).power(2)
        costs, options = solver.get_costs(self.sample_rows), []
        for fraction in (UNTILTED_FRACTION, *_OTHER_UNTILTED_FRACTIONS):
            weights = self.enumeration.calculate_weights(
                self.sampled_outages, self.tilted_probability, fraction
            )
            cost = max(float(np.average(costs, weights=self.weights / weights)), 1.0)
            count, variance = budget / cost, (self.weights * weights) @ squares / len(weights)
            width = (np.sqrt(variance / count + 2 * (self._size_biased_mean / count) ** 2) / value).max()
            options.append(
                (width * (1 if fraction == UNTILTED_FRACTION else _MIN_MIXTURE_GAIN), fraction, cost)
            )
        return min(options)[1:]

    @cached_property
    def _size_biased_mean(self) -> FloatArray:
        """E[X²] / E[X] of each system metric X, times the probability that is not enumerated."""
        system = self.solver.results.metrics[: self._masses.shape[1], :SYSTEM_COLUMNS]
        ratio = (self.mass @ system.power(2)) / (self.mass @ system).clip(1e-300)
        return np.asarray(ratio * self.enumeration.remainder)

    @cached_property
    def _masses(self) -> FloatArray:
        """By result row: its enumerated probability, and the sums of its sample weights and their squares."""
        size = max(self.rows.max(), self.sample_rows.max(initial=0)) + 1
        sampled = (np.bincount(self.sample_rows, self.weights**power, size) for power in (1, 2))
        return np.array([np.bincount(self.rows, self.enumeration.probability, size), *sampled])

    def _estimate_metrics(self, columns: int) -> Bounded:
        """Return the first `columns` metrics, with proven bounds or confidence intervals."""
        masses, max_metrics = self._masses, self.solver.problem.max_metrics[:columns]
        lower = (masses[0] @ self.solver.results.metrics[: masses.shape[1]])[:columns]
        upper = np.minimum(lower + self.enumeration.remainder * max_metrics, max_metrics)
        if self.is_proven:
            return Bounded(lower, lower, np.maximum(lower, upper))
        count, (enumerated, total, squares, max_residual, hits) = len(self.weights), np.zeros((5, columns))
        for rows in split_into_chunks(np.flatnonzero(masses.any(axis=0)), columns):
            residual = self.calculate_residuals(rows, columns)
            enumerated += masses[0, rows] @ residual
            total += masses[1, rows] @ residual
            squares += masses[2, rows] @ residual.power(2)
            np.maximum.at(max_residual, residual.indices, abs(residual.data))
            residual.data = 1.0 * (abs(residual.data) > ROUNDING * max_metrics[residual.indices])
            hits += (masses[1, rows] > 0) @ residual
        control_mean = (self.generation.expected + self.effects.expected)[:columns]
        value = (control_mean + enumerated + total / count).clip(lower, upper)
        # An unobserved state may curtail any load fully. Its system effect is assumed to be the largest
        # observed one, and at least that of a typical curtailing state.
        is_observed = (np.arange(columns) < SYSTEM_COLUMNS) & (max_residual > 0)
        unobserved_size = np.where(
            is_observed, np.maximum(max_residual, value / (value[LOLP] or 1)), max_metrics
        )
        margin = calculate_half_width(
            total, squares, count, unobserved_size * self.enumeration.remainder, hits
        )
        # Many small residuals do not bound a rare large one. So two more terms are always assumed, each of
        # the metric's size-biased mean.
        margin[:SYSTEM_COLUMNS] = np.hypot(
            margin[:SYSTEM_COLUMNS], Z_95_INTERVAL * np.sqrt(2) * self._size_biased_mean / count
        )
        return Bounded(value, np.maximum(value - margin, lower), np.minimum(value + margin, upper))


def estimate_states(
    solver: StateSolver,
    generation: CapacityOutageTable,
    space: StateSpace,
    settings: StudyOptions,
    workers: Workers,
) -> Iterator[StateEstimate]:
    """Yield estimates of increasing precision. Each has valid bounds, so the caller may stop at any."""
    for estimate in _enumerate_states(solver, generation, space, settings, workers):
        yield estimate
    if estimate.relative_width <= settings.tolerance:
        return
    rng, effort = np.random.default_rng(settings.seed), settings.effort * solver.scale

    def extend_sample(estimate: StateEstimate, count: int, untilted_fraction: float) -> StateEstimate:
        departures, weights = estimate.enumeration.sample_remainder(
            count, estimate.tilted_probability, rng, untilted_fraction
        )
        rows = solver.solve_states(space.convert_to_states(departures), workers, "Sampled states")
        return replace(
            estimate,
            sampled_outages=vstack((estimate.sampled_outages, departures), "csr"),
            sample_rows=np.append(estimate.sample_rows, rows),
            weights=np.append(estimate.weights, weights),
        )

    if estimate.enumeration.remainder > 0.5:
        # The bounds are still uninformative, and the single outages take long.
        yield (estimate := extend_sample(estimate, _MIN_SAMPLE_SIZE, UNTILTED_FRACTION))
    candidates = [(generation, estimate.effects)]
    for effects in _generate_effects(estimate, effort, workers):
        candidates.insert(0, (generation, effects))
        estimate = replace(estimate, effects=effects)
        yield estimate
    if generation.expected[UNRELIABILITY]:
        candidates.append((generation.omit_load_probabilities(), estimate.effects))
    initial_cost, budget = solver.operation_count, _SAMPLING_BUDGET * effort
    untilted_fraction, unit_cost = estimate.select_untilted_fraction(budget * solver.reduced_effort)
    count = max(
        int(min(_INITIAL_SAMPLE_SIZE, budget * min(solver.reduced_effort / 4, 1 / 8) / unit_cost)),
        _MIN_SAMPLE_SIZE,
    )
    while count >= _MIN_SAMPLE_SIZE:
        yield (
            estimate := _select_most_precise(
                extend_sample(estimate, count, untilted_fraction), candidates, settings.accuracy
            )
        )
        total, width_ratio = len(estimate.weights), estimate.relative_width / settings.accuracy
        if width_ratio <= 1:
            break
        # An interval narrows at best as 1 / n.
        is_reachable = (solver.operation_count - initial_cost) * width_ratio <= budget
        limit = initial_cost + budget * (1 if is_reachable else solver.reduced_effort)
        untilted_fraction, unit_cost = estimate.select_untilted_fraction(limit - initial_cost)
        affordable = min((limit - solver.operation_count) / unit_cost, _MAX_SAMPLED * settings.effort - total)
        count = int(min(total * np.clip(1.1 * width_ratio**2 - 1, 0.25, 1.0) + _MIN_SAMPLE_SIZE, affordable))


def _select_most_precise(
    estimate: StateEstimate, candidates: list[tuple[CapacityOutageTable, Effects]], accuracy: float
) -> StateEstimate:
    """Return the estimate with the best of the `candidates` as control variates.

    Where many outages coincide, their effects are not additive, and fewer effects give a lower variance.
    """
    estimates = []
    for generation, effects in candidates:
        estimates.append(replace(estimate, generation=generation, effects=effects))
        if estimates[-1].relative_width <= accuracy:
            break
    return min(estimates, key=lambda candidate: candidate.relative_width)


def _generate_effects(estimate: StateEstimate, effort: float, workers: Workers) -> Iterator[Effects]:
    """Yield the effects of single outages and stations, and then those with neighbouring pairs added."""
    solver, q = estimate.solver, estimate.effects.probability
    add = partial(add_set_effects, solver=solver, generation=estimate.generation, workers=workers)
    label, budget = "Single outages", _SINGLES_BUDGET * effort
    intact = add(estimate.effects, csr_array((1, len(q)), dtype=bool), np.ones(1), np.inf, label=label)
    # Events that cannot occur come last. Their effects serve the ranking.
    single_sets = build_set_matrix(np.flatnonzero(solver.event_hashes)[:, None], len(q))
    singles, station_sets = (
        add(intact, single_sets, calculate_set_probabilities(single_sets, q), budget, label=label),
        find_station_sets(solver),
    )
    add_stations = partial(
        add,
        sets=station_sets,
        priority=calculate_set_probabilities(station_sets, q),
        budget=budget,
        label="Stations",
    )
    yield add_stations(singles)
    pairs = add(singles, *find_nearby_pairs(solver, q), _PAIRS_BUDGET * effort, label="Neighbouring outages")
    yield add_stations(pairs)


def _enumerate_states(
    solver: StateSolver,
    generation: CapacityOutageTable,
    space: StateSpace,
    settings: StudyOptions,
    workers: Workers,
) -> Iterator[StateEstimate]:
    """Yield estimates with proven bounds from growing enumerations, within the operation budget."""
    estimate, no_rows = None, np.zeros(0, np.int64)
    no_effects = Effects.create_empty(space.probability, len(solver.problem.max_metrics))
    for enumeration in space.generate_enumerations(_MAX_ENUMERATED * min(settings.effort, _MAX_GROWTH)):
        cost = solver.operation_count + solver.estimate_uncached_cost(solver.hash_states(enumeration.states))
        if estimate is not None:
            lower, upper = estimate.metrics[1:]
            # If most of the probability remains anyway, sampling uses the budget far better.
            is_unproductive = (
                upper - lower <= settings.tolerance * lower
            ).all() or enumeration.remainder > 0.5
            if cost > (_NEGLIGIBLE_COST if is_unproductive else _ENUMERATION_BUDGET) * settings.effort:
                break
        rows = solver.solve_states(enumeration.states, workers, "Most probable states")
        estimate = StateEstimate(
            solver,
            generation,
            enumeration,
            rows,
            enumeration.departures[:0],
            no_rows,
            np.zeros(0),
            no_effects,
        )
        yield estimate
