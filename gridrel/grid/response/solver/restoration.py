"""Restoration: the time at which each interrupted load is supplied again.

At each switching time the fault is isolated by the nearest switches that can be operated by then. Supply
returns from upstream through the tripped switches, and then through ties. With a load flow, a transfer that
violates a limit is made section by section, breadth first, as far as the limits allow.
"""

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel._core.kernels.references import get_csr_row, get_stack_items
from gridrel.grid.network.roles import Role
from gridrel.grid.response.solver.arrays import (
    NONE,
    GraphArrays,
    Outcomes,
    TieState,
    TransferMode,
    Workspace,
    compile_inline,
    push_item,
    sort_stack_tail,
)
from gridrel.grid.response.solver.transfer_check import TransferCheck, is_within_limits


@link_by_symbol
@jit_nonallocating_inner_kernel
def restore_by_reclosing(grid: GraphArrays, workspace: Workspace) -> None:
    """Set `restoration_hours` after a temporary fault. A source inside the zone returns after its own reclose
    time.
    """
    _undo_energisation(workspace, 0)
    _isolate_fault(grid, workspace, get_stack_items(workspace.zone)[:0], False, 0.0)
    _update_restoration_times(workspace, 0.0)
    hours = -1.0
    while True:
        next_hours = np.inf
        for stack in (workspace.tripped, workspace.sources):
            for node in get_stack_items(stack):
                if grid.reclose_hours[node] <= hours:
                    _energise_from(grid, workspace, node, -1.0)
                else:
                    next_hours = min(next_hours, grid.reclose_hours[node])
        if _update_restoration_times(workspace, hours) == 0 or next_hours == np.inf:
            return
        hours = next_hours


@compile_inline
def restore_by_switching(
    grid: GraphArrays,
    check: TransferCheck,
    workspace: Workspace,
    faulted: IntArray,
    propagates: bool,
    outcomes: Outcomes,
    site: int,
) -> None:
    """Set `restoration_hours` after a permanent failure. Rejected transfers are recorded unless `site` is
    NONE.
    """
    _undo_energisation(workspace, 0)
    _update_restoration_times(workspace, 0.0)
    hours = workspace.earliest_hours[0]
    while hours < grid.horizon_hours:
        _undo_energisation(workspace, 0)
        _isolate_fault(grid, workspace, faulted, propagates, hours)
        for node in get_stack_items(workspace.sources):
            _energise_from(grid, workspace, node, hours)
        for node in get_stack_items(workspace.tripped):
            if grid.switching_hours[node] <= hours:
                _energise_from(grid, workspace, node, hours)
        if grid.transfer != TransferMode.NONE:
            _transfer_load(grid, check, workspace, hours, outcomes, site)
        for node in get_stack_items(workspace.open_switches):
            workspace.was_closed[node] |= workspace.is_live[node]
        if _update_restoration_times(workspace, hours) == 0:
            return
        hours = _find_next_switching_time(grid, workspace, hours)


@jit_nonallocating_inner_kernel
def _update_restoration_times(workspace: Workspace, hours: float) -> int:
    """Record when each load node is restored for good, and return the number that are still dead."""
    dead_count = 0
    for node in get_stack_items(workspace.load_nodes):
        workspace.restoration_hours[node] = (
            min(workspace.restoration_hours[node], hours) if workspace.is_live[node] else np.inf
        )
        dead_count += not workspace.is_live[node]
    return dead_count


@link_by_symbol
@jit_nonallocating_inner_kernel
def _find_next_switching_time(grid: GraphArrays, workspace: Workspace, hours: float) -> float:
    """Return the first switching time after `hours`. With AC transfers, every switch of the area counts."""
    next_hours = np.inf
    for stack in (
        workspace.isolated,
        workspace.area if grid.transfer == TransferMode.AC else workspace.open_switches,
    ):
        for node in get_stack_items(stack):
            if grid.role[node] >= Role.SWITCH and hours < grid.switching_hours[node] < next_hours:
                next_hours = grid.switching_hours[node]
    return next_hours


@jit_nonallocating_inner_kernel
def _undo_energisation(workspace: Workspace, retained_count: int) -> None:
    """De-energise all but the first `retained_count` nodes of `workspace.energised`."""
    for index in range(retained_count + 1, workspace.energised[0] + 1):
        workspace.is_live[workspace.energised[index]] = False
    workspace.energised[0] = retained_count


