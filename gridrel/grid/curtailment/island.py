"""The live islands of an outage state, each as a network of its own.

An area is what AC branches join, and it is live while it has a source. Live areas that DC lines join are one
island, since they are dispatched together.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE, Branches, Injections, Nodes, StateModel, Units
from gridrel.grid.powerflow.admittance import add_two_port, calculate_open_circuit_admittance
from gridrel.grid.powerflow.block_lu import SparsityPattern, build_filled_pattern
from gridrel.grid.powerflow.two_ports import OPEN, Complexes
from gridrel.grid.powerflow.union_find import find_root, merge_sets


class Island(NamedTuple):
    """Network of one island.

    Nodes joined by closed switches share a row. A branch open at one end lists its other end twice.
    """

    # By node and by branch of the model: its index in the island, or NONE.
    row: IntArray
    local_branch_index: IntArray
    pattern: SparsityPattern
    # On the pattern. It is empty on the DC model.
    admittance: Complexes
    # The energised branches: their index in the model, their rows, and the columns of `Branches`.
    branch: IntArray
    ends: IntArray
    two_port: Complexes
    loading_per_current: FloatArray
    is_power_limit: BoolArray
    susceptance: FloatArray
    shift: FloatArray
    # The injections: their index in the model, and their rows. One with a single node has that row twice.
    injection: IntArray
    bus: IntArray
    far_bus: IntArray
    # By row. The set point is NaN where no unit holds one.
    area: IntArray
    shunt: Complexes
    set_point: FloatArray
    start_vm_pu: FloatArray
    min_q: FloatArray
    max_q: FloatArray
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    # By area, the row whose angle is 0.
    references: IntArray


class IslandWorkspace(NamedTuple):
    """Work arrays for updating an island without allocation."""

    by_node: IntArray
    by_row: FloatArray
    by_area: IntArray


@jit_kernel
def build_live_islands(model: StateModel, is_out: BoolArray, is_off: BoolArray) -> list[Island]:
    """Return the islands that have a source. `is_out` is by component, and `is_off` by branch."""
    node_count = len(model.nodes.component)
    area, fused, island = np.full(node_count, 0), np.full(node_count, 0), np.full(node_count, NONE)
    label_islands(model.nodes, model.branches, is_out, is_off, False, area)
    label_islands(model.nodes, model.branches, is_out, is_off, True, fused)
    _link_live_areas(model.units, model.injections, is_out, area, island)
    islands = []
    for label in range(node_count):
        if island[label] == label:
            islands.append(_build_island(model, is_out, is_off, island, area, fused, label))
    return islands


@link_by_symbol
@jit_nonallocating_inner_kernel
def update_island(
    model: StateModel, is_out: BoolArray, is_off: BoolArray, island: Island, workspace: IslandWorkspace
) -> bool:
    """Update an island of the intact grid in place for a state, which avoids building a new one.

    Return False if the state changes its rows or areas. A branch that is off remains, with zero admittance.
    """
    label_islands(model.nodes, model.branches, is_out, is_off, False, workspace.by_node)
    if not _has_same_structure(model, is_out, is_off, island, workspace.by_node, workspace.by_area):
        return False
    _fill_island(model, is_out, is_off, island, workspace.by_row, workspace.by_area)
    return True


@jit_nonallocating_inner_kernel
def _has_same_structure(
    model: StateModel,
    is_out: BoolArray,
    is_off: BoolArray,
    island: Island,
    area: IntArray,
    has_source: IntArray,
) -> bool:
    """Return whether the state leaves the island's rows and areas unchanged, with a source in each area."""
    branches, units, row, area_count = model.branches, model.units, island.row, 0
    for area_index in range(len(has_source)):
        has_source[area_index] = 0
    for node in range(len(row)):
        if row[node] != NONE:
            if area[node] == NONE:
                return False
            area_count += area[node] == node
    for index in range(len(is_off)):
        if is_off[index] and branches.has_no_impedance[index]:
            return False
    for unit in range(len(units.node)):
        index = row[units.node[unit]]
        if index != NONE and units.injection[unit] != NONE and not is_out[units.component[unit]]:
            has_source[island.area[index]] = 1
    is_same = area_count == len(has_source)
    for source_flag in has_source:
        is_same &= source_flag == 1
    return is_same


