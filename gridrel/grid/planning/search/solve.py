"""Choose between the exact and the heuristic search, and confirm the result by full runs."""

import math
from contextlib import suppress
from threading import Event
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.interrupts import suspend_watchdog
from gridrel.grid.planning.scoring.scorer import Schedule, Scorer
from gridrel.grid.planning.scoring.suite import ScorerSuite
from gridrel.grid.planning.search.local_search import LocalSearch
from gridrel.grid.planning.search.problem import TOLERANCE, Plan, Problem
from gridrel.grid.planning.search.program import Enumeration, SelectionProgram, enumerate_configurations

# The nominal seconds of each stage at an effort of 1. See `RuntimeMeter`.
_ENUMERATION_RUNTIME, _CONSTRUCTION_RUNTIME, _EXCHANGE_RUNTIME, _CONFIRMATION_RUNTIME = 15.0, 11.0, 2.5, 10.0
# A scorer that takes less than this for all candidates needs no screening.
_UNSCREENED_RUNTIME = 1.0
# With more components than this, the search may run in proportion to their number.
_LARGE_GRID = 8000
_SOLVER_SECONDS, _KNAPSACK_GAP = 60.0, 1e-4
# With more candidates than this, a scorer whose loss is this close to the full run's is accepted.
_MAX_SMALL_PROBLEM, _NEGLIGIBLE_DIFFERENCE = 20, 0.02
# A loss within this relative distance of its bound is optimal.
_OPTIMALITY_TOLERANCE = 1e-8


class SearchResult(NamedTuple):
    """The confirmed plan, and the search whose scorer chose it."""

    plan: Plan
    baseline: Plan
    # The relative distance from the bound: 0 if the plan is proven optimal, and NaN if no bound is known.
    gap: float
    is_interrupted: bool
    search: LocalSearch


