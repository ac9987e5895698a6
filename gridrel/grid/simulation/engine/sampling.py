"""Simulate years in batches, until the accuracy or the number of years is reached.

Batch sizes depend on counted operations, never on the workers or the clock, so results are the same on every
machine.
"""

import math
from functools import cached_property

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import Bounded
from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.grid.simulation.engine.batches import Batch, BatchResult, simulate_batch
from gridrel.grid.simulation.engine.intervals import (
    ZERO_COUNT_UPPER_BOUND,
    Estimate,
    Estimator,
    add_confidence_interval,
)
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.solver.recorders import (
    LOAD_METRIC_COUNT,
    MAX_EVENTS,
    EventColumn,
    Sums,
    create_records,
    create_sums,
)
from gridrel.grid.simulation.engine.system import Design
from gridrel.grid.simulation.options import MAX_YEARS

# Costs are operation counts, scaled to about one microsecond each.
_BATCH_COST, _MAX_COST = 5e4, 3e8
# A run that is expected to cost more than this announces its time.
_NOTICE_COST = 6e8
_BATCHES_PER_ROUND, _PILOT_YEARS = 256, 2
# The limit if `years` is not set.
_DEFAULT_MAX_YEARS = 2_000_000
# Convergence needs this many years with a loss, and this many expected occurrences of each outage.
_MIN_LOSS_YEARS, _MIN_OUTAGE_COUNT, _MIN_YEARS_RANGE = 50, 5.0, (200, 20_000)
# The mean can converge long before the tail does, so by default this many years run, within this cost.
_DISTRIBUTION_YEARS, _DISTRIBUTION_COST = 2000, 3e6


class Sample:
    """The accumulated results of the simulated years of one design."""

    def __init__(self, design: Design) -> None:
        self.design = design
        shape = design.record_shape
        empty = create_records(shape, 0, None)
        self.years, self.events, self.built_in = empty.years, empty.events[:0], empty.built_in
        # By year and `Metric`: the first-order control variate's expectation minus its value.
        self._corrections = empty.years
        # These sums are of the values minus that control variate.
        self.loads = create_sums(shape.load_count, LOAD_METRIC_COUNT)
        self.attributions = create_sums(shape.contributor_count, 2)
        self.shortage_hours, self.storage = empty.shortage_hours, empty.storage
        self.cost, self.states_solved, self.states_unsolved = 0.0, 0, 0

    def __len__(self) -> int:
        return len(self.years)

    def extend_to(self, years: int, workers: Workers, label: str = "Years") -> None:
        """Simulate additional years until the sample has `years` in total."""
        vars(self).pop("estimator", None)
        rows, corrections, year_count = [self.years], [self._corrections], len(self)
        with progress.track_task(label, years - year_count) as advance:
            while year_count < years:
                size = max(int(_BATCH_COST * year_count / self.cost), 1) if year_count else _PILOT_YEARS
                end = min(year_count + size * (_BATCHES_PER_ROUND if year_count else 1), years)
                batches = [
                    Batch(first_year, min(size, end - first_year))
                    for first_year in range(year_count, end, size)
                ]
                for result in workers.map(simulate_batch, self.design, batches, f"{label} to {end:,}"):
                    rows.append(result.records.years)
                    corrections.append(result.corrections)
                    self._merge_batch(result)
                advance(end - year_count)
                year_count = end
        self.years, self._corrections = np.concatenate(rows), np.concatenate(corrections)

    def _merge_batch(self, result: BatchResult) -> None:
        records = result.records
        self.loads = Sums(*map(np.add, self.loads, result.loads, strict=True))
        self.attributions = Sums(*map(np.add, self.attributions, result.attributions, strict=True))
        self.shortage_hours, self.storage = (
            self.shortage_hours + records.shortage_hours,
            self.storage + records.storage,
        )
        events = np.concatenate([self.events, records.events])
        self.events = events[np.argsort(-events[:, EventColumn.ENERGY], kind="stable")[:MAX_EVENTS]]
        self.built_in = self.built_in + records.built_in
        self.cost += result.cost
        self.states_solved += result.states_solved
        self.states_unsolved += result.states_unsolved

    @cached_property
    def estimator(self) -> Estimator:
        return self._build_estimator(self.years)

    def _build_estimator(self, years: FloatArray) -> Estimator:
        return Estimator(years[:, Metric.CONTROL_HOURS :], self.design.expected_control)

    @property
    def loss_years(self) -> int:
        return int(np.count_nonzero(self.years[:, Metric.ANY_LOSS]))

    def _get_corrected_values(self, metric: Metric) -> FloatArray:
        return self.years[:, metric] + (self._corrections[:, metric] if len(self._corrections) else 0.0)

    def estimate_metric(self, metric: Metric) -> Estimate:
        return self.estimator.estimate_mean(self._get_corrected_values(metric))

    def calculate_mean(self, metric: Metric, first_years: int | None = None) -> Bounded:
        """Return the mean of `metric` with its confidence interval, over `first_years` or all years."""
        years = self.years[:first_years]
        estimator = self.estimator if first_years is None else self._build_estimator(years)
        estimate = estimator.estimate_mean(self._get_corrected_values(metric)[:first_years])
        value, lower, upper = add_confidence_interval(estimate)
        if self.design.is_deterministic:
            return Bounded(value, lower, upper)
        unobserved = ZERO_COUNT_UPPER_BOUND / len(years) * self.estimate_loss_severity(metric, years)
        if self.design.first_order and not estimator.has_control:
            # What is left to sampling is rare, so the interval allows for overlaps that did not occur.
            return Bounded(value, max(min(lower, value - unobserved), 0.0), max(upper, value + unobserved))
        # With zero residual variance, a network may still cause losses that were not sampled.
        is_explained = estimator.has_control and not self._can_differ_from_control()
        if upper - lower <= 1e-6 * value and not is_explained:
            upper += unobserved
        return Bounded(value, lower, upper)

    def _can_differ_from_control(self) -> bool:
        problem = self.design.problem
        return problem.has_network or len(problem.stores.slot) > 0

    def estimate_loss_severity(self, metric: Metric, years: FloatArray | None = None) -> float:
        """Return `metric` in a typical year with a loss or, if there is none, in a year-long blackout."""
        values, problem = (self.years if years is None else years)[:, metric], self.design.problem
        if values.any():
            return float(np.sum(values**2) / np.sum(values))
        hours = problem.calendar.values.shape[1] * problem.calendar.step_hours
        peak = problem.demands.size.sum() * problem.calendar.forecast_factor.max()
        blackout_values = {
            Metric.LOLE_HOURS: hours,
            Metric.EENS: hours * peak,
            Metric.LOLF: 1.0,
            Metric.SAIFI: 1.0,
            Metric.SAIDI: hours,
            Metric.ANY_LOSS: 1.0,
        }
        return float(blackout_values.get(metric, math.ceil(hours / 24)))

    @property
    def accuracy(self) -> float:
        """The larger distance from EENS to a confidence limit, relative to EENS."""
        value, lower, upper = self.calculate_mean(Metric.EENS)
        return float(max(upper - value, value - lower) / value) if value else math.inf if upper else 0.0


