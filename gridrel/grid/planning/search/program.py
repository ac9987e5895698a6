"""The exact selection, as a mixed-integer program for HiGHS.

A binary variable says whether a candidate is built in a year. For each term and year, continuous variables
choose among the term's configurations, which are subsets of its candidates, and must agree with the binaries.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, wait
from itertools import islice
from threading import Thread
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray
from gridrel.grid.planning.scoring.scorer import INDEX, TERM_RUNTIME, Schedule, Term
from gridrel.grid.planning.search.problem import TOLERANCE, Problem

# Pairs of a candidate and a year. The year is 0 unless the candidate's effect depends on its age.
type Configuration = tuple[tuple[int, int], ...]

_MAX_COLUMNS = 60_000
# Up to this size, the cheapest of the plans with the lowest index is sought.
_MAX_TIE_BREAK_COLUMNS = 3000
# The baseline's loss is scaled to this, so that the solver's absolute tolerances are negligible.
_LOSS_SCALE = 1e5
_POLL_SECONDS = 0.25
_BASE_RUNTIME, _RUNTIME_PER_COLUMN = 0.05, 3e-4


class Solution(NamedTuple):
    """A schedule, and lower bounds on the loss and, at that loss, on the present cost of any other."""

    schedule: Schedule
    min_loss: float
    min_present_cost: float


class Enumeration(NamedTuple):
    """Each term's configurations of the `free` candidates, with all others as in `fixed`."""

    configurations: list[tuple[Term, list[Configuration]]]
    free: Sequence[int]
    fixed: Schedule
    dated: Collection[int]


def enumerate_configurations(
    problem: Problem,
    terms: Sequence[Term],
    free: frozenset[int],
    fixed: Schedule,
    dated: Collection[int],
    max_runtime: float,
    *,
    max_present_cost: float = math.inf,
    solves_faults: bool = True,
) -> Enumeration | None:
    """Return all admissible configurations, or None if evaluating them would exceed `max_runtime`."""
    configurations, column_count = [], 0
    for term in terms:
        members = sorted(term.candidates & free)
        runtime = 2 * TERM_RUNTIME + term.runtime * solves_faults
        max_count = int(min(max_runtime / runtime, (_MAX_COLUMNS - column_count) / problem.build_year_count))
        subsets = list(
            islice(_generate_configurations(problem, members, dated, max_present_cost), max(max_count, 1) + 1)
        )
        if len(subsets) > max(max_count, 1):
            return None
        configurations.append((term, subsets))
        max_runtime -= (len(subsets) - 1) * runtime
        column_count += (len(subsets) - 1) * problem.build_year_count
    return Enumeration(configurations, sorted(free), fixed, dated)


def _generate_configurations(
    problem: Problem, members: Sequence[int], dated: Collection[int], max_present_cost: float
) -> Iterator[Configuration]:
    member_set, min_costs = set(members), problem.min_present_costs
    pending: list[tuple[Configuration, int]] = [((), 0)]
    while pending:
        configuration, start = pending.pop()
        selection = [index for index, _ in configuration]
        missing = member_set.intersection(problem.add_requirements(selection, {})).difference(selection)
        if not missing:
            yield configuration
        elif start == len(members) or min(missing) < members[start]:
            continue
        for position in range(start, len(members) if len(selection) < problem.max_projects else 0):
            index = members[position]
            extended = problem.add_requirements([*selection, index], {})
            if (
                problem.is_admissible(extended)
                and sum(min_costs[other] for other in extended) <= max_present_cost
            ):
                years = range(problem.build_year_count if index in dated else 1)
                pending += [((*configuration, (index, year)), position + 1) for year in years]


