"""Evaluation of a scheme with other test intervals, and the search for the cheapest that meet a target."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from gridrel._core import progress
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import LimitError
from gridrel.faulttree.solvers.demand import DemandCycle
from gridrel.faulttree.variables import Variables
from gridrel.protection.circuit import Wiring, list_negated_devices
from gridrel.protection.dependability import DependabilitySolver
from gridrel.protection.elements import CLEARS, FAILS_TO_CLEAR, FALSE_TRIP, Device, Target
from gridrel.protection.failure_events import build_event_only_tree
from gridrel.protection.misoperation.rate import compute_misoperation_rate
from gridrel.protection.unavailability import has_latent_failures

_STANDARD_MONTHS = (1, 2, 3, 4, 6, 9, 12, 18, *range(24, 145, 12), 180, 240, 300, 360, 480, 600)
_STANDARD_HOURS = tuple(months * HOURS_PER_YEAR / 12 for months in _STANDARD_MONTHS)
MAX_INTERVAL_HOURS = _STANDARD_HOURS[-1]
_MAX_EVALUATIONS = 1500

# One test interval in hours for each `DeviceClass`.
type Intervals = tuple[float, ...]


class DeviceClass(NamedTuple):
    """Devices of one kind that share a test interval. `cost` is that of testing all of them once."""

    devices: tuple[str, ...]
    interval_hours: float
    max_interval_hours: float
    duration_hours: float
    cost: float


class ScheduleEntry(NamedTuple):
    devices: tuple[str, ...]
    interval_hours: float
    cheapest_interval_hours: float
    cost_per_year: float


class CheapestSchedule(NamedTuple):
    """The standard test intervals that meet the target at the lowest cost.

    `is_optimal` is false if the search could not prove that no other standard intervals cost less.
    """

    entries: tuple[ScheduleEntry, ...]
    cost_per_year: float
    current_cost_per_year: float
    fails_to_clear: float
    is_optimal: bool


class IntervalSearch:
    """Evaluates a scheme with other intervals for its `classes` of tested devices."""

    def __init__(self, name: str, solver: DependabilitySolver, target: Target | None) -> None:
        self._name, self._solver, self._target = name, solver, target
        self._wiring = solver.circuit.wiring
        self.classes = _group_by_interval(self._wiring)
        self.current_intervals: Intervals = tuple(item.interval_hours for item in self.classes)
        self._probabilities: dict[tuple[str, Intervals, int | None], float] = {}
        self._class_by_name = {
            name: index for index, item in enumerate(self.classes) for name in item.devices
        }
        for spare in self._wiring.spares:
            for group in self._wiring.groups:
                peers = [member for member in group.members if member in self._class_by_name]
                if group.model != "explicit" and spare.name in group.members and peers:
                    self._class_by_name[spare.name] = self._class_by_name[peers[0]]

    def compute_probability(
        self, outcome: str, intervals: Intervals, online_class: int | None = None
    ) -> float:
        """Return the probability of `outcome`. The class `online_class` is tested without an outage."""
        if (key := (outcome, intervals, online_class)) not in self._probabilities:
            progress.stop_if_cancelled()
            wiring = self._build_wiring(intervals, online_class)
            if outcome == FALSE_TRIP:
                self._probabilities[key] = -math.expm1(-compute_misoperation_rate(self._name, wiring))
            else:
                tree, graph = (
                    build_event_only_tree(wiring, uncertain=False),
                    self._solver.extract_graph(outcome),
                )
                demand = DemandCycle(Variables(tree, 0.0), self._solver.causes)
                self._probabilities[key] = demand.compute_average(graph.compute_probabilities).value
        return self._probabilities[key]

    def compute_margin(self, intervals: Intervals, online_class: int | None = None) -> float:
        """Return the distance from the target's nearest bound. It is negative if the target is missed."""
        assert self._target
        rate = 0.0
        if self._target.max_misoperations_per_year is not None:
            rate = compute_misoperation_rate(self._name, self._build_wiring(intervals, online_class))
        return self._target.margin(
            self.compute_probability(self._target.outcome, intervals, online_class), rate
        )

    def compute_cost(self, intervals: Intervals) -> float:
        """Return the cost of the tests per year."""
        return math.fsum(
            item.cost * HOURS_PER_YEAR / hours
            for item, hours in zip(self.classes, intervals, strict=True)
            if item.cost
        )

    def iter_feasible_intervals(self, intervals: Intervals, index: int) -> Iterator[Intervals]:
        """Yield `intervals` with each feasible standard interval for class `index`, longest first."""
        item = self.classes[index]
        limit = [] if math.isinf(item.max_interval_hours) else [item.max_interval_hours]
        options = [
            (*intervals[:index], hours, *intervals[index + 1 :])
            for hours in sorted({*_STANDARD_HOURS, *limit, item.interval_hours})
            if item.duration_hours < hours <= item.max_interval_hours
        ]
        # Without its outages, a class only gets worse with a longer interval.
        online_class = index if item.duration_hours else None
        count = bisect_left(options, True, key=lambda option: not self._meets_target(option, online_class))
        return filter(self._meets_target, reversed(options[:count]))

    def find_cheapest_schedule(self, factor: float | None) -> CheapestSchedule | None:
        """Minimise the test cost by branch and bound. Return None without costs or a feasible schedule.

        Classes without a cost keep their intervals. `factor` is a feasible multiple of the current intervals.
        """
        assert self._target
        priced = [index for index, item in enumerate(self.classes) if item.cost]
        priced.sort(key=lambda index: -self.classes[index].cost)
        if not priced:
            return None
        # Undecided classes bound the probability by continuous tests, and the cost by `longest`.
        relaxed = tuple(0.0 if item.cost else item.interval_hours for item in self.classes)
        longest = list(self.current_intervals)
        for index in priced:
            if (option := next(self.iter_feasible_intervals(relaxed, index), None)) is None:
                return None
            longest[index] = option[index]
        best = self._find_initial_schedule(priced, factor)
        evaluation_limit = len(self._probabilities) + _MAX_EVALUATIONS

        def visit_class(intervals: Intervals, depth: int) -> None:
            nonlocal best
            for option in self.iter_feasible_intervals(intervals, priced[depth]):
                cost = self.compute_cost(
                    tuple(hours or limit for hours, limit in zip(option, longest, strict=True))
                )
                if (best and cost >= self.compute_cost(best)) or len(self._probabilities) > evaluation_limit:
                    return
                if depth + 1 == len(priced):
                    best = option
                    return
                visit_class(option, depth + 1)

        visit_class(relaxed, 0)
        if best is None:
            return None
        entries = tuple(
            ScheduleEntry(item.devices, item.interval_hours, hours, item.cost * HOURS_PER_YEAR / hours)
            for item, hours in zip(self.classes, best, strict=True)
        )
        is_monotone = self._target.outcome in (CLEARS, FAILS_TO_CLEAR, FALSE_TRIP) and not any(
            map(list_negated_devices, self._solver.circuit.needs)
        )
        return CheapestSchedule(
            entries,
            self.compute_cost(best),
            self.compute_cost(self.current_intervals),
            self.compute_probability(FAILS_TO_CLEAR, best),
            is_monotone and len(self._probabilities) <= evaluation_limit,
        )

    def _find_initial_schedule(self, priced: Sequence[int], factor: float | None) -> Intervals | None:
        """Round the proportional solution down to standard intervals, and then lengthen each in turn."""
        if factor is None:
            return None
        intervals: Intervals | None = tuple(
            max(
                (
                    hours
                    for hours in _STANDARD_HOURS
                    if item.duration_hours < hours <= factor * item.interval_hours
                ),
                default=0.0,
            )
            if item.cost
            else item.interval_hours
            for item in self.classes
        )
        for index in priced:
            intervals = intervals and next(self.iter_feasible_intervals(intervals, index), None)
        return intervals

    def _meets_target(self, intervals: Intervals, online_class: int | None = None) -> bool:
        try:
            return self.compute_margin(intervals, online_class) >= 0
        except LimitError:  # One interval contains too many other tests to be solved.
            return False

    def _build_wiring(self, intervals: Intervals, online_class: int | None) -> Wiring:
        """Set the test intervals. Staggered tests keep their phase, and consecutive tests their offset."""
        total_duration = sum(device.test_duration_hours or 0.0 for device in self._wiring.devices)

        def update_device(device: Device) -> Device:
            if device.name not in self._class_by_name or not (old_hours := device.test_interval_hours):
                return device
            index = self._class_by_name[device.name]
            offset = math.remainder(device.first_test_hours or 0.0, old_hours)
            if abs(offset) > total_duration:
                offset *= intervals[index] / old_hours
            return replace(
                device,
                test_interval_hours=intervals[index],
                first_test_hours=offset % intervals[index] if intervals[index] else None,
                test_duration_hours=None if index == online_class else device.test_duration_hours,
            )

        devices, spares = self._wiring.devices, self._wiring.spares
        return replace(
            self._wiring, devices=[*map(update_device, devices)], spares=[*map(update_device, spares)]
        )


def _group_by_interval(wiring: Wiring) -> list[DeviceClass]:
    # Most common-cause models hold only while the members have one interval.
    class_by_member = {
        name: f"group {group.name}"
        for group in sorted(wiring.groups, key=lambda group: len(group.members))
        if group.model not in ("beta_factor", "explicit")
        for name in group.members
    }
    classes: dict[tuple[str, float], list[Device]] = {}
    for device in wiring.devices:
        if device.test_interval_hours:
            key = (class_by_member.get(device.name, device.kind), device.test_interval_hours)
            classes.setdefault(key, []).append(device)
    return [
        DeviceClass(
            tuple(device.name for device in devices),
            hours,
            min(_get_max_interval(device, wiring.mission_time_hours) for device in devices),
            max(device.test_duration_hours or 0.0 for device in devices),
            math.fsum(device.test_cost or 0.0 for device in devices),
        )
        for (_, hours), devices in classes.items()
    ]


def _get_max_interval(device: Device, mission_time_hours: float | None) -> float:
    """Return the longest allowed interval. A partial test cannot be rarer than the renewal."""
    renewal_hours = mission_time_hours if has_latent_failures(device) else None
    return min(device.max_test_interval_hours or math.inf, renewal_hours or math.inf)
