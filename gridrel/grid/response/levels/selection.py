"""The choice of the load levels at which each fault or outage state is solved.

An item is such a fault or state. Its excess is what the limits add to each load's annual results. A level's
error is at most its weight times the spread of that excess between its lowest and its highest stress. The
items that affect a load share a tolerance on that load's result, so one that adds little needs few levels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.response.levels.diverse_levels import (
    NEGLIGIBLE_FRACTION,
    Measure,
    measure_peak,
    sample_level,
)
from gridrel.grid.response.load_levels import LoadLevel

# The sum over the items of one level's weight times its spread, as a fraction of a load's result. A limit
# cuts through several levels, whose means err alike. The errors of sampled steps cancel.
_TOLERANCE, _DIVERSE_TOLERANCE = 0.005, 0.02
# A level that needs at most this many parts is split without solving their stress points, which are slow.
_MAX_UNMEASURED_PARTS, _MAX_SAMPLED_PARTS = 8, 128
_MAX_COSTLY_PARTS = 32
# The maximum number of levels whose halves are measured, at one depth for one item.
_MAX_OPEN_LEVELS = 8


class Selection(NamedTuple):
    """The items to solve at the mean of each level. Each item's levels partition the steps."""

    limited: dict[LoadLevel, IntArray]
    # Here the item has no excess even at the highest stress.
    unlimited: dict[LoadLevel, IntArray]
    # By item: whether its cost left it far fewer levels than its tolerance needs.
    is_truncated: BoolArray


def select_levels(
    root: LoadLevel,
    base: FloatArray,
    peak_excess: csr_array,
    measure: Measure,
    is_diverse: BoolArray,
    measure_bound: Measure | None = None,
    find_costly: Callable[[IntArray], BoolArray] = lambda items: np.zeros(len(items), bool),
) -> Selection:
    """Return the levels of the items whose excess at the highest stress of `root` is `peak_excess`.

    `base` has the results without any excess, and is positive. The items `is_diverse` are solved as
    `diverse_levels` describes. `measure_bound` is a faster upper bound of `measure`, for the highest stress.
    The items that `find_costly` marks get few levels, whatever their error.
    """
    item_count = peak_excess.shape[0]
    limited, unlimited = defaultdict[LoadLevel, list[IntArray]](list), dict[LoadLevel, IntArray]()
    pending, settled = [(root, np.arange(item_count), np.zeros(item_count))], base.copy()
    max_parts = np.where(is_diverse, _MAX_SAMPLED_PARTS, _MAX_UNMEASURED_PARTS)
    is_truncated = np.zeros(item_count, bool)
    while pending:
        estimate, results = settled.copy(), []
        with progress.track_task("Load levels", len(pending)) as advance:
            for level, items, parent_errors in pending:
                high, bounds = peak_excess, np.where(is_diverse[items], parent_errors, np.inf)
                if level is not root:
                    high = measure_peak(level, items, bounds, measure_bound or measure)
                if not (is_limited := np.diff(high.indptr) > 0).all():
                    unlimited[level] = items[~is_limited]
                if is_limited.any():
                    low, high = _measure_range(level, items[is_limited], high[is_limited], measure)
                    middle, spread = level.weight / 2 * (low + high), level.weight * (high - low)
                    estimate += middle.sum(axis=0)
                    results.append((level, items[is_limited], middle, spread))
                advance(1)
        errors = [_find_row_maxima(spread, 1 / estimate) for *_, spread in results]
        if not results:
            break
        fractions = _divide_tolerance(
            np.concatenate([items for _, items, _, _ in results]),
            csr_array(vstack([spread for *_, spread in results], format="csr")),
            np.concatenate(errors),
        )
        # Among many diverse series, the items' errors are independent, and add in quadrature.
        tolerances = np.where(
            is_diverse[: len(fractions)], _DIVERSE_TOLERANCE * np.sqrt(fractions), _TOLERANCE * fractions
        )
        pending, open_counts = [], np.zeros(item_count, np.int64)
        for index in np.argsort([-error.sum() for error in errors], kind="stable"):
            level, items, middle, _ = results[index]
            part_counts = errors[index] / tolerances[items]
            is_costly = find_costly(items)
            is_truncated[items] |= is_costly & (part_counts > 2 * _MAX_COSTLY_PARTS)
            part_counts[is_costly] = part_counts[is_costly].clip(max=_MAX_COSTLY_PARTS)
            is_open = (part_counts > max_parts[items]) & (open_counts[items] < _MAX_OPEN_LEVELS)
            if is_open.any() and level.children:
                open_counts[items] += is_open
                pending += [
                    (child, items[is_open], errors[index][is_open] * child.weight / level.weight)
                    for child in level.children
                ]
                items, middle, part_counts = items[~is_open], middle[~is_open], part_counts[~is_open]
            settled += middle.sum(axis=0)
            part_counts, is_sampled = part_counts.clip(1, max_parts[items]), is_diverse[items]
            for part, part_items in chain(
                _split_level(level, items[~is_sampled], level.weight / part_counts[~is_sampled]),
                sample_level(level, items[is_sampled], part_counts[is_sampled]),
            ):
                limited[part].append(part_items)
    return Selection(
        {level: np.sort(np.concatenate(items)) for level, items in limited.items()}, unlimited, is_truncated
    )