class SelectionProgram:
    """The program of an `Enumeration`. Constructing it evaluates every configuration."""

    def __init__(self, problem: Problem, enumeration: Enumeration) -> None:
        self._problem, self._enumeration = problem, enumeration
        self._entries: list[tuple[IntArray, IntArray, FloatArray]] = []
        self._row_bounds: list[tuple[float, float]] = []
        self._indices = [*enumeration.free, *enumeration.fixed]
        period_count = problem.build_year_count
        self._binary_count = self._column_count = len(self._indices) * period_count
        # By candidate: the columns of its years.
        self._binaries = dict(
            zip(self._indices, np.arange(self._binary_count).reshape(-1, period_count), strict=True)
        )
        # The index of year t is `_constant[t]` plus the products in `_index_entries[t]`.
        self._constant = np.zeros(problem.year_count)
        self._index_entries: list[list[tuple[IntArray, FloatArray]]] = [[] for _ in range(problem.year_count)]
        self._add_limits()
        for configurations, values in self._evaluate_terms():
            self._add_term(configurations, values)
        self._loss, self._loss_offset = self._build_loss()

    @property
    def runtime(self) -> float:
        """The nominal runtime of one solution."""
        return _BASE_RUNTIME + _RUNTIME_PER_COLUMN * self._column_count

    def exclude_schedule(self, schedule: Schedule) -> None:
        coefficients = np.full(self._binary_count, -1.0)
        coefficients[[self._binaries[index][year] for index, year in schedule.items()]] = 1.0
        self._add_row(np.arange(self._binary_count), coefficients, upper=len(schedule) - 1)

    def solve_program(self, max_seconds: float, relative_gap: float = 0.0) -> Solution | None:
        """Return the best schedule, or None if all are excluded. Raise TimeoutError if none is found."""
        problem, factor = self._problem, _LOSS_SCALE / self._problem.scale
        options = {"time_limit": max_seconds, "mip_rel_gap": relative_gap}
        if (result := self._call_solver(self._loss * factor, [], options)) is None:
            return None
        min_loss, min_present_cost = result.mip_dual_bound / factor + self._loss_offset, 0.0
        if not problem.counts_cost and (
            problem.target is not None or self._column_count <= _MAX_TIE_BREAK_COLUMNS
        ):
            limit = LinearConstraint(self._loss * factor, ub=result.fun + TOLERANCE * _LOSS_SCALE / 2)
            costs = self._build_costs()
            cost_factor = _LOSS_SCALE / (costs.max(initial=0.0) or 1.0)
            if (cheapest := self._call_solver(costs * cost_factor, [limit], options)) is not None:
                result, min_present_cost = cheapest, cheapest.mip_dual_bound / cost_factor
        built = result.x[: self._binary_count].reshape(len(self._indices), -1) > 0.5
        schedule = {self._indices[row]: year for row, year in np.argwhere(built).tolist()}
        return Solution(schedule, min_loss, min_present_cost)

    def _evaluate_terms(self) -> Iterator[tuple[list[Configuration], FloatArray]]:
        """Yield the configurations and their index by year. Terms with the same configurations are summed."""
        configurations, _, fixed, _ = self._enumeration
        sums: dict[tuple[Configuration, ...], Any] = defaultdict(float)
        with progress.track_task(
            "Combinations", sum(len(subsets) for _, subsets in configurations)
        ) as advance:
            for term, subsets in configurations:
                values = []
                for configuration in subsets:
                    values.append(term.evaluate_schedule({**fixed, **dict(configuration)})[INDEX])
                    advance(1)
                sums[tuple(subsets)] += np.array(values)
        return ((list(subsets), values) for subsets, values in sums.items())

    def _add_row(
        self, columns: ArrayLike, coefficients: ArrayLike, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        indices = np.asarray(columns, np.int64).ravel()
        values = np.broadcast_to(np.asarray(coefficients, float).ravel(), len(indices))
        self._entries.append((np.full(len(indices), len(self._row_bounds)), indices, values))
        self._row_bounds.append((lower, upper))

    def _add_difference(self, added: IntArray, subtracted: IntArray, lower: float) -> None:
        """Add the row `lower` <= sum(`added`) - sum(`subtracted`) <= 0."""
        signs = np.repeat([1.0, -1.0], [len(added), len(subtracted)])
        self._add_row(np.append(added, subtracted), signs, lower, 0.0)

    def _add_limits(self) -> None:
        problem, binaries = self._problem, self._binaries
        columns = np.arange(self._binary_count).reshape(-1, problem.build_year_count)
        capital = np.array([problem.capital[index] for index in self._indices])
        for index, year_binaries in binaries.items():
            self._add_row(year_binaries, 1.0, upper=1.0)
            if index in self._enumeration.fixed:
                self._add_row(year_binaries[self._enumeration.fixed[index]], 1.0, lower=1.0)
            for other in problem.excludes[index] & binaries.keys():
                self._add_row([year_binaries, binaries[other]], 1.0, upper=1.0)
            for other in problem.requires[index]:
                for stop in range(1, len(year_binaries) + 1):
                    self._add_difference(
                        year_binaries[:stop], binaries.get(other, year_binaries[:0])[:stop], -math.inf
                    )
        self._add_row(columns, 1.0, upper=problem.max_projects)
        self._add_row(columns, capital.repeat(problem.build_year_count), upper=problem.budget)
        for year_columns in columns.T:
            self._add_row(year_columns, capital, upper=problem.yearly_budget)

    def _add_term(self, configurations: list[Configuration], values: FloatArray) -> None:
        """Add a variable for each period and each configuration but the first, which is empty."""
        problem, dated = self._problem, self._enumeration.dated
        self._constant += values[0]
        rows_by_member = defaultdict(list)
        for row, configuration in enumerate(configurations[1:]):
            for member in configuration:
                rows_by_member[member].append(row)
        for period in range(problem.build_year_count if rows_by_member else 0):
            columns = self._column_count + np.arange(len(configurations) - 1)
            self._column_count += len(columns)
            self._add_row(columns, 1.0, upper=1.0)
            for (index, year), rows in rows_by_member.items():
                years = slice(year, min(year, period) + 1) if index in dated else slice(period + 1)
                self._add_difference(columns[rows], self._binaries[index][years], 0.0)
            for year in range(period, problem.year_count, problem.build_year_count):
                self._index_entries[year].append((columns, values[1:, year] - values[0, year]))

    def _build_loss(self) -> tuple[FloatArray, float]:
        """Return the coefficients of the loss and its constant. A target adds a variable for each year."""
        problem, first_excess = self._problem, self._column_count
        self._column_count += 0 if problem.target is None else problem.year_count
        loss = self._build_costs() * problem.counts_cost
        for year, entries in enumerate(self._index_entries):
            columns, values = (
                np.concatenate(parts) for parts in zip((np.zeros(0, int), []), *entries, strict=True)
            )
            if problem.target is None:
                loss[columns] += problem.discount[year] * values
                continue
            # The excess is a fraction of `problem.scale`.
            factor = _LOSS_SCALE / problem.scale
            upper = (problem.target - self._constant[year]) * factor
            self._add_row(
                np.append(columns, first_excess + year), np.append(values * factor, -1.0), upper=upper
            )
            loss[first_excess + year] = problem.discount[year] / factor
        return loss, float(self._constant @ problem.discount) if problem.target is None else 0.0

    def _build_costs(self) -> FloatArray:
        costs = np.zeros(self._column_count)
        costs[: self._binary_count] = self._problem.present_costs[
            self._indices, : self._problem.build_year_count
        ].ravel()
        return costs

    def _call_solver(
        self, objective: FloatArray, extra: list[LinearConstraint], options: dict[str, Any]
    ) -> Any:
        """Return the result of HiGHS, or None if the program is infeasible."""
        rows, columns, values = (np.concatenate(parts) for parts in zip(*self._entries, strict=True))
        matrix = coo_array((values, (rows, columns)), (len(self._row_bounds), self._column_count)).tocsr()
        constraints = [LinearConstraint(matrix, *np.transpose(self._row_bounds)), *extra]
        is_binary = np.arange(self._column_count) < self._binary_count
        bounds, future = Bounds(0.0, np.where(is_binary, 1.0, np.inf)), Future[Any]()

        def run_solver() -> None:
            try:
                future.set_result(
                    milp(
                        objective,
                        integrality=is_binary,
                        bounds=bounds,
                        constraints=constraints,
                        options=options,
                    )
                )
            except Exception as error:
                future.set_exception(error)

        # HiGHS ignores Ctrl-C, so a daemon thread runs it.
        Thread(target=run_solver, daemon=True).start()
        with progress.track_task("Selecting projects") as advance:
            while not wait([future], _POLL_SECONDS).done:
                advance(0)
        if (result := future.result()).status == 2:
            return None
        if result.x is None:
            raise TimeoutError(result.message)
        return result
