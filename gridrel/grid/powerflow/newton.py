"""The AC load flow with fixed bus types, by Newton's method in polar form:

    V_i conj(sum_k Y_ik V_k) + I_i abs(V_i) = S_i + slack x direction_i   for each row i.

The unknowns are the angle and ln abs(V) (Tinney and Hart, "Power flow solution by Newton's method", IEEE
Transactions on Power Apparatus and Systems 86(11), 1967). An area's distributed slack replaces its
reference's angle among the unknowns, and is eliminated with a second right-hand side.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel.grid.powerflow.block_lu import SparsityPattern, factorize_lu, solve_lu, solve_lu_transposed
from gridrel.grid.powerflow.complex_math import (
    calculate_squared_magnitude,
    multiply_complex,
    multiply_conjugate,
    scale_complex,
)
from gridrel.grid.powerflow.two_ports import Complexes

# The permitted mismatch in per unit, and its rounding error relative to the row's self-admittance.
MISMATCH_TOLERANCE, _RELATIVE_ROUNDING = 1e-9, 1e-14
# The chord method reuses the factors while each step reduces the mismatch to this fraction or less.
_MAX_CONTRACTION = 0.15
# An iterate outside this range of squared voltages is diverging.
_MIN_VM_SQUARED, _MAX_VM_SQUARED = 0.01, 9.0


class BusType(IntEnum):
    """The fixed quantities of a row. From PV on the magnitude is fixed, and from REFERENCE on the angle."""

    PQ = 0
    PV = 1
    REFERENCE = 2  # The distributed slack of its area balances its active power.
    SLACK = 3


class LoadFlow(NamedTuple):
    """The equations, solution and work arrays of a load flow, in per unit."""

    pattern: SparsityPattern
    # By entry of the pattern.
    admittance: Complexes
    # By row: the `BusType`, V, S, the constant-current demand I at 1 pu, and the equation's left-hand side.
    bus_type: IntArray
    voltage: Complexes
    injected: Complexes
    current_demand: Complexes
    s_calculated: Complexes
    # By row: the area, which is empty without a distributed slack, and the change of S per unit of slack.
    area: IntArray
    direction: Complexes
    # By area: the reference row, the sum of the slack's steps, which `injected` includes, and the last step.
    references: IntArray
    distributed_slack: FloatArray
    slack_step: FloatArray
    # By entry: the factors of the last Jacobian, and the references' rows of active power, which it lacks.
    blocks: FloatArray
    reference_row: Complexes
    # By row: whether the next factorisation recomputes it. All are marked unless the caller knows better.
    is_stale: BoolArray
    # Of shape (rows, 2): the step of the unknowns, and their change per unit of slack.
    step: FloatArray
    response: FloatArray
    # One entry: the number of factorisations so far.
    operation_count: IntArray


@jit_inner_kernel
def create_load_flow(
    pattern: SparsityPattern,
    admittance: Complexes,
    area: IntArray,
    references: IntArray,
    operation_count: IntArray,
) -> LoadFlow:
    """Allocate a load flow of PQ rows without injections. Empty `area` and `references` omit the slack."""
    size = len(pattern.diagonal)
    # One allocation serves several arrays, because allocations take much of a small load flow's time.
    by_row, by_area = np.full((5, size), 0j), np.full((2, len(references)), 0.0)
    steps = np.empty((2, size, 2))
    return LoadFlow(
        pattern=pattern,
        admittance=admittance,
        bus_type=np.full(size, 0),
        voltage=by_row[0],
        injected=by_row[1],
        current_demand=by_row[2],
        s_calculated=by_row[3],
        area=area,
        direction=by_row[4],
        references=references,
        distributed_slack=by_area[0],
        slack_step=by_area[1],
        blocks=np.empty((len(admittance), 4)),
        reference_row=np.empty(len(admittance), np.complex128),
        is_stale=np.full(size, True),
        step=steps[0],
        response=steps[1],
        operation_count=operation_count,
    )


@jit_nonallocating_inner_kernel
def solve_newton(flow: LoadFlow, max_factorizations: int, reuse_factors: bool) -> bool:
    """Iterate from `flow.voltage`, with at least one factorisation, and return whether it converged.

    With `reuse_factors` it is the chord method: faster from a close start, but it leaves no sensitivities.
    """
    step, factorization_count, previous_mismatch = flow.step, 0, 0.0
    while True:
        mismatch = update_mismatches(flow)
        if mismatch < 1 and factorization_count > 0:
            return True
        if not (reuse_factors and mismatch < _MAX_CONTRACTION * previous_mismatch):
            if factorization_count == max_factorizations:
                return False
            factorize_jacobian(flow)
            factorization_count += 1
        solve_lu(flow.pattern, flow.blocks, step)
        _apply_slack_step(flow)
        previous_mismatch = mismatch
        if not apply_voltage_step(flow.voltage, step):
            return False


@jit_nonallocating_inner_kernel
def enforce_q_limits(flow: LoadFlow, min_q: FloatArray, max_q: FloatArray) -> bool:
    """Make each PV row that is past a reactive limit a PQ row at that limit. Return whether any was."""
    has_switched = False
    for row in range(len(min_q)):
        if flow.bus_type[row] == BusType.PV:
            q = (flow.s_calculated[row] - flow.injected[row]).imag
            limited = min(max(q, min_q[row]), max_q[row])
            if abs(q - limited) > MISMATCH_TOLERANCE:
                flow.bus_type[row], has_switched = BusType.PQ.value, True
                flow.injected[row] += complex(0, limited)
    return has_switched


@jit_nonallocating_inner_kernel
def apply_voltage_step(voltage: Complexes, step: FloatArray) -> bool:
    """Add `step`, of shape (rows, 2), to the angles and log magnitudes. Return False if they diverge."""
    for row in range(len(voltage)):
        # This rotates by 2 atan(half_angle), which is the angle to second order, and needs no sine.
        half_angle = 0.5 * step[row, 0]
        scale = (1 + step[row, 1]) / (1 + half_angle * half_angle)
        rotation = complex(scale * (1 - half_angle * half_angle), scale * 2 * half_angle)
        voltage[row] = value = multiply_complex(voltage[row], rotation)
        if not (scale > 0 and _MIN_VM_SQUARED < calculate_squared_magnitude(value) < _MAX_VM_SQUARED):
            return False
    return True


@jit_nonallocating_inner_kernel
def convert_to_sensitivities(flow: LoadFlow, sensitivities: FloatArray) -> None:
    """Convert derivatives by the unknowns, of shape (rows, 2), in place to those by injected P and Q."""
    solve_lu_transposed(flow.pattern, flow.blocks, sensitivities)
    for row in range(len(sensitivities)):
        power = complex(sensitivities[row, 0], sensitivities[row, 1])
        _store_equations(flow.bus_type[row], row, power, sensitivities)


@jit_nonallocating_inner_kernel
def calculate_magnitude(value: complex) -> float:
    """Return the modulus of `value`. `abs` guards against overflow, which makes it several times slower."""
    return math.sqrt(calculate_squared_magnitude(value))


@jit_nonallocating_inner_kernel
def _store_equations(bus_type: int, row: int, power: complex, vector: FloatArray) -> None:
    """Write `power` to `vector[row]` as P and Q, with 0 for an equation that the Jacobian omits."""
    vector[row, 0] = power.real if bus_type < BusType.REFERENCE else 0.0
    vector[row, 1] = power.imag if bus_type == BusType.PQ else 0.0


@jit_nonallocating_inner_kernel
def update_mismatches(flow: LoadFlow) -> float:
    """Write the mismatches to `flow.step`, and return the largest as a multiple of its tolerance."""
    pattern, voltage, max_mismatch = flow.pattern, flow.voltage, 0.0
    for row in range(len(voltage)):
        current = 0j
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            current += multiply_complex(flow.admittance[entry], voltage[pattern.column[entry]])
        power = multiply_conjugate(voltage[row], current)
        if flow.current_demand[row] != 0:
            power += scale_complex(flow.current_demand[row], calculate_magnitude(voltage[row]))
        flow.s_calculated[row], mismatch = power, flow.injected[row] - power
        _store_equations(flow.bus_type[row], row, mismatch, flow.step)
        if flow.bus_type[row] != BusType.SLACK:
            diagonal = flow.admittance[pattern.diagonal[row]]
            tolerance = MISMATCH_TOLERANCE + _RELATIVE_ROUNDING * (abs(diagonal.real) + abs(diagonal.imag))
            max_mismatch = max(max_mismatch, (abs(mismatch.real) + abs(flow.step[row, 1])) / tolerance)
    return max_mismatch


@jit_nonallocating_inner_kernel
def factorize_jacobian(flow: LoadFlow) -> None:
    """Fill and factorise the Jacobian's 2 x 2 blocks, and solve for `flow.response`.

    The equation of each fixed unknown is a row of the identity.
    """
    pattern, blocks, voltage = flow.pattern, flow.blocks, flow.voltage
    for row in range(len(voltage)):
        if not flow.is_stale[row]:
            continue
        start, stop, diagonal = pattern.indptr[row], pattern.indptr[row + 1], pattern.diagonal[row]
        for entry in range(start, stop):
            current = multiply_complex(flow.admittance[entry], voltage[pattern.column[entry]])
            term = multiply_conjugate(voltage[row], current)
            blocks[entry, 0], blocks[entry, 1] = term.imag, term.real
            blocks[entry, 2], blocks[entry, 3] = -term.real, term.imag
        power = network_power = flow.s_calculated[row]
        if flow.current_demand[row] != 0:
            network_power -= scale_complex(flow.current_demand[row], calculate_magnitude(voltage[row]))
        blocks[diagonal, 0] -= network_power.imag
        blocks[diagonal, 1] += power.real
        blocks[diagonal, 2] += network_power.real
        blocks[diagonal, 3] += power.imag
        if flow.bus_type[row] != BusType.PQ:
            for entry in range(start, stop):
                identity = 1.0 if entry == diagonal else 0.0
                blocks[entry, 2], blocks[entry, 3] = 0.0, identity
                if flow.bus_type[row] != BusType.PV:
                    flow.reference_row[entry] = complex(blocks[entry, 0], blocks[entry, 1])
                    blocks[entry, 0], blocks[entry, 1] = identity, 0.0
    factorize_lu(pattern, blocks, flow.is_stale)
    flow.operation_count[0] += 1
    if len(flow.references):
        for row in range(len(voltage)):
            _store_equations(flow.bus_type[row], row, flow.direction[row], flow.response)
        solve_lu(pattern, blocks, flow.response)


@jit_nonallocating_inner_kernel
def _apply_slack_step(flow: LoadFlow) -> None:
    """Change each area's slack to balance P at its reference, and update `flow.step` and `flow.injected`."""
    pattern, step, response = flow.pattern, flow.step, flow.response
    for area in range(len(flow.references)):
        reference = flow.references[area]
        mismatch = (flow.injected[reference] - flow.s_calculated[reference]).real
        rate = -flow.direction[reference].real
        for entry in range(pattern.indptr[reference], pattern.indptr[reference + 1]):
            row, derivatives = pattern.column[entry], flow.reference_row[entry]
            mismatch -= derivatives.real * step[row, 0] + derivatives.imag * step[row, 1]
            rate += derivatives.real * response[row, 0] + derivatives.imag * response[row, 1]
        flow.slack_step[area] = mismatch / rate
        flow.distributed_slack[area] += flow.slack_step[area]
    for index in range(len(flow.area)):
        change = flow.slack_step[flow.area[index]]
        step[index, 0] += change * response[index, 0]
        step[index, 1] += change * response[index, 1]
        flow.injected[index] += scale_complex(flow.direction[index], change)
