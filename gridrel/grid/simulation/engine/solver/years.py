"""The event loop of the simulation, from one failure or repair to the next.

Between two transitions the grid is constant, and only the series vary. Most such intervals are proven secure
as a whole: by the remaining capacity and, with a network, by the screen. Only the other steps, and those in
which storage charges, are dispatched.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel._core.kernels.references import create_reference
from gridrel.grid.simulation.engine.solver.attribution import attribute_loss
from gridrel.grid.simulation.engine.solver.dispatch import (
    Dispatch,
    Solver,
    apply_transition,
    clear_outages,
    create_dispatch,
    create_outage_state,
    create_solver,
    dispatch_network,
    dispatch_one_node,
    set_powers,
    set_storage_limits,
)
from gridrel.grid.simulation.engine.solver.histories import (
    INITIAL_CAPACITY,
    Transitions,
    allocate_history,
    draw_scenario,
    draw_year,
)
from gridrel.grid.simulation.engine.solver.problem import (
    TIME_TOLERANCE_HOURS,
    TOLERANCE,
    ActiveOutages,
    Metric,
    Problem,
    Stores,
)
from gridrel.grid.simulation.engine.solver.recorders import (
    EventColumn,
    Records,
    YearAccumulator,
    close_year,
    create_accumulator,
    record_shortage,
    record_steps,
    sum_attributed_energy,
)
from gridrel.grid.simulation.engine.solver.screen import (
    ScreenState,
    create_screen_state,
    is_secure,
    update_screen,
)
from gridrel.grid.simulation.engine.solver.shortfall import sum_isolation, sum_shortfall
from gridrel.grid.simulation.engine.solver.thinning import (
    Thinning,
    create_thinning,
    find_first_above,
    thin_history,
)

# After this many storage limit events within one step, storage power is constant to the end of the step.
_MAX_STORAGE_SWITCHES = 100


class DispatchCounts(NamedTuple):
    # An operation count, scaled to about microseconds. Unlike a timing, it is the same on every machine.
    cost: float
    states_solved: int
    states_unsolved: int


class _Workspace(NamedTuple):
    """The mutable state and the buffers of one batch."""

    outage_state: ActiveOutages
    dispatch: Dispatch
    solver: Solver
    screen: ScreenState
    accumulator: YearAccumulator
    thinning: Thinning
    load_indices: IntArray
    # By weather year, then for a span of steps: each series' lowest and highest value.
    bounds: FloatArray
    # By weather year and forecast step: the largest deficit, and the control variate's minimum reserve.
    extremes: FloatArray
    # By outage, the shedding that its repair would relieve. NaN in the first entry marks it as stale.
    relief: FloatArray
    # Scratch by `Metric`, for the increments of one shortage.
    increments: FloatArray
    # The counts of transitions, screen tests and dispatches, then the screen's window width in steps.
    counts: IntArray


class _YearScenario(NamedTuple):
    weather: int
    forecast_step: int
    forecast: float


def dispatch_years(
    problem: Problem, series_bounds: FloatArray, first_year: int, given: Transitions, records: Records
) -> DispatchCounts:
    """Add the shortages of one year for each row of `records.years`, from `first_year`, to `records`.

    `series_bounds` has, by weather year, each series' lowest and highest value.
    """
    calendar = problem.calendar
    reserve = problem.shortfall.reserve if problem.shortfall.reserve.size else calendar.deficit
    workspace = _Workspace(
        outage_state=create_outage_state(problem),
        dispatch=create_dispatch(problem),
        solver=create_solver(problem),
        screen=create_screen_state(problem.screen),
        accumulator=create_accumulator(records),
        thinning=create_thinning(problem.outages),
        load_indices=np.arange(problem.demands.load_count),
        bounds=np.concatenate([series_bounds, series_bounds[:1]]),
        extremes=np.stack([calendar.deficit.max(axis=2), reserve.min(axis=2)], axis=2),
        relief=np.zeros(len(problem.outages.lost_fraction) + 1),
        increments=np.zeros(len(records.built_in)),
        counts=np.zeros(4, np.int64),
    )
    _simulate_years(
        create_reference(problem),
        create_reference(given),
        create_reference(workspace),
        create_reference(records),
        first_year,
    )
    transition_count, test_count, dispatch_count, _ = workspace.counts.tolist()
    solved, unsolved = workspace.solver.counts.tolist()
    size = len(problem.model.branches.component) + len(problem.model.injections.kind)
    screened = len(problem.screen.limit) * (len(problem.screen.demand) + len(problem.screen.supply_series))
    cost = (
        len(records.years)
        + 0.05 * transition_count
        + 1e-3 * test_count * (100 + screened)
        + dispatch_count * (1 + size / 100)
    )
    return DispatchCounts(cost + solved * (2 + size**1.3 / 30), solved, unsolved)


@jit_kernel
def _simulate_years(
    problem: Problem, given: Transitions, workspace: _Workspace, records: Records, first_year: int
) -> None:
    """Simulate one year for each row of `records.years`, from `first_year`, by state duration sampling."""
    calendar, shortfall, history = problem.calendar, problem.shortfall, allocate_history(INITIAL_CAPACITY)
    hours, delay = calendar.values.shape[1] * calendar.step_hours, calendar.step_hours * calendar.is_stepped
    for row in range(len(records.years)):
        start, stop = given.indptr[row], given.indptr[row + 1]
        history, count = draw_year(
            problem.processes, first_year + row, hours, delay,
            given.time[start:stop], given.transition[start:stop], history,
        )  # fmt: skip
        weather, forecast_step = draw_scenario(
            calendar.key, first_year + row, len(calendar.values), calendar.forecast_probability
        )
        year = _YearScenario(weather, forecast_step, calendar.forecast_factor[forecast_step])
        time, transition = history.time[:count], history.transition[:count]
        control_hours = control_energy = 0.0
        if len(shortfall.reserve):
            reserve, min_reserve = (
                shortfall.reserve[year.weather, year.forecast_step],
                workspace.extremes[year.weather, year.forecast_step, 1],
            )
            control_hours, shortfall_quanta = sum_shortfall(
                shortfall.outage_quanta, reserve, min_reserve, calendar.step_hours, time, transition
            )
            isolated_hours, isolated_energy = sum_isolation(
                shortfall,
                problem.demands,
                calendar.values[year.weather],
                calendar.step_hours,
                time,
                transition,
            )
            control_hours += isolated_hours
            control_energy = shortfall_quanta * shortfall.quantum + isolated_energy * year.forecast
        retained_count = count
        if not (problem.has_network or len(problem.stores.slot) or len(records.trace)):
            deficit, peak = (
                calendar.deficit[year.weather, year.forecast_step],
                workspace.extremes[year.weather, year.forecast_step, 0],
            )
            retained_count = thin_history(
                workspace.thinning, deficit, peak, calendar.step_hours, time, transition
            )
        workspace.accumulator.event[EventColumn.YEAR.value] = first_year + row
        _simulate_year(problem, year, time[:retained_count], transition[:retained_count], workspace, records)
        close_year(workspace.accumulator, records, row)
        records.years[row, Metric.CONTROL_HOURS.value] = control_hours
        records.years[row, Metric.CONTROL_ENERGY.value] = control_energy
        for store in range(len(records.storage)):
            records.storage[store, 2] += workspace.dispatch.energy[store]
        workspace.counts[0] += count


@link_by_symbol
@jit_nonallocating_inner_kernel
def _simulate_year(
    problem: Problem,
    year: _YearScenario,
    time: FloatArray,
    transition: IntArray,
    workspace: _Workspace,
    records: Records,
) -> None:
    """Process one year's transitions, and dispatch each interval that is not proven secure."""
    outages, outage_state, step_hours = problem.outages, workspace.outage_state, problem.calendar.step_hours
    deficit, peak = (
        problem.calendar.deficit[year.weather, year.forecast_step],
        workspace.extremes[year.weather, year.forecast_step, 0],
    )
    hours, now, index = len(deficit) * step_hours, 0.0, 0
    clear_outages(outages, outage_state)
    for store in range(len(problem.stores.slot)):
        workspace.dispatch.energy[store] = problem.stores.initial[store]
    while index < len(time) and time[index] <= 0:
        apply_transition(outages, outage_state, transition[index])
        index += 1
    _mark_initial_shortage(problem, year, workspace)
    needs_dispatch = len(records.trace) > 0 or _can_charge(problem.stores, workspace.dispatch.energy)
    while True:
        end = min(time[index], hours) if index < len(time) else hours
        deficit_limit = TOLERANCE - outage_state.supply_lost[0]
        # A trace needs the time before it only for the stored energy, and never the time after it.
        if len(records.trace) and (
            now >= records.trace_span[1] or (end <= records.trace_span[0] and not len(problem.stores.slot))
        ):
            now = end
        is_safe = end > now and not needs_dispatch and outage_state.sources_up[0] > 0
        if is_safe and peak > deficit_limit:
            stop = min(int(end / step_hours) + 1, len(deficit))
            is_safe = find_first_above(deficit, deficit_limit, int(now / step_hours), stop) >= stop
        if is_safe and problem.has_network:
            update_screen(problem.screen, problem.suppliers, outage_state, workspace.screen)
            bounds = workspace.bounds[year.weather]
            is_safe = is_secure(problem.screen, workspace.screen, bounds[0], bounds[1], year.forecast)
            workspace.counts[1] += 1
        if not is_safe and end > now:
            _simulate_interval(problem, year, now, end, workspace, records)
            needs_dispatch = len(records.trace) > 0 or _can_charge(problem.stores, workspace.dispatch.energy)
        if end >= hours:
            return
        apply_transition(outages, outage_state, transition[index])
        now, index = end, index + 1


