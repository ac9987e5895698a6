"""Results of a batch of years: yearly metrics, sums by load and contributor, and the largest events."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel, jit_nonallocating_kernel
from gridrel.grid.curtailment.model import CAUSES
from gridrel.grid.simulation.engine.solver.problem import TIME_TOLERANCE_HOURS, Metric

MAX_EVENTS = 1000
LOAD_METRIC_COUNT = Metric.ANY_LOSS + 1
HOURS_PER_DAY = 24.0
_MAX_TRACE_ROWS = 20_000


class EventColumn(IntEnum):
    YEAR = 0
    START = 1
    END = 2
    ENERGY = 3
    PEAK = 4
    PEAK_TIME = 5
    CAUSE = 6


class Sums(NamedTuple):
    """Sums over years, by item and metric y: y times 1 and each control variate, and y times each metric."""

    by_control: FloatArray
    products: FloatArray


class Records(NamedTuple):
    """The output arrays of one batch."""

    # By year of the batch, and `Metric`.
    years: FloatArray
    # By year, load and `Metric`.
    loads: FloatArray
    # By year and contributor: its energy, and whether it has any. The last contributor is "no outage".
    attributions: FloatArray
    # By `Metric`: the sum over the years that is attributed to built-in failure data.
    built_in: FloatArray
    # By step of the year: hours of shortage.
    shortage_hours: FloatArray
    # By store: the energy taken from the grid, given to it, and left at the end of the year.
    storage: FloatArray
    # The largest events so far. `event_count` has their number, and the row of the smallest once it is full.
    events: FloatArray
    event_count: IntArray
    # Between two times of the year: start, end, demand, supply, shed, charge, discharge, and energy at the
    # end.
    trace_span: FloatArray
    trace: FloatArray
    trace_count: IntArray


class YearAccumulator(NamedTuple):
    """The current year's totals. The last row of `metrics`, `shortage_end` and `last_day` is the system's."""

    metrics: FloatArray
    shortage_end: FloatArray
    last_day: IntArray
    attributions: FloatArray
    # The current event, and its energy by cause.
    event: FloatArray
    by_cause: FloatArray


class RecordShape(NamedTuple):
    load_count: int
    # Including "no outage".
    contributor_count: int
    step_count: int
    store_count: int


def create_sums(item_count: int, metric_count: int) -> Sums:
    return Sums(np.zeros((item_count, metric_count, 3)), np.zeros((item_count, metric_count, metric_count)))


def create_records(shape: RecordShape, year_count: int, trace_span: tuple[float, float] | None) -> Records:
    return Records(
        years=np.zeros((year_count, len(Metric))),
        loads=np.zeros((year_count, shape.load_count, LOAD_METRIC_COUNT)),
        attributions=np.zeros((year_count, shape.contributor_count, 2)),
        built_in=np.zeros(Metric.ANY_LOSS),
        shortage_hours=np.zeros(shape.step_count),
        storage=np.zeros((shape.store_count, 3)),
        events=np.zeros((MAX_EVENTS, len(EventColumn))),
        event_count=np.zeros(2, np.int64),
        trace_span=np.array(trace_span or (0.0, 0.0), float),
        trace=np.zeros((_MAX_TRACE_ROWS if trace_span else 0, 8)),
        trace_count=np.zeros(1, np.int64),
    )


def create_accumulator(records: Records) -> YearAccumulator:
    row_count = records.loads.shape[1] + 1
    return YearAccumulator(
        metrics=np.zeros((row_count, len(Metric))),
        shortage_end=np.full(row_count, -1.0),
        last_day=np.full(row_count, -1, np.int64),
        attributions=np.zeros(records.attributions.shape[1:]),
        event=np.zeros(len(EventColumn)),
        by_cause=np.zeros(len(CAUSES)),
    )


@jit_nonallocating_inner_kernel
def record_shortage(
    accumulator: YearAccumulator,
    events: FloatArray,
    event_count: IntArray,
    loads: IntArray,
    shed: FloatArray,
    cause: IntArray,
    total: float,
    start: float,
    end: float,
    midnights: FloatArray,
    is_time_counted: bool,
) -> None:
    """Add the shedding of `loads` from `start` to `end` to their metrics and to the current event.

    If `is_time_counted`, the system already has this time as a loss, and gets only the energy.
    """
    system, metrics, hours = len(accumulator.metrics) - 1, accumulator.metrics, end - start
    if start > accumulator.shortage_end[system] + TIME_TOLERANCE_HOURS:
        _close_event(accumulator, events, event_count)
    event = accumulator.event
    if event[EventColumn.ENERGY.value] == 0:
        event[EventColumn.START.value] = start
    event[EventColumn.END.value] = end
    event[EventColumn.ENERGY.value] += total * hours
    if total > event[EventColumn.PEAK.value]:
        event[EventColumn.PEAK.value], event[EventColumn.PEAK_TIME.value] = total, start
    first_day = _find_day(midnights, start + TIME_TOLERANCE_HOURS)
    last_day = max(_find_day(midnights, end - TIME_TOLERANCE_HOURS), first_day)
    for index in range(len(loads) + 1):
        row = loads[index] if index < len(loads) else system
        lost = total if row == system else shed[row]
        if row == system and is_time_counted:
            metrics[row, Metric.EENS.value] += lost * hours
            metrics[row, Metric.ANY_LOSS.value], accumulator.shortage_end[row] = 1.0, end
        elif lost > 0:
            metrics[row, Metric.LOLE_HOURS.value] += hours
            metrics[row, Metric.EENS.value] += lost * hours
            metrics[row, Metric.LOLF.value] += start > accumulator.shortage_end[row] + TIME_TOLERANCE_HOURS
            metrics[row, Metric.LOLE_DAYS.value] += max(
                last_day - max(first_day - 1, accumulator.last_day[row]), 0
            )
            metrics[row, Metric.ANY_LOSS.value] = 1.0
            accumulator.shortage_end[row], accumulator.last_day[row] = end, last_day
            if row != system:
                accumulator.by_cause[cause[row]] += lost * hours


@jit_nonallocating_inner_kernel
def _find_day(midnights: FloatArray, hour: float) -> int:
    """Return the number of `midnights` up to `hour`. The search starts from days of 24 hours."""
    day = min(max(int(hour / HOURS_PER_DAY), 0), len(midnights))
    while day > 0 and midnights[day - 1] > hour:
        day -= 1
    while day < len(midnights) and midnights[day] <= hour:
        day += 1
    return day


@jit_nonallocating_inner_kernel
def sum_attributed_energy(accumulator: YearAccumulator, contributors: IntArray) -> float:
    """Return the energy that the current year has attributed to `contributors`."""
    energy = 0.0
    for contributor in contributors:
        energy += accumulator.attributions[contributor, 0]
    return energy


@jit_nonallocating_inner_kernel
def record_steps(
    accumulator: YearAccumulator,
    shortage_hours: FloatArray,
    peak_days: FloatArray,
    step_hours: float,
    step: int,
    start: float,
    end: float,
) -> None:
    """Distribute a shortage from `start` to `end` over the steps and the daily peaks."""
    while step < len(shortage_hours) and step * step_hours < end:
        hours = min(end, (step + 1) * step_hours) - max(start, step * step_hours)
        shortage_hours[step] += hours
        accumulator.metrics[-1, Metric.DAILY_PEAKS.value] += peak_days[step] * hours / step_hours
        step += 1


@jit_nonallocating_inner_kernel
def _close_event(accumulator: YearAccumulator, events: FloatArray, event_count: IntArray) -> None:
    """Store the current event if it is among the largest, and reset it."""
    event, energy, (count, smallest) = (
        accumulator.event,
        EventColumn.ENERGY.value,
        (event_count[0], event_count[1]),
    )
    if event[energy] > (0.0 if count < len(events) else events[smallest, energy]):
        cause = 0
        for index in range(len(accumulator.by_cause)):
            cause = index if accumulator.by_cause[index] > accumulator.by_cause[cause] else cause
        event[EventColumn.CAUSE.value] = cause
        for column in range(len(event)):
            events[count if count < len(events) else smallest, column] = event[column]
        event_count[0] = min(count + 1, len(events))
        if event_count[0] == len(events):
            min_energy = np.inf
            for row in range(len(events)):
                if events[row, energy] < min_energy:
                    min_energy, event_count[1] = events[row, energy], row
    event[energy] = event[EventColumn.PEAK.value] = 0.0
    for index in range(len(accumulator.by_cause)):
        accumulator.by_cause[index] = 0.0


@jit_nonallocating_inner_kernel
def close_year(accumulator: YearAccumulator, records: Records, row: int) -> None:
    """Add the year to `row` of `records`, and reset `accumulator`."""
    metrics, system = accumulator.metrics, len(accumulator.metrics) - 1
    for index in range(system + 1):
        accumulator.shortage_end[index], accumulator.last_day[index] = -1.0, -1
    if metrics[system, Metric.ANY_LOSS.value] == 0:
        return
    _close_event(accumulator, records.events, records.event_count)
    for column in range(metrics.shape[1]):
        records.years[row, column] += metrics[system, column]
        metrics[system, column] = 0.0
    records.years[row, Metric.ANY_LOSS.value] = 1.0
    _move_metrics(metrics, records.loads[row])
    _move_metrics(accumulator.attributions, records.attributions[row])


@jit_nonallocating_inner_kernel
def _move_metrics(source: FloatArray, target: FloatArray) -> None:
    """Add `source` to `target`, whose last column flags the items with a loss, and reset `source`."""
    flag = target.shape[1] - 1
    for item in range(len(target)):
        if source[item, flag] != 0:
            for column in range(flag + 1):
                target[item, column] += source[item, column]
                source[item, column] = 0.0
            target[item, flag] = 1.0


@jit_nonallocating_kernel
def add_to_sums(metrics: FloatArray, years: FloatArray, sums: Sums) -> None:
    """Add `metrics`, which are by year, item and metric, and their products to `sums`."""
    metric_count = metrics.shape[2]
    for row in range(len(years)):
        for item in range(metrics.shape[1] if years[row, Metric.ANY_LOSS.value] else 0):
            for i in range(metric_count if metrics[row, item, metric_count - 1] else 0):
                value = metrics[row, item, i]
                sums.by_control[item, i, 0] += value
                sums.by_control[item, i, 1] += value * years[row, Metric.CONTROL_HOURS.value]
                sums.by_control[item, i, 2] += value * years[row, Metric.CONTROL_ENERGY.value]
                for j in range(metric_count):
                    sums.products[item, i, j] += value * metrics[row, item, j]
