"""The AC step on one island: cover the losses, then redispatch and shed until the load flow passes.

This is successive linearisation (Alsac, Bright, Prais and Stott, "Further developments in LP-based optimal
power flow", IEEE Transactions on Power Systems 5(3), 1990). Each violation h(p) > 0 becomes the row
h + h'(p_new - p) <= 0 of the redispatch, with h' from the load flow's Jacobian, and the load flow runs again.

It ends within all limits, or reports an infeasible limit. Its constants affect only the convergence rate:
where network limits cause shedding, the optimal power flow then finds the minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.dc import (
    UNIT_INVERSE_WEIGHT,
    find_max_priority,
    find_positive_argmax,
    is_demand,
)
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.load_flow import calculate_dc_angles, run_load_flow
from gridrel.grid.curtailment.model import NEGLIGIBLE, NONE, Cause, InjectionKind, Status, Termination
from gridrel.grid.curtailment.redispatch_qp import RedispatchQP, finalize_constraint, solve_qp
from gridrel.grid.curtailment.violations import (
    calculate_violation_gradient,
    calculate_violations,
    is_voltage_high,
    is_within_bounds,
)
from gridrel.grid.powerflow.newton import (
    BusType,
    LoadFlow,
    calculate_magnitude,
    convert_to_sensitivities,
    factorize_jacobian,
)

# Cost ratio of adjacent priorities, and the maximum ratio of the highest priority to the lowest.
PRIORITY_RATIO, PRIORITY_SPAN = 20.0, 1e4
# The cost of shedding the lowest priority, on the scale of the DC step's other costs.
_SHEDDING_COST = 10.0
# No load is shed whose sensitivity is smaller than the largest one by more than this factor.
_MAX_SENSITIVITY_RATIO = 20.0
# Margin of a constraint inside its limit, in pu and as a fraction of the rating. It grows each round.
_VOLTAGE_MARGIN, _LOADING_MARGIN = 5e-5, 2e-4
# The units' weights grow by this factor each round, because the sensitivities are valid only locally.
_WEIGHT_GROWTH, _MIN_INVERSE_WEIGHT = 6.0, 0.02
_ROWS_PER_ROUND, _MAX_ROUNDS, _BISECTION_STEPS = 4, 30, 7
# This far below a voltage limit, the state is too close to collapse for a linearisation.
_SEVERE_UNDERVOLTAGE_PU = 0.1
_factorize_jacobian = link_by_symbol(factorize_jacobian)


class AcStepResult(NamedTuple):
    """Result of the AC step on one island."""

    termination: Termination
    # Cause of the shedding beyond that of the DC step.
    cause: Cause
    status: Status
    # The branch to trip, or the row whose limit was waived, or NONE.
    element: int


class _AcWorkspace(NamedTuple):
    """Work arrays of the AC step."""

    # By injection: the DC step's p, the last p with a converged load flow, and the distributed slack weight.
    p_dc: FloatArray
    p_last_solved: FloatArray
    slack_weights: FloatArray
    # By element, as in `violations`.
    violation: FloatArray
    # By row.
    sensitivities: FloatArray
    angles: FloatArray
    is_waived: IntArray
    dc_factors: FloatArray


@link_by_symbol
@jit_inner_kernel
def run_ac_step(
    island: Island,
    factors: FloatArray,
    flow: LoadFlow,
    qp: RedispatchQP,
    is_waived: IntArray,
    max_operation_count: float,
) -> AcStepResult:
    """Redispatch and shed, from the DC step's `qp.p`, until the AC load flow is within limits.

    `is_waived` has shape (rows,), and receives the loads' `Cause` where a voltage limit is infeasible.
    """
    row_size = len(is_waived)
    workspace = _AcWorkspace(
        p_dc=qp.p.copy(),
        p_last_solved=np.full(len(qp.p), 0.0),
        slack_weights=np.full(len(qp.p), 0.0),
        violation=np.full(row_size + len(island.branch), 0.0),
        sensitivities=np.empty((row_size, 2)),
        angles=np.full(row_size, 0.0),
        is_waived=is_waived,
        dc_factors=factors,
    )
    max_dual = _set_shedding_costs(qp)
    row_count, round_count, cause, status, waived_row = (
        qp.balance_rows,
        0,
        Cause.SHORTAGE,
        Status.FEASIBLE,
        NONE,
    )
    has_restarted = False
    _initialize_voltages(island, flow, qp, workspace)
    while round_count < _MAX_ROUNDS and flow.operation_count[0] <= max_operation_count:
        if not _run_distributed_slack_flow(island, flow, qp, workspace):
            cause, status = (
                Cause.VOLTAGE,
                Status.SOLVED_AFTER_SHEDDING if row_count == qp.balance_rows else status,
            )
            if not _backtrack_injections(island, flow, qp, workspace, False):
                break
        elif calculate_violations(island, flow, is_waived, workspace.violation) == NONE and is_within_bounds(
            qp
        ):
            return AcStepResult(
                termination=Termination.PASSED, cause=cause, status=status, element=waived_row
            )
        round_count += 1
        first_new_row = row_count if row_count + _ROWS_PER_ROUND <= len(qp.bound) else qp.balance_rows
        row_count = _add_linearized_constraints(
            island, flow, qp, workspace, first_new_row, round_count, max_dual
        )
        if (not solve_qp(qp, row_count) and row_count > first_new_row) or _has_uncovered_losses(qp):
            break
        cause, infeasible_element = (
            _find_dominant_cause(qp, row_count, row_size, cause),
            _find_infeasible_element(qp, first_new_row, row_count),
        )
        conflicting_row = _find_binding_overvoltage(island, flow, qp, row_count)
        if infeasible_element >= row_size and conflicting_row == NONE:
            return AcStepResult(
                termination=Termination.MUST_TRIP,
                cause=cause,
                status=status,
                element=infeasible_element - row_size,
            )
        if _find_infeasible_element(qp, qp.balance_rows, row_count) != NONE:
            row = _waive_voltage_limits(
                island, flow, qp, is_waived, first_new_row, row_count, round_count > _MAX_ROUNDS // 2
            )
            # Shedding raises voltages, so an upper limit can forbid the only relief of an overload or an
            # undervoltage. It is then waived, which loses one bus's loads and not a branch or the island.
            if row == NONE and conflicting_row != NONE and (has_restarted or infeasible_element != NONE):
                row, is_waived[conflicting_row] = conflicting_row, Cause.OVERVOLTAGE
            has_restarted = True
            if row != NONE:
                waived_row, round_count = row, 0
                status = Status.VOLTAGE_UNRELIEVED if status == Status.FEASIBLE else status
            # An earlier constraint may be valid only at its linearisation point, so all are dropped.
            row_count, cause = qp.balance_rows, Cause.SHORTAGE
            _reset_redispatch(qp, workspace)
            solve_qp(qp, row_count)
    # As a fallback, scale all injections of the island by one factor.
    for injection in range(len(qp.p)):
        workspace.p_last_solved[injection], qp.p[injection] = 0.0, workspace.p_dc[injection]
    termination = Termination.PASSED
    if flow.operation_count[0] > max_operation_count or not _backtrack_injections(
        island, flow, qp, workspace, True
    ):
        termination = Termination.FAILED
        _initialize_voltages(island, flow, qp, workspace)
    return AcStepResult(
        termination=termination, cause=Cause.VOLTAGE, status=Status.SOLVED_AFTER_SHEDDING, element=NONE
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def _set_shedding_costs(qp: RedispatchQP) -> float:
    """Set the shedding costs, cap each load at its DC result, and return the cap on the duals."""
    max_priority = find_max_priority(qp)
    log_ratio = min(math.log(PRIORITY_RATIO), math.log(PRIORITY_SPAN) / max(max_priority, 1))
    for injection in range(len(qp.p)):
        if is_demand(qp.kind[injection]):
            cost = _SHEDDING_COST * math.exp(log_ratio * qp.shedding_priority[injection])
            qp.target[injection], qp.p_max[injection] = (
                qp.p_available[injection] * (1 + cost),
                qp.p[injection],
            )
    max_dual = _MAX_SENSITIVITY_RATIO * _SHEDDING_COST * math.exp(log_ratio * max_priority)
    for area in range(qp.balance_rows):
        qp.dual[area], qp.max_dual[area] = 0.0, 1000 * max_dual
    return max_dual


@link_by_symbol
@jit_nonallocating_inner_kernel
def _initialize_voltages(island: Island, flow: LoadFlow, qp: RedispatchQP, workspace: _AcWorkspace) -> None:
    """Set the starting voltages from the DC angles and the estimated magnitudes."""
    calculate_dc_angles(island, workspace.dc_factors, qp, workspace.angles)
    for row in range(len(flow.voltage)):
        reference, angle = island.references[island.area[row]], workspace.angles[row]
        vm_pu = island.start_vm_pu[row] * island.set_point[reference] / island.start_vm_pu[reference]
        flow.voltage[row] = complex(vm_pu * math.cos(angle), vm_pu * math.sin(angle))


@link_by_symbol
@jit_nonallocating_inner_kernel
def _run_distributed_slack_flow(
    island: Island, flow: LoadFlow, qp: RedispatchQP, workspace: _AcWorkspace
) -> bool:
    """Run the load flow and return whether it converged.

    An area's losses go to its units with headroom, or else to partly shed or spilled injections.
    """
    weights = workspace.slack_weights
    for area in range(qp.balance_rows):
        total, attempt = 0.0, 0
        while total == 0 and attempt < 3:
            for injection in range(len(weights)):
                if island.area[qp.bus[injection]] == area:
                    is_unit, capacity = (
                        qp.kind[injection] == InjectionKind.GENERATION,
                        qp.p_available[injection],
                    )
                    is_interior = (
                        0 < qp.p[injection] < capacity and qp.kind[injection] != InjectionKind.TRANSFER
                    )
                    participates = (is_unit and is_interior, is_interior, is_unit)[attempt]
                    weights[injection] = (
                        max(capacity, NEGLIGIBLE) * qp.power[injection].real if participates else 0.0
                    )
                    total += abs(weights[injection])
            attempt += 1
    return run_load_flow(island, flow, qp, weights)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _add_linearized_constraints(
    island: Island,
    flow: LoadFlow,
    qp: RedispatchQP,
    workspace: _AcWorkspace,
    row_count: int,
    round_count: int,
    max_dual: float,
) -> int:
    """Add constraints for the worst violations, add the losses to the balance, and return the row count."""
    violation, sensitivities = workspace.violation, workspace.sensitivities
    if not _has_severe_undervoltage(flow, violation):
        for injection in range(len(qp.p)):
            workspace.p_last_solved[injection] = qp.p[injection]
    if find_positive_argmax(violation) != NONE:
        _factorize_jacobian(flow)
    for _ in range(_ROWS_PER_ROUND):
        element = find_positive_argmax(violation)
        if element == NONE:
            break
        calculate_violation_gradient(island, flow, element, sensitivities)
        convert_to_sensitivities(flow, sensitivities)
        for injection in range(len(qp.p)):
            bus, power = qp.bus[injection], qp.power[injection]
            qp.coefficients[row_count, injection] = (
                sensitivities[bus, 0] * power.real + sensitivities[bus, 1] * power.imag
            )
            qp.coefficients[row_count, injection] += (
                sensitivities[qp.far_bus[injection], 0] * qp.far_power[injection]
            )
        margin = round_count * (_VOLTAGE_MARGIN if element < len(sensitivities) else _LOADING_MARGIN)
        finalize_constraint(qp, row_count, violation[element] + margin, max_dual, element)
        violation[element], row_count = 0.0, row_count + 1
    for area in range(qp.balance_rows):
        qp.bound[area] = 0.0
        for injection in range(len(qp.p)):
            qp.bound[area] += qp.coefficients[area, injection] * qp.p[injection]
    unit_inverse_weight = max(
        UNIT_INVERSE_WEIGHT * math.exp(math.log(_WEIGHT_GROWTH) * (1 - round_count)), _MIN_INVERSE_WEIGHT
    )
    for injection in range(len(qp.p)):
        if qp.kind[injection] == InjectionKind.GENERATION:
            qp.target[injection], qp.inverse_weight[injection] = (
                qp.p[injection],
                unit_inverse_weight * qp.p_available[injection],
            )
    flow.operation_count[0] += 1
    return row_count


@jit_nonallocating_inner_kernel
def _has_uncovered_losses(qp: RedispatchQP) -> bool:
    """Return whether some area's sources cannot cover its losses."""
    is_uncovered = False
    for area in range(qp.balance_rows):
        is_uncovered |= abs(qp.dual[area]) == qp.max_dual[area]
    return is_uncovered


