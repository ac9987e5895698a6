"""The minimal cut sets of loads: counted by order without being listed, or listed on request."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, group_by_key
from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.errors import LimitError
from gridrel.grid.study.methods.paths.solver.cut_search import INCOMPLETE, NO_VARIABLE, Cuts, search_cuts
from gridrel.grid.study.methods.paths.solver.effort import StepBudget, split_batches
from gridrel.grid.study.methods.paths.solver.problem import UNREACHABLE, SupplyProblem

MAX_LISTED_CUT_SETS = 5_000_000
_INITIAL_STEP_LIMIT = 300_000
_MAX_EXACT_COUNT = 2.0**53

# A cut set's events, and its probability.
CutSet = tuple[tuple[int, ...], float]


class CutSets:
    """The minimal cut sets of `terminals` over the events that `can_fail`, with probability >= `cutoff`."""

    def __init__(
        self,
        problem: SupplyProblem,
        terminals: IntArray,
        q: FloatArray,
        can_fail: BoolArray,
        max_order: int,
        cutoff: float,
        effort: float,
        workers: Workers,
    ) -> None:
        self.problem, self._q, self._can_fail, self._cutoff = problem, q, can_fail, cutoff
        self.max_order = max_order
        self._orders = problem.formulas.calculate_min_orders(can_fail)
        self._expansion_cache: dict[tuple[int, int], list[CutSet]] = {}
        # If the effort limit is reached before `max_order`, a terminal's sets are complete to a lower order.
        self._terminal_complete_order = np.full(len(problem.upstream), max_order)
        self._row_terminals, self._rows = np.empty(0, np.int64), np.empty((0, max_order), np.int64)
        budget = StepBudget(effort, len(terminals))
        limit = min(_INITIAL_STEP_LIMIT, budget.get_step_limit(len(terminals)))
        unsolved = terminals[
            ~self._search_terminals(terminals, max_order, limit, limit / 30, budget, workers)
        ]
        self._terminal_complete_order[unsolved] = 0
        order = 0
        while order < max_order:
            order = min(order + 1 + order // 4, max_order)
            limit = budget.get_step_limit(len(unsolved))
            unsolved = unsolved[self._search_terminals(unsolved, order, limit, limit / 10, budget, workers)]
            self._terminal_complete_order[unsolved] = order

    def _search_terminals(
        self,
        terminals: IntArray,
        order: int,
        limit: int,
        expected_steps: float,
        budget: StepBudget,
        workers: Workers,
    ) -> BoolArray:
        """Replace the cut sets of the terminals whose search completes, and return a mask of them."""
        if len(terminals) == 0:
            return np.empty(0, bool)
        items = [
            (terminals[batch], order, limit)
            for batch in split_batches(np.full(len(terminals), expected_steps))
        ]
        results = workers.map(_search_batch, (self.problem, self._orders), items, "Finding cut sets")
        counts, steps, rows = (np.concatenate(columns) for columns in zip(*results, strict=True))
        budget.used_steps += steps.sum()
        is_complete: BoolArray = counts != INCOMPLETE
        is_retained = ~np.isin(self._row_terminals, terminals[is_complete])
        rows = np.pad(rows, ((0, 0), (0, self.max_order - order)), constant_values=NO_VARIABLE)
        self._row_terminals = np.concatenate(
            (self._row_terminals[is_retained], np.repeat(terminals, counts.clip(0)))
        )
        self._rows = np.concatenate((self._rows[is_retained], rows))
        return is_complete

    @cached_property
    def complete_order(self) -> IntArray:
        """By load, the order up to which its cut sets are all known."""
        unknown = np.arange(1, self.max_order + 1) > self._terminal_complete_order[:, None]
        missing = self.problem.get_load_values(self.problem.sum_along_chains(unknown.astype(float)), 0.0)
        return np.asarray((missing == 0).sum(axis=1))

    @cached_property
    def _counts_without_cutoff(self) -> FloatArray:
        return self._sum_by_order(self._can_fail.astype(float))

    def summarize_by_order(self) -> tuple[IntArray, FloatArray]:
        """Return, by load and order from 0, the number of possible cut sets and their summed probability."""
        if self._cutoff > 0:
            counts, sums = np.zeros((2, len(self._terminal_complete_order), self.max_order + 1))
            for terminal in np.unique(self._row_terminals).tolist():
                for events, probability in self.iterate_for_terminal(terminal):
                    counts[terminal, len(events)] += 1
                    sums[terminal, len(events)] += probability
        else:
            counts, sums = self._sum_by_order((self._q > 0).astype(float)), self._sum_by_order(self._q)
        problem = self.problem
        is_complete = np.arange(self.max_order + 1) <= self.complete_order[:, None]
        counts, sums = (
            problem.get_load_values(problem.sum_along_chains(values), 0.0) * is_complete
            for values in (counts, sums)
        )
        if counts.max() > _MAX_EXACT_COUNT:
            raise LimitError(
                f"A load has more than 2^53 cut sets of one order. Lower {format_option('max_order')}."
            )
        # A load with no path at all has one cut set, the empty one.
        has_no_path = problem.load_terminal < 0
        counts[has_no_path, 0] = sums[has_no_path, 0] = 1
        return counts.astype(np.int64), sums

    def _sum_by_order(self, event_values: FloatArray) -> FloatArray:
        """Return, by terminal and order, the sum over cut sets of the product of `event_values`."""
        by_variable = self.problem.formulas.sum_by_order(event_values, self.max_order)
        by_variable = np.vstack((by_variable, np.eye(1, self.max_order + 1)))  # NO_VARIABLE is the factor 1.
        by_row = by_variable[self._rows[:, 0]]
        for column in self._rows.T[1:]:
            if (column == NO_VARIABLE).all():
                break
            factor, product = by_variable[column], np.zeros_like(by_row)
            for order in range(self.max_order + 1):
                product[:, order:] += by_row[:, : self.max_order + 1 - order] * factor[:, order, None]
            by_row = product
        return np.column_stack(
            [
                np.bincount(self._row_terminals, values, len(self._terminal_complete_order))
                for values in by_row.T
            ]
        )

    def list_single_variables(self) -> tuple[IntArray, IntArray]:
        """Return the pairs of a terminal and a variable that alone cuts it off."""
        is_single = (self._rows != NO_VARIABLE).sum(axis=1) == 1
        return self._row_terminals[is_single], self._rows[is_single].max(axis=1)

    def sum_single_outage_weights(self, weights: FloatArray) -> FloatArray:
        """Return, by event, the summed weight of the loads for which it is a first-order cut set."""
        problem, formulas = self.problem, self.problem.formulas
        downstream = problem.accumulate_upstream(
            problem.sum_by_terminal(weights), np.ones(len(problem.upstream))
        )
        terminals, variables = self.list_single_variables()
        by_variable = np.bincount(variables, downstream[terminals], formulas.variable_count)
        # With every probability at 0, an OR passes the weight on to its inputs and an AND does not.
        return formulas.calculate_event_gradient(
            np.zeros(formulas.variable_count), by_variable.astype(np.float64)
        )

    def list_for_load(self, load: int) -> list[CutSet]:
        """Return the cut sets of `load`, up to the order to which they are complete."""
        chain = self.problem.get_chain(load)
        if not chain:
            return [((), 1.0)]
        self.check_listable(float(self._counts_without_cutoff[chain].sum()))
        complete_order = self.complete_order[load]
        return [
            cut_set
            for terminal in chain
            for cut_set in self.iterate_for_terminal(terminal)
            if len(cut_set[0]) <= complete_order
        ]

    def check_listable(self, count: float | None = None) -> None:
        """Raise `LimitError` if `count` cut sets are too many to list. By default, count all terminals."""
        count = self._counts_without_cutoff.sum() if count is None else count
        if count > MAX_LISTED_CUT_SETS and self._cutoff == 0:
            raise LimitError(
                f"This needs {count:,.0f} cut sets listed, and the limit is {MAX_LISTED_CUT_SETS:,}. "
                f"Lower {format_option('max_order')}, or set {format_option('cutoff')}."
            )

    @cached_property
    def _rows_by_terminal(self) -> tuple[IntArray, IntArray]:
        return group_by_key(self._row_terminals, len(self._terminal_complete_order))

    def iterate_for_terminal(self, terminal: int) -> Iterator[CutSet]:
        """Yield the cut sets of `terminal`, with its variables expanded into events."""
        indptr, row_indices = self._rows_by_terminal
        for row in self._rows[row_indices[indptr[terminal] : indptr[terminal + 1]]].tolist():
            variables = [variable for variable in row if variable != NO_VARIABLE]
            spare_order = self.max_order - int(self._orders[variables].sum())
            sets: list[CutSet] = [((), 1.0)]
            for variable in variables:
                order = int(self._orders[variable]) + spare_order
                sets = self._multiply_cut_sets(sets, self._expand_variable(variable, order), self.max_order)
            yield from sets

    def _expand_variable(self, variable: int, order: int) -> list[CutSet]:
        """Return the cut sets of `variable` up to `order`. Merged edges can nest too deeply for recursion."""
        formulas, cache = self.problem.formulas, self._expansion_cache
        stack = [(variable, order)]
        while stack:
            key = current, limit = stack[-1]
            if key in cache:
                stack.pop()
            elif self._orders[current] > limit:
                cache[key] = []
            elif current < formulas.event_count:
                cache[key] = (
                    [((current,), float(self._q[current]))] if self._q[current] >= self._cutoff else []
                )
            else:
                is_and, left, right = formulas.get_gate_inputs(current)
                left_key = left, limit - is_and * int(self._orders[right])
                right_key = right, limit - is_and * int(self._orders[left])
                if left_key in cache and right_key in cache:
                    cache[key] = (
                        self._multiply_cut_sets(cache[left_key], cache[right_key], limit)
                        if is_and
                        else cache[left_key] + cache[right_key]
                    )
                else:
                    stack += [left_key, right_key]
        return cache[variable, order]

    def _multiply_cut_sets(self, left: list[CutSet], right: list[CutSet], order: int) -> list[CutSet]:
        """Return the pairwise unions of `left` and `right` within `order` and the cutoff."""
        by_order: dict[int, list[CutSet]] = {}
        for cut_set in sorted(right, key=lambda cut_set: -cut_set[1]):
            by_order.setdefault(len(cut_set[0]), []).append(cut_set)
        product: list[CutSet] = []
        for events, probability in left:
            for size, right_sets in by_order.items():
                for right_events, factor in right_sets if len(events) + size <= order else ():
                    if probability * factor < self._cutoff:
                        break
                    product.append((events + right_events, probability * factor))
            if len(product) > MAX_LISTED_CUT_SETS:
                raise LimitError(
                    f"More than {MAX_LISTED_CUT_SETS:,} cut sets are above the cutoff. "
                    f"Raise {format_option('cutoff')}, or lower {format_option('max_order')}."
                )
        return product


def mark_unreachable_loads(problem: SupplyProblem, effort: float) -> SupplyProblem:
    """Return `problem` with UNREACHABLE as the terminal of each load that has no supply with nothing out."""
    terminals, q = np.arange(len(problem.upstream)), np.zeros(problem.formulas.event_count)
    with Workers(1) as workers:
        counts, _ = CutSets(problem, terminals, q, q > 0, 1, 0.0, effort, workers).summarize_by_order()
    return replace(problem, load_terminal=np.where(counts[:, 0] > 0, UNREACHABLE, problem.load_terminal))


def _search_batch(shared: tuple[SupplyProblem, IntArray], item: tuple[IntArray, int, int]) -> Cuts:
    problem, orders = shared
    return search_cuts(problem, orders, *item)
