"""Curtailment by load and state: the DC step, and under AC the AC step, on every live island.

The two models have a kernel each, so that a DC study compiles nothing of the AC step.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gridrel._core.arrays import IntArray
from gridrel._core.jit import jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.ac import AcStepResult, run_ac_step
from gridrel.grid.curtailment.dc import (
    calculate_shortage,
    calculate_total_shed,
    create_qp,
    fill_qp,
    is_demand,
    run_dc_step,
)
from gridrel.grid.curtailment.island import Island, IslandWorkspace, build_live_islands, update_island
from gridrel.grid.curtailment.load_flow import factorize_island
from gridrel.grid.curtailment.model import (
    NEGLIGIBLE,
    NONE,
    Cause,
    InjectionKind,
    StateModel,
    Status,
    Termination,
)
from gridrel.grid.curtailment.redispatch_qp import RedispatchQP
from gridrel.grid.curtailment.state import Solutions, States
from gridrel.grid.curtailment.warm_start import IslandProblem, create_island_problem, try_warm_start
from gridrel.grid.powerflow.newton import calculate_magnitude

# A load that loses less than this fraction of its demand is served.
MIN_SHED_FRACTION = 1e-7
# Result of the warm-start attempt on a state.
_UNTRIED, _FAILED, _PASSED = 0, 1, 2
_build_live_islands = link_by_symbol(build_live_islands)


@jit_kernel
def solve_dc_states(model: StateModel, states: States, solutions: Solutions) -> None:
    """Solve `states` on the DC model into the newly allocated `solutions`."""
    for state in range(len(solutions.operation_count)):
        operation_count, is_first, must_repeat = solutions.operation_count[state : state + 1], True, True
        while must_repeat:
            _initialize_state(model, states, solutions, state, is_first)
            is_first = must_repeat = False
            for island in _build_live_islands(model, states.is_out[state], solutions.is_off[state]):
                qp = create_qp(model.injections, island, solutions.p_available[state])
                termination, branch = run_dc_step(island, factorize_island(island), qp, operation_count)
                _assign_dc_causes(island, qp, solutions.cause[state])
                must_repeat |= _record_island(model, island, qp, termination, branch, solutions, state)


@jit_kernel
def solve_ac_states(model: StateModel, states: States, solutions: Solutions) -> None:
    """Solve `states` by the DC and AC steps. An island that passes from the warm start needs neither."""
    no_outages = np.full(states.is_out.shape[1] + solutions.is_off.shape[1], False)
    intact = _build_live_islands(model, no_outages, no_outages[: solutions.is_off.shape[1]])
    attempt_status, preferred = np.full(len(solutions.operation_count), _UNTRIED), model.injections.preferred
    if len(intact) == 1 and len(model.warm_start.voltage) and len(attempt_status):
        intact_island = intact[0]
        workspace = IslandWorkspace(
            np.full(len(intact_island.row), 0),
            np.full(len(intact_island.area), 0.0),
            np.full(len(intact_island.references), 0),
        )
        shared_problem = create_island_problem(
            model.injections, intact_island, solutions.p_available[0], np.full(1, 0)
        )
        _try_connected_states(model, states, solutions, shared_problem, workspace, attempt_status)
    for state in range(len(attempt_status)):
        operation_count, is_first, must_repeat = (
            solutions.operation_count[state : state + 1],
            True,
            attempt_status[state] != _PASSED,
        )
        while must_repeat:
            _initialize_state(model, states, solutions, state, is_first)
            has_failed, is_first, must_repeat = is_first and attempt_status[state] == _FAILED, False, False
            for island in _build_live_islands(model, states.is_out[state], solutions.is_off[state]):
                problem = create_island_problem(
                    model.injections, island, solutions.p_available[state], operation_count
                )
                if not has_failed and try_warm_start(model.warm_start, preferred, problem):
                    outcome = _mark_all_served(problem, solutions.cause[state])
                else:
                    factors = factorize_island(island)
                    termination, branch = run_dc_step(island, factors, problem.qp, operation_count)
                    _assign_dc_causes(island, problem.qp, solutions.cause[state])
                    outcome = AcStepResult(
                        termination=termination, cause=Cause.SHORTAGE, status=Status.FEASIBLE, element=branch
                    )
                    if termination == Termination.PASSED:
                        outcome = run_ac_step(
                            island,
                            factors,
                            problem.flow,
                            problem.qp,
                            problem.is_waived,
                            model.max_operation_count,
                        )
                must_repeat |= _record_ac_island(model, problem, outcome, solutions, state)


@jit_nonallocating_inner_kernel
def _mark_all_served(problem: IslandProblem, cause: NDArray[np.int8]) -> AcStepResult:
    for index in problem.island.injection:
        cause[index] = Cause.SERVED
    return AcStepResult(
        termination=Termination.PASSED, cause=Cause.SHORTAGE, status=Status.FEASIBLE, element=NONE
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def _try_connected_states(
    model: StateModel,
    states: States,
    solutions: Solutions,
    shared_problem: IslandProblem,
    workspace: IslandWorkspace,
    attempt_status: IntArray,
) -> None:
    """Try the warm start on the states that preserve the island's structure, reusing one set of arrays."""
    island, qp, operation_count = (
        shared_problem.island,
        shared_problem.qp,
        shared_problem.flow.operation_count,
    )
    for state in range(len(attempt_status)):
        _initialize_state(model, states, solutions, state, True)
        operation_count[0] = 0
        if update_island(model, states.is_out[state], solutions.is_off[state], island, workspace):
            fill_qp(model.injections, island, solutions.p_available[state], qp)
            attempt_status[state] = _FAILED
            if try_warm_start(model.warm_start, model.injections.preferred, shared_problem):
                attempt_status[state] = _PASSED
                _record_ac_island(
                    model,
                    shared_problem,
                    _mark_all_served(shared_problem, solutions.cause[state]),
                    solutions,
                    state,
                )
        # Any other state is initialised again, and is counted then.
        solutions.operation_count[state] = operation_count[0] + (attempt_status[state] == _PASSED)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _initialize_state(
    model: StateModel, states: States, solutions: Solutions, state: int, is_first: bool
) -> None:
    """Mark all injections as isolated until their island is solved, or as overloaded after a trip."""
    injections, units, is_out = model.injections, model.units, states.is_out[state]
    p_available, cause = solutions.p_available[state], solutions.cause[state]
    has_no_network = model.nodes.component[0] == model.component_count
    for injection in range(len(cause)):
        is_available = (
            injections.kind[injection] != InjectionKind.GENERATION
            and not is_out[injections.component[injection]]
        )
        p_available[injection], solutions.p[state, injection] = (
            states.p_available[state, injection] * is_available,
            0.0,
        )
        if not is_first and cause[injection] != Cause.ISOLATION:
            cause[injection] = Cause.OVERLOAD
        else:
            cause[injection] = (
                Cause.SHORTAGE if has_no_network and injections.node[injection] >= 0 else Cause.ISOLATION
            )
    for unit in range(len(units.node)):
        if units.injection[unit] != NONE and not is_out[units.component[unit]]:
            p_available[units.injection[unit]] += states.unit_available[state, unit]
    for index in range(len(model.branches.component)):
        solutions.is_off[state, index] |= is_out[model.branches.component[index]]
    for node in range(solutions.vm_pu.shape[1]):
        solutions.vm_pu[state, node] = np.nan
    solutions.operation_count[state] += 1