def simulate_years(
    design: Design, years: int | None, accuracy: float | None, workers: Workers, *, is_default: bool = False
) -> tuple[Sample, str]:
    """Simulate `design`, and return the sample and the stop reason: "years", "accuracy" or "limit"."""
    sample = Sample(design)
    sample.extend_to(_PILOT_YEARS, workers)
    if years and (cost := sample.cost / len(sample) * years) > _NOTICE_COST:
        progress.emit_notice(
            f"{years:,} years will take about {cost / 3.6e9:.2g} hours of processor time. "
            f"Lower {format_option('years')}, or leave it out to stop at an accuracy."
        )
    if accuracy is None:
        sample.extend_to(years or MAX_YEARS, workers)
        return sample, "years"
    min_outage_rate = min(design.outages_per_year.values(), default=math.inf)
    min_years = (
        _PILOT_YEARS
        if design.is_deterministic
        else int(np.clip(_MIN_OUTAGE_COUNT / min_outage_rate, *_MIN_YEARS_RANGE))
    )
    if is_default and not design.is_deterministic:
        min_years = max(
            min_years, min(_DISTRIBUTION_YEARS, int(_DISTRIBUTION_COST / sample.cost * len(sample)))
        )
    target_years = min_years
    while True:
        max_years = years or max(
            min(_DEFAULT_MAX_YEARS, int(_MAX_COST / sample.cost * len(sample))), len(sample)
        )
        sample.extend_to(min(target_years, max_years), workers)
        required_ratio = (sample.accuracy / accuracy) ** 2
        if not design.is_deterministic:
            required_ratio = max(
                required_ratio, _MIN_LOSS_YEARS / max(sample.loss_years, 1), min_years / len(sample)
            )
        if required_ratio <= 1 or design.is_deterministic:
            return sample, "accuracy"
        if len(sample) >= max_years:
            return sample, "years" if years else "limit"
        # Early variance estimates are imprecise, so the sample grows by a bounded factor per round.
        target_years = math.ceil(len(sample) * min(max(required_ratio * 0.85, 1.1), 6.0))