@link_by_symbol
@jit_nonallocating_inner_kernel
def _isolate_fault(
    grid: GraphArrays, workspace: Workspace, faulted: IntArray, propagates: bool, hours: float
) -> None:
    """Mark the nodes between `faulted` and the nearest switches that are open or operable by `hours`."""
    for node in get_stack_items(workspace.isolated):
        workspace.is_isolated[node] = False
    workspace.isolated[0] = 0
    for node in faulted:
        if workspace.in_zone[node] and not workspace.is_isolated[node]:
            workspace.is_isolated[node] = True
            push_item(workspace.isolated, node)
    index = 0
    while propagates and index < workspace.isolated[0]:
        index += 1
        if grid.role[workspace.isolated[index]] == Role.GENERATOR:
            continue
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.isolated[index]):
            is_open = workspace.is_tripped[neighbour] or grid.role[neighbour] >= Role.TIE
            if not (workspace.is_isolated[neighbour] or is_open or _is_operable(grid, neighbour, hours)):
                workspace.is_isolated[neighbour] = True
                push_item(workspace.isolated, neighbour)


@jit_nonallocating_inner_kernel
def _is_operable(grid: GraphArrays, node: int, hours: float) -> bool:
    return grid.role[node] >= Role.SWITCH and grid.switching_hours[node] <= hours


@jit_nonallocating_inner_kernel
def _is_restorable(workspace: Workspace, node: int) -> bool:
    """Return whether `node` is de-energised and outside the isolated zone."""
    return workspace.in_area[node] and not workspace.is_live[node] and not workspace.is_isolated[node]


@jit_nonallocating_inner_kernel
def _has_live_neighbour(grid: GraphArrays, workspace: Workspace, node: int) -> bool:
    for neighbour in get_csr_row(grid.indptr, grid.neighbour, node):  # noqa: SIM110
        if workspace.is_live[neighbour]:
            return True
    return False


@link_by_symbol
@jit_nonallocating_inner_kernel
def _energise_from(grid: GraphArrays, workspace: Workspace, start: int, hours: float) -> None:
    """Energise from `start` through closed switches, and tripped ones that can be closed by `hours`."""
    if not _is_restorable(workspace, start):
        return
    index = workspace.energised[0]
    workspace.is_live[start] = True
    push_item(workspace.energised, start)
    while index < workspace.energised[0]:
        index += 1
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, workspace.energised[index]):
            is_open = grid.role[neighbour] == Role.TIE or (
                workspace.is_tripped[neighbour] and grid.switching_hours[neighbour] > hours
            )
            if _is_restorable(workspace, neighbour) and not is_open:
                workspace.is_live[neighbour] = True
                push_item(workspace.energised, neighbour)


@compile_inline
def _transfer_load(
    grid: GraphArrays,
    check: TransferCheck,
    workspace: Workspace,
    hours: float,
    outcomes: Outcomes,
    site: int,
) -> None:
    """Energise each dead subgraph through one tie or, if that violates a limit, section by section."""
    upstream_count = workspace.energised[0]
    _queue_ties(grid, workspace, hours)
    head = 0
    while head < workspace.queue[0]:
        head += 1
        _energise_section(grid, check, workspace, workspace.queue[head], hours, False, False)
    if grid.transfer != TransferMode.AC or workspace.energised[0] == upstream_count:
        return
    if is_within_limits(check, workspace, upstream_count):
        return
    _undo_energisation(workspace, upstream_count)
    first_rejection = outcomes.counts[3]
    # Loads that an earlier stage restored have priority over the others.
    for only_restored in (True, False):
        if not only_restored or _has_dropped_load(workspace):
            _transfer_by_section(
                grid,
                check,
                workspace,
                hours,
                only_restored,
                outcomes,
                NONE if only_restored else site,
            )
    _drop_resolved_rejections(grid, workspace, hours, outcomes, first_rejection)


@compile_inline
def _transfer_by_section(
    grid: GraphArrays,
    check: TransferCheck,
    workspace: Workspace,
    hours: float,
    only_restored: bool,
    outcomes: Outcomes,
    site: int,
) -> None:
    """Energise sections in batches, one load flow each. The batch size doubles on success and halves on
    failure.
    """
    _queue_ties(grid, workspace, hours)
    head, batch_size, growth = 0, 4, 2
    while head < workspace.queue[0]:
        first_head, first_tail, first_count = head, workspace.queue[0], workspace.energised[0]
        added, last_tail, last_count = 0, first_tail, first_count
        while head < workspace.queue[0] and added < batch_size:
            head += 1
            tail, count = workspace.queue[0], workspace.energised[0]
            if _energise_section(grid, check, workspace, workspace.queue[head], hours, True, only_restored):
                added, last_tail, last_count = added + 1, tail, count
        if not added or is_within_limits(check, workspace, first_count):
            batch_size, growth = batch_size * growth, 2
        elif added > 1:
            _undo_energisation(workspace, first_count)
            head, workspace.queue[0], batch_size, growth = first_head, first_tail, added // 2, 1
        else:
            switch = workspace.energised[last_count + 1]
            _undo_energisation(workspace, last_count)
            head, workspace.queue[0], batch_size = first_head + 1, last_tail, 1
            while workspace.queue[head] != switch:
                head += 1
            if site != NONE:
                _record_rejection(outcomes, site, switch, hours, check.solution.violation)


