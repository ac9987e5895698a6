"""The most probable outage states, and samples of all the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from gridrel._core.arrays import FloatArray, IntArray, build_indptr

# The least fraction of a sample that is drawn with the true probabilities. It keeps every weight bounded.
UNTILTED_FRACTION = 0.25
_THRESHOLD_STEP = 3.0


def extend_sets(last: IntArray, end: IntArray) -> tuple[IntArray, IntArray]:
    """Return the set index and the item for every item after a set's `last` and before its `end`."""
    counts = (end - last - 1).clip(0)
    parent = np.arange(len(last)).repeat(counts)
    return parent, np.arange(len(parent)) - build_indptr(counts)[parent] + last[parent] + 1


def build_set_matrix(sets: IntArray, width: int) -> csr_array:
    """Convert a row of item indices per set to a boolean CSR matrix with `width` columns."""
    indptr = np.arange(len(sets) + 1) * sets.shape[1]
    return csr_array((np.ones(sets.size, bool), sets.ravel(), indptr), (len(sets), width))


class StateSpace:
    """A state is its departures from the most probable one, in which only events above one half occur."""

    def __init__(self, probability: FloatArray, has_effect: np.ndarray) -> None:
        self.probability = probability
        self._modal_state = (probability > 0.5) & has_effect
        departure_probability = np.minimum(probability, 1 - probability) * has_effect
        # The events that can depart, most likely first.
        self.events = np.argsort(-departure_probability, kind="stable")[
            : np.count_nonzero(departure_probability)
        ]
        self.departure_probability = departure_probability[self.events]

    def convert_to_states(self, departures: csr_array) -> csr_array:
        shape = departures.shape[0], len(self._modal_state)
        states = csr_array((departures.data, self.events[departures.indices], departures.indptr), shape)
        if self._modal_state.any():
            states = states != build_set_matrix(
                np.tile(np.flatnonzero(self._modal_state), (shape[0], 1)), shape[1]
            )
        return states

    def generate_enumerations(self, max_states: float) -> Iterator[Enumeration]:
        """Yield growing sets of the most probable states, until they are complete or exceed `max_states`."""
        threshold, count = 2.0, 0
        while (enumeration := self._enumerate_to_threshold(threshold, max_states)) is not None:
            if len(enumeration.probability) > count:
                count = len(enumeration.probability)
                yield enumeration
            if enumeration.remainder == 0 or threshold < 1e-300:
                return
            threshold /= _THRESHOLD_STEP

    def _enumerate_to_threshold(self, threshold: float, max_states: float) -> Enumeration | None:
        """Return the states at least `threshold` times as probable as the first, or None if too many."""
        odds = self.departure_probability / (1 - self.departure_probability)
        sets, last, weight = np.zeros((1, 0), np.int64), np.full(1, -1), np.ones(1)
        matrices, starts, count = [], [], 1
        while len(sets):
            end = np.maximum(np.searchsorted(-odds, -threshold / weight, "right"), last + 1)
            matrices.append(build_set_matrix(sets, len(odds)))
            starts.append(end)
            count += int((end - last - 1).sum())
            if count > max(max_states, 1):
                return None
            parent, last = extend_sets(last, end)
            sets, weight = np.column_stack((sets[parent], last)), weight[parent] * odds[last]
        return Enumeration(self, vstack(matrices, "csr"), np.concatenate(starts))


@dataclass(frozen=True)
class Enumeration:
    """Enumerated states. Every other state extends exactly one of them by departures from its `start` on."""

    space: StateSpace
    departures: csr_array
    start: IntArray

    @cached_property
    def states(self) -> csr_array:
        return self.space.convert_to_states(self.departures)

    @cached_property
    def probability(self) -> FloatArray:
        return np.exp(_calculate_log_probability(self.departures, self.space.departure_probability))

    @cached_property
    def remainder(self) -> float:
        """The probability of all other states. It is a sum, so nothing cancels."""
        return float(self._calculate_extension_mass(self.space.departure_probability).sum())

    def sample_remainder(
        self,
        count: int,
        tilted: FloatArray,
        rng: np.random.Generator,
        untilted_fraction: float = UNTILTED_FRACTION,
    ) -> tuple[csr_array, FloatArray]:
        """Return the departures and weights of `count` other states, some drawn with `tilted` probabilities.

        The mean of weight x metric estimates the metric's sum over all other states.
        """
        untilted_count, probability = round(count * untilted_fraction), self.space.departure_probability
        drawn = vstack(
            (
                self._draw_departures(untilted_count, probability, rng),
                self._draw_departures(count - untilted_count, tilted, rng),
            ),
            "csr",
        )
        return drawn, self.calculate_weights(drawn, tilted, untilted_count / count)

    def calculate_weights(self, drawn: csr_array, tilted: FloatArray, untilted_fraction: float) -> FloatArray:
        """Return the probability of each state in `drawn`, divided by that of drawing it from the mixture."""
        probability = self.space.departure_probability
        log_ratio = _calculate_log_probability(drawn, tilted) - _calculate_log_probability(drawn, probability)
        tilted_density = np.exp(log_ratio.clip(max=600)) / self._calculate_extension_mass(tilted).sum()
        return np.asarray(1 / (untilted_fraction / self.remainder + (1 - untilted_fraction) * tilted_density))

    def _calculate_extension_mass(self, probability: FloatArray) -> FloatArray:
        """Return, by enumerated state, the probability of the other states that extend it."""
        hazard = np.append(np.cumsum(-np.log1p(-probability)[::-1])[::-1], 0.0)[self.start]
        return np.asarray(
            np.exp(_calculate_log_probability(self.departures, probability) + hazard) * -np.expm1(-hazard)
        )

    def _draw_departures(self, count: int, probability: FloatArray, rng: np.random.Generator) -> csr_array:
        """Draw `count` other states by inverting the tail hazard, at a cost linear in their departures."""
        cumulative = np.cumsum(self._calculate_extension_mass(probability))
        parent = np.searchsorted(cumulative, (1 - rng.random(count)) * cumulative[-1])
        tail_hazard = np.append(np.cumsum(-np.log1p(-probability)[::-1])[::-1], 0.0)
        row, start = np.arange(count), self.start[parent]
        hazard = -np.log1p(rng.random(count) * np.expm1(-tail_hazard[start]))
        rows, columns = [row[:0]], [row[:0]]
        while len(row):
            event = np.maximum(np.searchsorted(-tail_hazard, hazard - tail_hazard[start], "right") - 1, start)
            event = event.clip(max=len(probability) - 1) if len(rows) == 1 else event
            row, event = row[event < len(probability)], event[event < len(probability)]
            rows.append(row)
            columns.append(event)
            start, hazard = event + 1, rng.exponential(size=len(row))
        coordinates = np.concatenate(rows), np.concatenate(columns)
        return self.departures[parent] + csr_array(
            (np.ones(len(coordinates[0]), bool), coordinates), (count, len(probability))
        )


def _calculate_log_probability(departures: csr_array, probability: FloatArray) -> FloatArray:
    return np.asarray(
        departures @ (np.log(probability) - np.log1p(-probability)) + np.log1p(-probability).sum()
    )