@jit_nonallocating_inner_kernel
def label_islands(
    nodes: Nodes,
    branches: Branches,
    is_out: BoolArray,
    is_off: BoolArray,
    only_switches: bool,
    labels: IntArray,
) -> None:
    """Fill `labels`, of shape (nodes,), with each node's lowest connected node, or NONE if it is out."""
    for node in range(len(labels)):
        labels[node] = NONE if is_out[nodes.component[node]] else node
    for branch_index in range(len(is_off)):
        if is_off[branch_index] or (only_switches and not branches.has_no_impedance[branch_index]):
            continue
        a, b = branches.ends[branch_index, 0], branches.ends[branch_index, 1]
        if min(a, b) >= 0 and min(labels[a], labels[b]) >= 0:
            merge_sets(labels, a, b, False)
    for node in range(len(labels)):
        if labels[node] >= 0:
            labels[node] = find_root(labels, node)


@jit_nonallocating_inner_kernel
def _link_live_areas(
    units: Units, injections: Injections, is_out: BoolArray, area: IntArray, island: IntArray
) -> None:
    """Label the nodes of live areas with their island's lowest node. The others stay NONE."""
    for unit in range(len(units.node)):
        label = area[units.node[unit]]
        if units.injection[unit] != NONE and not is_out[units.component[unit]] and label != NONE:
            island[label] = label
    for node in range(len(area)):
        if area[node] != NONE:
            island[node] = island[area[node]]
    for index in range(len(injections.node)):
        if injections.far_node[index] != NONE and not is_out[injections.component[index]]:
            a, b = island[injections.node[index]], island[injections.far_node[index]]
            if a != b and min(a, b) != NONE:
                for node in range(len(island)):
                    if island[node] == max(a, b):
                        island[node] = min(a, b)


@link_by_symbol
@jit_inner_kernel
def _build_island(
    model: StateModel,
    is_out: BoolArray,
    is_off: BoolArray,
    labels: IntArray,
    area: IntArray,
    fused: IntArray,
    label: int,
) -> Island:
    """Allocate and fill the island of the nodes whose entry in `labels` is `label`."""
    row, area_of_row, size, area_count = np.full(len(labels), NONE), np.full(len(labels), 0), 0, 0
    for node in range(len(labels)):
        if labels[node] == label:
            row[node] = size if fused[node] == node else row[fused[node]]
            size += fused[node] == node
            area_of_row[row[node]] = area_count if area[node] == node else area_of_row[row[area[node]]]
            area_count += area[node] == node
    branches, injections = model.branches, model.injections
    branch, local_branch_index = np.full(len(is_off), 0), np.full(len(is_off), NONE)
    # The pattern also joins the two ends of each DC line.
    ends = np.empty((len(is_off) + len(injections.node), 2), np.int64)
    branch_count = _collect_energized_branches(branches, is_off, row, branch, local_branch_index, ends)
    injection, bus, far_bus = np.full(len(ends), 0), np.full(len(ends), 0), np.full(len(ends), 0)
    injection_count, edge_count = (
        _collect_injections(injections, is_out, row, local_branch_index, injection, bus, far_bus),
        branch_count,
    )
    for index in range(injection_count):
        if bus[index] != far_bus[index]:
            ends[edge_count, 0], ends[edge_count, 1] = bus[index], far_bus[index]
            edge_count += 1
    pattern = build_filled_pattern(size, ends[:edge_count])
    island = Island(
        row=row,
        local_branch_index=local_branch_index,
        pattern=pattern,
        admittance=np.full(len(pattern.column) * model.is_ac, 0j),
        branch=branch[:branch_count],
        ends=ends[:branch_count],
        two_port=np.empty((branch_count, 2, 2), np.complex128),
        loading_per_current=np.empty((branch_count, 2)),
        is_power_limit=np.full((branch_count, 2), False),
        susceptance=np.full(branch_count, 0.0),
        shift=np.full(branch_count, 0.0),
        injection=injection[:injection_count],
        bus=bus[:injection_count],
        far_bus=far_bus[:injection_count],
        area=area_of_row[:size],
        shunt=np.full(size, 0j),
        set_point=np.full(size, np.nan),
        start_vm_pu=np.full(size, 1.0),
        min_q=np.full(size, 0.0),
        max_q=np.full(size, 0.0),
        min_vm_pu=np.full(size, 0.0),
        max_vm_pu=np.full(size, np.inf),
        references=np.full(area_count, NONE),
    )
    _fill_island(model, is_out, is_off, island, np.full(size, 0.0), np.full(area_count, 0))
    return island


