"""Uncertainty of a top event's probability: exact moments where feasible, and sampling."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.distributions import calculate_lognormal_moments
from gridrel._core.options import format_option
from gridrel._core.text import format_quoted_names
from gridrel._core.units import Z_ERROR_FACTOR
from gridrel.errors import CodedWarning, LimitError
from gridrel.faulttree.averaged_moments import AveragedMoments, find_uncertain_factor
from gridrel.faulttree.bdd.graph import Graph
from gridrel.faulttree.bdd.importance import compute_sensitivities
from gridrel.faulttree.bdd.moments import MomentSolver
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.event_moments import (
    compute_lognormal_mass_above_one,
    compute_mass_above_one,
    compute_moments,
    find_correlated_pair,
)
from gridrel.faulttree.events.priority import OrderCondition
from gridrel.faulttree.expressions import is_uncertain
from gridrel.faulttree.sampling import SampleStatistics, sample_top_event
from gridrel.faulttree.variables import Variables

_MASS_WARNING_THRESHOLD = 1e-3
_MAX_VARIANCE_BOUND_RATIO = 1.2
_MAX_STEPS_IN_SAMPLING = 3_000_000_000
_TOO_WIDE_MESSAGE = "the decision diagram is too wide"


class VarianceShare(NamedTuple):
    """An event's first-order (`share`) and total-effect (`total_share`) fraction of the variance."""

    event: str
    mean: float
    variance: float
    share: float
    total_share: float


class SweepPoint(NamedTuple):
    error_factor: float
    mean: float
    variance: float


@dataclass(frozen=True)
class Uncertainty:
    """The distribution of a top event's probability.

    Every field except `sampled` is exact, or None if it could not be computed exactly.
    """

    mean: float | None = None
    variance: float | None = None
    third_central_moment: float | None = None
    fourth_central_moment: float | None = None
    shares: tuple[VarianceShare, ...] = ()
    sampled: SampleStatistics | None = None

    @property
    def standard_deviation(self) -> float | None:
        return None if self.variance is None else math.sqrt(self.variance)

    @property
    def skewness(self) -> float | None:
        return self._standardize_moment(self.third_central_moment, 3)

    @property
    def kurtosis(self) -> float | None:
        return self._standardize_moment(self.fourth_central_moment, 4)

    def get_exact_moments(self) -> dict[str, float | None]:
        names = ("mean", "variance", "standard_deviation", "third_central_moment", "fourth_central_moment")
        return {name: getattr(self, name) for name in (*names, "skewness", "kurtosis")}

    def to_dict(self) -> dict[str, Any]:
        sampled = self.sampled and {
            **vars(self.sampled),
            "mean": self.sampled.mean._asdict(),
            "variance": self.sampled.variance._asdict(),
            "percentiles": [
                {"percent": percent, **estimate._asdict()}
                for percent, estimate in self.sampled.percentiles.items()
            ],
        }
        return {
            **self.get_exact_moments(),
            "shares": [share._asdict() for share in self.shares],
            "sampled": sampled,
        }

    def _standardize_moment(self, moment: float | None, power: int) -> float | None:
        scale = (self.variance or 0.0) ** (power / 2)
        return moment / scale if moment is not None and scale > 0 else None


