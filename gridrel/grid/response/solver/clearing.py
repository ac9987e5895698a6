"""Fault clearing: which switches trip, and what is left without supply.

An active or temporary fault propagates through its protection zone, up to breakers, fuses and open switches.
Those on the boundary with a source behind them trip. If one is stuck, the zone extends past it (Billinton and
Allan, Reliability Evaluation of Power Systems, on active failures and stuck breakers).

Only nodes downstream of the zone in a tree of shortest supply paths can lose supply, so the cost of one
fault does not grow with the size of the grid.
"""

import numpy as np

from gridrel._core.arrays import IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel, jit_nonallocating_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel._core.kernels.references import get_csr_row, get_stack_items
from gridrel.grid.network.roles import AT_SOURCE, UNSUPPLIED, Role
from gridrel.grid.response.solver.arrays import (
    NONE,
    GraphArrays,
    Workspace,
    push_item,
)


@jit_nonallocating_kernel
def search_supply_tree(grid: GraphArrays, queue: IntArray) -> None:
    """Fill `grid.upstream` as `build_supply_tree` does, without its fixed cost. `queue` is a work stack."""
    queue[0] = index = 0
    for node in range(len(grid.role)):
        grid.upstream[node] = UNSUPPLIED
        if grid.role[node] == Role.SOURCE or grid.role[node] == Role.GENERATOR:
            grid.upstream[node] = AT_SOURCE
            push_item(queue, node)
    while index < queue[0]:
        index += 1
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, queue[index]):
            if grid.upstream[neighbour] == UNSUPPLIED and grid.role[neighbour] < Role.TIE:
                grid.upstream[neighbour] = queue[index]
                push_item(queue, neighbour)


@link_by_symbol
@jit_nonallocating_inner_kernel
def clear_fault(
    grid: GraphArrays, workspace: Workspace, faulted: IntArray, propagates: bool, stuck: int
) -> None:
    """Set the protection zone, the tripped switches and the de-energised area in `workspace`.

    `faulted` lists the failed nodes, and `stuck` is the switch or group that fails to trip, or NONE.
    """
    _reset_workspace(grid, workspace)
    _find_fault_zone(grid, workspace, faulted, propagates, stuck)
    _deenergise_downstream(grid, workspace)
    _reenergise_meshed_nodes(grid, workspace)
    for node in get_stack_items(workspace.zone):
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, node):
            if propagates and workspace.is_live[neighbour] and grid.role[neighbour] == Role.PROTECTIVE:
                (
                    workspace.is_live[neighbour],
                    workspace.is_tripped[neighbour],
                    workspace.in_area[neighbour],
                ) = False, True, True
                push_item(workspace.tripped, neighbour)
                push_item(workspace.area, neighbour)
    _add_ties(grid, workspace)
    _classify_area_nodes(grid, workspace)


@jit_nonallocating_inner_kernel
def _reset_workspace(grid: GraphArrays, workspace: Workspace) -> None:
    """Undo the previous fault, visiting only the nodes that it affected."""
    for node in get_stack_items(workspace.area):
        workspace.is_live[node] = grid.upstream[node] != UNSUPPLIED
        workspace.in_area[node] = workspace.is_tripped[node] = False
    for node in get_stack_items(workspace.zone):
        workspace.in_zone[node] = False
    for node in get_stack_items(workspace.isolated):
        workspace.is_isolated[node] = False
    workspace.area[0] = workspace.zone[0] = workspace.isolated[0] = workspace.tripped[
        0
    ] = workspace.energised[0] = 0
    workspace.sources[0] = workspace.open_switches[0] = workspace.load_nodes[0] = 0


@jit_nonallocating_inner_kernel
def _find_fault_zone(
    grid: GraphArrays, workspace: Workspace, faulted: IntArray, propagates: bool, stuck: int
) -> None:
    """Collect the protection zone by breadth-first search from `faulted`, passing through `stuck`."""
    for node in faulted:
        if grid.role[node] != Role.ABSENT and not workspace.in_zone[node]:
            workspace.in_zone[node] = True
            push_item(workspace.zone, node)
    index = 0
    while propagates and index < workspace.zone[0]:
        index += 1
        if grid.role[workspace.zone[index]] == Role.GENERATOR:
            continue
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.zone[index]):
            if not workspace.in_zone[neighbour] and (
                grid.role[neighbour] < Role.PROTECTIVE or _is_stuck(grid, neighbour, stuck)
            ):
                workspace.in_zone[neighbour] = True
                push_item(workspace.zone, neighbour)