class Planner:
    """Finds the best schedule for the scorers of `suite`."""

    def __init__(self, suite: ScorerSuite) -> None:
        self._suite, portfolio = suite, suite.portfolio
        self._meter, self._effort = portfolio.meter, portfolio.options.effort
        self._all = frozenset(range(len(portfolio.candidates)))
        is_dynamic = portfolio.has_growth or portfolio.has_ageing
        self._problem = Problem(
            portfolio.candidates, portfolio.options, self._confirm_metrics({}), is_dynamic
        )
        self._best = self._baseline = self._problem.create_plan({}, self._problem.baseline)
        self._gap = math.nan

    def find_plan(self) -> SearchResult:
        """Return the best plan. After Ctrl-C, that is the best one found until then."""
        scorer, enumeration = self._select_method()
        search, is_interrupted = self._create_search(scorer), False
        try:
            with suspend_watchdog():
                self._run_search(search, enumeration)
        except KeyboardInterrupt:
            progress.emit_notice("Stopped. Confirming the best plan so far; a second Ctrl-C discards it.")
            with progress.listening(cancel=Event()):
                self._confirm_schedule(search.best.schedule)
            is_interrupted = True
        return SearchResult(self._best, self._baseline, self._gap, is_interrupted, search)

    def _select_method(self) -> tuple[Scorer, Enumeration | None]:
        """Return the scorer to search with, and its configurations if all of them can be evaluated."""
        suite, max_runtime = self._suite, _ENUMERATION_RUNTIME * self._effort
        for scorer in (suite.precise,) if suite.is_bound else (suite.full, suite.precise):
            enumeration = enumerate_configurations(
                self._problem, scorer.fine_terms, self._all, {}, suite.classes.dated, max_runtime
            )
            if enumeration:
                return scorer, enumeration
        if self._estimate_scan_runtime(suite.precise) < _UNSCREENED_RUNTIME * self._effort:
            return suite.precise, None
        # The construction must be able to verify some dozens of moves.
        for scorer in (suite.coarse, suite.first_year):
            if (
                sum(term.runtime for term in scorer.terms if term.candidates)
                < _CONSTRUCTION_RUNTIME * self._effort / 10
            ):
                return scorer, None
        return suite.screen, None

    @staticmethod
    def _estimate_scan_runtime(scorer: Scorer) -> float:
        """Return the runtime of evaluating each candidate once."""
        return sum(term.runtime * len(term.candidates) for term in scorer.terms)

    def _create_search(self, scorer: Scorer) -> LocalSearch:
        suite = self._suite
        if scorer is suite.full and suite.precise is not scorer:
            is_fast = self._estimate_scan_runtime(suite.precise) < _CONFIRMATION_RUNTIME * self._effort
            screen = suite.precise if is_fast else suite.screen
        else:
            screen = (
                scorer
                if self._estimate_scan_runtime(scorer) < _UNSCREENED_RUNTIME * self._effort
                else suite.screen
            )
        return LocalSearch(self._problem, scorer, screen, suite.classes, self._meter)

    def _allow_runtime(self, search: LocalSearch, runtime: float) -> None:
        size = len(self._suite.portfolio.case.topology.components)
        search.max_runtime = self._meter.total + runtime * self._effort * max(size / _LARGE_GRID, 1)

    def _run_search(self, search: LocalSearch, enumeration: Enumeration | None) -> None:
        if not self._all:
            self._gap = 0.0
            return
        self._allow_runtime(search, _CONSTRUCTION_RUNTIME)
        search.extend_plan(search.best, self._all)
        if not search.has_runtime_left:
            search.complete_plan(search.best)
        min_loss, min_present_cost = -math.inf, 0.0
        if not enumeration:
            self._improve_plan(search)
            enumeration = self._enumerate_cheaper_plans(search)
        if enumeration:
            with suppress(TimeoutError):
                min_loss, min_present_cost = self._solve_exactly(search, enumeration)
        if self._calculate_gap(min_loss, min_present_cost) != 0:
            if enumeration:
                self._improve_plan(search)
            self._improve_by_full_runs(search, self._confirm_schedule(search.best.schedule))
            ideal_loss = self._problem.calculate_losses(self._suite.calculate_min_index()).sum()
            min_loss = max(min_loss, float(ideal_loss))
        self._gap = self._calculate_gap(min_loss, min_present_cost)

    def _improve_plan(self, search: LocalSearch) -> None:
        self._allow_runtime(search, _EXCHANGE_RUNTIME)
        search.improve_plan(search.prune_plan(search.best))
        self._reselect_assets(search, search.best)
        search.prune_plan(search.best)

    def _enumerate_cheaper_plans(self, search: LocalSearch) -> Enumeration | None:
        """Return the configurations that cost no more than a plan that meets the target, if they are few."""
        suite, problem = self._suite, self._problem
        if problem.target is None or search.best.loss or self._confirm_schedule(search.best.schedule).loss:
            return None
        terms, max_runtime = search.scorer.fine_terms, _ENUMERATION_RUNTIME * self._effort
        max_cost = self._best.present_cost * (1 + TOLERANCE)
        return enumerate_configurations(
            problem, terms, self._all, {}, suite.classes.dated, max_runtime, max_present_cost=max_cost
        )

    def _calculate_gap(self, min_loss: float, min_present_cost: float) -> float:
        """Return the fraction of the greatest possible gain that the best plan may miss.

        With a target that is met or unreachable, return the fraction of its cost that may be avoidable.
        """
        best = self._best
        if best.loss - min_loss > _OPTIMALITY_TOLERANCE * self._problem.scale:
            max_gain = self._baseline.loss - min_loss
            return (best.loss - min_loss) / max_gain if 0 < min_loss < best.loss else math.nan
        if self._problem.target is None or best.present_cost <= min_present_cost * (
            1 + _OPTIMALITY_TOLERANCE
        ):
            return 0.0
        return 1 - min_present_cost / best.present_cost if min_present_cost else math.nan

    def _solve_exactly(self, search: LocalSearch, enumeration: Enumeration) -> tuple[float, float]:
        """Confirm the program's solutions, best first, until none of the others can be better.

        Return the bounds on the loss and on the present cost.
        """
        suite, program = self._suite, SelectionProgram(self._problem, enumeration)
        is_bound = search.scorer is suite.full or (search.scorer is suite.precise and suite.is_bound)
        max_runtime, margin = self._meter.total + _CONFIRMATION_RUNTIME * self._effort, 0.0
        while solution := program.solve_program(_SOLVER_SECONDS * self._effort):
            bounds = solution.min_loss - margin, solution.min_present_cost
            if not is_bound:
                bounds = -math.inf, 0.0
            if self._calculate_gap(*bounds) == 0:
                return bounds
            estimate = search.record_plan(search.prune_plan(search.evaluate_schedule(solution.schedule)))
            plan = self._confirm_schedule(estimate.schedule)
            # An overlap can also remove an interruption, so a full run may be slightly below the estimate.
            margin = max(margin, 2 * (estimate.loss - plan.loss))
            bounds = (solution.min_loss - margin, bounds[1]) if is_bound else bounds
            if self._calculate_gap(*bounds) == 0 or not is_bound or self._meter.total > max_runtime:
                return bounds
            if estimate.schedule != solution.schedule:
                self._confirm_schedule(solution.schedule)
            program.exclude_schedule(solution.schedule)
            self._meter.total += program.runtime
        return self._best.loss, self._best.present_cost

    def _reselect_assets(self, search: LocalSearch, plan: Plan) -> None:
        """Choose the renewals and spares exactly, with the other projects as in `plan`."""
        classes = self._suite.classes
        fixed = {index: year for index, year in plan.schedule.items() if index not in classes.asset_changes}
        if not (classes.asset_changes and search.scorer.is_additive):
            return
        arguments = search.scorer.fine_terms, classes.asset_changes, fixed, classes.dated
        if enumeration := enumerate_configurations(
            self._problem, *arguments, _EXCHANGE_RUNTIME * self._effort, solves_faults=False
        ):
            with suppress(TimeoutError):
                program = SelectionProgram(self._problem, enumeration)
                solution = program.solve_program(_EXCHANGE_RUNTIME * self._effort / 2, _KNAPSACK_GAP)
                if solution:
                    search.record_plan(search.evaluate_schedule(solution.schedule))

    def _improve_by_full_runs(self, search: LocalSearch, confirmed: Plan) -> None:
        """Continue with full runs if they disagree with the search's scorer, as far as the runtime allows."""
        suite, estimate = self._suite, search.best
        difference = abs(confirmed.loss - estimate.loss) / self._problem.scale
        is_small = len(self._all) <= _MAX_SMALL_PROBLEM
        if search.scorer is suite.full or (
            difference <= _OPTIMALITY_TOLERANCE and suite.is_bound
            if is_small or self._problem.target is not None
            else difference <= _NEGLIGIBLE_DIFFERENCE
        ):
            return
        run_count = _CONFIRMATION_RUNTIME * self._effort / suite.runner.estimate_runtime(self._best.schedule)
        if run_count > 2 * len(self._best.schedule) + 4:
            full_search = self._create_search(suite.full)
            self._allow_runtime(full_search, _CONFIRMATION_RUNTIME / (1 if is_small else 3))
            try:
                plan = full_search.record_plan(full_search.evaluate_schedule(self._best.schedule))
                full_search.improve_plan(full_search.extend_plan(full_search.prune_plan(plan), self._all))
            finally:
                if self._problem.is_better(full_search.best, self._best):
                    self._best = full_search.best
        elif self._problem.target is not None and confirmed.loss > estimate.loss:
            # The search continues from the confirmed metrics, so that it aims at the true excess.
            self._allow_runtime(search, _EXCHANGE_RUNTIME)
            self._confirm_schedule(search.extend_plan(confirmed, self._all).schedule)

    def _confirm_schedule(self, schedule: Schedule) -> Plan:
        plan = self._problem.create_plan(schedule, self._confirm_metrics(schedule))
        if self._problem.is_better(plan, self._best):
            self._best = plan
        return plan

    def _confirm_metrics(self, schedule: Schedule) -> FloatArray:
        """Return the metrics of a full run of each year or, if that takes too long, of today's grid alone.

        In that case the faster model gives the years, and is scaled to agree with the full run.
        """
        suite, runner = self._suite, self._suite.runner
        if suite.precise is suite.full or runner.estimate_runtime(schedule) <= max(
            _CONFIRMATION_RUNTIME * self._effort / 2, runner.runtime
        ):
            return suite.full.evaluate_schedule(schedule)
        immediate_schedule = dict.fromkeys(schedule, 0)
        actual, estimate = (
            runner.get_metrics(runner.run_analysis(immediate_schedule)),
            suite.first_year.evaluate_schedule(immediate_schedule),
        )
        is_fast = (
            sum(term.runtime for term in suite.precise.terms) <= _CONFIRMATION_RUNTIME * self._effort / 2
        )
        metrics = (suite.precise if is_fast else suite.coarse).evaluate_schedule(schedule)
        metrics = (
            metrics
            * np.divide(actual, estimate[:, 0], np.ones(len(actual)), where=estimate[:, 0] > 0)[:, None]
        )
        if schedule:
            first_year = min(schedule.values())
            metrics[:, :first_year] = self._problem.baseline[:, :first_year]
        return np.asarray(metrics)