@link_by_symbol
@jit_nonallocating_inner_kernel
def _fill_island(
    model: StateModel,
    is_out: BoolArray,
    is_off: BoolArray,
    island: Island,
    capacity: FloatArray,
    reference_rank: IntArray,
) -> None:
    """Fill the island's electrical data. The last two arguments are work arrays, by row and by area."""
    _copy_branches(model.branches, is_out, is_off, island)
    _aggregate_units(model.nodes, model.units, is_out, island, capacity, reference_rank)
    if model.is_ac:
        _assemble_admittance(model.nodes, model.branches, is_off, island)


@jit_nonallocating_inner_kernel
def _collect_energized_branches(
    branches: Branches,
    is_off: BoolArray,
    row: IntArray,
    branch: IntArray,
    local_branch_index: IntArray,
    ends: IntArray,
) -> int:
    """Fill `branch`, `local_branch_index` and `ends` for the energised branches, and return their count."""
    count = 0
    for branch_index in range(len(is_off)):
        a, b = branches.ends[branch_index, 0], branches.ends[branch_index, 1]
        from_row, to_row = row[a] if a >= 0 else NONE, row[b] if b >= 0 else NONE
        if is_off[branch_index] or branches.has_no_impedance[branch_index] or max(from_row, to_row) < 0:
            continue
        if min(from_row, to_row) < 0:
            if not (branches.is_line[branch_index] or a == OPEN or b == OPEN):
                continue
            from_row = to_row = max(from_row, to_row)
        branch[count], local_branch_index[branch_index], ends[count, 0], ends[count, 1] = (
            branch_index,
            count,
            from_row,
            to_row,
        )
        count += 1
    return count


@jit_nonallocating_inner_kernel
def _collect_injections(
    injections: Injections,
    is_out: BoolArray,
    row: IntArray,
    local_branch_index: IntArray,
    injection: IntArray,
    bus: IntArray,
    far_bus: IntArray,
) -> int:
    """Fill `injection`, `bus` and `far_bus` for the connected injections, and return their count.

    A DC line is connected only while both its ends are live, and a phase shifter while its branch is.
    """
    count = 0
    for index in range(len(injections.node)):
        near, far, branch = injections.node[index], injections.far_node[index], injections.branch[index]
        far = near if far == NONE else far
        if near < 0 or min(row[near], row[far]) < 0 or is_out[injections.component[index]]:
            continue
        if branch == NONE or local_branch_index[branch] != NONE:
            injection[count], bus[count], far_bus[count] = index, row[near], row[far]
            count += 1
    return count


@jit_nonallocating_inner_kernel
def _find_single_live_end(branches: Branches, row: IntArray, branch_index: int) -> int:
    """Return the only end of a branch that is on the island, or NONE if both are."""
    for end in range(2):
        if branches.ends[branch_index, end] < 0 or row[branches.ends[branch_index, end]] == NONE:
            return 1 - end
    return NONE


