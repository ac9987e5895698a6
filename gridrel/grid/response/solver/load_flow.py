"""The AC load flow that accepts or rejects a transfer.

It covers the live buses around what has just been energised. Every external grid is a slack bus. One with
unlimited power decouples the buses beyond it, so the island ends there. In a large grid it also ends at the
high-voltage buses, which keep their intact voltages unless the fault has affected one of them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel._core.kernels.references import create_reference, get_csr_row, get_stack_items
from gridrel.grid.powerflow.admittance import add_two_port, calculate_open_circuit_admittance
from gridrel.grid.powerflow.block_lu import (
    build_filled_pattern,
)
from gridrel.grid.powerflow.newton import (
    BusType,
    LoadFlow,
    calculate_magnitude,
    create_load_flow,
    solve_newton,
)
from gridrel.grid.powerflow.two_ports import Complexes
from gridrel.grid.response.solver.arrays import NONE, compile_inline, push_item, sort_stack_tail

_MAX_FACTORIZATIONS = 14
_build_filled_pattern, _solve_newton = link_by_symbol(build_filled_pattern), link_by_symbol(solve_newton)


class LimitKind(IntEnum):
    NONE = 0
    OVERLOAD = 1
    UNDERVOLTAGE = 2
    SOURCE_CAPACITY = 3
    NO_SOLUTION = 4


class TransferNetwork(NamedTuple):
    """The electrical model in per unit. Its buses are the topology's, then inner nodes of transformers and
    xwards.
    """

    # By node of the graph: the bus at or next to it, if it is a bus or a switch.
    node_bus: IntArray
    # By bus. Its ends are numbered twice the circuit plus the side. `rank` is the order of elimination.
    bus_node: IntArray
    end_indptr: IntArray
    end: IntArray
    rank: IntArray
    shunt: Complexes
    injection: Complexes
    # The part of `injection` that disconnects when its bus is de-energised.
    generation: Complexes
    # The demand of constant-current loads at 1 pu. Constant-impedance loads are part of `shunt`.
    current_demand: Complexes
    intact_voltage: Complexes
    min_vm_pu: FloatArray
    unit_indptr: IntArray
    # By circuit, as in `Circuits`. The switches at an end are `chain[chain_span[i, side, 0] : ...1]]`.
    circuit_node: IntArray
    circuit_buses: IntArray
    chain_span: IntArray
    chain: IntArray
    admittance: Complexes
    has_no_impedance: BoolArray
    percent_per_pu: FloatArray
    is_power_limit: BoolArray
    max_percent: FloatArray
    # By unit, which is a source or holds a voltage. One that is no source has no node.
    unit_node: IntArray
    unit_voltage: Complexes
    unit_injection: Complexes
    unit_is_slack: BoolArray
    unit_max_p: FloatArray
    # Empty without secondary grids. By node: whether it is part of one, where no transfer is split.
    is_lumped: BoolArray = np.zeros(0, bool)
    # By bus: the bus at the transformer of its secondary grid, or NONE for that bus and all outside.
    root_bus: IntArray = np.zeros(0, np.int64)
    # By bus: the limit that replaces `min_vm_pu` once the bus has been de-energised.
    moved_min_vm_pu: FloatArray = np.zeros(0)
    # The high-voltage buses at which the load flow of a transfer at a lower voltage ends.
    boundary_buses: IntArray = np.zeros(0, np.int64)


class Solution(NamedTuple):
    """The load flow results and the solver's workspace."""

    # By bus, by circuit and by unit.
    voltage: Complexes
    loading_percent: FloatArray
    unit_p: FloatArray
    # Of the worst violation: the `LimitKind`, the node, the value, the limit, and their ratio.
    violation: FloatArray
    # Workspace: arrays by bus, and stacks.
    row: IntArray
    is_seen: BoolArray
    is_fixed: BoolArray
    buses: IntArray
    seen: IntArray
    circuits: IntArray
    pending: IntArray
    ordered: IntArray


