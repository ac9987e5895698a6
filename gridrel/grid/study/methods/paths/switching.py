"""The union of a load's switching events with the loss of all its paths.

They are independent, so U = 1 - (1 - S) exp(-X), where S is the probability of no path and X the sum of the
load's exposures. A component's importance includes the switching events that its failures start.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray, to_int_array
from gridrel._core.graphs import expand_ranges
from gridrel.grid.response.protection import list_scheme_devices
from gridrel.grid.study.methods.base import CutSet, CutSetLister, CutSetSummary, DeviceEffect, SwitchingShares
from gridrel.grid.study.methods.paths.solver.bounds import (
    ConditionalUnreliability,
    Interval,
    Sensitivity,
    TerminalBounds,
)
from gridrel.grid.study.methods.paths.solver.cut_sets import CutSets
from gridrel.grid.study.methods.paths.solver.problem import UNREACHABLE
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.switching.effects import (
    Kind,
    Ranges,
    SwitchingEffects,
    build_switching_effects,
    rank_loads,
)
from gridrel.grid.study.switching.model import Switching

_VALUES_PER_BATCH = 2_000_000
# An exposure below this fraction of the tolerance widens the ranking's bounds, instead of being solved.
_NEGLIGIBLE_TOLERANCE_FRACTION = 0.1
# Conditional probabilities of no path are rounded, so that adjacent loads share a range.
_NO_PATH_DECIMALS = 4


def find_switching_effects(
    switching: Switching, cut_sets: CutSets, bounds: TerminalBounds | None = None
) -> SwitchingEffects:
    """Return the switching events of the loads that have a path in the problem of `cut_sets`.

    With the solved `bounds`, they exclude the interruptions during which all remaining paths are out too.
    """
    problem = cut_sets.problem
    rank, table_ranks = rank_loads(switching, problem.load_terminal != UNREACHABLE)
    by_terminal = _find_terminal_ranges(
        problem.upstream, problem.load_terminal[np.argsort(rank)][: len(table_ranks)]
    )
    terminals, variables = cut_sets.list_single_variables()
    by_variable = _merge_ranges(_map_range_keys(by_terminal, terminals, variables), len(table_ranks) + 1)
    single_outages = _map_range_keys(by_variable, *problem.formulas.list_or_events(np.unique(variables)))
    parts = [(*single_outages, np.ones(len(single_outages.key)))]
    if bounds is not None:
        load_by_rank = np.argsort(rank)[: len(table_ranks)]
        parts += _find_conditional_outages(bounds, switching.restored.events.probability, load_by_rank)
    *outages, no_path_probability = map(np.concatenate, zip(*parts, strict=True))
    return build_switching_effects(switching, rank, table_ranks, Ranges(*outages), no_path_probability)


def _find_conditional_outages(
    bounds: TerminalBounds, q: FloatArray, load_by_rank: IntArray
) -> Iterator[tuple[IntArray, IntArray, IntArray, FloatArray]]:
    """Yield the columns of `Ranges`, and the probability below 1 that the event leaves its loads no path."""
    sensitivity, supplied = bounds.build_sensitivity(), 1 - bounds.get_load_bounds().lower[load_by_rank]
    size = max(_VALUES_PER_BATCH // len(sensitivity.probabilities), 1)
    for first in range(0, len(q), size):
        events = np.arange(first, min(first + size, len(q)))
        slopes = sensitivity((np.arange(len(q))[:, None] == events).astype(float))[load_by_rank].T
        values = (slopes * (1 - q[events, None]) / supplied.clip(1e-300)).round(_NO_PATH_DECIMALS)
        values = np.pad(values * (values < 1), ((0, 0), (0, 1)))
        row, start = np.nonzero(np.diff(values, prepend=0.0))
        (index,) = np.nonzero(values[row, start] > 0)
        yield events[row[index]], start[index], start[index + 1], values[row[index], start[index]]


def _find_terminal_ranges(upstream: IntArray, terminal_by_rank: IntArray) -> Ranges:
    """Return the ranges of loads whose chain has each terminal, by walking from each chain to the next."""
    parents, previous, starts, rows = upstream.tolist(), UNREACHABLE, dict[int, int](), []
    for rank, terminal in enumerate([*terminal_by_rank.tolist(), UNREACHABLE]):
        leaving, entering, previous = previous, terminal, terminal
        while leaving != entering:
            if leaving > entering:
                rows.append((leaving, starts[leaving], rank))
                leaving = parents[leaving]
            else:
                starts[entering], entering = rank, parents[entering]
    return Ranges(*to_int_array(rows).reshape(-1, 3).T)


def _map_range_keys(ranges: Ranges, old_keys: IntArray, new_keys: IntArray) -> Ranges:
    """Return a copy of the ranges of each of `old_keys`, under the corresponding one of `new_keys`."""
    order = np.argsort(ranges.key, kind="stable")
    pair, index = expand_ranges(
        *(np.searchsorted(ranges.key[order], old_keys, side) for side in ("left", "right"))
    )
    return Ranges(new_keys[pair], ranges.start[order[index]], ranges.stop[order[index]])


def _merge_ranges(ranges: Ranges, stride: int) -> Ranges:
    """Join the adjacent ones of `ranges`, which are disjoint."""
    starts, stops = (np.sort(ranges.key * stride + side) for side in ranges[1:])
    is_first = starts != np.append(-1, stops)[:-1]
    key, start = np.divmod(starts[is_first], stride)
    return Ranges(key, start, stops[np.roll(is_first, -1)] % stride)


def unite_with_exposure(probability: FloatArray, exposure: FloatArray) -> FloatArray:
    """Return the probability of the union with switching events of the total `exposure`."""
    return np.asarray((probability - (1 - probability) * np.expm1(-exposure)).clip(0))


def add_switching_terms(
    approximation: FloatArray, effects: SwitchingEffects, q: FloatArray, settings: StudyOptions
) -> FloatArray:
    """Return the paths' rare-event sum or MCUB by load, with the switching events above the cutoff."""
    added, removed = _get_listed_probabilities(effects, q, settings.cutoff)
    if settings.method == "mcub":
        return unite_with_exposure(approximation, effects.sum_by_load(np.log1p(-removed) - np.log1p(-added)))
    return np.asarray((approximation + effects.sum_by_load(added - removed)).clip(0, 1))


