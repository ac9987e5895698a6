"""The sampled outages of chosen years as a list of intervals, for code outside the event loop."""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_kernel
from gridrel._core.kernels.references import create_reference
from gridrel.grid.simulation.engine.solver.histories import (
    INITIAL_CAPACITY,
    Keys,
    Processes,
    allocate_history,
    draw_scenario,
    draw_uniform,
    draw_year,
    seed_stream,
)
from gridrel.grid.simulation.engine.solver.problem import Calendar

_VARIATE_COUNT = 3
_COLUMN_COUNT = 4 + _VARIATE_COUNT


class OutageList(NamedTuple):
    """Outages in the order of their years and starts. One that is in progress at hour 0 starts there."""

    # The index among the requested years.
    row: IntArray
    outage: IntArray
    start: FloatArray
    # At most the end of the year.
    end: FloatArray
    # Uniform variates in (0, 1] for the outage's consequences. They are the same in every design.
    variates: FloatArray
    # By requested year: its weather year and its step of the load forecast.
    scenario: IntArray


def list_outages(processes: Processes, calendar: Calendar, years: IntArray) -> OutageList:
    """Return the outages of `years`, as the event loop samples them."""
    outage_count = max(len(processes.probability), processes.planned_transition.max(initial=0))
    keys = np.zeros(outage_count, np.uint64)
    keys[: len(processes.probability)] = np.repeat(processes.key, np.diff(processes.outage_indptr))
    scenario, capacity = np.zeros((len(years), 2), np.int64), 0
    # The first estimate is nearly always enough.
    hours = calendar.values.shape[1] * calendar.step_hours
    per_year = (processes.probability * (1 + hours / processes.duration_hours)).sum()
    count = int(1.2 * len(years) * (per_year + len(processes.planned_time))) + INITIAL_CAPACITY
    while count > capacity:
        table, capacity = np.empty((count, _COLUMN_COUNT)), count
        count = _fill_table(
            create_reference(processes),
            create_reference(calendar),
            keys,
            years,
            table,
            scenario,
            np.zeros(len(keys), np.int64),
        )
    row, outage, start, end = table[:count, :4].T.copy()
    return OutageList(row.astype(np.int64), outage.astype(np.int64), start, end, table[:count, 4:], scenario)


@jit_kernel
def _fill_table(
    processes: Processes,
    calendar: Calendar,
    keys: Keys,
    years: IntArray,
    table: FloatArray,
    scenario: IntArray,
    open_row: IntArray,
) -> int:
    """Write a row of `table` for each outage, and return their count. Any beyond its capacity only count."""
    history, count = allocate_history(INITIAL_CAPACITY), 0
    hours, delay = calendar.values.shape[1] * calendar.step_hours, calendar.step_hours * calendar.is_stepped
    for row in range(len(years)):
        scenario[row, 0], scenario[row, 1] = draw_scenario(
            calendar.key, years[row], len(calendar.values), calendar.forecast_probability
        )
        history, length = draw_year(
            processes, years[row], hours, delay, history.time[:0], history.transition[:0], history
        )
        for index in range(length):
            time, outage = history.time[index], abs(history.transition[index]) - 1
            if history.transition[index] < 0:
                if open_row[outage] < len(table):
                    table[open_row[outage], 3] = time
                continue
            if count < len(table):
                table[count, 0], table[count, 1], table[count, 2], table[count, 3] = row, outage, time, hours
                state = seed_stream(seed_stream(keys[outage], years[row]), int(time * 1e6))
                for column in range(4, _COLUMN_COUNT):
                    state, table[count, column] = draw_uniform(state)
            open_row[outage], count = count, count + 1
    return count
