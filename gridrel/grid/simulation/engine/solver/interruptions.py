"""The event loop for the interruptions that the fault response gives: their union, load by load.

Its work grows with the number of loads that are interrupted, and not with the size of the grid.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr
from gridrel._core.jit import jit_nonallocating_kernel
from gridrel._core.kernels.references import create_reference
from gridrel.grid.curtailment.model import Cause
from gridrel.grid.simulation.engine.solver.problem import TIME_TOLERANCE_HOURS, Calendar, Demands
from gridrel.grid.simulation.engine.solver.recorders import (
    EventColumn,
    Records,
    YearAccumulator,
    close_year,
    create_accumulator,
    record_shortage,
    record_steps,
)

# A customer without supply is interrupted even in a step without demand.
_MIN_POWER = 1e-30


class Interruptions(NamedTuple):
    """Intervals in which a load is disconnected. They may overlap, and may start before hour 0."""

    # The year's index in the batch.
    row: IntArray
    load: IntArray
    start: FloatArray
    end: FloatArray
    contributor: IntArray


class _Workspace(NamedTuple):
    # The loads that are interrupted now.
    active: IntArray
    # By load: the end of its interruption or -1, the contributor of that, its demand, and its `Cause`.
    end: FloatArray
    contributor: IntArray
    power: FloatArray
    cause: IntArray
    # Scratch by `Metric`, for the increments of one interval.
    increments: FloatArray
    is_built_in: BoolArray


def record_interruptions(
    interruptions: Interruptions,
    calendar: Calendar,
    demands: Demands,
    built_in_contributors: IntArray,
    first_year: int,
    scenario: IntArray,
    records: Records,
) -> int:
    """Add `interruptions` to `records`, and return an operation count. `scenario` is as in `OutageList`."""
    order, load_count = np.lexsort((interruptions.start, interruptions.row)), demands.load_count
    workspace = _Workspace(
        active=np.zeros(load_count, np.int64),
        end=np.full(load_count, -1.0),
        contributor=np.zeros(load_count, np.int64),
        power=np.zeros(load_count),
        cause=np.full(load_count, Cause.ISOLATION.value, np.int64),
        increments=np.zeros(len(records.built_in)),
        is_built_in=np.isin(np.arange(records.attributions.shape[1]), built_in_contributors),
    )
    return _sweep_years(
        create_reference(Interruptions._make(column[order] for column in interruptions)),
        build_indptr(np.bincount(interruptions.row, minlength=len(scenario))),
        create_reference(calendar),
        create_reference(demands),
        first_year,
        scenario,
        create_reference(workspace),
        create_reference(create_accumulator(records)),
        create_reference(records),
    )


@jit_nonallocating_kernel
def _sweep_years(
    rows: Interruptions,
    indptr: IntArray,
    calendar: Calendar,
    demands: Demands,
    first_year: int,
    scenario: IntArray,
    workspace: _Workspace,
    accumulator: YearAccumulator,
    records: Records,
) -> int:
    """Record each interval in which the interrupted loads and their demands are constant."""
    active, step_hours, operation_count = workspace.active, calendar.step_hours, 0
    for row in range(len(scenario)):
        index, stop, count, now = indptr[row], indptr[row + 1], 0, 0.0
        if index == stop:
            continue
        weather, forecast_step = scenario[row, 0], scenario[row, 1]
        accumulator.event[EventColumn.YEAR.value] = first_year + row
        while index < stop or count:
            now = now if count else max(rows.start[index], 0.0)
            while index < stop and rows.start[index] <= now:
                load = rows.load[index]
                if workspace.end[load] < 0:
                    active[count], count = load, count + 1
                if rows.end[index] > workspace.end[load]:
                    workspace.end[load], workspace.contributor[load] = (
                        rows.end[index],
                        rows.contributor[index],
                    )
                if rows.start[index] < 0:  # It was counted in the year in which it began.
                    accumulator.shortage_end[load] = accumulator.shortage_end[-1] = 0.0
                index += 1
            step = min(int(now / step_hours + TIME_TOLERANCE_HOURS), calendar.values.shape[1] - 1)
            end = calendar.next_change[weather, step] * step_hours
            end, total = min(end, rows.start[index]) if index < stop else end, 0.0
            for load in active[:count]:
                demand = demands.size[load] * calendar.values[weather, step, demands.series[load]]
                power = demand * calendar.forecast_factor[forecast_step] + demands.fixed[load]
                workspace.power[load] = max(power, _MIN_POWER)
                end, total = min(end, workspace.end[load]), total + workspace.power[load]
            for metric in range(len(workspace.increments)):
                workspace.increments[metric] = -accumulator.metrics[-1, metric]
            record_shortage(
                accumulator, records.events, records.event_count, active[:count], workspace.power,
                workspace.cause, total, now, end, calendar.midnights, False,
            )  # fmt: skip
            peak_days = calendar.peak_days[weather, forecast_step]
            record_steps(accumulator, records.shortage_hours, peak_days, step_hours, step, now, end)
            built_in_power, remaining_count = 0.0, 0
            for load in active[:count]:
                contributor = workspace.contributor[load]
                accumulator.attributions[contributor, 0] += workspace.power[load] * (end - now)
                accumulator.attributions[contributor, 1] = 1.0
                built_in_power += workspace.power[load] * workspace.is_built_in[contributor]
                if workspace.end[load] > end:
                    active[remaining_count], remaining_count = load, remaining_count + 1
                else:
                    workspace.end[load] = -1.0
            for metric in range(len(workspace.increments)):
                increment = workspace.increments[metric] + accumulator.metrics[-1, metric]
                records.built_in[metric] += increment * built_in_power / total
            operation_count += count + 5
            now, count = end, remaining_count
        close_year(accumulator, records, row)
    return operation_count