@dataclass(frozen=True)
class SwitchingRanking:
    """Adds the switching events to the conditional unreliability of the paths."""

    effects: SwitchingEffects
    q: FloatArray
    weights: FloatArray

    @cached_property
    def _survival_weights(self) -> FloatArray:
        return np.asarray(self.weights * np.exp(-self.effects.load_exposure))

    @property
    def path_weights(self) -> FloatArray:
        """The weights for which the paths' conditional unreliability must be solved."""
        return np.asarray(self._survival_weights / self._survival_weights.sum())

    @cached_property
    def constant(self) -> float:
        """The weighted unreliability if no path ever fails."""
        return float(-np.sum(self.weights * np.expm1(-self.effects.load_exposure)))

    def estimate_remainder(self) -> FloatArray:
        """Return, by event, about the part of `constant` that is not due to it."""
        contributions = self.effects.exposure * self.effects.sum_by_segment(self._survival_weights)
        return np.asarray((self.constant - self._sum_by_event(contributions)).clip(0))

    def calculate_reductions(self, path_unreliability: FloatArray) -> FloatArray:
        """Return, by segment, by how much the weighted unreliability falls without its event."""
        supplied = self.effects.sum_by_segment(self._survival_weights * (1 - path_unreliability))
        return np.asarray(supplied * np.expm1(self.effects.exposure))

    def add_to_conditional(
        self,
        paths: ConditionalUnreliability,
        path_unreliability: FloatArray,
        sensitivity: Sensitivity | None,
        tolerance: float,
    ) -> ConditionalUnreliability:
        """Return the conditional unreliability with switching. `birnbaum` remains that of the paths.

        A failure that lasts all year has been isolated, so only the loads that it leaves unrestored are off.
        """
        effects, q, scale = self.effects, self.q, float(self._survival_weights.sum())
        first, piece = effects.group_segments()
        event, start, stop = (column[first] for column in effects.segments)
        exposure, unrestored = (
            np.bincount(piece, values, len(first))
            for values in (effects.exposure, effects.unrestored_probability)
        )
        supplied = effects.sum_by_segment(self._survival_weights * (1 - path_unreliability))[first]
        # By piece, the weighted derivative of the loads' path unreliability by the event's probability.
        is_cut_set = effects.is_cut_set[first]
        slope = np.divide(supplied, 1 - q[event], out=np.zeros(len(event)), where=is_cut_set)
        is_solved = ~is_cut_set & ((unrestored > 0) | (exposure > _NEGLIGIBLE_TOLERANCE_FRACTION * tolerance))
        if sensitivity is not None:
            slope[is_solved] = self._sum_slopes(
                sensitivity, Ranges(event[is_solved], start[is_solved], stop[is_solved])
            )
        growth, unsolved_growth = np.expm1(exposure), np.zeros(len(q))
        np.maximum.at(unsolved_growth, event, growth * (~is_cut_set & ~is_solved))
        margin = unsolved_growth * scale * paths.birnbaum * (sensitivity is not None)
        if_failed, if_perfect = (
            np.bincount(event, values, len(q)).astype(float)
            for values in (
                (supplied - (1 - q[event]) * slope) * (unrestored * (1 + growth) - growth),
                -(supplied + q[event] * slope) * growth,
            )
        )

        def shift_interval(interval: Interval, low: FloatArray | float, high: FloatArray | float) -> Interval:
            return Interval(
                self.constant + scale * interval.lower + low, self.constant + scale * interval.upper + high
            )

        return ConditionalUnreliability(
            system=shift_interval(paths.system, 0.0, 0.0),
            failed=shift_interval(paths.failed, if_failed, if_failed + (1 - q) * margin),
            perfect=shift_interval(paths.perfect, if_perfect - q * margin, if_perfect),
            birnbaum=scale * paths.birnbaum,
        )

    def calculate_shares(self, switching: Switching, path_unreliability: FloatArray) -> SwitchingShares:
        """Return the contributions of the switching events, by failure and by protection device."""
        effects, model = self.effects, switching.model
        reductions, is_stuck = self.calculate_reductions(path_unreliability), effects.kind >= Kind.STUCK
        owner_by_event = dict(
            zip(switching.restored.failure_event.tolist(), model.owner.tolist(), strict=True)
        )
        by_group: dict[tuple[str, int], float] = defaultdict(float)
        for segment in np.flatnonzero(is_stuck).tolist():
            nodes = model.get_owner_nodes(owner_by_event[effects.segments.key[segment]])
            for zone in set(model.graph.protection_zones[list(nodes)].tolist()):
                by_group[effects.stuck_names[effects.kind[segment] - Kind.STUCK], zone] += reductions[segment]
        devices = {item.name: DeviceEffect(item, 0.0, 0.0) for item in model.schemes.devices}
        # Groups of one zone that leave the same breakers closed divide their share by probability.
        keys = [
            (model.schemes.get_stuck_name(model.graph, node), failure.bay.zone)
            for node, failure in enumerate(model.schemes.failures, model.graph.size)
        ]
        probability, totals = model.schemes.groups.probability, defaultdict[tuple[str, int], float](float)
        for key, value in zip(keys, probability.tolist(), strict=True):
            totals[key] += value
        for device in list_scheme_devices(model.graph, model.schemes):
            group = device.node - model.graph.size
            share = by_group[keys[group]] * probability[group] / totals[keys[group]]
            installed, if_failed, if_perfect = devices[device.name]
            devices[device.name] = DeviceEffect(
                installed,
                if_failed + (device.if_failed - 1) * share,
                if_perfect + (device.if_perfect - 1) * share,
            )
        return SwitchingShares(
            by_event=self._sum_by_event(reductions * (effects.kind != Kind.ISLAND)),
            islands_by_event=self._sum_by_event(reductions * (effects.kind == Kind.ISLAND)),
            stuck=float(reductions[is_stuck].sum()),
            devices=list(devices.values()),
        )

    def _sum_by_event(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.effects.segments.key, values, len(self.q)).astype(float)

    def _sum_slopes(self, sensitivity: Sensitivity, ranges: Ranges) -> FloatArray:
        """Return, by range, the weighted sum over its loads of the derivative by its event's probability."""
        events, column = np.unique(ranges.key, return_inverse=True)
        slopes, size = np.zeros(len(column)), max(_VALUES_PER_BATCH // len(sensitivity.probabilities), 1)
        for first in range(0, len(events), size):
            unit_values = (np.arange(len(self.q))[:, None] == events[first : first + size]).astype(float)
            sums = self.effects.accumulate_ranks(self._survival_weights[:, None] * sensitivity(unit_values))
            is_selected = (first <= column) & (column < first + size)
            start, stop = (sums[side[is_selected], column[is_selected] - first] for side in ranges[1:])
            slopes[is_selected] = stop - start
        return slopes


def add_switching_cut_sets(
    summary: CutSetSummary, effects: SwitchingEffects, q: FloatArray, cutoff: float
) -> CutSetSummary:
    """Return `summary` with each switching event as a cut set of order 1."""
    counts, sums = summary.counts.copy(), summary.sums.copy()
    added, removed = _get_listed_probabilities(effects, q, cutoff)
    counts[:, 1] += effects.sum_by_load(np.sign(added) - np.sign(removed)).astype(np.int64)
    sums[:, 1] += effects.sum_by_load(added - removed)
    lister = _SwitchingCutSetLister(
        summary.list_cut_sets, effects, effects.calculate_probabilities(q), len(q)
    )
    return summary._replace(counts=counts, sums=sums.clip(0), list_cut_sets=lister)


def _get_listed_probabilities(
    effects: SwitchingEffects, q: FloatArray, cutoff: float
) -> tuple[FloatArray, FloatArray]:
    """Return, by segment, its probability and that of the event that it replaces; 0 below `cutoff`."""
    added, removed = (
        effects.calculate_probabilities(q),
        q[effects.segments.key] * (effects.kind == Kind.ISLAND),
    )
    return added * (added >= cutoff), removed * (removed >= cutoff)


@dataclass(frozen=True)
class _SwitchingCutSetLister:
    """Lists the cut sets of the paths and of switching. Segment i has the event index `event_count + i`."""

    list_path_cut_sets: CutSetLister
    effects: SwitchingEffects
    probability: FloatArray
    event_count: int

    def __call__(self, load: int, max_order: int, cutoff: float) -> tuple[list[CutSet], int]:
        cut_sets, order = self.list_path_cut_sets(load, max_order, cutoff)
        segments = self.effects.find_segments(load)
        replaced = set(
            self.effects.segments.key[segments[self.effects.kind[segments] == Kind.ISLAND]].tolist()
        )
        cut_sets = [item for item in cut_sets if replaced.isdisjoint(item.events)]
        for segment, probability in zip(segments.tolist(), self.probability[segments].tolist(), strict=True):
            if probability > 0 and probability >= cutoff:
                cut_sets.append(CutSet((self.event_count + segment,), probability))
        return cut_sets, order
