"""Equivalents of secondary grids: the radial low-voltage grids without ties behind distribution transformers.

A transfer takes such a grid whole. In its load flow, the grid is a load at the transformer's low-voltage bus,
with the losses of the intact grid. That bus gets the lowest voltage at which the whole grid keeps its limits.
"""

from collections.abc import Callable

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray, build_indptr
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.powerflow.two_ports import Complexes
from gridrel.grid.response.solver.arrays import NONE
from gridrel.grid.response.solver.load_flow import Solution, TransferNetwork
from gridrel.grid.response.solver.supply_tree import find_nearest_marked, find_trunk

_MAX_SECONDARY_KV = 1.0


def mark_secondary_grids(network: TransferNetwork, graph: SwitchGraph, vn_kv: FloatArray) -> TransferNetwork:
    """Return `network` with `is_lumped` and `root_bus`. `vn_kv` is by bus of the graph."""
    is_low = vn_kv[graph.terminal_bus] <= _MAX_SECONDARY_KV
    is_step_down = np.isin(graph.terminal_branch, graph.terminal_branch[graph.is_supply_end & ~is_low])
    is_candidate = is_low & is_step_down & (graph.table[graph.terminal_branch] == "trafo")
    has_unit, is_root = np.zeros((2, graph.size), bool)
    has_unit[network.bus_node[np.diff(network.unit_indptr) > 0]] = True
    is_root[graph.terminal_bus[is_candidate]] = True
    is_root &= graph.is_supplied & ~find_trunk(graph.edges, graph.role, graph.upstream, has_unit)
    if not is_root.any():
        return network
    is_root &= find_nearest_marked(graph.upstream, is_root)[graph.upstream] == graph.size
    root = find_nearest_marked(graph.upstream, is_root)
    root_bus = np.where(root < graph.size, root, NONE)[network.bus_node]
    root_bus[root_bus == np.arange(len(root_bus))] = NONE
    if (root_bus == NONE).all():
        return network
    return network._replace(is_lumped=root < graph.size, root_bus=root_bus)


def lump_secondary_grids(
    network: TransferNetwork, solution: Solution, solve: Callable[[TransferNetwork], Solution | None]
) -> TransferNetwork:
    """Return `network` with an equivalent for each secondary grid. `solution` is that of the intact grid.

    `solve` solves the intact grid of another network, here that with the secondary grids' generation off.
    """
    if not len(network.root_bus):
        return network
    is_inner, bus_count = network.root_bus != NONE, len(network.root_bus)
    inner, is_inner_circuit = np.flatnonzero(is_inner), network.is_lumped[network.circuit_node]
    root, circuits = network.root_bus[inner], np.flatnonzero(is_inner_circuit)
    circuits = circuits[
        (network.circuit_buses[circuits] >= 0).all(axis=1) & ~network.has_no_impedance[circuits]
    ]
    ends = network.circuit_buses[circuits]
    circuit_root = network.root_bus[ends].max(axis=1)

    def sum_by_root(roots: IntArray, values: Complexes) -> Complexes:
        return np.bincount(roots, values.real, bus_count) + 1j * np.bincount(roots, values.imag, bus_count)

    def reduce_solution(state: Solution) -> tuple[Complexes, FloatArray]:
        """Return, by bus, the losses of its secondary grid and its lowest voltage."""
        voltage, vm_pu = state.voltage[ends], np.abs(state.voltage)
        current = np.einsum("cij,cj->ci", network.admittance[circuits], voltage)
        losses = (voltage * current.conj()).sum(axis=1)
        # At constant power, a current is proportional to 1 / vm, and a drop of vm^2 is constant.
        loading = state.loading_percent[circuits] / network.max_percent[circuits]
        squared_margin = np.full(bus_count, np.inf)
        np.minimum.at(squared_margin, root, vm_pu[inner] ** 2 - network.min_vm_pu[inner] ** 2)
        np.minimum.at(squared_margin, circuit_root, vm_pu[ends].min(axis=1) ** 2 * (1 - loading**2))
        min_vm_pu = np.sqrt(np.fmax(vm_pu**2 - squared_margin, 0.0))
        return sum_by_root(circuit_root, losses), np.maximum(network.min_vm_pu, min_vm_pu)

    losses, min_vm_pu = moved_losses, moved_min_vm_pu = reduce_solution(solution)
    if network.generation[inner].any():
        moved_solution = solve(network._replace(injection=network.injection - network.generation * is_inner))
        if moved_solution is None:
            return network
        moved_losses, moved_min_vm_pu = reduce_solution(moved_solution)
    ratio = np.abs(solution.voltage[inner] / solution.voltage[root])
    is_kept = ~is_inner_circuit[network.end // 2]
    return network._replace(
        node_bus=np.where(np.append(is_inner, False)[network.node_bus], NONE, network.node_bus),
        end_indptr=build_indptr(is_kept.astype(np.int64))[network.end_indptr],
        end=network.end[is_kept],
        shunt=network.shunt + sum_by_root(root, network.shunt[inner] * ratio**2),
        injection=network.injection + sum_by_root(root, network.injection[inner]) - losses,
        generation=network.generation + sum_by_root(root, network.generation[inner]) + moved_losses - losses,
        current_demand=network.current_demand + sum_by_root(root, network.current_demand[inner] * ratio),
        min_vm_pu=min_vm_pu,
        moved_min_vm_pu=moved_min_vm_pu,
    )
