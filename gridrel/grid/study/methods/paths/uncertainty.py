"""The uncertainty of U_i and U_PS from lognormal probabilities and gamma-distributed rates.

The lognormals are independent. U is multilinear, so its mean is U at the means. Its variance is that of its
linear part, which is exact, plus that of the residual. The latter depends only on each event's mean and
variance, so it is evaluated at the corners where each probability is its mean plus or minus one standard
deviation, which avoids the lognormal's heavy tail. Percentiles are sampled from the lognormals.

A class of assets shares one draw of its gamma distribution. U is not linear in that draw, so with any such
class the mean and variance are sampled too.

A switching event's exposure scales with the rate of its failure. U is then concave in each rate, so U at the
means is an upper bound of its mean, and the second derivative gives a lower one. The variance is sampled.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtr

from gridrel._core.arrays import FloatArray, IntArray, calculate_weighted_mean
from gridrel._core.estimates import calculate_quantile_interval
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel._core.units import Z_95_INTERVAL, Z_ERROR_FACTOR
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, LimitError
from gridrel.grid.outages.distributions import find_uncertainty_groups, sample_rate_factors, scale_probability
from gridrel.grid.outages.events import Events
from gridrel.grid.study.methods.paths.solver.bounds import Interval, Sensitivity, TerminalBounds
from gridrel.grid.study.methods.paths.solver.exact import bound_loads, bound_ranking
from gridrel.grid.study.methods.paths.solver.problem import SupplyProblem
from gridrel.grid.study.methods.paths.solver.recorded_bounds import RecordedLowerBounds
from gridrel.grid.study.methods.paths.switching import unite_with_exposure
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.switching.effects import SwitchingEffects

_PERCENTILES = (5, 50, 95)
_BATCH_SIZE = 128
_MAX_MASS_ABOVE_ONE = 1e-3
_MAX_VALUES = 200_000_000


@dataclass(frozen=True)
class _Sampler:
    """The data that the worker processes share."""

    lower_bounds: RecordedLowerBounds
    linear: Sensitivity
    median: FloatArray
    sigma: FloatArray
    mean: FloatArray
    deviation: FloatArray
    weights: FloatArray
    unreliability_at_means: FloatArray
    seed: int
    gamma_shapes: FloatArray
    groups: IntArray
    mission_time_hours: float | None
    # With switching: `SwitchingEffects.build_step_matrix` of the exposures, and each load's rank.
    exposure_steps: tuple[csr_array, IntArray] | None


def propagate_uncertainty(
    problem: SupplyProblem,
    events: Events,
    effects: SwitchingEffects | None,
    weights: FloatArray,
    settings: StudyOptions,
    workers: Workers,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the moments and percentiles of U with 95 % confidence intervals, and warnings.

    The first row is the system's, followed by one row per load.
    """
    count = settings.get_sample_count(len(events.names) + len(weights))
    if count * len(weights) > _MAX_VALUES:
        raise LimitError(
            f"{count:,} samples of {len(weights):,} loads exceed the limit of {_MAX_VALUES:,} values. "
            f"Lower {format_option('samples')}, or choose loads with {format_option('loads')}."
        )
    median = np.where(np.isnan(events.median), events.probability, events.median)
    sigma = np.log(np.nan_to_num(events.error_factor, nan=1.0)) / Z_ERROR_FACTOR
    mean = np.minimum(median * np.exp(sigma**2 / 2), 1.0)
    variance = mean**2 * np.expm1(sigma**2)

    bounds = TerminalBounds(problem.restrict_to_events(mean > 0), mean, settings.effort, workers)
    gamma_shapes, groups = find_uncertainty_groups(events)
    bound_loads(bounds, settings.tolerance, -np.expm1(-effects.load_exposure) if effects else 0.0)
    is_variance_sampled = effects is not None or len(gamma_shapes) > 0
    linear_variance = np.zeros(len(weights) + 1)
    if not is_variance_sampled:
        birnbaum = bound_ranking(bounds, weights, settings.tolerance).birnbaum
        linear_variance[:] = np.sum(birnbaum**2 * variance), *bounds.build_sensitivity(power=2)(variance)
    load_bounds = bounds.get_load_bounds()
    if effects:
        load_bounds = _bound_switching_mean(load_bounds, effects, mean, sigma)
    lower, upper = (_prepend_system_row(bound, weights) for bound in load_bounds)

    sampler = _Sampler(
        lower_bounds=RecordedLowerBounds.from_bounds(bounds),
        linear=bounds.build_sensitivity(),
        median=median,
        sigma=sigma,
        mean=mean,
        deviation=variance**0.5,
        weights=weights,
        unreliability_at_means=lower,
        seed=settings.seed,
        gamma_shapes=gamma_shapes,
        groups=groups,
        mission_time_hours=settings.mission_time_hours,
        exposure_steps=(effects.build_step_matrix(effects.exposure, len(median)), effects.rank)
        if effects
        else None,
    )
    sorted_samples = np.concatenate(
        workers.map(_sample_unreliability, sampler, _split_batches(count), "Sampling"), axis=1
    )
    sorted_samples.sort(axis=1)
    estimate = lower
    if is_variance_sampled:
        sample_mean, residual_variance, residual_error = np.transpose(
            [_summarize_samples(row) for row in sorted_samples]
        )
        if len(gamma_shapes):
            estimate, mean_error = sample_mean, Z_95_INTERVAL * np.sqrt(residual_variance / count)
            lower, upper = (estimate - mean_error).clip(0), estimate + mean_error + upper - lower
    else:
        residual_variance, residual_error = _estimate_residual_variance(sampler, count, workers)
    columns = {
        "mean": estimate,
        "mean_lower": lower,
        "mean_upper": upper,
        "standard_deviation": np.sqrt(linear_variance + residual_variance),
        "variance": linear_variance + residual_variance,
        "variance_lower": linear_variance + (residual_variance - residual_error).clip(0),
        "variance_upper": linear_variance + residual_variance + residual_error,
    }
    for percent in _PERCENTILES:
        name = f"p{percent:02}"
        columns[name] = sorted_samples[:, count * percent // 100]
        columns[f"{name}_lower"], columns[f"{name}_upper"] = calculate_quantile_interval(
            sorted_samples, percent / 100, maximum=1.0
        )
    return pd.DataFrame(columns), _warn_mass_above_one(events, sigma)


def _bound_switching_mean(
    paths: Interval, effects: SwitchingEffects, mean: FloatArray, sigma: FloatArray
) -> Interval:
    """Return bounds on each load's mean unreliability, from those of its paths at the means."""
    event = effects.segments.key
    exposure = effects.exposure * np.exp(sigma[event] ** 2 / 2)
    lower, upper = (unite_with_exposure(side, effects.sum_by_load(exposure)) for side in paths)
    # Half the second derivative by a rate's factor is at most x (x / 2 + q), for the sum x of its exposures.
    _, piece = effects.group_segments()
    magnitude = np.bincount(piece, abs(exposure))[piece]
    margins = np.expm1(sigma[event] ** 2) * exposure * (magnitude / 2 + mean[event])
    return Interval(
        (lower - effects.sum_by_load(abs(margins))).clip(0), upper + effects.sum_by_load(-margins.clip(max=0))
    )


def _summarize_samples(samples: FloatArray) -> tuple[float, float, float]:
    """Return the mean, the variance and the half-width of the variance's interval."""
    mean = samples.mean()
    squares = (samples - mean) ** 2
    variance = squares.mean()
    return (
        mean,
        variance,
        Z_95_INTERVAL * np.sqrt(max((squares * squares).mean() - variance**2, 0) / len(samples)),
    )


def _prepend_system_row(by_load: FloatArray, weights: FloatArray) -> FloatArray:
    return np.concatenate((calculate_weighted_mean(weights, by_load)[None], by_load))


def _split_batches(count: int) -> list[range]:
    return [range(count)[start : start + _BATCH_SIZE] for start in range(0, count, _BATCH_SIZE)]


def _sample_unreliability(sampler: _Sampler, batch: range) -> FloatArray:
    uncertain = np.flatnonzero(sampler.sigma > 0)
    generator = np.random.default_rng([sampler.seed, batch.start])
    normal = generator.standard_normal((len(uncertain), len(batch)))
    factors = np.ones((len(sampler.median), len(batch)))
    factors[uncertain] = np.exp(sampler.sigma[uncertain, None] * normal)
    q, shared = sampler.median[:, None] * factors, np.flatnonzero(sampler.groups >= 0)
    shared_factors = sample_rate_factors(sampler.gamma_shapes, generator, len(batch))[sampler.groups[shared]]
    q[shared] = scale_probability(q[shared], shared_factors, sampler.mission_time_hours)
    loads = sampler.lower_bounds.evaluate_loads(np.minimum(q, 1.0, out=q))
    if sampler.exposure_steps:
        steps, rank = sampler.exposure_steps
        factors[shared] *= shared_factors
        exposure = np.cumsum(steps @ factors, axis=0)
        exposure[-1] = 0.0
        loads = unite_with_exposure(loads, exposure[rank])
    return _prepend_system_row(loads, sampler.weights)


def _estimate_residual_variance(
    sampler: _Sampler, samples: int, workers: Workers
) -> tuple[FloatArray, FloatArray]:
    """Return the residual's variance and the half-width of its interval, which is 0 if all corners fit."""
    corners = 2 ** int(np.count_nonzero(sampler.deviation))
    count, is_sampled = min(corners, samples), corners > samples
    sums = workers.map(
        _sum_residual_powers, (sampler, is_sampled), _split_batches(count), "Finding the variance"
    )
    second_moment, fourth_moment = np.sum(sums, axis=0) / count
    return second_moment, is_sampled * Z_95_INTERVAL * np.sqrt(
        (fourth_moment - second_moment**2).clip(0) / count
    )


def _sum_residual_powers(shared: tuple[_Sampler, bool], batch: range) -> tuple[FloatArray, FloatArray]:
    """Return the summed second and fourth powers of the nonlinear residual of U at the corners."""
    sampler, is_sampled = shared
    uncertain = np.flatnonzero(sampler.deviation)
    if is_sampled:
        is_up = np.random.default_rng([sampler.seed, batch.start, 1]).integers(
            2, size=(len(uncertain), len(batch))
        )
    else:
        is_up = np.array(batch) >> np.arange(len(uncertain))[:, None] & 1
    shift = np.zeros((len(sampler.mean), len(batch)))
    shift[uncertain] = sampler.deviation[uncertain, None] * (2 * is_up - 1)
    loads = sampler.lower_bounds.evaluate_loads(sampler.mean[:, None] + shift) - sampler.linear(shift)
    residual = _prepend_system_row(loads, sampler.weights) - sampler.unreliability_at_means[:, None]
    return (residual**2).sum(axis=1), (residual**4).sum(axis=1)


def _warn_mass_above_one(events: Events, sigma: FloatArray) -> list[str]:
    with np.errstate(divide="ignore", invalid="ignore"):
        mass = np.where(sigma > 0, ndtr(np.log(events.probability) / sigma), 0.0)
    affected = np.flatnonzero(mass > _MAX_MASS_ABOVE_ONE)
    if len(affected) == 0:
        return []
    names = [events.names[index] for index in affected]
    message = (
        f"The lognormals of {format_name_list(names)} put up to {mass.max():.1%} of their mass above 1. "
        "The mean and "
        "variance include that mass; the percentiles cap it at 1."
    )
    return [CodedWarning("lognormal_above_one", message, names)]
