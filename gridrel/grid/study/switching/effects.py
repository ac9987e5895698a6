"""Switching events: the interruptions by single failures that the paths of the restored grid do not explain.

A failure interrupts a load at the rate f for d hours. Its event is that such an interruption is in progress,
which has the probability 1 - exp(-x) for the exposure x = f d / 8760. So exposures add where events unite.

Loads are ranked along the supply tree, and each array here is by segment: a range of ranks for which one
event has one exposure. The size is thus independent of the number of loads that a failure interrupts.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.graphs import expand_ranges
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.response.solver.arrays import FailureMode
from gridrel.grid.study.switching.model import Switching

# Rows of opposite sign cancel if their sum is below this fraction of their magnitudes.
_CANCELLATION_TOLERANCE = 1e-10


class Kind(IntEnum):
    """Why a load is off. From `STUCK` on, kind `STUCK + i` is the failure to trip of `stuck_names[i]`."""

    # The fault is being isolated, or reclosed onto.
    SWITCHING = 0
    # A path remains, but a limit or a failed tie leaves the load off until the repair.
    UNRESTORED = 1
    # No path remains, but an island shortens the outage. The exposure is negative, and modifies the failure's
    # own event.
    ISLAND = 2
    STUCK = 3


class Ranges(NamedTuple):
    """For each key, the loads whose rank is in `start:stop`."""

    key: IntArray
    start: IntArray
    stop: IntArray


@dataclass(frozen=True)
class SwitchingEffects:
    """The switching events of all loads, by segment."""

    # By load: its rank, or `rank_count` if it has no switching events.
    rank: IntArray
    rank_count: int
    # The key is the event whose failure starts the interruption.
    segments: Ranges
    kind: IntArray
    exposure: FloatArray
    rate_per_year: FloatArray
    # The probability that the load stays off while the failure lasts, although a path remains.
    unrestored_probability: FloatArray
    # Whether the failure's own event is a cut set of the load.
    is_cut_set: BoolArray
    stuck_names: list[str]
    # By load: the energy per year beyond that at its mean demand, from load levels and partial shedding.
    energy_correction_mwh: FloatArray

    @cached_property
    def load_exposure(self) -> FloatArray:
        return self.sum_by_load(self.exposure)

    def sum_by_load(self, values: FloatArray) -> FloatArray:
        """Return, by load, the sum of `values` over its segments."""
        _, start, stop = self.segments
        sums, counts = (
            np.cumsum(
                np.bincount(start, item, self.rank_count + 1) - np.bincount(stop, item, self.rank_count + 1)
            )
            for item in (values, values != 0)
        )
        return np.asarray((sums * (counts > 0))[self.rank], float)

    def accumulate_ranks(self, by_load: FloatArray) -> FloatArray:
        """Return the sums of `by_load` below each rank. An optional second axis is retained."""
        by_rank = np.zeros((self.rank_count + 2, *by_load.shape[1:]))
        by_rank[self.rank + 1] = by_load
        return np.cumsum(by_rank[:-1], axis=0)

    def sum_by_segment(self, by_load: FloatArray) -> FloatArray:
        cumulative = self.accumulate_ranks(by_load)
        return np.asarray(cumulative[self.segments.stop] - cumulative[self.segments.start])

    def build_step_matrix(self, values: FloatArray, event_count: int) -> csr_array:
        """Return a matrix by rank and event whose cumulative sum over ranks is the sum of `values`."""
        event, start, stop = self.segments
        return csr_array(
            (np.append(values, -values), (np.append(start, stop), np.tile(event, 2))),
            (self.rank_count + 1, event_count),
        )

    def group_segments(self) -> tuple[IntArray, IntArray]:
        """Group the segments with equal event and range. Return each group's first, and each one's group."""
        keys = self.segments.key * (self.rank_count + 1) + self.segments.start
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def find_segments(self, load: int) -> IntArray:
        return np.flatnonzero(
            (self.segments.start <= self.rank[load]) & (self.rank[load] < self.segments.stop)
        )

    def calculate_probabilities(self, q: FloatArray) -> FloatArray:
        """Return each segment's probability. That of an island replaces its event's value in `q`."""
        probability, event_q = -np.expm1(-self.exposure), q[self.segments.key]
        replaced = event_q + (1 - event_q) * probability
        return np.where(
            self.kind == Kind.ISLAND, replaced * (replaced > _CANCELLATION_TOLERANCE * event_q), probability
        )

    def format_event_name(self, segment: int, event_names: tuple[str, ...]) -> str:
        """Return a key such as "switching:line:4" or "stuck:switch:2@line:4"."""
        kind, name = int(self.kind[segment]), event_names[self.segments.key[segment]]
        if kind >= Kind.STUCK:
            return f"stuck:{self.stuck_names[kind - Kind.STUCK]}@{name}"
        return name if kind == Kind.ISLAND else f"{Kind(kind).name.lower()}:{name}"


def rank_loads(switching: Switching, is_included: BoolArray) -> tuple[IntArray, IntArray]:
    """Return each studied load's rank among those included, and their ranks in the outcome table."""
    table_rank = np.argsort(switching.table.load_order)[switching.load_indices]
    included_ranks = np.sort(table_rank[is_included])
    return np.where(
        is_included, np.searchsorted(included_ranks, table_rank), len(included_ranks)
    ), included_ranks