@link_by_symbol
@jit_nonallocating_inner_kernel
def _mark_initial_shortage(problem: Problem, year: _YearScenario, workspace: _Workspace) -> None:
    """Mark a shortage that the last step would have too as ongoing, since years are consecutive."""
    steps, accumulator = problem.calendar.values.shape[1], workspace.accumulator
    if _find_first_insecure_step(problem, year, steps - 1, steps, workspace) < steps:
        values = problem.calendar.values[year.weather, steps - 1]
        if _dispatch_instant(problem, year, values, values, 0.0, workspace)[0] > 0:
            accumulator.shortage_end[-1] = 0.0
            for load in range(problem.demands.load_count):
                accumulator.shortage_end[load] = 0.0 if workspace.dispatch.shed[load] > 0 else -1.0


@jit_nonallocating_inner_kernel
def _can_charge(stores: Stores, energy: FloatArray) -> bool:
    for store in range(len(energy)):
        if energy[store] < stores.capacity[store] and stores.max_charge[store] > 0:
            return True
    return False


@link_by_symbol
@jit_nonallocating_inner_kernel
def _simulate_interval(
    problem: Problem, year: _YearScenario, now: float, end: float, workspace: _Workspace, records: Records
) -> None:
    """Dispatch the steps from `now` to `end`, during which the outages are constant."""
    calendar, stores, dispatch = problem.calendar, problem.stores, workspace.dispatch
    step_hours, steps, switch_count = calendar.step_hours, calendar.values.shape[1], 0
    stop = min(math.ceil(end / step_hours - TIME_TOLERANCE_HOURS), steps)
    is_traced = now < records.trace_span[1] and end > records.trace_span[0]
    workspace.relief[0] = np.nan
    while now < end:
        step = int(now / step_hours + TIME_TOLERANCE_HOURS)
        if step >= stop:
            return
        if not is_traced and not _can_charge(stores, dispatch.energy):
            step = _find_first_insecure_step(problem, year, step, stop, workspace)
            if step == stop:
                return
            now = max(now, step * step_hours)
        is_stepwise = is_traced or len(stores.slot) > 0
        step_end = min(
            end, (step + 1 if is_stepwise else calendar.next_change[year.weather, step]) * step_hours
        )
        held_hours = step_end - now if calendar.is_stepped or switch_count > _MAX_STORAGE_SWITCHES else 0.0
        values = calendar.values[year.weather, step]
        dispatch.horizon_hours[0] = max(step_end - now, TIME_TOLERANCE_HOURS)
        total, capacity_deficit = _dispatch_instant(problem, year, values, values, held_hours, workspace)
        elapsed = _advance_storage(stores, dispatch, step_end - now, records.storage)
        switch_count, step_end = (
            (switch_count + 1, now + elapsed) if elapsed < step_end - now else (0, step_end)
        )
        if is_traced and step_end > records.trace_span[0] and now < records.trace_span[1]:
            _append_trace_row(records, dispatch, total, now, step_end)
        if total > 0 and step_end > now:
            _record_loss(problem, year, step, now, step_end, total, capacity_deficit, workspace, records)
        now = step_end


