"""Load levels for a large grid with many series, whose peaks never coincide.

Nearly every level then seems to reach a limit at the sum of its peaks, and nearly none does at its mean. So
the peaks are trimmed, and the levels that remain are solved at a stratified sample of their steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import csr_array, vstack

from gridrel._core.arrays import FloatArray, IntArray
from gridrel.grid.response.load_levels import LoadLevel, OperatingPoint, PowerSeries

# Returns what the limits add at a point, by item and result.
type Measure = Callable[[OperatingPoint, IntArray], csr_array]

# The fraction of a load's result that a shortcut may change.
NEGLIGIBLE_FRACTION = 0.005
# The fractions of each series' most extreme steps that a trimmed peak may leave out, in ascending order.
_TRIMMED_FRACTIONS = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4])
# An item that may add more than this fraction of a result gets the untrimmed peak.
MAX_TRIMMED_ERROR = NEGLIGIBLE_FRACTION / _TRIMMED_FRACTIONS[0]
# The net demand exceeds that of a trimmed peak this many times less often than a single series does.
_MIN_DIVERSITY = 10
_MAX_QUANTILE_STEPS = 4096


@dataclass(frozen=True, eq=False)
class _Stratum(LoadLevel):
    """Steps of similar net demand, which are solved at the one with the median."""

    median_step: int

    @cached_property
    def mean(self) -> OperatingPoint:
        series = self.series
        values = series.shapes.take_values(range(len(series.shapes)), np.array([self.median_step]))
        return self._create_point(values[series.shape, 0] * series.scale)


def has_diverse_series(root: LoadLevel) -> bool:
    """Return whether at least the two smallest of `_TRIMMED_FRACTIONS` apply to `root`."""
    return len(list(islice(_generate_trimmed_peaks(root), 2))) == 2


def sample_level(
    level: LoadLevel, items: IntArray, part_counts: FloatArray
) -> Iterator[tuple[LoadLevel, IntArray]]:
    """Yield the strata of `level` for `items`. The k highest of n in net demand weigh (k / n)^2 of it.

    In the top twentieth, they are as fine as `part_counts` equal parts.
    """
    counts = 2 ** np.round(np.log2(part_counts / 2)).clip(min=0).astype(np.int64)
    if (counts == 1).any():
        yield level, items[counts == 1]
    if (counts > 1).any():
        net_mw = _sum_net_demand(level.series, level.steps)
        steps = level.steps[np.argsort(-net_mw, kind="stable")]
        for count in np.unique(counts[counts > 1]).tolist():
            starts = np.unique(len(steps) * np.arange(count) ** 2 // count**2)
            for stratum in np.split(steps, starts[1:]):
                yield (
                    _Stratum(level.series, np.sort(stratum), int(stratum[len(stratum) // 2])),
                    items[counts == count],
                )


def measure_peak(level: LoadLevel, items: IntArray, errors: FloatArray, measure: Measure) -> csr_array:
    """Return the excess of `items` at the highest stress of `level`.

    Each series is trimmed by as many steps as matter little to an item. `errors` is the largest fraction of
    a result that each item may add in `level`, or infinity for no trimming.
    """
    choice = (errors[:, None] * _TRIMMED_FRACTIONS <= NEGLIGIBLE_FRACTION).sum(axis=1)
    if not choice.any():
        return measure(level.stress_points[1], items)
    points = [level.stress_points[1], *islice(_generate_trimmed_peaks(level), choice.max())]
    choice = choice.clip(max=len(points) - 1)
    parts = [measure(points[index], items[choice == index]) for index in np.unique(choice)]
    return csr_array(vstack(parts, format="csr"))[np.argsort(np.argsort(choice, kind="stable"))]


def _generate_trimmed_peaks(level: LoadLevel) -> Iterator[OperatingPoint]:
    """Yield a point for each of `_TRIMMED_FRACTIONS`, as long as the series are diverse enough."""
    series, steps = level.series, level.steps
    if len(steps) > _MAX_QUANTILE_STEPS:
        steps = np.sort(np.random.default_rng(0).choice(steps, _MAX_QUANTILE_STEPS, replace=False))
    values = series.shapes.take_values(range(len(series.shapes)), steps)
    is_load = np.arange(len(series.scale)) < series.load_count
    sign = np.where(is_load, 1.0, -1.0)
    net_mw = np.sort(_sum_net_demand(series, steps))
    values.sort(axis=1)
    peak = np.concatenate(level.stress_points[1])
    for fraction in _TRIMMED_FRACTIONS:
        count = int(fraction * len(steps))
        extremes = values[:, [count, -1 - count]][series.shape] * series.scale[:, None]
        power_mw = np.where(is_load, extremes.max(axis=1), extremes.min(axis=1))
        if (sign * power_mw).sum() < net_mw[-1 - count // _MIN_DIVERSITY] or not count:
            return
        is_lower = (sign * (power_mw - peak)).sum() < 0
        yield OperatingPoint(*np.split(power_mw if is_lower else peak, [series.load_count]))


def _sum_net_demand(series: PowerSeries, steps: IntArray) -> FloatArray:
    """Return the demand minus the generation at each of `steps`."""
    scale = np.where(np.arange(len(series.scale)) < series.load_count, series.scale, -series.scale)
    shape_mw, total_mw = np.bincount(series.shape, scale, len(series.shapes)), np.zeros(len(steps))
    for rows, values in series.shapes.iterate_blocks(steps):
        total_mw += np.einsum("i,ij->j", shape_mw[rows], values)
    return total_mw