def build_switching_effects(
    switching: Switching,
    rank: IntArray,
    table_ranks: IntArray,
    outages: Ranges,
    no_path_probability: FloatArray,
) -> SwitchingEffects:
    """Return the switching events.

    For each range of `outages`, `no_path_probability` is the probability that its loads have no path during
    its event. That is 1 for a cut set. The paths account for that share of the event's interruptions.
    """
    table, model, events = switching.table, switching.model, switching.restored.events
    rows, stride = table.rows, len(table_ranks) + 1
    start, stop = np.searchsorted(table_ranks, rows.start), np.searchsorted(table_ranks, rows.stop)
    counted = np.flatnonzero((start < stop) & (rows.duration_hours > model.arrays.demand.momentary_hours))
    ranges = Ranges(switching.restored.failure_event[rows.failure[counted]], start[counted], stop[counted])
    pieces, (row, piece), (outage, outage_piece) = _split_ranges(stride, ranges, outages)
    row, no_path = counted[row], np.zeros(len(pieces.key))
    np.maximum.at(no_path, outage_piece, no_path_probability[outage])

    def mark_pieces(indices: IntArray) -> BoolArray:
        return np.bincount(indices, minlength=len(pieces.key)) > 0

    rate, is_repair = rows.rate_per_year[row], rows.is_repair[row]
    is_permanent, is_cut_set = model.mode[rows.failure[row]] != FailureMode.TEMPORARY, no_path == 1
    # The failure's own event already covers the whole repair, unless an island cancels some of it.
    has_island = is_cut_set & mark_pieces(piece[is_repair & (rate < 0)])
    stuck_names, stuck = np.unique(["", *(item.stuck for item in table.conditions)], return_inverse=True)
    stuck = stuck[1:][rows.condition[row]]
    # A switch that sticks is part of a minimal cut set only where the load is not interrupted anyway.
    needs_stuck_switch = ~mark_pieces(piece[stuck == 0])[piece]
    kind = np.select(
        [is_permanent & has_island[piece], needs_stuck_switch, rows.is_unrestored[row]],
        [Kind.ISLAND, Kind.STUCK + stuck - 1, Kind.UNRESTORED],
        Kind.SWITCHING,
    )
    is_retained = ~(is_permanent & (is_cut_set & ~has_island)[piece])
    path_probability = 1 - no_path * ~is_cut_set
    rate = np.where(is_permanent, rate * path_probability[piece], rate)
    hours, kind_count = rate * rows.duration_hours[row], Kind.STUCK + len(stuck_names)
    # A cut set's rows count here too, since it may leave a part of its loads' demand supplied.
    energy_mwh = _sum_energy_corrections(
        switching, table_ranks, row, hours, pieces.start[piece], pieces.stop[piece]
    )
    piece, kind, rate, hours = (column[is_retained] for column in (piece, kind, rate, hours))

    keys, segment = np.unique(piece * kind_count + kind, return_inverse=True)
    piece, kind = np.divmod(keys, kind_count)
    rate, exposure, magnitude = (
        np.bincount(segment, values, len(keys)).astype(float)
        for values in (rate, hours / HOURS_PER_YEAR, abs(hours) / HOURS_PER_YEAR)
    )
    event, is_island = pieces.key[piece], kind == Kind.ISLAND
    exposure *= exposure > _CANCELLATION_TOLERANCE * magnitude
    exposure = np.where(is_island, np.log1p(exposure) + np.log1p(-events.probability[event]), exposure)
    failure_rate, selected = events.rate_per_year[event], exposure != 0
    unrestored = np.divide(
        rate, failure_rate * path_probability[piece], out=np.zeros(len(rate)), where=kind == Kind.UNRESTORED
    )
    return SwitchingEffects(
        rank=rank,
        rank_count=len(table_ranks),
        segments=Ranges._make(column[piece[selected]] for column in pieces),
        kind=kind[selected],
        exposure=exposure[selected],
        rate_per_year=(rate - failure_rate * is_island)[selected],
        unrestored_probability=unrestored.clip(0, 1)[selected],
        is_cut_set=is_cut_set[piece[selected]],
        stuck_names=stuck_names[1:].tolist(),
        energy_correction_mwh=energy_mwh[rank],
    )


def _split_ranges(
    stride: int, first: Ranges, second: Ranges
) -> tuple[Ranges, tuple[IntArray, IntArray], tuple[IntArray, IntArray]]:
    """Split all ranges at every boundary of their key, into pieces that are equal or disjoint.

    Return the pieces and, for each argument, the pairs of a range and a piece that it contains.
    """
    codes = [ranges.key * stride + side for ranges in (first, second) for side in ranges[1:]]
    boundaries = np.unique(np.concatenate(codes))
    key, position = np.divmod(boundaries, stride)
    indices = [np.searchsorted(boundaries, code) for code in codes]
    return (
        Ranges(key[:-1], position[:-1], position[1:]),
        expand_ranges(*indices[:2]),
        expand_ranges(*indices[2:]),
    )


def _sum_energy_corrections(
    switching: Switching,
    table_ranks: IntArray,
    row: IntArray,
    hours: FloatArray,
    start: IntArray,
    stop: IntArray,
) -> FloatArray:
    """Return, by rank and with a final 0, the energy of the outcome rows minus that at the mean demand."""
    table, size = switching.table, len(table_ranks) + 1
    demand_mw = table.demand_mw[:, table.load_order[table_ranks]]
    weights = np.append(hours * table.rows.power_fraction[row], -hours)
    offset = np.append(table.rows.level[row], np.zeros_like(row)) * size
    steps = [np.bincount(offset + np.tile(side, 2), weights, len(demand_mw) * size) for side in (start, stop)]
    by_level = np.cumsum((steps[0] - steps[1]).reshape(-1, size), axis=1)[:, :-1]
    return np.append((by_level * demand_mw).sum(axis=0), 0.0)