@link_by_symbol
@jit_nonallocating_inner_kernel
def _record_loss(
    problem: Problem,
    year: _YearScenario,
    step: int,
    start: float,
    end: float,
    total: float,
    capacity_deficit: float,
    workspace: _Workspace,
    records: Records,
) -> None:
    """Record the shedding in `workspace.dispatch` from `start` to `end`, and attribute it to the outages."""
    calendar, dispatch, accumulator, increments = (
        problem.calendar,
        workspace.dispatch,
        workspace.accumulator,
        workspace.increments,
    )
    for metric in range(len(increments)):
        increments[metric] = -accumulator.metrics[-1, metric]
    is_time_counted = workspace.outage_state.exclusion_count[-1] > 0
    record_shortage(
        accumulator, records.events, records.event_count, workspace.load_indices, dispatch.shed,
        dispatch.cause, total, start, end, calendar.midnights, is_time_counted,
    )  # fmt: skip
    if not is_time_counted:
        peak_days = calendar.peak_days[year.weather, year.forecast_step]
        record_steps(accumulator, records.shortage_hours, peak_days, calendar.step_hours, step, start, end)
    built_in_energy = -sum_attributed_energy(accumulator, problem.outages.built_in_contributors)
    attribute_loss(
        problem, workspace.outage_state, dispatch, workspace.solver, calendar.values[year.weather, step],
        year.forecast, total, capacity_deficit, end - start, workspace.relief, accumulator.attributions,
    )  # fmt: skip
    built_in_energy += sum_attributed_energy(accumulator, problem.outages.built_in_contributors)
    built_in_fraction = built_in_energy / (total * (end - start))
    for metric in range(len(increments)):
        records.built_in[metric] += built_in_fraction * (increments[metric] + accumulator.metrics[-1, metric])


