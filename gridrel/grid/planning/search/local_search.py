"""The search for problems too large to enumerate: greedy construction, then removal and replacement.

A fast scorer screens the moves, and the accurate one verifies the best of them. A move's gain is evaluated
again only when its last known value tops the queue.
"""

import heapq
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray
from gridrel.grid.planning.scoring.scorer import (
    INDEX,
    TERM_RUNTIME,
    CandidateClasses,
    RuntimeMeter,
    Schedule,
    Scorer,
    Term,
)
from gridrel.grid.planning.search.problem import TOLERANCE, Plan, Problem

type Move = tuple[int, ...]

_MAX_VERIFIED_MOVES, _PARTNERS_PER_TERM = 5, 2
# All gains are evaluated again once the best has fallen to this fraction.
_REFRESH_FRACTION = 0.1
# An enabler seeks partners in the terms that have at least this fraction of its largest term's index.
_MIN_TERM_FRACTION = 0.25
_LOWEST_PRIORITY = 1e-200
_COMPLETION_RUNTIME = 2.0


@dataclass(order=True)
class _Entry:
    """A queued move. Its priority is its gain per size for `schedule`, or an upper limit if that is None."""

    negative_priority: float
    move: Move
    seeks_partners: bool = False
    schedule: Schedule | None = field(default=None, compare=False)


