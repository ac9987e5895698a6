"""Gauss-Legendre rules for the mean of a function over the duration of an initiating event.

The function is smooth except at each coping time, so no panel spans one. Exponential durations share their
nodes, on panels that double in width. Any other distribution is integrated over its survival probability, on
panels that shrink geometrically into both tails, so a rare long duration keeps its relative accuracy.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.distributions import OPERATORS, Distribution, calculate_median_and_sigma
from gridrel._core.lazy import scipy
from gridrel.sequences.demand.initiators import Duration

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TAIL_FACTORS = 0.25 ** np.arange(1, 21)
# The range of the panels after each coping time, as multiples of the shortest and the longest mean.
_FIRST_PANEL_FACTOR, _LAST_PANEL_FACTOR = 1 / 16, 40


def build_duration_rule(
    durations: Sequence[Duration], coping_hours: Sequence[float]
) -> tuple[FloatArray, FloatArray]:
    """Return the nodes in hours, and the weights of each of `durations` as (durations, nodes)."""
    breakpoints = np.unique([0.0, *coping_hours])
    rates = {item: item.constant_rate for item in durations if isinstance(item, Distribution)}
    rules: dict[Duration, tuple[FloatArray, FloatArray]] = {}
    if constant_rates := {item: rate for item, rate in rates.items() if rate}:
        hours, widths = _build_geometric_rule(list(constant_rates.values()), breakpoints)
        rules = {
            item: (hours, widths * rate * np.exp(-rate * hours)) for item, rate in constant_rates.items()
        }
    for item in durations:
        if item not in rules:
            rules[item] = _build_survival_rule(item, breakpoints)
    nodes = np.unique(np.concatenate([hours for hours, _ in rules.values()]))
    rows = {
        item: np.bincount(np.searchsorted(nodes, hours), weights / weights.sum(), len(nodes))
        for item, (hours, weights) in rules.items()
    }
    return nodes, np.array([rows[item] for item in durations])


def _build_composite_rule(edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (1 + _NODES)).ravel(), (half_widths * _WEIGHTS).ravel()


def _build_geometric_rule(rates: Sequence[float], breakpoints: FloatArray) -> tuple[FloatArray, FloatArray]:
    first, last = _FIRST_PANEL_FACTOR / max(rates), _LAST_PANEL_FACTOR / min(rates)
    offsets = first * 2.0 ** np.arange(math.ceil(math.log2(last / first)) + 1)
    edges = breakpoints[:, None] + offsets
    is_before_next = edges < np.append(breakpoints[1:], np.inf)[:, None]
    return _build_composite_rule(np.union1d(breakpoints, edges[is_before_next]))


def _build_survival_rule(duration: Duration, breakpoints: FloatArray) -> tuple[FloatArray, FloatArray]:
    distribution: Any = _to_scipy_distribution(duration) if isinstance(duration, Distribution) else duration
    if not hasattr(distribution, "sf"):
        return np.array([float(distribution)]), np.ones(1)
    assert isinstance(duration, Distribution)
    survival = distribution.sf(breakpoints)
    tails = survival[:, None] * _TAIL_FACTORS
    edges = [
        [0.0, *survival],
        tails[tails > np.append(survival[1:], 0.0)[:, None]],
        1 - _TAIL_FACTORS[:10],
        distribution.sf(duration.edges or []),
    ]
    probabilities, weights = _build_composite_rule(np.unique(np.concatenate(edges)))
    hours = distribution.isf(probabilities)
    return hours[np.isfinite(hours)], weights[np.isfinite(hours)]


def _to_scipy_distribution(duration: Distribution) -> Any:
    """Return the frozen SciPy distribution, or the one value of a distribution without spread."""
    first, second = duration.arguments[:2]
    match duration.kind:
        case "uniform":
            return scipy.stats.uniform(first, second - first) if second > first else first
        case "normal":
            return scipy.stats.truncnorm(-first / second, np.inf, first, second) if second else first
        case "lognormal":
            parameters = duration.parameters
            center = parameters.get("median", parameters.get("mean"))
            median, sigma = calculate_median_and_sigma(
                OPERATORS["lognormal"], [center, parameters["error_factor"]]
            )
            median = median if "median" in parameters else median * np.exp(-(sigma**2) / 2)
            return scipy.stats.lognorm(sigma, scale=median) if sigma else median
        case "weibull":
            return scipy.stats.weibull_min(first, scale=second)
        case "gamma":
            return scipy.stats.gamma(first, scale=second)
        case "beta":
            return scipy.stats.beta(first, second)
    return scipy.stats.rv_histogram((duration.weights, duration.edges), density=False)