@link_by_symbol
@jit_nonallocating_inner_kernel
def _find_first_insecure_step(
    problem: Problem, year: _YearScenario, step: int, stop: int, workspace: _Workspace
) -> int:
    """Return the first step from `step` in which load might be shed, or `stop`."""
    outage_state, calendar, screen = workspace.outage_state, problem.calendar, problem.screen
    if outage_state.sources_up[0] == 0:
        return step
    deficit = calendar.deficit[year.weather, year.forecast_step]
    stop = find_first_above(deficit, TOLERANCE - outage_state.supply_lost[0], step, stop)
    if not problem.has_network:
        return stop
    update_screen(screen, problem.suppliers, outage_state, workspace.screen)
    values, min_values, max_values = (
        calendar.values[year.weather],
        workspace.bounds[-1, 0],
        workspace.bounds[-1, 1],
    )
    while step < stop:
        width = min(max(workspace.counts[3], 1), stop - step)
        for series in range(len(min_values)):
            min_values[series] = max_values[series] = values[step, series]
        for next_step in range(step + 1, step + width):
            for series in range(len(min_values)):
                min_values[series] = min(min_values[series], values[next_step, series])
                max_values[series] = max(max_values[series], values[next_step, series])
        workspace.counts[1] += 1
        is_proven = is_secure(screen, workspace.screen, min_values, max_values, year.forecast)
        if not is_proven and width > 2 and len(screen.demand_series) == 1:
            # The demands that can be served form a convex set, so the two ends of their range prove all
            # between.
            is_proven = _dispatch_instant(problem, year, max_values, min_values, np.inf, workspace)[0] == 0
            is_proven = (
                is_proven
                and _dispatch_instant(problem, year, min_values, min_values, np.inf, workspace)[0] == 0
            )
        if is_proven:
            step, workspace.counts[3] = step + width, max(workspace.counts[3], 2 * width)
        elif width == 1:
            workspace.counts[3] = 1
            return step
        else:
            workspace.counts[3] = width // 2
    return stop