@jit_nonallocating_inner_kernel
def _find_dominant_cause(qp: RedispatchQP, row_count: int, bus_count: int, cause: Cause) -> Cause:
    """Return the cause of the constraint with the largest dual if that dual sheds load, or else `cause`."""
    largest_dual = _SHEDDING_COST / 2
    for row in range(qp.balance_rows, row_count):
        if qp.dual[row] > largest_dual:
            largest_dual = qp.dual[row]
            cause = Cause.VOLTAGE if qp.constrained_element[row] < bus_count else Cause.OVERLOAD
    return cause


@jit_nonallocating_inner_kernel
def _find_infeasible_element(qp: RedispatchQP, start_row: int, end_row: int) -> int:
    """Return an element whose constraint in the row range is infeasible, or NONE. Branches precede buses."""
    element = NONE
    for row in range(start_row, end_row):
        if qp.dual[row] == qp.max_dual[row]:
            element = max(element, qp.constrained_element[row])
    return element


@jit_nonallocating_inner_kernel
def _find_binding_overvoltage(island: Island, flow: LoadFlow, qp: RedispatchQP, row_count: int) -> int:
    """Return the row whose upper voltage limit has the largest dual, if that outweighs shedding, or NONE."""
    binding_row, largest_dual = NONE, _SHEDDING_COST / 2
    for row in range(qp.balance_rows, row_count):
        element = qp.constrained_element[row]
        if (
            qp.dual[row] > largest_dual
            and element < len(flow.voltage)
            and is_voltage_high(island, flow, element)
        ):
            binding_row, largest_dual = element, qp.dual[row]
    return binding_row


