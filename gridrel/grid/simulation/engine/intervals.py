"""Means over the years, and their 95 % confidence intervals.

With a control variate the mean is the regression estimator: a weighted sum of the years, whose weights give
the control its known expectation. All metrics share the weights, so the loads' energies add up to the
system's.

A few bad years carry most of the loss, so the intervals allow for skewness.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import Bounded, calculate_gamma_margins
from gridrel.grid.simulation.engine.solver.recorders import Sums

CONFIDENCE = 0.95
# The upper confidence limit of a Poisson mean when no event is observed.
ZERO_COUNT_UPPER_BOUND = -math.log((1 - CONFIDENCE) / 2)
# The regression estimator needs at least this many years with a loss.
_MIN_REGRESSION_YEARS = 30
_ROUNDING_MARGIN = 1e-9


class Estimate(NamedTuple):
    """A mean, with each year's contribution to its sampling error."""

    value: float
    # By year. Their sum estimates the error of `value`.
    errors: FloatArray


def add_confidence_interval(estimate: Estimate, minimum: float = 0.0) -> Bounded:
    """Return the value of `estimate` with its confidence interval, clipped at `minimum`."""
    value, errors = estimate
    variance = float(np.sum(errors**2))
    below, above = calculate_gamma_margins(variance, float(np.sum(errors**3)) / (variance or 1.0), CONFIDENCE)
    margin = _ROUNDING_MARGIN * abs(value)
    return Bounded(
        max(value, minimum),
        max(value - float(below) - margin, minimum),
        max(value + float(above) + margin, minimum),
    )


class Estimator:
    """The regression estimator. `controls` has each year's control variates, and `expected` their
    expectation.
    """

    def __init__(self, controls: FloatArray, expected: FloatArray | None) -> None:
        self.count = count = len(controls)
        self.has_control = expected is not None and np.count_nonzero(controls[:, 0]) >= _MIN_REGRESSION_YEARS
        self._mean = controls.mean(axis=0)
        centered = (controls - self._mean) * self.has_control
        scale = np.sqrt(np.mean(centered**2, axis=0))
        scale = np.where(scale > _ROUNDING_MARGIN * np.abs(self._mean), scale, np.inf)
        # `_whitening` makes the controls orthonormal, and drops one that is collinear with the other.
        eigenvalues, eigenvectors = np.linalg.eigh(np.einsum("yi,yk->ik", centered / scale, centered / scale))
        is_retained = eigenvalues > 1e-9 * count
        self._whitening = eigenvectors[:, is_retained] / np.sqrt(eigenvalues[is_retained]) / scale[:, None]
        self._basis = np.einsum("yi,ik->yk", centered, self._whitening)
        self._shift = ((self._mean if expected is None else expected) - self._mean) @ self._whitening
        self._weights = 1 / count + np.einsum("yk,k->y", self._basis, self._shift)
        self._leverage = 1 / count + np.sum(self._basis**2, axis=1)

    def estimate_mean(self, values: FloatArray) -> Estimate:
        """Estimate the mean of yearly `values`. The jackknife errors are valid under heteroscedasticity."""
        slopes = np.einsum("yk,y->k", self._basis, values - values.mean())
        residuals = values - values.mean() - np.einsum("yk,k->y", self._basis, slopes)
        errors = self._weights * residuals / np.maximum(1 - self._leverage, 0.05)
        return Estimate(float(values.mean() + slopes @ self._shift), errors)

    def estimate_from_sums(
        self,
        sums: Sums,
        factors: FloatArray,
        min_cumulants: tuple[FloatArray, FloatArray] | None = None,
        *,
        is_signed: bool = False,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Estimate the mean of a linear combination of each item's metrics, and its error limits.

        `min_cumulants` has a lower bound on each item's yearly variance, and the matching third cumulant.
        `is_signed` says that the yearly values are differences, which are taken to have no skewness.
        """
        count, factors = self.count, np.broadcast_to(factors, sums.products.shape[:2])
        by_control = np.einsum("if,ifc->ic", factors, sums.by_control)
        total, squares = by_control[:, 0], np.einsum("if,ifg,ig->i", factors, sums.products, factors)
        slopes = np.einsum("ic,ck->ik", by_control[:, 1:] - total[:, None] * self._mean, self._whitening)
        total_squares = np.maximum(squares - total**2 / count, 0.0)
        residual_squares = np.maximum(total_squares - np.sum(slopes**2, axis=1), 0.0)
        residual_squares = np.where(
            sums.by_control[:, -1, 0] < _MIN_REGRESSION_YEARS, total_squares, residual_squares
        )
        variance = residual_squares / max(count - 1 - len(self._shift), 1) * np.sum(self._weights**2)
        # Third moments are not accumulated, so the skewness is that of exponentially distributed losses.
        with np.errstate(divide="ignore", invalid="ignore"):
            skew_scale = np.where(
                (factors.min(axis=1) < 0) | is_signed,
                0.0,
                1.5 * np.sqrt(residual_squares * total_squares) / total / count,
            )
        skew_scale = np.nan_to_num(skew_scale)
        if min_cumulants is not None:
            variance = np.maximum(variance, min_cumulants[0] / count)
            skew_scale = np.maximum(
                skew_scale, min_cumulants[1] / count**2 / np.where(variance > 0, variance, np.inf)
            )
        below, above = calculate_gamma_margins(variance, skew_scale, CONFIDENCE)
        mean = total / count + np.einsum("ik,k->i", slopes, self._shift)
        return mean, below + _ROUNDING_MARGIN * abs(mean), above + _ROUNDING_MARGIN * abs(mean)


def sum_by_block(errors: FloatArray) -> FloatArray:
    """Sum `errors` over fixed blocks of years: 256 single years, then 128 blocks for each doubling."""
    block_starts, width = list(range(256)), 2
    while block_starts[-1] < len(errors):
        block_starts, width = [*block_starts, *range(128 * width, 256 * width, width)], 2 * width
    return np.add.reduceat(errors, [start for start in block_starts if start < len(errors)])