def create_solution(network: TransferNetwork) -> Solution:
    bus_count, circuit_count = len(network.bus_node), len(network.circuit_node)
    return Solution(
        voltage=np.full(bus_count, np.nan, complex),
        loading_percent=np.zeros(circuit_count),
        unit_p=np.zeros(len(network.unit_node)),
        violation=np.zeros(5),
        row=np.full(bus_count, NONE),
        is_seen=np.zeros(bus_count, bool),
        is_fixed=np.zeros(bus_count, bool),
        buses=np.zeros(bus_count + 1, np.int64),
        seen=np.zeros(bus_count + 1, np.int64),
        circuits=np.zeros(2 * circuit_count + 1, np.int64),
        pending=np.zeros(bus_count + 1, np.int64),
        ordered=np.zeros(bus_count + 1, np.int64),
    )


def find_violation(
    network: TransferNetwork, solution: Solution, is_live: BoolArray, has_moved: BoolArray, nodes: IntArray
) -> LimitKind:
    """Solve the islands of `nodes`, and return the kind of the worst violation in the first island that has
    one.

    `is_live` and `has_moved` are by graph node. A bus that `has_moved` is not fed as in the intact grid.
    """
    solve_islands(create_reference(network), create_reference(solution), (is_live, has_moved, nodes))
    return LimitKind(int(solution.violation[0]))


@jit_kernel
def solve_islands(
    network: TransferNetwork, solution: Solution, state: tuple[BoolArray, BoolArray, IntArray]
) -> None:
    """Set `solution.violation`. `state` has the last three arguments of `find_violation`."""
    is_live, has_moved, nodes = state
    violation = solution.violation
    violation[0], is_local = 0, True
    for bus in network.boundary_buses:
        is_local &= is_live[network.bus_node[bus]] and not has_moved[network.bus_node[bus]]
    for bus in network.boundary_buses:
        solution.is_fixed[bus] = is_local
    for node in nodes:
        bus = network.node_bus[node]
        if violation[0] == 0 and bus != NONE and is_live[network.bus_node[bus]] and not solution.is_seen[bus]:
            _collect_island(network, solution, is_live, bus)
            violation[1], violation[2], violation[3] = node, np.nan, np.nan
            violation[0] = _solve_island(network, solution, is_live, has_moved).value
            for island_bus in get_stack_items(solution.buses):
                solution.row[island_bus] = NONE
    for bus in get_stack_items(solution.seen):
        solution.is_seen[bus] = False
    solution.seen[0] = 0


@jit_nonallocating_inner_kernel
def _get_connected_bus(network: TransferNetwork, is_live: BoolArray, circuit: int, side: int) -> int:
    """Return the bus to which end `side` of `circuit` is connected, or NONE."""
    bus = network.circuit_buses[circuit, side]
    if bus < 0 or not is_live[network.bus_node[bus]] or not is_live[network.circuit_node[circuit]]:
        return NONE
    for index in range(network.chain_span[circuit, side, 0], network.chain_span[circuit, side, 1]):
        if not is_live[network.chain[index]]:
            return NONE
    return int(bus)


@jit_nonallocating_inner_kernel
def _is_unit_online(network: TransferNetwork, is_live: BoolArray, unit: int) -> bool:
    return network.unit_node[unit] == NONE or is_live[network.unit_node[unit]]


@jit_nonallocating_inner_kernel
def _is_unit_running(
    network: TransferNetwork, is_live: BoolArray, has_moved: BoolArray, bus: int, unit: int
) -> bool:
    """Return whether `unit` is online. A generator that is no source trips if `bus` is de-energised."""
    can_trip = network.unit_node[unit] == NONE and network.unit_max_p[unit] < np.inf
    return _is_unit_online(network, is_live, unit) and not (can_trip and has_moved[network.bus_node[bus]])