@jit_nonallocating_inner_kernel
def _waive_overvoltages(island: Island, flow: LoadFlow, is_waived: IntArray) -> None:
    """Waive exactly those upper voltage limits that `flow` violates."""
    for row in range(len(is_waived)):
        if is_waived[row] != Cause.VOLTAGE:
            excess = calculate_magnitude(flow.voltage[row]) - island.max_vm_pu[row]
            is_high = flow.bus_type[row] == BusType.PQ and excess > NEGLIGIBLE
            is_waived[row] = Cause.OVERVOLTAGE.value if is_high else 0


@link_by_symbol
@jit_nonallocating_inner_kernel
def _waive_voltage_limits(
    island: Island,
    flow: LoadFlow,
    qp: RedispatchQP,
    is_waived: IntArray,
    first_new_row: int,
    row_count: int,
    is_late: bool,
) -> int:
    """Waive the voltage limits that new constraints cannot meet, and return one such island row or NONE."""
    waived_row = NONE
    for row in range(qp.balance_rows, row_count):
        element = qp.constrained_element[row]
        if qp.dual[row] == qp.max_dual[row] and element < len(is_waived):
            is_overvoltage = is_voltage_high(island, flow, element)
            # Dropping an earlier constraint can cycle, and the fallback only raises voltages.
            if row >= first_new_row or (is_overvoltage and is_late):
                waived_row, is_waived[element] = (
                    element,
                    Cause.OVERVOLTAGE if is_overvoltage else Cause.VOLTAGE,
                )
    return waived_row


