"""Each load's minimal outage sets: those that curtail it while no subset does.

Every set of each order is solved, since an outage can also help, and a larger set need not curtail the load.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.workers import Workers
from gridrel.grid.curtailment.model import CAUSES
from gridrel.grid.study.methods.base import CutSet
from gridrel.grid.study.methods.contingency.state_cache import StateSolver, generate_random_hashes
from gridrel.grid.study.methods.contingency.states import build_set_matrix, extend_sets

_OPERATION_BUDGET, _MAX_SETS, _MAX_CELLS, _MAX_GROWTH = 2.5e8, 2_000_000, 1e8, 5.0


class _OrderSets(NamedTuple):
    """The sets of one order that are minimal for some load."""

    events: IntArray
    probability: FloatArray
    # By set and load: the cause, where the set is minimal.
    cause: csc_array


class OutageSets:
    """Minimal outage sets up to the order that the effort allows. A larger request searches again."""

    def __init__(self, solver: StateSolver, q: FloatArray, max_order: int, cutoff: float, effort: float):
        self._solver, self._q, self._effort = solver, q, effort
        self._max_order, self._cutoff = max_order, cutoff
        self._orders: list[_OrderSets] = []
        self._is_exhausted = False

    @property
    def complete_to(self) -> int:
        return self._max_order if self._is_exhausted else len(self._orders) - 1

    def summarize_orders(self) -> tuple[IntArray, FloatArray]:
        """Return the counts and the probability sums of the sets, by load and by order from 0."""
        counts, sums = np.zeros((2, len(self._solver.problem.studied), self._max_order + 1))
        for order, order_sets in enumerate(self._orders):
            counts[:, order], sums[:, order] = (
                np.diff(order_sets.cause.indptr),
                order_sets.probability @ (order_sets.cause != 0),
            )
        return counts.astype(np.int64), sums

    def __call__(self, load: int, max_order: int, cutoff: float) -> tuple[list[CutSet], int]:
        if max_order > self._max_order or cutoff < self._cutoff:
            extended = OutageSets(self._solver, self._q, max_order, cutoff, self._effort)
            with Workers(1) as workers:
                extended.search_orders(workers)
            return extended(load, max_order, cutoff)
        sets: list[CutSet] = []
        for order_sets in self._orders[: max_order + 1]:
            column = slice(*order_sets.cause.indptr[load : load + 2])
            rows, causes = (
                order_sets.cause.indices[column],
                [CAUSES[code] for code in order_sets.cause.data[column]],
            )
            sets += map(
                CutSet,
                map(tuple, order_sets.events[rows].tolist()),
                order_sets.probability[rows].tolist(),
                causes,
                strict=True,
            )
        return [cut_set for cut_set in sets if cut_set.probability >= cutoff], min(
            self.complete_to, max_order
        )

    def search_orders(self, workers: Workers, *, solves_outages: bool = True) -> None:
        """Search order by order, extending only sets for which some load is curtailed by no subset.

        Unless it `solves_outages`, the search ends at the first order that has not been solved before.
        """
        self._orders = []
        solver, load_count = self._solver, len(self._solver.problem.studied)
        events = np.flatnonzero((self._q > 0) & (solver.event_hashes != 0))
        events = events[np.argsort(-self._q[events], kind="stable")]
        q, event_hashes, limit = (
            self._q[events],
            generate_random_hashes(len(events)),
            solver.operation_count + _OPERATION_BUDGET * self._effort,
        )
        max_sets = min(_MAX_SETS, _MAX_CELLS / load_count) * min(self._effort, _MAX_GROWTH)
        sets, last, probability, keys = (
            np.zeros((1, 0), np.int64),
            np.full(1, -1),
            np.ones(1),
            np.zeros(1, np.uint64),
        )
        is_covered = np.zeros((1, load_count), bool)
        for order in range(self._max_order + 1):
            states = build_set_matrix(events[sets], len(self._q))
            cost = solver.estimate_uncached_cost(solver.hash_states(states))
            if order == 2:
                # The states solved so far are the probable ones. A pair costs as much as both its events.
                single_cost = solver.get_costs(solver.find_rows(solver.event_hashes[events]).clip(0)).mean()
                cost *= max(2 * single_cost / solver.cost_per_state, 1.0)
            if (order > 1 and solver.operation_count + cost > limit) or (
                order > 0 and cost and not solves_outages
            ):
                return
            rows = solver.solve_states(states, workers, f"Outage sets of order {order}")
            cause = solver.results.cause[rows].toarray() * ~is_covered
            is_minimal = cause.any(axis=1)
            self._orders.append(
                _OrderSets(events[sets[is_minimal]], probability[is_minimal], csc_array(cause[is_minimal]))
            )
            is_covered |= cause > 0
            retained = np.flatnonzero(~is_covered.all(axis=1))
            if order == self._max_order or not len(retained):
                break
            retained = retained[np.argsort(keys[retained])]
            sets, last, probability = sets[retained], last[retained], probability[retained]
            parent_keys, was_covered = keys[retained], is_covered[retained]
            end = np.searchsorted(-q, -self._cutoff / probability.clip(1e-300), "right")
            if order > 0 and (end - last - 1).clip(0).sum() > max_sets:
                return
            parent, last = extend_sets(last, end)
            sets, probability, keys = (
                np.column_stack((sets[parent], last)),
                probability[parent] * q[last],
                parent_keys[parent] + event_hashes[last],
            )
            is_covered = np.zeros((len(sets), load_count), bool)
            for omitted in sets.T:
                parent_index = np.searchsorted(parent_keys, keys - event_hashes[omitted]).clip(
                    max=len(parent_keys) - 1
                )
                is_covered |= (
                    was_covered[parent_index]
                    | (parent_keys[parent_index] != keys - event_hashes[omitted])[:, None]
                )
            is_candidate = ~is_covered.all(axis=1)
            sets, last, probability = sets[is_candidate], last[is_candidate], probability[is_candidate]
            keys, is_covered = keys[is_candidate], is_covered[is_candidate]
        self._is_exhausted = True