@jit_nonallocating_inner_kernel
def _has_dropped_load(workspace: Workspace) -> bool:
    for node in get_stack_items(workspace.load_nodes):
        if workspace.restoration_hours[node] < np.inf and not workspace.is_live[node]:
            return True
    return False


@link_by_symbol
@jit_nonallocating_inner_kernel
def _queue_ties(grid: GraphArrays, workspace: Workspace, hours: float) -> None:
    """Queue the operable switches between live and restorable nodes, in switchgear order."""
    workspace.queue[0] = 0
    for node in get_stack_items(
        workspace.area if grid.transfer == TransferMode.AC else workspace.open_switches
    ):
        if _can_close(grid, workspace, node, hours) and _has_live_neighbour(grid, workspace, node):
            push_item(workspace.queue, node)
    sort_stack_tail(workspace.queue, 0, grid.switch)


@jit_nonallocating_inner_kernel
def _can_close(grid: GraphArrays, workspace: Workspace, switch: int, hours: float) -> bool:
    """Return whether `switch` is operable by `hours` and has a restorable neighbour."""
    if (
        _is_restorable(workspace, switch)
        and _is_operable(grid, switch, hours)
        and workspace.tie_state[switch] != TieState.FAILS
    ):
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, switch):
            if _is_restorable(workspace, neighbour):
                return True
    return False


@link_by_symbol
@jit_nonallocating_inner_kernel
def _energise_section(
    grid: GraphArrays,
    check: TransferCheck,
    workspace: Workspace,
    switch: int,
    hours: float,
    splits: bool,
    only_restored: bool,
) -> bool:
    """Energise the nodes behind `switch`, up to the next open switches or, with `splits`, operable ones.

    Those switches are queued. Return whether any node other than a switch became live.
    """
    if not _can_close(grid, workspace, switch, hours):
        return False
    count, tail = workspace.energised[0], workspace.queue[0]
    workspace.is_live[switch] = True
    push_item(workspace.energised, switch)
    index, has_conductor, has_load, has_new_load = count, False, False, False
    while index < workspace.energised[0]:
        index += 1
        node = workspace.energised[index]
        has_conductor |= grid.role[node] < Role.SWITCH
        if grid.load_indptr[node + 1] > grid.load_indptr[node]:
            has_load, has_new_load = True, has_new_load or workspace.restoration_hours[node] == np.inf
        for neighbour in get_csr_row(grid.indptr, grid.neighbour, node):
            if not _is_restorable(workspace, neighbour):
                continue
            if (
                grid.role[neighbour] == Role.TIE
                or workspace.is_tripped[neighbour]
                or (splits and _is_operable(grid, neighbour, hours) and not check.is_lumped[neighbour])
            ):
                if _can_close(grid, workspace, neighbour, hours):
                    push_item(workspace.queue, neighbour)
            else:
                workspace.is_live[neighbour] = True
                push_item(workspace.energised, neighbour)
    is_redundant = grid.role[switch] == Role.TIE and not has_load and workspace.queue[0] == tail
    if is_redundant or (only_restored and has_new_load):
        _undo_energisation(workspace, count)
        workspace.queue[0] = tail
        return False
    sort_stack_tail(workspace.queue, tail, grid.switch)
    return has_conductor


@jit_nonallocating_inner_kernel
def _record_rejection(
    outcomes: Outcomes, site: int, switch: int, hours: float, violation: FloatArray
) -> None:
    index = outcomes.counts[3]
    outcomes.counts[3] += 1
    if index < len(outcomes.rejection):
        row, values = outcomes.rejection[index], outcomes.rejection_values[index]
        row[0], row[1], row[2], row[3] = site, switch, violation[0], violation[1]
        values[0], values[1], values[2] = hours, violation[2], violation[3]


@link_by_symbol
@jit_nonallocating_inner_kernel
def _drop_resolved_rejections(
    grid: GraphArrays, workspace: Workspace, hours: float, outcomes: Outcomes, start: int
) -> None:
    """Remove the rejections from index `start` on whose section was then restored through another tie."""
    if outcomes.counts[3] > len(outcomes.rejection):
        return
    stop, outcomes.counts[3] = outcomes.counts[3], start
    for index in range(start, stop):
        if _can_close(grid, workspace, outcomes.rejection[index, 1], hours):
            for column in range(4):
                outcomes.rejection[outcomes.counts[3], column] = outcomes.rejection[index, column]
            for column in range(3):
                outcomes.rejection_values[outcomes.counts[3], column] = outcomes.rejection_values[
                    index, column
                ]
            outcomes.counts[3] += 1