class LocalSearch:
    """Improves plans until `meter` reaches `max_runtime`. `best` is the best plan that it has seen."""

    def __init__(
        self, problem: Problem, scorer: Scorer, screen: Scorer, classes: CandidateClasses, meter: RuntimeMeter
    ) -> None:
        self.problem, self.scorer, self.screen, self._classes, self._meter = (
            problem,
            scorer,
            screen,
            classes,
            meter,
        )
        self.best, self.max_runtime = self.evaluate_schedule({}), math.inf
        # By project: a plan that has it, and the best replacement found that does not.
        self.alternatives: dict[int, tuple[Plan, Plan]] = {}
        # By move: the last positive priority that screening gave it.
        self._promising_moves: dict[Move, float] = {}
        # By move: the factor and the offset that turned its screened change into the verified one.
        self._corrections: dict[Move, tuple[float, float]] = {}

    @property
    def has_runtime_left(self) -> bool:
        return self._meter.total < self.max_runtime

    def evaluate_schedule(self, schedule: Schedule) -> Plan:
        return self.problem.create_plan(schedule, self.scorer.evaluate_schedule(schedule))

    def record_plan(self, plan: Plan) -> Plan:
        if self.problem.is_better(plan, self.best):
            self.best = plan
        return plan

    def extend_plan(self, plan: Plan, candidates: Collection[int], seeks_partners: bool = True) -> Plan:
        """Add the best moves among `candidates` until none helps."""
        while (
            self.has_runtime_left
            and (extended := self._run_round(plan, candidates, seeks_partners)) is not plan
        ):
            plan = extended
        return plan

    def complete_plan(self, plan: Plan) -> Plan:
        """Extend a plan at which the runtime limit stopped the search, with the moves screened so far."""
        max_runtime, self.max_runtime = self.max_runtime, self._meter.total + _COMPLETION_RUNTIME
        moves = [move for move in self._promising_moves if not plan.schedule.keys() >= set(move)]
        plan = self._apply_moves(
            plan, sorted(_Entry(-self._promising_moves[move], move) for move in moves), (), 0.0
        )
        self.max_runtime = max_runtime
        return plan

    def prune_plan(self, plan: Plan) -> Plan:
        """Remove the projects without which the plan is better, the most expensive first."""
        previous = None
        while plan is not previous:
            previous = plan
            for index in self._sort_by_cost(plan.schedule):
                if index in plan.schedule:
                    reduced = self._remove_project(plan, index)
                    plan = self.record_plan(reduced) if self.problem.is_better(reduced, plan) else plan
        return plan

    def improve_plan(self, plan: Plan) -> Plan:
        """Try each project in another year, and replace it with others, until nothing changes."""
        unchanged: set[int] = set()
        with progress.track_task("Exchanging projects") as advance:
            while self.has_runtime_left and (pending := self._sort_by_cost(plan.schedule.keys() - unchanged)):
                previous = plan
                for index in pending:
                    if index in plan.schedule and self.has_runtime_left:
                        reduced = self._remove_project(plan, index)
                        retimed = self._verify_move(
                            reduced, tuple(plan.schedule.keys() - reduced.schedule.keys())
                        )
                        for other in (self.find_alternative(plan, index), retimed):
                            plan = other if other and self.problem.is_better(other, plan) else plan
                        advance(1)
                unchanged = set(pending) if plan is previous else set()
        return plan

    def find_alternative(self, plan: Plan, index: int) -> Plan:
        """Return the best plan found in which other candidates replace project `index`."""
        classes, others = self._classes, set(range(self.problem.candidate_count))
        is_large = self.screen is not self.scorer
        if is_large and index in classes.asset_changes:
            others &= classes.asset_changes
        others = {other for other in others if index not in self.problem.add_requirements([other], {})}
        seeks_partners = not is_large or index in classes.enablers
        alternative = self.extend_plan(self._remove_project(plan, index), others, seeks_partners)
        if self.problem.target is not None:
            alternative = self.prune_plan(alternative)
        self.alternatives[index] = plan, alternative
        return alternative

    def _sort_by_cost(self, indices: Collection[int]) -> list[int]:
        return sorted(
            indices,
            key=lambda index: (index in self._classes.asset_changes, -self.problem.capital[index], index),
        )

    def _remove_project(self, plan: Plan, index: int) -> Plan:
        return self._change_plan(plan, self.problem.remove_project(plan.schedule, index))

    def _change_plan(self, plan: Plan, schedule: Schedule) -> Plan:
        change = self.scorer.calculate_change(plan.schedule, schedule)
        return self.problem.create_plan(schedule, plan.metrics + change)

    def _run_round(self, plan: Plan, candidates: Collection[int], seeks_partners: bool) -> Plan:
        """Apply moves until their gains have fallen so far that the queue's order is unreliable."""
        problem = self.problem
        if len(plan.schedule) + 1 > problem.max_projects or (problem.target is not None and not plan.loss):
            return plan
        queue = sorted(self._generate_entries(plan, candidates, seeks_partners))
        return self._apply_moves(plan, queue, candidates, _REFRESH_FRACTION)

    def _apply_moves(
        self, plan: Plan, queue: list[_Entry], candidates: Collection[int], min_fraction: float
    ) -> Plan:
        """Apply the best of `queue` until the priority is below `min_fraction` of the first."""
        problem, first_priority = self.problem, 0.0
        find_partners = cache(lambda term: self._find_partners(plan.schedule, term, candidates))
        is_stale = False
        with progress.track_task("Adding projects") as advance:
            while queue and self.has_runtime_left and len(plan.schedule) + 1 <= problem.max_projects:
                verified: list[tuple[float, Move, Plan]] = []
                while queue and self.has_runtime_left and self._continues_verifying(queue, verified):
                    entry = heapq.heappop(queue)
                    if entry.seeks_partners:
                        for partner in self._list_partners(plan, entry.move[0], find_partners):
                            self._screen_move(queue, plan, (partner, *entry.move))
                    elif entry.schedule is not plan.schedule:
                        self._screen_move(queue, plan, entry.move)
                    elif (result := self._verify_move(plan, entry.move)) and result.loss < plan.loss:
                        size = problem.calculate_size(list(result.schedule.keys() - plan.schedule.keys()))
                        verified.append(((plan.loss - result.loss) / size, entry.move, result))
                    advance(0)
                if not verified:
                    break
                priority, move, result = max(verified, key=lambda item: item[0])
                if is_stale and priority < min_fraction * first_priority:
                    break
                first_priority, plan = first_priority or priority, self.record_plan(result)
                is_stale |= not self._classes.asset_changes.issuperset(move)
                for other_priority, other, _ in verified:
                    heapq.heappush(queue, _Entry(-other_priority, other))
                advance(1)
                if (
                    min_fraction
                    and self.screen is self.scorer
                    and not self._classes.enablers.isdisjoint(move)
                ):
                    break
        return plan

    @staticmethod
    def _continues_verifying(queue: list[_Entry], verified: list[tuple[float, Move, Plan]]) -> bool:
        return not verified or (
            len(verified) < _MAX_VERIFIED_MOVES
            and -queue[0].negative_priority > max(item[0] for item in verified) * (1 + 1e-9)
        )

    def _generate_entries(
        self, plan: Plan, candidates: Collection[int], seeks_partners: bool
    ) -> Iterator[_Entry]:
        """Yield an entry for each candidate, with the whole index of its terms as the limit of its gain."""
        problem = self.problem
        get_limit = cache(lambda term: float(term.calculate_max_reduction(plan.schedule) @ problem.discount))
        for index in candidates:
            if (
                index not in plan.schedule
                and (limit := sum(map(get_limit, self.scorer.find_terms([index])))) > 0
            ):
                priority = limit / problem.calculate_size(problem.add_requirements([index], plan.schedule))
                yield _Entry(-priority, (index,))
                if seeks_partners and index in self._classes.enablers:
                    yield _Entry(-priority, (index,), True)

    def _list_partners(
        self, plan: Plan, enabler: int, find_partners: Callable[[Term], list[int]]
    ) -> list[int]:
        if enabler in plan.schedule or not self.problem.is_admissible([*plan.schedule, enabler]):
            return []
        terms = self.screen.find_terms([enabler])
        values = [term.evaluate_schedule(plan.schedule)[INDEX].sum() for term in terms]
        return sorted(
            {
                partner
                for term, value in zip(terms, values, strict=True)
                if value >= _MIN_TERM_FRACTION * max(values)
                for partner in find_partners(term)
            }
        )

    def _find_partners(self, schedule: Schedule, term: Term, candidates: Collection[int]) -> list[int]:
        """Return the switches that reduce `term` most for their size if all its enablers are built."""
        classes = self._classes
        context = dict.fromkeys(schedule.keys() | (term.candidates & classes.enablers), 0)
        others = term.candidates.intersection(candidates) - classes.asset_changes - classes.adds_capacity
        before, gains = term.evaluate_schedule(context)[INDEX].sum(), {}
        for index in sorted(others - context.keys()):
            gain = before - term.evaluate_schedule({**context, index: 0})[INDEX].sum()
            if gain > TOLERANCE * before:
                gains[index] = gain / self.problem.calculate_size([index])
        return heapq.nlargest(_PARTNERS_PER_TERM, gains, gains.__getitem__)

    def _complete_move(self, plan: Plan, move: Move) -> tuple[list[int], BoolArray] | None:
        """Return the projects that `move` adds with its requirements, and the years open to them."""
        problem = self.problem
        self._meter.total += TERM_RUNTIME
        added = problem.add_requirements(move, plan.schedule)
        if not added or not problem.is_admissible([*plan.schedule, *added]):
            return None
        is_open = problem.find_open_years(plan.schedule, added)
        return (added, is_open) if is_open.any() else None

    def _calculate_change(
        self, scorer: Scorer, plan: Plan, added: Sequence[int], is_open: BoolArray
    ) -> FloatArray:
        """Return the change of the index by year if `added` are built in the first open year."""
        before, year = plan.schedule, int(is_open.argmax())
        if (
            scorer is not self.scorer
        ):  # Screening ignores the years, so it solves one grid and not one a year.
            before, year = dict.fromkeys(before, 0), 0
        change = scorer.calculate_change(before, {**before, **dict.fromkeys(added, year)})
        return np.asarray((np.zeros_like(plan.metrics) + change)[INDEX])

    def _calculate_gains(
        self, plan: Plan, added: Sequence[int], is_open: BoolArray, change: FloatArray
    ) -> FloatArray:
        """Return the reduction of the loss for each year in which `added` might be built."""
        problem, values = self.problem, plan.metrics[INDEX]
        savings = problem.calculate_losses(values) - problem.calculate_losses(values + change)
        gains = np.cumsum(savings[::-1])[::-1]
        if problem.counts_cost:
            gains = gains - problem.present_costs[list(added)].sum(axis=0)
        return np.where(is_open, gains, -np.inf)

    def _screen_move(self, queue: list[_Entry], plan: Plan, move: Move) -> None:
        """Queue `move` with its estimated gain, if that is positive."""
        if (completed := self._complete_move(plan, move)) is None:
            return
        classes, (added, is_open) = self._classes, completed
        scorer = (
            self.scorer
            if classes.asset_changes.issuperset(added) and self.scorer.is_additive
            else self.screen
        )
        factor, offset = self._corrections.get(move, (1.0, 0.0))
        change = self._calculate_change(scorer, plan, added, is_open) * factor + offset
        gain = self._calculate_gains(plan, added, is_open, change).max()
        if gain > TOLERANCE * self.problem.scale:
            priority = self._promising_moves[move] = gain / self.problem.calculate_size(added)
        elif not classes.dated.isdisjoint(added) or (
            scorer is not self.scorer
            and move not in self._corrections
            and classes.adds_capacity.issuperset(move)
        ):
            priority = _LOWEST_PRIORITY
        else:
            return
        heapq.heappush(queue, _Entry(-priority, move, schedule=plan.schedule))

    def _verify_move(self, plan: Plan, move: Move) -> Plan | None:
        """Return `plan` with `move` in its best year, or None if no year reduces the loss."""
        if (completed := self._complete_move(plan, move)) is None:
            return None
        problem, (added, is_open), best = self.problem, completed, None
        change = self._calculate_change(self.scorer, plan, added, is_open)
        if self.screen is not self.scorer and not (
            self._classes.asset_changes.issuperset(added) and self.scorer.is_additive
        ):
            screened = self._calculate_change(self.screen, plan, added, is_open)[is_open.argmax() :].mean()
            actual = change[is_open.argmax() :].mean()
            self._corrections[move] = (
                (actual / screened, 0.0) if screened < min(actual, 0) else (1.0, actual - screened)
            )
        gains, is_dated = (
            self._calculate_gains(plan, added, is_open, change),
            not self._classes.dated.isdisjoint(added),
        )
        years = np.flatnonzero(is_open if is_dated else gains > TOLERANCE * problem.scale)[::-1]
        for year in years[np.argsort(-gains[years], kind="stable")].tolist():
            if (schedule := problem.insert_projects(plan.schedule, added, year)) is not None:
                result = self._change_plan(plan, schedule)
                best = result if best is None or problem.is_better(result, best) else best
                if not is_dated:
                    break
        return best if best and plan.loss - best.loss > TOLERANCE * problem.scale else None
