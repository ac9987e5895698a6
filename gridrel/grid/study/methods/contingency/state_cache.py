"""Solve outage states in batches, each at most once.

A set of states is a sparse boolean matrix, with a row for each state and a column for each event.
"""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from gridrel._core.arrays import FloatArray, IntArray, flatten_to_csr
from gridrel._core.workers import Workers
from gridrel.grid.curtailment.model import NONE, StateModel
from gridrel.grid.outages.events import Events
from gridrel.grid.study.methods.contingency.load_levels import AdequacyProblem, StateResults, evaluate_states
from gridrel.grid.study.methods.contingency.screen import apply_screen, build_screen

Keys = NDArray[np.uint64]
# A batch holds about this many nodes, branches and controls in all. It does not depend on the workers.
_BATCH_SIZE, _MIN_BATCH_SIZE, _SCREENED_PER_SOLVED = 100_000, 8, 20
_DEFAULT_COST_PER_ELEMENT = 10
# On a grid above this size, the limits on work grow with it.
_LARGE_GRID = 2500


class StateSolver:
    """Cache of solved states, keyed by the sum of their events' random 64-bit hashes.

    Equivalent events, such as identical units on a bus, have the same hash, so their states share one entry.
    """

    def __init__(self, problem: AdequacyProblem, events: Events) -> None:
        model, count = problem.model, len(events.names)
        self.problem, self.event_hashes = problem, _hash_events(model, events)
        indptr, members = flatten_to_csr(events.members)
        # By event and component.
        self.members = csr_array(
            (np.ones(len(members), bool), members, indptr), (count, model.component_count + 1)
        )
        self._size = len(model.nodes.component) + len(model.branches.component) + len(model.injections.kind)
        self.scale, self._screen = max(self._size / _LARGE_GRID, 1.0), build_screen(problem)
        # The fraction of its budget that a stage uses if its target is out of reach. On a small grid, the
        # whole budget takes as long as several thousand load flows.
        self.reduced_effort = 1 / 8 if self._size <= _LARGE_GRID else 1.0
        self._keys: Keys = np.zeros(0, np.uint64)
        self._rows = np.zeros(0, np.int64)
        load_count, empty = len(problem.studied), np.zeros(0, np.int64)
        self.results = StateResults(
            csr_array((0, len(problem.max_metrics))),
            csr_array((0, load_count), dtype=np.int8),
            empty,
            empty,
            np.zeros(0),
        )
        # By row of the results, the state that was solved.
        self.states = csr_array((0, count), dtype=bool)

    @property
    def operation_count(self) -> float:
        """The cumulative cost. It is counted and not timed, so that every run gives the same result."""
        return float(self.results.operation_count.sum()) * self._size

    @property
    def cost_per_state(self) -> float:
        return (
            self.operation_count / len(self._keys)
            if len(self._keys)
            else _DEFAULT_COST_PER_ELEMENT * self._size
        )

    def get_costs(self, rows: IntArray) -> FloatArray:
        return np.asarray(self.results.operation_count[rows] * self._size)

    def hash_states(self, states: csr_array) -> Keys:
        return np.asarray(states @ self.event_hashes, np.uint64)

    def estimate_uncached_cost(self, keys: Keys) -> float:
        """Estimate the total cost of solving those of `keys` that are not cached."""
        return float((self.find_rows(np.unique(keys)) < 0).sum()) * self.cost_per_state

    def estimate_cost_by_state(self, keys: Keys) -> FloatArray:
        """Return each state's recorded cost if it is cached, and at least the mean cost."""
        return np.maximum(
            np.append(self.results.operation_count * self._size, 0)[self.find_rows(keys)], self.cost_per_state
        )

    def find_rows(self, keys: Keys) -> IntArray:
        """Return the rows in `results`, with -1 for a state that has not been solved."""
        if not len(self._keys):
            return np.full(len(keys), -1)
        index = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[index] == keys, self._rows[index], -1)

    def solve_states(self, states: csr_array, workers: Workers, label: str) -> IntArray:
        """Solve the states that are not cached, and return each state's row in `results`."""
        keys, representative, inverse = np.unique(
            self.hash_states(states), return_index=True, return_inverse=True
        )
        is_new = self.find_rows(keys) < 0
        if is_new.any():
            new_states = states[representative[is_new]]
            parts, order = self._evaluate_batches(new_states @ self.members, workers, label)
            columns = list(zip(self.results, *parts, strict=True))
            results = StateResults(
                *(vstack(blocks, "csr") for blocks in columns[:2]), *map(np.concatenate, columns[2:])
            )
            solved, cached_keys = vstack((self.states, new_states[order]), "csr"), keys[is_new][order]
            cached_keys, rows = (
                np.append(self._keys, cached_keys),
                np.append(self._rows, len(self._rows) + np.arange(len(order))),
            )
            order = np.argsort(cached_keys, kind="stable")
            # In one statement, so that Ctrl-C leaves them consistent.
            self.results, self.states, self._keys, self._rows = (
                results,
                solved,
                cached_keys[order],
                rows[order],
            )
        return self.find_rows(keys)[inverse]

    def solve_within_budget(self, states: csr_array, budget: float, workers: Workers, label: str) -> int:
        """Solve the leading `states` that fit in `budget`, and return their count.

        The cost of states differs a thousandfold, so each batch is sized by the cost of the previous one.
        """
        unsolved, limit = (
            np.flatnonzero(self.find_rows(self.hash_states(states)) < 0),
            self.operation_count + budget,
        )
        solved_count, unit_cost = 0, self.cost_per_state
        while (
            solved_count < len(unsolved)
            and (affordable := (limit - (previous_cost := self.operation_count)) / unit_cost) >= 1
        ):
            batch = unsolved[
                solved_count : solved_count
                + int(min(max(affordable / 2, _MIN_BATCH_SIZE), affordable, len(unsolved)))
            ]
            self.solve_states(states[batch], workers, label)
            solved_count, unit_cost = (
                solved_count + len(batch),
                max(self.operation_count - previous_cost, 1) / len(batch),
            )
        return int(unsolved[solved_count]) if solved_count < len(unsolved) else states.shape[0]

    def _evaluate_batches(
        self, components_out: csr_array, workers: Workers, label: str
    ) -> tuple[list[StateResults], IntArray]:
        """Return the results in parts, and the state index of each of their rows."""
        batch_size = max(
            _BATCH_SIZE // (self._size * (1 if len(self.problem.levels) == 1 else 4)), _MIN_BATCH_SIZE
        )
        if self._screen is None:
            parts = workers.map(
                evaluate_states, self.problem, _split_batches(components_out, batch_size), label
            )
            return parts, np.arange(components_out.shape[0])
        screen_results = workers.map(
            apply_screen,
            self._screen,
            _split_batches(components_out, batch_size * _SCREENED_PER_SOLVED),
            label,
        )
        parts = [
            StateResults._make(column[passed] for column in results) for passed, results in screen_results
        ]
        has_passed = np.concatenate([passed for passed, _ in screen_results])
        if not has_passed.all():
            batches = _split_batches(components_out[~has_passed], batch_size)
            parts += workers.map(evaluate_states, self.problem, batches, f"{label} that may curtail")
        return parts, np.argsort(~has_passed, kind="stable")

    def get_metric_column(self, column: int) -> FloatArray:
        """Return one metric, by row of the results."""
        return np.asarray(self.results.metrics[:, [column]].toarray().ravel())


