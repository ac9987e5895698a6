"""The load flow after each of many outages, with the set points of the intact grid.

All states share one sparsity pattern. A branch that is out has no admittance, and a row that no slack
energises is a row of the identity. Powers and admittances are in per unit.

An outage changes few rows of the intact Jacobian, so only they and their ancestors in the elimination tree
are factorised again. Broyden's method iterates with those factors, and Newton's takes over if it fails.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.powerflow.admittance import calculate_open_circuit_admittance
from gridrel.grid.powerflow.block_lu import SparsityPattern, solve_lu
from gridrel.grid.powerflow.complex_math import (
    calculate_squared_magnitude,
    multiply_complex,
    scale_complex,
)
from gridrel.grid.powerflow.newton import (
    BusType,
    LoadFlow,
    apply_voltage_step,
    calculate_magnitude,
    create_load_flow,
    enforce_q_limits,
    factorize_jacobian,
    solve_newton,
    update_mismatches,
)
from gridrel.grid.powerflow.susceptance import factorize_susceptance, solve_angles
from gridrel.grid.powerflow.two_ports import Complexes
from gridrel.grid.powerflow.union_find import find_root, merge_sets

NO_ROW = -1
_MAX_FACTORIZATIONS, _MAX_BROYDEN_STEPS = 15, 12
# A Broyden step gains one or two digits. The last one has a smaller Euclidean norm than this, in radians and
# per unit, and starts from a mismatch below this multiple of Newton's tolerance.
_FINAL_STEP, _FINAL_MISMATCH = 3e-6, 1e4
_solve_newton = link_by_symbol(solve_newton)


class FlowRows(NamedTuple):
    """The rows of the matrices. Nodes that closed ideal switches join share one."""

    pattern: SparsityPattern
    # By node.
    row: IntArray
    # By branch: the entries of `pattern` from its first end to its second, and back.
    entries: IntArray


class FlowNodes(NamedTuple):
    """Columns of the nodes."""

    component: IntArray
    # The component whose value is the node's voltage.
    monitored: IntArray
    shunt: Complexes
    current_demand: Complexes
    # The solution of the intact grid. A slack keeps its angle.
    voltage: Complexes


class FlowBranches(NamedTuple):
    """Columns of the branches that have an impedance, as in `Circuits`."""

    component: IntArray
    ends: IntArray
    admittance: Complexes
    susceptance: FloatArray
    shift: FloatArray
    # By end: the loading in per cent for a current of 1.
    percent_per_pu: FloatArray
    is_power_limit: BoolArray
    # Whether the branch draws its charging current while only one end is connected.
    stays_energized: BoolArray


class FlowInjections(NamedTuple):
    """Columns of the loads and units. One is connected unless it or either of its `nodes` is out."""

    component: IntArray
    # It injects at the first. The second is the other end of a DC line, or else the same.
    nodes: IntArray
    power: Complexes
    # PQ, PV or SLACK. The set point and the reactive limits are used by PV and SLACK only.
    bus_type: IntArray
    vm_pu: FloatArray
    q_limits: FloatArray


class Flows(NamedTuple):
    """Results, with one row per state."""

    has_converged: BoolArray
    # By component: a bus's voltage magnitude or a branch's loading in per cent. NaN if it is de-energised.
    values: FloatArray
    # By node: a label of its island, or NO_ROW if the node is out, and whether a slack energises it.
    island: IntArray
    is_energized: BoolArray
    # By row, for the last state only.
    voltage: Complexes


class _State(NamedTuple):
    """Work arrays of one state."""

    # By branch and end: the row, or NO_ROW if that end is disconnected.
    ends: IntArray
    # By row. The set point is that of its first unit, and the limits are the sums over its units.
    parent: IntArray
    is_energized: BoolArray
    bus_type: IntArray
    injected: Complexes
    vm_pu: FloatArray
    min_q: FloatArray
    max_q: FloatArray


@jit_kernel
def solve_ac_flows(
    rows: FlowRows,
    nodes: FlowNodes,
    branches: FlowBranches,
    injections: FlowInjections,
    is_out: BoolArray,
    flows: Flows,
) -> None:
    """Solve the AC load flow of each row of `is_out`, of shape (states, components), into `flows`."""
    no_rows, admittance = np.full(0, 0), np.full(len(rows.pattern.column), 0j)
    flow = create_load_flow(rows.pattern, admittance, no_rows, no_rows, np.full(1, 0))
    state = _create_state(flow.bus_type, flow.injected, len(branches.component))
    no_outage, steps = np.full(is_out.shape[1], False), np.empty((_MAX_BROYDEN_STEPS, flow.step.size + 1))
    flat_step = flow.step.reshape(flow.step.size)
    _apply_outages(rows.row, nodes, branches, injections, no_outage, state)
    _assemble_equations(rows, nodes, branches, no_outage, state, flow)
    update_mismatches(flow)
    factorize_jacobian(flow)
    intact_blocks, intact_admittance, intact_type = (
        flow.blocks.copy(),
        admittance.copy(),
        flow.bus_type.copy(),
    )
    for index in range(len(is_out)):
        for attempt in range(2):
            _apply_outages(rows.row, nodes, branches, injections, is_out[index], state)
            _assemble_equations(rows, nodes, branches, is_out[index], state, flow)
            has_converged = has_switched = True
            while has_converged and has_switched:
                if attempt == 0:
                    _restore_factors(flow, intact_blocks, intact_admittance, intact_type)
                    has_converged = _solve_broyden(flow, flat_step, steps)
                else:
                    has_converged = _solve_newton(flow, _MAX_FACTORIZATIONS, False)
                has_switched = enforce_q_limits(flow, state.min_q, state.max_q)
            flows.has_converged[index] = has_converged
            if has_converged:
                break
        _record_islands(rows.row, nodes.component, is_out[index], state, flows, index)
        if flows.has_converged[index]:
            _record_ac_values(rows.row, nodes.monitored, branches, state, flow.voltage, flows, index)
    for row in range(len(flow.voltage)):
        flows.voltage[row] = flow.voltage[row]


@jit_kernel
def solve_dc_flows(
    rows: FlowRows,
    nodes: FlowNodes,
    branches: FlowBranches,
    injections: FlowInjections,
    is_out: BoolArray,
    flows: Flows,
) -> None:
    """Solve the DC load flow of each row of `is_out`, of shape (states, components), into `flows`."""
    size, branch_count = len(rows.pattern.diagonal), len(branches.component)
    state = _create_state(np.full(size, 0), np.full(size, 0j), branch_count)
    angles, fixed_angles, fixed_rows = np.full(size, 0.0), np.full(size, 0.0), np.full(size, 0)
    ends, shift = state.ends, np.full(branch_count, 0.0)
    for node in range(len(rows.row)):
        if nodes.voltage[node] != 1:
            fixed_angles[rows.row[node]] = math.atan2(nodes.voltage[node].imag, nodes.voltage[node].real)
    for index in range(len(is_out)):
        _apply_outages(rows.row, nodes, branches, injections, is_out[index], state)
        _record_islands(rows.row, nodes.component, is_out[index], state, flows, index)
        fixed_count = 0
        for row in range(size):
            angles[row] = state.injected[row].real
            if state.bus_type[row] == BusType.SLACK:
                fixed_rows[fixed_count], fixed_count = row, fixed_count + 1
        for branch in range(branch_count):
            if min(ends[branch, 0], ends[branch, 1]) == NO_ROW:
                ends[branch, 0] = ends[branch, 1] = NO_ROW
                continue
            # The solver fixes each slack's angle at 0, so its true angle acts as a phase shift.
            shift[branch] = branches.shift[branch]
            for end in range(2):
                if state.bus_type[ends[branch, end]] == BusType.SLACK:
                    shift[branch] += (2 * end - 1) * fixed_angles[ends[branch, end]]
            angles[ends[branch, 0]] += branches.susceptance[branch] * shift[branch]
            angles[ends[branch, 1]] -= branches.susceptance[branch] * shift[branch]
        factors = factorize_susceptance(
            rows.pattern, ends, branches.susceptance, fixed_rows[:fixed_count], np.inf
        )
        solve_angles(rows.pattern, factors, angles)
        flows.has_converged[index] = True
        for branch in range(branch_count):
            if ends[branch, 0] != NO_ROW:
                difference = angles[ends[branch, 0]] - angles[ends[branch, 1]] - shift[branch]
                flows.has_converged[index] &= abs(difference) < np.inf
                factor = max(branches.percent_per_pu[branch, 0], branches.percent_per_pu[branch, 1])
                loading = abs(difference * branches.susceptance[branch]) * factor
                if factor > 0 and not flows.values[index, branches.component[branch]] > loading:
                    flows.values[index, branches.component[branch]] = loading
    for row in range(size):
        angle = fixed_angles[row] if state.bus_type[row] == BusType.SLACK else angles[row]
        flows.voltage[row] = complex(math.cos(angle), math.sin(angle))


@jit_inner_kernel
def _create_state(bus_type: IntArray, injected: Complexes, branch_count: int) -> _State:
    size = len(bus_type)
    return _State(
        ends=np.empty((branch_count, 2), np.int64),
        parent=np.full(size, 0),
        is_energized=np.full(size, False),
        bus_type=bus_type,
        injected=injected,
        vm_pu=np.full(size, 0.0),
        min_q=np.full(size, 0.0),
        max_q=np.full(size, 0.0),
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def _apply_outages(
    row_of_node: IntArray,
    nodes: FlowNodes,
    branches: FlowBranches,
    injections: FlowInjections,
    is_out: BoolArray,
    state: _State,
) -> None:
    """Fill `state`. A de-energised row becomes a SLACK row without branches."""
    ends, parent, is_energized, bus_type, injected, vm_pu, min_q, max_q = state
    for row in range(len(parent)):
        parent[row], is_energized[row], bus_type[row], injected[row] = row, False, BusType.PQ.value, 0j
        min_q[row] = max_q[row] = 0.0
    for branch in range(len(ends)):
        for end in range(2):
            node = branches.ends[branch, end]
            is_open = node < 0 or is_out[branches.component[branch]] or is_out[nodes.component[node]]
            ends[branch, end] = NO_ROW if is_open else row_of_node[node]
        if min(ends[branch, 0], ends[branch, 1]) != NO_ROW:
            merge_sets(parent, ends[branch, 0], ends[branch, 1], True)
    for index in range(len(injections.component)):
        node, far_node = injections.nodes[index, 0], injections.nodes[index, 1]
        if is_out[injections.component[index]] | is_out[nodes.component[node]]:
            continue
        if is_out[nodes.component[far_node]]:
            continue
        row = row_of_node[node]
        injected[row] += injections.power[index]
        if injections.bus_type[index] != BusType.PQ:
            min_q[row] += injections.q_limits[index, 0]
            max_q[row] += injections.q_limits[index, 1]
            if injections.bus_type[index] > bus_type[row]:
                bus_type[row], vm_pu[row] = injections.bus_type[index], injections.vm_pu[index]
            if bus_type[row] == BusType.SLACK:
                is_energized[find_root(parent, row)] = True
    # A root is the highest row of its island, so each parent is final before its children.
    is_connected = True
    for row in range(len(parent) - 1, -1, -1):
        parent[row] = parent[parent[row]]
        is_energized[row] = is_energized[parent[row]]
        if not is_energized[row]:
            bus_type[row], vm_pu[row], is_connected = BusType.SLACK.value, 1.0, False
    for branch in range(0 if is_connected else len(ends)):
        row = max(ends[branch, 0], ends[branch, 1])
        if row != NO_ROW and not is_energized[row]:
            ends[branch, 0] = ends[branch, 1] = NO_ROW


@link_by_symbol
@jit_nonallocating_inner_kernel
def _assemble_equations(
    rows: FlowRows, nodes: FlowNodes, branches: FlowBranches, is_out: BoolArray, state: _State, flow: LoadFlow
) -> None:
    """Fill the admittance matrix, the constant-current demand and the starting voltages of `flow`."""
    admittance, diagonal, y = flow.admittance, rows.pattern.diagonal, branches.admittance
    for entry in range(len(admittance)):
        admittance[entry] = 0j
    for row in range(len(diagonal)):
        flow.current_demand[row] = 0j
    for node in range(len(rows.row)):
        row = rows.row[node]
        flow.voltage[row] = nodes.voltage[node]
        if state.bus_type[row] != BusType.PQ:
            factor = state.vm_pu[row] / calculate_magnitude(nodes.voltage[node])
            flow.voltage[row] = scale_complex(nodes.voltage[node], factor)
        if not is_out[nodes.component[node]]:
            admittance[diagonal[row]] += nodes.shunt[node]
            flow.current_demand[row] += nodes.current_demand[node]
    for branch in range(len(y)):
        first, second = state.ends[branch, 0], state.ends[branch, 1]
        if min(first, second) != NO_ROW:
            admittance[diagonal[first]] += y[branch, 0, 0]
            admittance[diagonal[second]] += y[branch, 1, 1]
            admittance[rows.entries[branch, 0]] += y[branch, 0, 1]
            admittance[rows.entries[branch, 1]] += y[branch, 1, 0]
        elif first != second and branches.stays_energized[branch]:
            end = int(first == NO_ROW)
            admittance[diagonal[max(first, second)]] += calculate_open_circuit_admittance(y, branch, end)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _restore_factors(flow: LoadFlow, blocks: FloatArray, admittance: Complexes, bus_type: IntArray) -> None:
    """Mark the rows of `flow` that differ from the intact grid's, and their ancestors.

    The other arguments are the intact grid's. Each unmarked row gets its factors back.
    """
    indptr, column, diagonal, _ = flow.pattern
    is_stale = flow.is_stale
    for row in range(len(diagonal)):
        if is_stale[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                for part in range(4):
                    flow.blocks[entry, part] = blocks[entry, part]
        has_changed = flow.admittance[diagonal[row]] != admittance[diagonal[row]]
        is_stale[row] = has_changed or flow.bus_type[row] != bus_type[row]
    for row in range(len(diagonal)):
        if is_stale[row] and diagonal[row] + 1 < indptr[row + 1]:
            is_stale[column[diagonal[row] + 1]] = True


@link_by_symbol
@jit_nonallocating_inner_kernel
def _solve_broyden(flow: LoadFlow, flat_step: FloatArray, steps: FloatArray) -> bool:
    """Factorise the stale rows, iterate by Broyden's method, and return whether it converged.

    The rank-one updates of the inverse Jacobian are applied from the earlier steps, which are the rows of
    `steps`. Its last column holds their squared norms. `flat_step` is a view of `flow.step`. On failure all
    rows are marked as stale.
    """
    step, mismatch = flow.step, update_mismatches(flow)
    factorize_jacobian(flow)
    for count in range(len(steps)):
        solve_lu(flow.pattern, flow.blocks, step)
        scale = 1.0
        for earlier in range(count):
            projection = _multiply_vectors(steps[earlier], flat_step) / steps[earlier, -1]
            if earlier == count - 1:
                scale = 1 / (1 - projection)
            else:
                for index in range(len(flat_step)):
                    flat_step[index] += projection * steps[earlier + 1, index]
        for index in range(len(flat_step)):
            flat_step[index] *= scale
            steps[count, index] = flat_step[index]
        steps[count, -1] = norm = _multiply_vectors(flat_step, flat_step)
        if not apply_voltage_step(flow.voltage, step):
            break
        if norm < _FINAL_STEP * _FINAL_STEP and mismatch < _FINAL_MISMATCH:
            return True
        mismatch = update_mismatches(flow)
    for row in range(len(step)):
        flow.is_stale[row] = True
    return False


@jit_nonallocating_inner_kernel
def _multiply_vectors(first: FloatArray, second: FloatArray) -> float:
    """Return the dot product over the length of `second`, which is even. Two sums halve the latency."""
    even = odd = 0.0
    for pair in range(len(second) // 2):
        even += first[np.uint64(2 * pair)] * second[np.uint64(2 * pair)]
        odd += first[np.uint64(2 * pair + 1)] * second[np.uint64(2 * pair + 1)]
    return even + odd


@jit_nonallocating_inner_kernel
def _record_islands(
    row_of_node: IntArray, component: IntArray, is_out: BoolArray, state: _State, flows: Flows, index: int
) -> None:
    for node in range(len(row_of_node)):
        row, is_in_service = row_of_node[node], not is_out[component[node]]
        flows.island[index, node] = state.parent[row] if is_in_service else NO_ROW
        flows.is_energized[index, node] = is_in_service and state.is_energized[row]


@link_by_symbol
@jit_nonallocating_inner_kernel
def _record_ac_values(
    row_of_node: IntArray,
    monitored: IntArray,
    branches: FlowBranches,
    state: _State,
    voltage: Complexes,
    flows: Flows,
    index: int,
) -> None:
    """Write each energised bus's voltage, and each rated branch's loading at its more loaded end."""
    values, y, ends = flows.values[index], branches.admittance, state.ends
    for node in range(len(row_of_node)):
        if flows.is_energized[index, node] and monitored[node] >= 0:
            values[monitored[node]] = calculate_magnitude(voltage[row_of_node[node]])
    for branch in range(len(y)):
        first, second, squared = ends[branch, 0], ends[branch, 1], -1.0
        if min(first, second) != NO_ROW:
            first_voltage, second_voltage = voltage[first], voltage[second]
        elif first == second or not branches.stays_energized[branch]:
            continue
        elif first == NO_ROW:  # No current flows at the open end.
            first_voltage, second_voltage = (
                -y[branch, 0, 1] / y[branch, 0, 0] * voltage[second],
                voltage[second],
            )
        else:
            first_voltage, second_voltage = (
                voltage[first],
                -y[branch, 1, 0] / y[branch, 1, 1] * voltage[first],
            )
        for end in range(2):
            current = multiply_complex(y[branch, end, 0], first_voltage)
            current += multiply_complex(y[branch, end, 1], second_voltage)
            factor = branches.percent_per_pu[branch, end] * branches.percent_per_pu[branch, end]
            if branches.is_power_limit[branch, end] and ends[branch, end] != NO_ROW:
                factor *= calculate_squared_magnitude(voltage[ends[branch, end]])
            if factor > 0:
                squared = max(squared, factor * calculate_squared_magnitude(current))
        if squared >= 0 and not values[branches.component[branch]] ** 2 > squared:
            values[branches.component[branch]] = math.sqrt(squared)