def analyze_uncertainty(
    graph: Graph,
    variables: Variables,
    samples: int,
    seed: int,
    warnings: list[CodedWarning],
    *,
    averaged: AveragedMoments | None = None,
) -> Uncertainty | None:
    """Compute the moments and sample statistics. Return None if no relevant event is uncertain.

    With `averaged`, they are those of its time average.
    """
    used = [graph.names[level] for level in np.unique(graph.level[2:])]
    uncertain = [name for name in used if any(map(is_uncertain, variables.get_expressions(name)))]
    if not uncertain:
        return None
    result, reason = _compute_exact_moments(graph, variables, uncertain, averaged)
    if reason:
        missing = "mean and variance" if result.mean is None else "variance"
        hint = "See the sampled values." if samples else f"Set {format_option('samples')} above 0."
        message = f"There is no exact {missing}, because {reason}. {hint}"
        warnings.append(CodedWarning("no_exact_moments", message))
    excess_mass: dict[str, float] = {}
    if averaged:
        steps_per_sample = len(averaged.average.times) * (len(graph) + 10 * len(uncertain))
        if samples > (max_samples := max(_MAX_STEPS_IN_SAMPLING // steps_per_sample, 100)):
            message = f"The cycle has so many tests that {max_samples:,} samples were taken, not {samples:,}."
            warnings.append(CodedWarning("fewer_samples", message))
            samples = max_samples
    if samples:
        sampled, excess_mass = sample_top_event(
            graph,
            variables,
            uncertain,
            samples,
            seed,
            mission=averaged.mission if averaged else None,
            average=averaged.average if averaged else None,
        )
        result = replace(result, sampled=sampled)
        if reason and sampled.variance.upper > _MAX_VARIANCE_BOUND_RATIO * sampled.variance.value:
            message = (
                "The sampled variance is dominated by a few large draws, so the true one can be far above "
                f"its interval. Raise {format_option('samples')}, or use the percentiles."
            )
            warnings.append(CodedWarning("unsettled_variance", message))
    for name in uncertain:
        value = variables.values[name]
        if not isinstance(value, OrderCondition) and (
            mass := compute_mass_above_one(value, variables.time_hours)
        ):
            excess_mass[name] = mass
    if affected := _select_significant_masses(excess_mass):
        message = (
            f"Up to {100 * excess_mass[affected[0]]:.2g} % of the distribution lies above 1 or below 0 "
            f"for {format_quoted_names(affected)}. Exact moments include that part; samples are clipped."
        )
        warnings.append(CodedWarning("distribution_out_of_range", message, affected))
    return result


def sweep_error_factor(
    graph: Graph,
    variables: Variables,
    factors: Sequence[float],
    events: Sequence[str],
    warnings: list[CodedWarning],
    *,
    averaged: AveragedMoments | None = None,
) -> Iterator[SweepPoint]:
    """Yield the exact mean and variance for each error factor in `factors`.

    `events` (by default all) become independent lognormals about their point values. The others are fixed.
    With `averaged`, the moments are those of its time average.
    """
    peaks = averaged.probabilities.max(axis=1) if averaged else variables.get_point_values(graph.names)
    selected = set(events) or {
        event for event in graph.names if not isinstance(variables.values[event], OrderCondition)
    }
    is_selected = np.array([name in selected for name in graph.names], bool)
    for factor in factors:
        means, variances, *_ = calculate_lognormal_moments(
            1.0 if averaged else peaks, is_selected * math.log(factor) / Z_ERROR_FACTOR
        )
        if averaged:
            yield SweepPoint(
                factor, averaged.compute_mean(means), averaged.compute_variance(means, variances)
            )
            continue
        moments = MomentSolver(graph, means)
        if not moments.can_compute(2):
            raise LimitError(f"{_TOO_WIDE_MESSAGE}.")
        yield SweepPoint(factor, _evaluate_polynomial(graph, means), moments.compute_variance(variances)[0])
    sigma = math.log(max(factors)) / Z_ERROR_FACTOR
    masses = {
        event: compute_lognormal_mass_above_one(peak, sigma)
        for event, peak in zip(graph.names, peaks.tolist(), strict=True)
        if event in selected
    }
    if affected := _select_significant_masses(masses):
        message = (
            f"At an error factor of {max(factors):g}, up to {100 * masses[affected[0]]:.2g} % of the "
            f"lognormal lies above 1 for {format_quoted_names(affected)}. The sweep includes that part."
        )
        warnings.append(CodedWarning("sweep_out_of_range", message, affected))


def _compute_exact_moments(
    graph: Graph, variables: Variables, uncertain: Sequence[str], averaged: AveragedMoments | None
) -> tuple[Uncertainty, str]:
    """Return the moments that can be computed exactly, and the reason if the mean or variance cannot."""
    if pair := find_correlated_pair(variables, uncertain):
        return Uncertainty(), f"{pair[0]!r} and {pair[1]!r} share an uncertain value and so are correlated"
    row_by_name = {name: row for row, name in enumerate(graph.names)}
    table = np.zeros((len(graph.names), 4))
    table[:, 0] = 1.0 if averaged else variables.get_point_values(graph.names)
    for name in uncertain:
        value = variables.values[name]
        factor = (
            None if isinstance(value, OrderCondition) else find_uncertain_factor(value) if averaged else value
        )
        if factor is None or (row := compute_moments(factor, variables.time_hours)) is None:
            return Uncertainty(), f"the moments of {name!r} cannot be integrated"
        if averaged and (point := float(Evaluator(variables.time_hours).evaluate_value(factor))):
            row[:2] = row[0] / point, row[1] / point / point
        table[row_by_name[name]] = row
    means, variances = table[:, 0].copy(), table[:, 1]
    if averaged:
        mean = averaged.compute_mean(means)
        try:
            variance = averaged.compute_variance(means, variances)
        except LimitError as error:
            return Uncertainty(mean), str(error).removesuffix(".")
        points, effects = (
            averaged.probabilities @ averaged.average.weights,
            averaged.compute_effects(means, variances),
        )
        event_moments = (means * points, variances * points**2)
        shares = _list_shares(graph, uncertain, event_moments, effects, variance) if effects else ()
        return Uncertainty(mean, variance, shares=shares), ""
    mean, moments = _evaluate_polynomial(graph, means), MomentSolver(graph, means)
    if not moments.can_compute(2):
        return Uncertainty(mean), _TOO_WIDE_MESSAGE
    variance, total_effects = moments.compute_variance(variances)
    main_effects = compute_sensitivities(graph, means).birnbaum ** 2 * variances
    shares = _list_shares(graph, uncertain, (means, variances), (main_effects, total_effects), variance)
    third, fourth = (
        moments.compute_central_moment(order, table[:, 1:]) if moments.can_compute(order) else None
        for order in (3, 4)
    )
    return Uncertainty(mean, variance, third, fourth, shares), ""


def _list_shares(
    graph: Graph,
    uncertain: Sequence[str],
    event_moments: Sequence[FloatArray],
    effects: Sequence[FloatArray],
    variance: float,
) -> tuple[VarianceShare, ...]:
    """Return the `uncertain` events' fractions of `variance`, by decreasing total effect."""
    table = np.column_stack([*event_moments, *(effect / (variance or np.inf) for effect in effects)])
    rows = dict(zip(graph.names, table.tolist(), strict=True))
    shares = (VarianceShare(name, *rows[name]) for name in uncertain)
    return tuple(sorted(shares, key=lambda share: (-float(f"{share.total_share:.9g}"), share.event)))


def _evaluate_polynomial(graph: Graph, means: FloatArray) -> float:
    """Evaluate the structure function at `means`, without a cap: a wide lognormal's mean can exceed 1."""
    return float(graph.compute_weighted_sums(1 - means[:, None], means[:, None])[0])


def _select_significant_masses(masses: dict[str, float]) -> list[str]:
    return sorted(
        (name for name in masses if masses[name] > _MASS_WARNING_THRESHOLD), key=lambda name: -masses[name]
    )