def add_floor(results: FloatArray) -> FloatArray:
    """Return `results`, by load in the last axis, as a `base`: each is at least a hundredth of the mean."""
    return np.asarray(np.maximum(results, results.mean(axis=-1, keepdims=True) / 100 + 1e-30).ravel())


def scatter_rows(matrix: csr_array, rows: IntArray, row_count: int) -> csr_array:
    """Return the matrix of `row_count` rows, to whose row `rows[i]` row i of `matrix` is added."""
    entries = rows.repeat(np.diff(matrix.indptr)), matrix.indices
    return csr_array((matrix.data, entries), (row_count, matrix.shape[1]))


def find_negligible_items(excess: csr_array, base: FloatArray) -> BoolArray:
    """Return a mask of the items of least `excess`, which together change no result much."""
    totals, is_negligible = np.zeros(len(base)), np.zeros(excess.shape[0], bool)
    for item in np.argsort(_find_row_maxima(excess, 1 / base), kind="stable"):
        entries = slice(*excess.indptr[item : item + 2])
        columns = excess.indices[entries]
        if (
            (sums := totals[columns] + excess.data[entries]) <= 2 * NEGLIGIBLE_FRACTION * base[columns]
        ).all():
            totals[columns], is_negligible[item] = sums, True
    return is_negligible


def _measure_range(
    level: LoadLevel, items: IntArray, peak: csr_array, measure: Measure
) -> tuple[csr_array, csr_array]:
    """Return the lowest and the highest excess. With none at the mean, the lowest stress has none."""
    mean = measure(level.mean, items)
    low, high = mean.minimum(peak), mean.maximum(peak)
    if len(rows := np.flatnonzero(np.diff(mean.indptr))):
        lowest = scatter_rows(measure(level.stress_points[0], items[rows]), rows, len(items))
        low, high = low.minimum(lowest), high.maximum(lowest)
    return low, high


def _find_row_maxima(matrix: csr_array, factors: FloatArray) -> FloatArray:
    """Return, by row, the maximum of the entries times their columns' `factors`, or 0."""
    maxima = np.zeros(matrix.shape[0])
    rows = np.repeat(np.arange(len(maxima)), np.diff(matrix.indptr))
    np.maximum.at(maxima, rows, matrix.data * factors[matrix.indices])
    return maxima


def _divide_tolerance(items: IntArray, spread: csr_array, errors: FloatArray) -> FloatArray:
    """Return each item's fraction of `_TOLERANCE`. The arguments have a row for each level of each item.

    The fractions of the items that affect one result sum to at most 1. In proportion to the square roots
    of the items' errors, they need the fewest levels in all.
    """
    roots = np.sqrt(np.bincount(items, errors))
    pattern = (scatter_rows(spread, items, len(roots)) != 0).astype(float)
    sums = _find_row_maxima(pattern, roots @ pattern)
    return np.asarray(np.divide(roots, sums, out=np.ones(len(roots)), where=sums > 0))


def _split_level(
    level: LoadLevel, items: IntArray, max_weights: FloatArray
) -> Iterator[tuple[LoadLevel, IntArray]]:
    """Yield the largest descendants of `level` that weigh at most each item's entry of `max_weights`."""
    if (is_split := level.weight > max_weights).any() and level.children:
        for child in level.children:
            yield from _split_level(child, items[is_split], max_weights[is_split])
        items = items[~is_split]
    if len(items):
        yield level, items