@link_by_symbol
@jit_nonallocating_inner_kernel
def _dispatch_instant(
    problem: Problem,
    year: _YearScenario,
    demand_values: FloatArray,
    supply_values: FloatArray,
    held_hours: float,
    workspace: _Workspace,
) -> tuple[float, float]:
    """Dispatch one instant. Return the shed power, and the part of it that a single node would shed."""
    outage_state, dispatch = workspace.outage_state, workspace.dispatch
    workspace.counts[2] += 1
    deficit = set_powers(
        problem.demands,
        problem.suppliers,
        outage_state,
        demand_values,
        supply_values,
        year.forecast,
        dispatch,
    )
    set_storage_limits(problem.stores, outage_state.availability, held_hours, dispatch)
    if not problem.has_network:
        total = dispatch_one_node(
            problem.demands, problem.stores, outage_state.sources_up[0] > 0, deficit, dispatch
        )
        return total, total
    total = dispatch_network(problem, outage_state, dispatch, workspace.solver)
    for power in dispatch.discharge_limit:
        deficit -= power
    return total, min(max(deficit, 0.0), total)


@jit_nonallocating_inner_kernel
def _advance_storage(stores: Stores, dispatch: Dispatch, hours: float, totals: FloatArray) -> float:
    """Advance the stored energy by `hours`, or until a unit is full or empty. Return the elapsed hours."""
    energy = dispatch.energy
    for store in range(len(energy)):
        hours_to_limit = np.inf
        if dispatch.discharge[store] > 0:
            hours_to_limit = energy[store] * stores.discharge_efficiency[store] / dispatch.discharge[store]
        elif dispatch.charge[store] > 0:
            hours_to_limit = (stores.capacity[store] - energy[store]) / (
                dispatch.charge[store] * stores.charge_efficiency[store]
            )
        hours = hours_to_limit if hours_to_limit < hours - TIME_TOLERANCE_HOURS else hours
    for store in range(len(energy)):
        charged, discharged = dispatch.charge[store] * hours, dispatch.discharge[store] * hours
        totals[store, 0] += charged
        totals[store, 1] += discharged
        energy[store] += (
            charged * stores.charge_efficiency[store] - discharged / stores.discharge_efficiency[store]
        )
        if energy[store] < TOLERANCE and dispatch.discharge[store] > 0:
            energy[store] = 0.0
        elif energy[store] > stores.capacity[store] - TOLERANCE and dispatch.discharge[store] == 0:
            energy[store] = stores.capacity[store]
    return hours


@jit_nonallocating_inner_kernel
def _append_trace_row(records: Records, dispatch: Dispatch, total: float, start: float, end: float) -> None:
    if records.trace_count[0] < len(records.trace):
        row = records.trace[records.trace_count[0]]
        row[0], row[1], row[4] = start, end, total
        for power in dispatch.demand:
            row[2] += power
        for power in dispatch.available_supply:
            row[3] += power
        for store in range(len(dispatch.energy)):
            row[5] += dispatch.charge[store]
            row[6] += dispatch.discharge[store]
            row[7] += dispatch.energy[store]
        records.trace_count[0] += 1
