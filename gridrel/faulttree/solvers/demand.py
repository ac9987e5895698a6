"""Event probabilities as a demand meets them: at a random time in the long-run cycle of their tests."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.distributions import Numbers
from gridrel.errors import InputError, LimitError, Problem
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.events.periodic_tests import (
    NO_FULL_TEST_HOURS,
    TEST_OPERATORS,
    Schedule,
    evaluate_tested,
)
from gridrel.faulttree.mission import MAX_TIMES, EventFunction, Mission, TimeAverage, merge_times
from gridrel.faulttree.variables import Variables

MAX_TESTS_PER_CYCLE = 20_000
# A schedule that does not repeat within the limit is averaged over about this many tests.
_TESTS_PER_PARTIAL_CYCLE = 5000


class Cycle(NamedTuple):
    """The common period of test schedules or, unless `is_complete`, the part of it that is averaged over."""

    hours: float
    is_complete: bool


def find_common_cycle(schedules: Iterable[Schedule]) -> Cycle | None:
    """Return the least common multiple of the intervals of `schedules`, or None if there are none."""
    intervals = [interval for interval, _ in set(schedules)]
    if not intervals:
        return None
    longest = max(intervals)
    test_count = sum(longest / interval for interval in intervals)
    if test_count > MAX_TESTS_PER_CYCLE:
        raise LimitError(
            f"there are over {MAX_TESTS_PER_CYCLE:,} tests within the longest test interval ({longest:g} h). "
            f"Model the check that runs every {min(intervals):g} h as continuous monitoring."
        )
    ratios = [Fraction(interval / longest).limit_denominator(10**6) for interval in intervals]
    repeat_count = math.lcm(*(ratio.numerator for ratio in ratios))
    if repeat_count * test_count <= MAX_TESTS_PER_CYCLE:
        return Cycle(repeat_count * longest, True)
    return Cycle(max(_TESTS_PER_PARTIAL_CYCLE // test_count, 1) * longest, False)


class DemandEvaluator(Evaluator):
    """Evaluates tested events at `cycle_hours` of their long-run schedule, and others at the mission time."""

    def __init__(
        self, mission_hours: Numbers, cycle_hours: Numbers, draw: Callable[[], Numbers] | None = None
    ) -> None:
        super().__init__(mission_hours, draw)
        self._cycle_hours = cycle_hours

    def _apply_operator(self, operator: str, arguments: list[Numbers]) -> Numbers:
        if operator not in TEST_OPERATORS:
            return super()._apply_operator(operator, arguments)
        return evaluate_tested(operator, [*arguments[:-1], self._cycle_hours], long_run=True).probability


class DemandCycle(Mission):
    """A `Mission` whose time is that of a demand, within one common cycle of the tests.

    Events that are not tested run after the demand, and keep their value at the mission time. A test model
    whose time argument is a constant also keeps its value. `cycle` is None if no event is tested.

    Example:
        >>> from gridrel.faulttree import BasicEvent, FaultTree, periodic_test
        >>> tree = FaultTree("diesel", [], [BasicEvent("start", periodic_test(2e-5, 730))])
        >>> demand = DemandCycle(Variables(tree, 24.0), ["start"])
        >>> print(f"{demand.compute_average(lambda q: q[0]).value:.6f}")
        0.007265
    """

    def __init__(self, variables: Variables, names: Sequence[str]) -> None:
        super().__init__(variables, names)
        self._schedules: set[Schedule] = set()
        tested_rows = []
        for row in self.time_dependent_rows:
            schedules = self.find_schedules(names[row])
            if any(interval >= NO_FULL_TEST_HOURS for interval, _ in schedules):
                message = (
                    f"event {names[row]!r} has a proof_test_coverage below 1, so its average on a demand "
                    "needs full_test_interval_hours: the time between overhauls, or its life."
                )
                raise InputError(Problem(message, name=names[row]))
            tested_rows += [row] * bool(schedules)
            self._schedules |= {Schedule(interval, first % interval) for interval, first in schedules}
        self.time_dependent_rows, self.cycle = tested_rows, find_common_cycle(self._schedules)
        # The second cycle is averaged, because a relative offset cannot move time 0 past a test.
        self.end_hours = 2 * self.cycle.hours if self.cycle else variables.time_hours

    def create_evaluator(self, times: Numbers, draw: Callable[[], Numbers] | None = None) -> Evaluator:
        return DemandEvaluator(self._variables.time_hours, times, draw)

    def find_jump_times(self) -> FloatArray:
        times = [np.arange(first_test, self.end_hours, interval) for interval, first_test in self._schedules]
        return merge_times(times, self.end_hours)

    def compute_average(
        self, function: EventFunction, start_hours: float = 0.0, max_times: int = MAX_TIMES
    ) -> TimeAverage:
        """Return the mean of `function` over one cycle."""
        return super().compute_average(function, start_hours + self.end_hours / 2, max_times)