def _split_batches(states: csr_array, batch_size: int) -> list[csr_array]:
    return [states[start : start + batch_size] for start in range(0, states.shape[0], batch_size)]


def generate_random_hashes(count: int) -> Keys:
    return np.random.default_rng(0).integers(1, 2**64, count, np.uint64)


def _hash_events(model: StateModel, events: Events) -> Keys:
    """Return a hash per event: equal for equivalent events, and 0 for one that takes out nothing."""
    signature: dict[int, list[Hashable]] = defaultdict(list)
    for node, component in enumerate(model.nodes.component.tolist()):
        signature[component].append(node)
    for table in (model.branches, model.units, model.injections):
        for index, component in enumerate(table.component.tolist()):
            if component < model.component_count:
                signature[component].append(b"".join(column[index].tobytes() for column in table[1:]))
    for branch, (start, end) in zip(model.steps.branch, pairwise(model.steps.indptr), strict=True):
        signature[model.branches.component[branch]].append(model.steps.admittance[start:end].tobytes())
    for branch in model.injections.branch[model.injections.branch != NONE].tolist():
        signature[model.branches.component[branch]].append(("shifter", branch))
    for event in range(model.component_count, len(events.names)):
        if members := frozenset(events.members[event]) & signature.keys():
            signature[event + 1] = [("group", event)]
            for member in members:
                signature[member].append(("in", event))
    kinds: dict[Hashable, int] = {(): 0}
    # In `signature`, the index after the components is reserved for elements that cannot fail.
    signature_indices = [event + (event >= model.component_count) for event in range(len(events.names))]
    kind = [kinds.setdefault(tuple(signature.get(index, ())), len(kinds)) for index in signature_indices]
    return np.append(np.uint64(0), generate_random_hashes(len(kinds)))[kind]