@jit_nonallocating_inner_kernel
def _is_stuck(grid: GraphArrays, node: int, stuck: int) -> bool:
    groups, group = grid.stuck_groups, stuck - len(grid.role)
    if group >= 0:
        for index in range(groups.indptr[group], groups.indptr[group + 1]):
            if groups.node[index] == node and grid.role[node] == Role.PROTECTIVE:
                return True
    return node == stuck


@link_by_symbol
@jit_nonallocating_inner_kernel
def list_stuck_candidates(grid: GraphArrays, workspace: Workspace) -> None:
    """Fill `workspace.first_tripped` with the tripped switches and the groups that can be stuck."""
    groups, candidates = grid.stuck_groups, workspace.first_tripped
    candidates[0] = 0
    for switch in get_stack_items(workspace.tripped):
        has_scheme = False
        for entry in range(groups.entry_indptr[switch], groups.entry_indptr[switch + 1]):
            if workspace.in_zone[groups.entry_near[entry]]:
                has_scheme, stuck = True, len(grid.role) + groups.entry_group[entry]
                is_new = groups.entry_group[entry] != NONE
                for candidate in get_stack_items(candidates):
                    is_new &= candidate != stuck
                if is_new:
                    push_item(candidates, stuck)
        if not has_scheme and grid.fail_probability[switch] > 0:
            push_item(candidates, switch)


@jit_nonallocating_inner_kernel
def get_stuck_probability(grid: GraphArrays, stuck: int) -> float:
    group = stuck - len(grid.role)
    return float(grid.fail_probability[stuck] if group < 0 else grid.stuck_groups.probability[group])


@jit_nonallocating_inner_kernel
def _deenergise_downstream(grid: GraphArrays, workspace: Workspace) -> None:
    """De-energise the zone and its descendants in the supply tree."""
    for node in get_stack_items(workspace.zone):
        if workspace.is_live[node]:
            workspace.is_live[node] = False
            push_item(workspace.area, node)
    index = 0
    while index < workspace.area[0]:
        index += 1
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.area[index]):
            if grid.upstream[neighbour] == workspace.area[index] and workspace.is_live[neighbour]:
                workspace.is_live[neighbour] = False
                push_item(workspace.area, neighbour)


@jit_nonallocating_inner_kernel
def _reenergise_meshed_nodes(grid: GraphArrays, workspace: Workspace) -> None:
    """Remove from the area the nodes that have another path to a source."""
    workspace.queue[0] = 0
    for node in get_stack_items(workspace.area):
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, node):
            if workspace.is_live[neighbour] and not workspace.is_live[node] and not workspace.in_zone[node]:
                workspace.is_live[node] = True
                push_item(workspace.queue, node)
    index = 0
    while index < workspace.queue[0]:
        index += 1
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.queue[index]):
            if (
                not workspace.is_live[neighbour]
                and not workspace.in_zone[neighbour]
                and grid.upstream[neighbour] != UNSUPPLIED
            ):
                workspace.is_live[neighbour] = True
                push_item(workspace.queue, neighbour)
    count, workspace.area[0] = workspace.area[0], 0
    for index in range(1, count + 1):
        if not workspace.is_live[workspace.area[index]]:
            workspace.in_area[workspace.area[index]] = True
            push_item(workspace.area, workspace.area[index])


@jit_nonallocating_inner_kernel
def _add_ties(grid: GraphArrays, workspace: Workspace) -> None:
    """Add the adjacent ties to the area, and the normally dead nodes behind them, such as a line open at both
    ends.
    """
    index = 0
    while index < workspace.area[0]:
        index += 1
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.area[index]):
            if (
                grid.upstream[neighbour] == UNSUPPLIED
                and grid.role[neighbour] != Role.ABSENT
                and not workspace.in_area[neighbour]
            ):
                workspace.in_area[neighbour] = True
                push_item(workspace.area, neighbour)


@jit_nonallocating_inner_kernel
def _classify_area_nodes(grid: GraphArrays, workspace: Workspace) -> None:
    """Collect the area's open switches, sources and load nodes, and its earliest switching time."""
    workspace.earliest_hours[0] = np.inf
    for node in get_stack_items(workspace.area):
        role = grid.role[node]
        if role >= Role.SWITCH:
            workspace.earliest_hours[0] = min(workspace.earliest_hours[0], grid.switching_hours[node])
        if role == Role.TIE or workspace.is_tripped[node]:
            push_item(workspace.open_switches, node)
        if role == Role.SOURCE or role == Role.GENERATOR:
            push_item(workspace.sources, node)
        if grid.load_indptr[node + 1] > grid.load_indptr[node]:
            push_item(workspace.load_nodes, node)