@jit_nonallocating_inner_kernel
def _copy_branches(branches: Branches, is_out: BoolArray, is_off: BoolArray, island: Island) -> None:
    """Copy the branches' DC parameters and ratings to the island. An outage selects the emergency ratings."""
    loading, has_outage = island.loading_per_current, False
    for component in range(len(is_out)):
        has_outage |= is_out[component]
    rated = branches.emergency_loading_per_current if has_outage else branches.loading_per_current
    for local_index in range(len(island.branch)):
        branch_index = island.branch[local_index]
        near = _find_single_live_end(branches, island.row, branch_index)
        is_through = near == NONE and not is_off[branch_index]
        island.susceptance[local_index] = branches.susceptance[branch_index] if is_through else 0.0
        island.shift[local_index] = branches.shift[branch_index] if is_through else 0.0
        loading[local_index, 0] = 0.0 if is_off[branch_index] else rated[branch_index, max(near, 0)]
        loading[local_index, 1] = rated[branch_index, 1] if is_through else 0.0
        island.is_power_limit[local_index, 0] = branches.is_power_limit[branch_index, max(near, 0)]
        island.is_power_limit[local_index, 1] = branches.is_power_limit[branch_index, 1]


@jit_nonallocating_inner_kernel
def _assemble_admittance(nodes: Nodes, branches: Branches, is_off: BoolArray, island: Island) -> None:
    """Fill the two-ports, the admittance matrix and the voltage limits."""
    y, two_port, pattern = branches.admittance, island.two_port, island.pattern
    for index in range(len(island.admittance)):
        island.admittance[index] = 0j
    for row in range(len(island.shunt)):
        island.shunt[row] = 0j
    for local_index in range(len(island.branch)):
        index = island.branch[local_index]
        near = _find_single_live_end(branches, island.row, index)
        for i in range(2):
            for k in range(2):
                two_port[local_index, i, k] = y[index, i, k] if near == NONE and not is_off[index] else 0j
        if near != NONE and not is_off[index]:
            two_port[local_index, 0, 0] = calculate_open_circuit_admittance(y, index, near)
        from_row, to_row = island.ends[local_index, 0], island.ends[local_index, 1]
        add_two_port(pattern, island.admittance, two_port, local_index, from_row, to_row)
    for node in range(len(island.row)):
        row = island.row[node]
        if row >= 0:
            island.shunt[row] += nodes.shunt[node]
            island.start_vm_pu[row] = nodes.start_vm_pu[node]
            island.admittance[pattern.diagonal[row]] += nodes.shunt[node]
            island.min_vm_pu[row] = max(island.min_vm_pu[row], nodes.min_vm_pu[node])
            island.max_vm_pu[row] = min(island.max_vm_pu[row], nodes.max_vm_pu[node])


@jit_nonallocating_inner_kernel
def _aggregate_units(
    nodes: Nodes,
    units: Units,
    is_out: BoolArray,
    island: Island,
    capacity: FloatArray,
    reference_rank: IntArray,
) -> None:
    """Sum the units of each row, and select each area's reference: a slack, or else the largest regulator."""
    set_point, references = island.set_point, island.references
    for row in range(len(set_point)):
        set_point[row], island.min_q[row], island.max_q[row], capacity[row] = np.nan, 0.0, 0.0, 0.0
    for area in range(len(reference_rank)):
        reference_rank[area] = NONE
    for unit in range(len(units.node)):
        row = island.row[units.node[unit]]
        if row >= 0 and not is_out[units.component[unit]]:
            island.min_q[row] += units.min_q[unit]
            island.max_q[row] += units.max_q[unit]
            capacity[row] += units.capacity[unit]
            if np.isnan(set_point[row]):
                set_point[row] = units.vm_pu[unit]
    for unit in range(len(units.node)):
        row = island.row[units.node[unit]]
        if row >= 0 and not is_out[units.component[unit]]:
            area = island.area[row]
            rank = 0 if np.isnan(set_point[row]) else 1 + nodes.is_slack[units.node[unit]]
            if rank > reference_rank[area] or (
                rank == reference_rank[area] and capacity[row] > capacity[references[area]]
            ):
                references[area], reference_rank[area] = row, rank
    for area in range(len(references)):
        if reference_rank[area] == 0:
            set_point[references[area]] = 1.0