@jit_nonallocating_inner_kernel
def _record_island(
    model: StateModel,
    island: Island,
    qp: RedispatchQP,
    termination: Termination,
    branch: int,
    solutions: Solutions,
    state: int,
) -> bool:
    """Write the island's result, and return whether a branch tripped, so that the state must be re-solved."""
    for injection in range(len(qp.p)):
        index = island.injection[injection]
        solutions.p[state, index] = 0.0 if termination == Termination.FAILED else qp.p[injection]
        if termination == Termination.FAILED and solutions.cause[state, index] == Cause.SERVED:
            solutions.cause[state, index] = Cause.VOLTAGE if model.is_ac else Cause.OVERLOAD
    if termination == Termination.FAILED:
        solutions.status[state], solutions.limiting_component[state] = Status.NO_SOLUTION, NONE
    elif termination == Termination.MUST_TRIP:
        solutions.is_off[state, island.branch[branch]] = True
        solutions.status[state] = Status.OVERLOAD_UNRELIEVED
        solutions.limiting_component[state] = model.branches.component[island.branch[branch]]
    return termination == Termination.MUST_TRIP


@link_by_symbol
@jit_nonallocating_inner_kernel
def _record_ac_island(
    model: StateModel, problem: IslandProblem, outcome: AcStepResult, solutions: Solutions, state: int
) -> bool:
    """Write the island's result and voltages, and return whether a branch tripped."""
    island, qp, flow, is_waived = problem.island, problem.qp, problem.flow, problem.is_waived
    has_passed = outcome.termination == Termination.PASSED
    is_worst = has_passed and outcome.status.value > solutions.status[state]
    for node in range(len(island.row)):
        row = island.row[node]
        if row != NONE:
            voltage = flow.voltage[row]
            solutions.vm_pu[state, node] = calculate_magnitude(voltage) if has_passed else np.nan
            solutions.va_rad[state, node] = math.atan2(voltage.imag, voltage.real)
            if is_worst and row == outcome.element:
                solutions.limiting_component[state] = model.nodes.component[node]
    if is_worst:
        solutions.status[state] = outcome.status
    if has_passed:
        for injection in range(len(qp.p)):
            if is_waived[qp.bus[injection]]:
                solutions.cause[state, island.injection[injection]] = is_waived[qp.bus[injection]]
        _assign_cause(island, qp, outcome.cause, solutions.cause[state])
    return _record_island(model, island, qp, outcome.termination, outcome.element, solutions, state)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _assign_dc_causes(island: Island, qp: RedispatchQP, cause: NDArray[np.int8]) -> None:
    """Assign SHORTAGE to the loads that would be shed without network limits, and OVERLOAD to the others."""
    for index in island.injection:
        cause[index] = Cause.SERVED
    _assign_cause(island, qp, Cause.OVERLOAD, cause)
    deficit = calculate_shortage(qp)
    for priority in range(len(cause)):
        if deficit <= NEGLIGIBLE:
            return
        for injection in range(len(qp.p)):
            if is_demand(qp.kind[injection]) and qp.shedding_priority[injection] == priority:
                deficit -= qp.p_available[injection]
                if cause[island.injection[injection]] != Cause.SERVED:
                    cause[island.injection[injection]] = Cause.SHORTAGE


@jit_nonallocating_inner_kernel
def _assign_cause(island: Island, qp: RedispatchQP, reason: Cause, cause: NDArray[np.int8]) -> None:
    """Assign `reason` to each curtailed demand that has no cause yet."""
    if calculate_total_shed(qp) > NEGLIGIBLE:
        for injection in range(len(qp.p)):
            is_curtailed = qp.p[injection] < qp.p_available[injection] * (1 - MIN_SHED_FRACTION)
            if (
                is_demand(qp.kind[injection])
                and is_curtailed
                and cause[island.injection[injection]] == Cause.SERVED
            ):
                cause[island.injection[injection]] = reason