@link_by_symbol
@jit_nonallocating_inner_kernel
def _collect_island(network: TransferNetwork, solution: Solution, is_live: BoolArray, start: int) -> None:
    """Collect the buses of the island of `start`, and each of its circuits once, by a connected end.

    A collected bus is marked by the row `len(solution.row)`.
    """
    solution.buses[0] = solution.circuits[0] = 0
    solution.row[start] = len(solution.row)
    push_item(solution.buses, start)
    index = 0
    while index < solution.buses[0]:
        index += 1
        bus = solution.buses[index]
        is_boundary = solution.is_fixed[bus]
        for unit in range(network.unit_indptr[bus], network.unit_indptr[bus + 1]):
            is_unlimited = network.unit_is_slack[unit] and network.unit_max_p[unit] == np.inf
            is_boundary |= is_unlimited and _is_unit_online(network, is_live, unit)
        if is_boundary and bus != start:
            continue
        for end in get_csr_row(network.end_indptr, network.end, bus):
            if _get_connected_bus(network, is_live, end // 2, end % 2) == NONE:
                continue
            far = _get_connected_bus(network, is_live, end // 2, 1 - end % 2)
            if far == NONE or not solution.is_seen[far] or solution.row[far] == NONE:
                push_item(solution.circuits, end)
            if far != NONE and solution.row[far] == NONE:
                solution.row[far] = len(solution.row)
                push_item(solution.buses, far)
        if not solution.is_seen[bus]:
            solution.is_seen[bus] = True
            push_item(solution.seen, bus)


@compile_inline
def _solve_island(
    network: TransferNetwork, solution: Solution, is_live: BoolArray, has_moved: BoolArray
) -> LimitKind:
    """Solve the island in `solution.buses`, and return the kind of its worst violation."""
    buses, circuits = get_stack_items(solution.buses), get_stack_items(solution.circuits)
    size = _assign_rows(network, solution, is_live)
    ends = np.empty((len(circuits), 2), np.int64)
    for index, end in enumerate(circuits):
        near, far = (
            network.circuit_buses[end // 2, end % 2],
            _get_connected_bus(network, is_live, end // 2, 1 - end % 2),
        )
        ends[index, 0], ends[index, 1] = solution.row[near], solution.row[near if far == NONE else far]
    pattern = _build_filled_pattern(size, ends)
    no_areas = np.full(0, 0)
    flow = create_load_flow(pattern, np.full(len(pattern.column), 0j), no_areas, no_areas, np.full(1, 0))
    _fill_equations(network, solution, is_live, ends, flow)
    reference = _initialize_buses(network, solution, is_live, has_moved, flow)
    if not _solve_newton(flow, _MAX_FACTORIZATIONS, True):
        return LimitKind.NO_SOLUTION
    for bus in buses:
        solution.voltage[bus] = flow.voltage[solution.row[bus]]
    for row in range(size):
        flow.s_calculated[row] -= flow.injected[row]
    return _find_worst_violation(
        network, solution, is_live, has_moved, flow.s_calculated, reference, np.full(size, 0)
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def _assign_rows(network: TransferNetwork, solution: Solution, is_live: BoolArray) -> int:
    """Assign matrix rows by rank, and return their count. Buses joined by closed switches share a row."""
    size, unnumbered, solution.ordered[0] = 0, len(solution.row), 0
    for bus in get_stack_items(solution.buses):
        push_item(solution.ordered, bus)
    sort_stack_tail(solution.ordered, 0, network.rank)
    for first in get_stack_items(solution.ordered):
        if solution.row[first] != unnumbered:
            continue
        solution.pending[0], solution.row[first] = 0, size
        push_item(solution.pending, first)
        while solution.pending[0] > 0:
            bus = solution.pending[solution.pending[0]]
            solution.pending[0] -= 1
            for end in get_csr_row(network.end_indptr, network.end, bus):
                if network.has_no_impedance[end // 2]:
                    far = _get_connected_bus(network, is_live, end // 2, 1 - end % 2)
                    if far != NONE and solution.row[far] == unnumbered:
                        solution.row[far] = size
                        push_item(solution.pending, far)
        size += 1
    return size


@link_by_symbol
@jit_nonallocating_inner_kernel
def _fill_equations(
    network: TransferNetwork, solution: Solution, is_live: BoolArray, ends: IntArray, flow: LoadFlow
) -> None:
    """Add the island's circuits, shunts and fixed injections to `flow`."""
    pattern, admittance, y = flow.pattern, flow.admittance, network.admittance
    for index, end in enumerate(get_stack_items(solution.circuits)):
        circuit, near, far = end // 2, end % 2, 1 - end % 2
        if network.has_no_impedance[circuit]:
            continue
        if _get_connected_bus(network, is_live, circuit, far) == NONE:
            admittance[pattern.diagonal[ends[index, 0]]] += calculate_open_circuit_admittance(
                y, circuit, near
            )
        else:
            add_two_port(pattern, admittance, y, circuit, ends[index, near], ends[index, far])
    for bus in get_stack_items(solution.buses):
        admittance[pattern.diagonal[solution.row[bus]]] += network.shunt[bus]
        flow.injected[solution.row[bus]] += network.injection[bus]
        flow.current_demand[solution.row[bus]] += network.current_demand[bus]


@link_by_symbol
@jit_nonallocating_inner_kernel
def _initialize_buses(
    network: TransferNetwork, solution: Solution, is_live: BoolArray, has_moved: BoolArray, flow: LoadFlow
) -> int:
    """Set each row's bus type and initial voltage. Return the reference unit of an island with no slack, or
    NONE.
    """
    voltage, kind, injection = flow.voltage, flow.bus_type, flow.injected
    reference, reference_row, has_slack = NONE, NONE, False
    for bus in get_stack_items(solution.buses):
        row = solution.row[bus]
        if not has_moved[network.bus_node[bus]] and kind[row] != BusType.SLACK:
            voltage[row] = network.intact_voltage[bus]
        if solution.is_fixed[bus]:
            kind[row], has_slack = BusType.SLACK.value, True
        if has_moved[network.bus_node[bus]]:
            injection[row] -= network.generation[bus]
        for unit in range(network.unit_indptr[bus], network.unit_indptr[bus + 1]):
            if not _is_unit_running(network, is_live, has_moved, bus, unit):
                continue
            injection[row] += network.unit_injection[unit]
            if network.unit_is_slack[unit]:
                voltage[row], kind[row], has_slack = network.unit_voltage[unit], BusType.SLACK.value, True
            elif network.unit_node[unit] != NONE and (
                reference == NONE or network.unit_max_p[unit] > network.unit_max_p[reference]
            ):
                reference, reference_row = unit, row
    if has_slack or reference == NONE:
        reference = NONE
    else:
        kind[reference_row] = BusType.SLACK.value
        voltage[reference_row] = voltage[reference_row] or 1.0
        injection[reference_row] -= network.unit_injection[reference].real
    _propagate_voltages(network, solution, is_live, voltage)
    for bus in get_stack_items(solution.buses):
        row = solution.row[bus]
        for unit in range(network.unit_indptr[bus], network.unit_indptr[bus + 1]):
            controls_voltage = network.unit_voltage[unit] != 0 and _is_unit_running(
                network, is_live, has_moved, bus, unit
            )
            if controls_voltage and (kind[row] == BusType.PQ or unit == reference):
                voltage[row] *= abs(network.unit_voltage[unit]) / abs(voltage[row])
                kind[row] = max(kind[row], BusType.PV.value)
    return reference


@link_by_symbol
@jit_nonallocating_inner_kernel
def _propagate_voltages(
    network: TransferNetwork, solution: Solution, is_live: BoolArray, voltage: Complexes
) -> None:
    """Give each row without a voltage the no-load voltage from a neighbour, including any phase shift."""
    solution.pending[0] = 0
    for bus in get_stack_items(solution.buses):
        solution.voltage[bus] = voltage[solution.row[bus]]
        if solution.voltage[bus] != 0:
            push_item(solution.pending, bus)
    index = 0
    while index < solution.pending[0]:
        index += 1
        bus = solution.pending[index]
        for end in get_csr_row(network.end_indptr, network.end, bus):
            circuit, side = end // 2, 1 - end % 2
            far = network.circuit_buses[circuit, side]
            if far < 0 or solution.row[far] == NONE or solution.voltage[far] != 0:
                continue
            if (
                min(
                    _get_connected_bus(network, is_live, circuit, 0),
                    _get_connected_bus(network, is_live, circuit, 1),
                )
                != NONE
            ):
                y = network.admittance[circuit]
                ratio = 1 + 0j if network.has_no_impedance[circuit] else -y[side, 1 - side] / y[side, side]
                voltage[solution.row[far]] = solution.voltage[far] = solution.voltage[bus] * ratio
                push_item(solution.pending, far)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _find_worst_violation(
    network: TransferNetwork,
    solution: Solution,
    is_live: BoolArray,
    has_moved: BoolArray,
    supplied: Complexes,
    reference: int,
    slack_counts: IntArray,
) -> LimitKind:
    """Return the kind of the worst violation. `supplied` is the slack power by row, split equally among its
    slacks.
    """
    limit, solution.violation[4] = LimitKind.NONE, 1.0
    for end in get_stack_items(solution.circuits):
        circuit, near, far = end // 2, end % 2, 1 - end % 2
        if network.has_no_impedance[circuit]:
            continue
        y, far_bus = network.admittance[circuit], _get_connected_bus(network, is_live, circuit, far)
        near_voltage = solution.voltage[network.circuit_buses[circuit, near]]
        far_voltage = (
            -near_voltage * y[far, near] / y[far, far] if far_bus == NONE else solution.voltage[far_bus]
        )
        percent = 0.0
        for end_side, side_voltage, opposite_voltage in (
            (near, near_voltage, far_voltage),
            (far, far_voltage, near_voltage),
        ):
            flow = y[end_side, end_side] * side_voltage + y[end_side, 1 - end_side] * opposite_voltage
            if network.is_power_limit[circuit, end_side]:
                flow *= side_voltage
            percent = max(percent, calculate_magnitude(flow) * network.percent_per_pu[circuit, end_side])
        solution.loading_percent[circuit] = percent
        allowed = network.max_percent[circuit]
        if _update_worst_violation(
            solution, percent / allowed, network.circuit_node[circuit], percent, allowed
        ):
            limit = LimitKind.OVERLOAD
    for bus in get_stack_items(solution.buses):
        vm_pu, allowed = calculate_magnitude(solution.voltage[bus]), network.min_vm_pu[bus]
        if len(network.moved_min_vm_pu) and has_moved[network.bus_node[bus]]:
            allowed = network.moved_min_vm_pu[bus]
        if _update_worst_violation(solution, allowed / vm_pu, network.bus_node[bus], vm_pu, allowed):
            limit = LimitKind.UNDERVOLTAGE
        for unit in range(network.unit_indptr[bus], network.unit_indptr[bus + 1]):
            slack_counts[solution.row[bus]] += _is_balancing_unit(network, is_live, unit, reference)
    for bus in get_stack_items(solution.buses):
        for unit in range(network.unit_indptr[bus], network.unit_indptr[bus + 1]):
            if _is_balancing_unit(network, is_live, unit, reference):
                p = solution.unit_p[unit] = supplied[solution.row[bus]].real / slack_counts[solution.row[bus]]
                allowed = network.unit_max_p[unit]
                if p > allowed and _update_worst_violation(
                    solution, p / allowed, network.unit_node[unit], p, allowed
                ):
                    limit = LimitKind.SOURCE_CAPACITY
    return limit


@jit_nonallocating_inner_kernel
def _is_balancing_unit(network: TransferNetwork, is_live: BoolArray, unit: int, reference: int) -> bool:
    return unit == reference or (network.unit_is_slack[unit] and _is_unit_online(network, is_live, unit))


@jit_nonallocating_inner_kernel
def _update_worst_violation(
    solution: Solution, ratio: float, node: int, value: float, allowed: float
) -> bool:
    """Record the violation if `ratio` is the highest so far, and return whether it is."""
    violation = solution.violation
    if not ratio > violation[4]:
        return False
    violation[1], violation[2], violation[3], violation[4] = node, value, allowed, ratio
    return True
