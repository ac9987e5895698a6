"""The probability that a device is failed when a fault comes, with hidden failures and periodic tests.

With the failure rate λ, the self-test coverage c, the proof-test coverage p, the repair time r, the test
error probability γ, the time τ since the last test and the time t since the last renewal,

    1 − q = (1 − a) (1 − γ) exp(−λ (1 − c) (p τ + (1 − p) t)),    a = λr / (1 + λr),

and q = 1 during a test. An untested device has p = 0. Devices are renewed once per mission time. Both
schedules have always been running, so q is periodic from time 0. A test interval of 0, which only the
interval search uses, means continuous testing without an outage.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import LimitError, Problem
from gridrel.faulttree import solvers
from gridrel.faulttree.elements import BasicEvent
from gridrel.faulttree.events.periodic_tests import Schedule
from gridrel.faulttree.expressions import MISSION_TIME, Expression, Parameter, Value, periodic_test
from gridrel.faulttree.model import FaultTree
from gridrel.faulttree.variables import Variables
from gridrel.protection.elements import Device

# Beyond this ratio between the mission time and the test intervals, an average hardly depends on it.
_MAX_PERIOD_RATIO = 5000


class SchemeCycle(NamedTuple):
    """The period of the tests and renewals or, unless `is_complete`, the part that is averaged over.

    `renewal_hours` is the renewal period of the model, or None if no failure lasts until a renewal. It is the
    mission time, unless that is too far from the test intervals to integrate over both. The period is then
    moved closer, and `rate_factor` scales the rates to match.

    With `is_prerun`, each model starts whole periods late, so that a mission from time 0 is in the long run.
    """

    hours: float
    is_complete: bool
    renewal_hours: float | None = None
    rate_factor: float = 1.0
    is_prerun: bool = False


def has_latent_failures(device: Device) -> bool:
    """Return whether `device` has failures that neither its self-test nor a periodic test detects."""
    return bool(device.rate_per_year) and device.self_test_coverage != 1 and _get_test_coverage(device) < 1


def has_test_outage(device: Device) -> bool:
    return bool(device.test_interval_hours and device.test_duration_hours)


def find_test_cycle(devices: Iterable[Device], mission_time_hours: float | None) -> SchemeCycle | None:
    """Return the common period of the tests and renewals, or None if no probability depends on time."""
    devices = list(devices)
    schedules = {
        Schedule(interval, (get_first_test_hours(device) + delay) % interval)
        for device in devices
        if (interval := device.test_interval_hours)
        for delay in (0.0, device.test_duration_hours or 0.0)
    }
    renewal_hours = (mission_time_hours or None) if any(map(has_latent_failures, devices)) else None
    if not schedules and not renewal_hours:
        return None
    rate_factor = 1.0
    if intervals := [float(interval) for interval, _ in schedules]:
        longest, tests_per_hour = max(intervals), sum(1 / interval for interval in intervals)
        if longest * tests_per_hour > solvers.MAX_TESTS_PER_CYCLE:
            message = (
                f"there are over {solvers.MAX_TESTS_PER_CYCLE:,} tests within the longest test interval. "
                "Give a check that runs so often as self_test_coverage."
            )
            raise LimitError(Problem(message, name="devices"))
        if renewal_hours:
            period = max(renewal_hours, longest / _MAX_PERIOD_RATIO)
            if period > longest and period * tests_per_hour > _MAX_PERIOD_RATIO:
                period = max(_MAX_PERIOD_RATIO // (longest * tests_per_hour), 1) * longest
            renewal_hours, rate_factor = period, renewal_hours / period
    cycle = solvers.find_common_cycle(
        [*schedules, *([Schedule(renewal_hours, 0.0)] if renewal_hours else [])]
    )
    return cycle and SchemeCycle(cycle.hours, cycle.is_complete, renewal_hours, rate_factor)


@lru_cache(maxsize=1024)
def compute_mean_unavailability(device: Device, mission_time_hours: float | None) -> float:
    """Return the time average of the probability that `device` is failed or under test, at point values."""
    device = device.to_point_values()
    cycle = find_test_cycle([device], mission_time_hours)
    return compute_time_average(add_test_outage(device, build_failure_probability(device, cycle), cycle))


def compute_time_average(value: Value) -> float:
    """Return the mean of the probability `value` over the cycle of its tests."""
    if isinstance(value, float):
        return value
    demand = solvers.DemandCycle(Variables(FaultTree("average", [], [BasicEvent("q", value)]), 0.0), ["q"])
    return min(demand.compute_average(lambda probabilities: probabilities[0]).value, 1.0)


def build_failure_probability(device: Device, cycle: SchemeCycle | None) -> Value:
    """Build the probability that `device` is failed at a time within `cycle`, without its test outages."""
    if device.probability is not None:
        return multiply_values(device.probability)
    hidden_rate = multiply_values(
        device.rate_per_year or 0.0, (1 - (device.self_test_coverage or 0.0)) / HOURS_PER_YEAR
    )
    coverage, error_probability = _get_test_coverage(device), device.test_error_probability or 0.0
    renewal_hours = cycle.renewal_hours if cycle and has_latent_failures(device) else None
    latent_fraction = (1 - coverage) * cycle.rate_factor if cycle and renewal_hours else 0.0
    hidden: Value = multiply_values(error_probability)
    if interval := device.test_interval_hours:
        fraction = coverage + latent_fraction
        model = periodic_test(
            multiply_values(hidden_rate, fraction),
            interval,
            first_test_hours=get_first_test_hours(device) + (device.test_duration_hours or 0.0),
            proof_test_coverage=coverage / fraction if latent_fraction else 1.0,
            full_test_interval_hours=renewal_hours and max(renewal_hours, interval),
            test_error_probability=error_probability,
        )
        hidden = _prerun_model(model, cycle, cycle.hours if cycle and renewal_hours else interval)
    elif renewal_hours:
        hidden = _build_union(
            hidden, periodic_test(multiply_values(hidden_rate, latent_fraction), renewal_hours)
        )
    return _build_union(build_repair_probability(device), hidden)


def build_repair_probability(device: Device) -> Value:
    """Build the probability that `device` is in repair."""
    ratio = multiply_values(device.rate_per_year or 0.0, (device.repair_hours or 0.0) / HOURS_PER_YEAR)
    if isinstance(ratio, float):
        return ratio / (1 + ratio)
    return Expression("div", (ratio, Expression("add", (1.0, ratio))))


def add_test_outage(device: Device, probability: Value, cycle: SchemeCycle | None) -> Value:
    """Return an expression that is 1 while `device` is under test, and `probability` otherwise."""
    interval, duration = device.test_interval_hours, device.test_duration_hours
    if not interval or not duration:
        return probability
    outage = periodic_test(
        0.0, interval, first_test_hours=get_first_test_hours(device), test_duration_hours=duration
    )
    return Expression("max", (_prerun_model(outage, cycle, interval), probability))


def multiply_values(*factors: Value) -> Value:
    """Return the product of `factors`, with the constant ones folded."""
    expressions = [factor for factor in factors if isinstance(factor, Expression | Parameter)]
    constant = math.prod(
        (float(factor) for factor in factors if not isinstance(factor, Expression | Parameter)), start=1.0
    )
    if not expressions or not constant:
        return constant
    operands = expressions if constant == 1 else [constant, *expressions]
    return operands[0] if len(operands) == 1 else Expression("mul", operands)


def _build_union(first: Value, second: Value) -> Value:
    """Build the probability that at least one of two independent events occurs."""
    if not first or not second:
        return first or second
    complement = 1 - first if isinstance(first, float) else Expression("sub", (1.0, first))
    remainder = multiply_values(complement, second)
    if isinstance(first, float) and isinstance(remainder, float):
        return first + remainder
    return Expression("add", (first, remainder))


def _prerun_model(model: Expression, cycle: SchemeCycle | None, period_hours: float) -> Expression:
    if not cycle or not cycle.is_prerun:
        return model
    # The first test can end as late as two intervals after time 0.
    return Expression(
        model.operator, (*model.arguments[:-1], Expression("add", (MISSION_TIME, 2 * period_hours)))
    )


def get_first_test_hours(device: Device) -> float:
    """Return the time at which the first test starts, above 0 and at most one interval."""
    assert device.test_interval_hours
    return (device.first_test_hours or 0.0) % device.test_interval_hours or device.test_interval_hours


def _get_test_coverage(device: Device) -> float:
    if device.test_interval_hours is None:
        return 0.0
    return 1.0 if device.proof_test_coverage is None else device.proof_test_coverage