@link_by_symbol
@jit_nonallocating_inner_kernel
def _reset_redispatch(qp: RedispatchQP, workspace: _AcWorkspace) -> None:
    """Reset the duals and the units' targets, and shed the loads on buses with a waived undervoltage."""
    for area in range(qp.balance_rows):
        qp.dual[area] = 0.0
    for injection in range(len(qp.p)):
        if qp.kind[injection] == InjectionKind.GENERATION:
            qp.target[injection] = workspace.p_dc[injection]
            qp.inverse_weight[injection] = UNIT_INVERSE_WEIGHT * qp.p_available[injection]
        elif is_demand(qp.kind[injection]) and workspace.is_waived[qp.bus[injection]] == Cause.VOLTAGE:
            qp.p_max[injection] = 0.0


@link_by_symbol
@jit_inner_kernel
def _backtrack_injections(
    island: Island, flow: LoadFlow, qp: RedispatchQP, workspace: _AcWorkspace, must_pass: bool
) -> bool:
    """Bisect between a diverged p and the last converged p, and return whether a point was accepted.

    Unless `must_pass`, the search stops at a mild violation, whose sensitivities locate the shedding.
    Otherwise the loads are capped at the last solution. With `must_pass` an overvoltage is waived, because
    more shedding would only raise it.
    """
    target, p_last_solved, solved, unsolved = qp.p.copy(), workspace.p_last_solved, 0.0, 1.0
    for iteration in range(_BISECTION_STEPS + 1):
        fraction = solved if iteration == _BISECTION_STEPS else (solved + unsolved) / 2
        for injection in range(len(target)):
            p_trial = p_last_solved[injection] + fraction * (target[injection] - p_last_solved[injection])
            qp.p[injection] = min(max(p_trial, qp.p_min[injection]), qp.p_max[injection])
        _initialize_voltages(island, flow, qp, workspace)
        is_accepted = _run_distributed_slack_flow(island, flow, qp, workspace)
        if is_accepted and must_pass:
            _waive_overvoltages(island, flow, workspace.is_waived)
        if (
            is_accepted
            and calculate_violations(island, flow, workspace.is_waived, workspace.violation) != NONE
        ):
            if not must_pass and (
                iteration == _BISECTION_STEPS or not _has_severe_undervoltage(flow, workspace.violation)
            ):
                return True
            is_accepted = False
        if is_accepted and (is_within_bounds(qp) or not must_pass):
            solved = fraction
        else:
            unsolved = fraction
    for injection in range(len(target)):
        if is_demand(qp.kind[injection]):
            qp.p_max[injection] = min(qp.p_max[injection], max(qp.p[injection], 0.0))
    return unsolved > solved


@jit_nonallocating_inner_kernel
def _has_severe_undervoltage(flow: LoadFlow, violation: FloatArray) -> bool:
    worst = find_positive_argmax(violation[: len(flow.voltage)])
    return (
        worst != NONE
        and violation[worst] > _SEVERE_UNDERVOLTAGE_PU
        and calculate_magnitude(flow.voltage[worst]) < 1
    )
