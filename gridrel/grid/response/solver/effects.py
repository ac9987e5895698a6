"""The effect of each fault, for every way in which switches can fail.

At most one tripping switch, or one group that a scheme trips, is stuck in a fault. Ties fail to close
independently of each other; only those that a restoration uses are branched on.
"""

from gridrel._core.arrays import IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel, jit_nonallocating_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel._core.kernels.references import get_csr_row, get_stack_items
from gridrel.grid.network.roles import Role
from gridrel.grid.response.solver.arrays import (
    NONE,
    FailureMode,
    FaultSites,
    GraphArrays,
    Outcomes,
    TieState,
    Workspace,
    compile_inline,
    push_item,
)
from gridrel.grid.response.solver.clearing import clear_fault, get_stuck_probability, list_stuck_candidates
from gridrel.grid.response.solver.restoration import restore_by_reclosing, restore_by_switching
from gridrel.grid.response.solver.transfer_check import TransferCheck

# Sentinel for `only_stuck`: enumerate every switch that can be stuck.
ALL_STUCK_SWITCHES = -2
# Below this probability, all undecided ties count as failed.
_NEGLIGIBLE_PROBABILITY = 1e-14
# With more states of the ties than this for one fault, that probability is raised a hundredfold.
_MAX_TIE_STATES = 5000
# A call returns after load flows with this many buses in all, which take about 0.1 s. It can do so only
# between groups of sites that are cleared together.
_MAX_BUSES_PER_CALL, _MAX_GROUP_SIZE = 200_000, 16


@jit_nonallocating_kernel
def find_effects(
    grid: GraphArrays,
    check: TransferCheck,
    sites: FaultSites,
    site_indices: IntArray,
    only_stuck: int,
    workspace: Workspace,
    outcomes: Outcomes,
) -> int:
    """Append the cases of a prefix of `site_indices` to `outcomes`, and return its length.

    It stops once a quarter of a capacity is used, and leaves `workspace` in the state of the last case.

    With stuck probabilities q_k of the tripping switches, switch k is stuck with probability q_k / max(sum q,
    1), and none with max(1 - sum q, 0).
    """
    start = check.bus_count[0] = 0
    while start < len(site_indices) and check.bus_count[0] < _MAX_BUSES_PER_CALL and _has_capacity(outcomes):
        site, end = site_indices[start], start + 1
        faulted, propagates = (
            get_csr_row(sites.indptr, sites.node, site),
            sites.mode[site] != FailureMode.PASSIVE,
        )
        clear_fault(grid, workspace, faulted, propagates, max(only_stuck, NONE))
        # Neighbouring sites of one protection zone are cleared alike.
        while (
            end < min(len(site_indices), start + _MAX_GROUP_SIZE)
            and _is_in_current_zone(grid, workspace, sites, site)
            and _is_in_current_zone(grid, workspace, sites, site_indices[end])
        ):
            end += 1
        workspace.first_tripped[0], total_stuck_probability = 0, 0.0
        if only_stuck == ALL_STUCK_SWITCHES:
            list_stuck_candidates(grid, workspace)
        for candidate in get_stack_items(workspace.first_tripped):
            total_stuck_probability += get_stuck_probability(grid, candidate)
        outcomes.maxima[1] = max(outcomes.maxima[1], total_stuck_probability)
        for index in range(workspace.first_tripped[0] + 1):
            stuck, probability = NONE, max(1 - total_stuck_probability, 0.0)
            if index > 0:
                stuck = workspace.first_tripped[index]
                probability = get_stuck_probability(grid, stuck) / max(total_stuck_probability, 1.0)
                clear_fault(grid, workspace, faulted, propagates, stuck)
            for position in range(start, end):
                _enumerate_tie_states(
                    grid, check, sites, site_indices[position], stuck, probability, workspace, outcomes
                )
        start = end
    return start


@jit_nonallocating_inner_kernel
def _has_capacity(outcomes: Outcomes) -> bool:
    counts = outcomes.counts
    return bool(
        (4 * counts[0] < len(outcomes.case))
        & (4 * counts[1] < len(outcomes.load))
        & (4 * counts[2] < len(outcomes.failed_tie))
        & (4 * counts[3] < len(outcomes.rejection))
    )


@jit_nonallocating_inner_kernel
def _is_in_current_zone(grid: GraphArrays, workspace: Workspace, sites: FaultSites, site: int) -> bool:
    """Return whether `site` is a single fault whose protection zone is the one in `workspace`."""
    node = sites.node[sites.indptr[site]]
    is_inside = (
        workspace.in_zone[node] and grid.role[node] < Role.PROTECTIVE and grid.role[node] != Role.GENERATOR
    )
    return (
        is_inside
        and sites.mode[site] != FailureMode.PASSIVE
        and sites.indptr[site + 1] == sites.indptr[site] + 1
    )


@compile_inline
def _enumerate_tie_states(
    grid: GraphArrays,
    check: TransferCheck,
    sites: FaultSites,
    site: int,
    stuck: int,
    stuck_probability: float,
    workspace: Workspace,
    outcomes: Outcomes,
) -> None:
    """Record a case for each state of the ties in use, depth first. Each tie works first, and fails on
    backtracking.
    """
    if sites.mode[site] == FailureMode.TEMPORARY:
        restore_by_reclosing(grid, workspace)
        _record_case(grid, workspace, outcomes, site, stuck, stuck_probability, 1.0)
        return
    faulted, propagates = (
        get_csr_row(sites.indptr, sites.node, site),
        sites.mode[site] == FailureMode.ACTIVE,
    )
    cases, interruptions, failed_ties = outcomes.counts[0], outcomes.counts[1], outcomes.counts[2]
    negligible, neglected = _NEGLIGIBLE_PROBABILITY, 0.0
    reported_site = site if stuck == NONE else NONE
    while True:
        is_truncated = _calculate_state_probability(grid, workspace) < negligible
        for tie in get_stack_items(workspace.open_switches):
            workspace.was_closed[tie] = False
            if is_truncated and _is_undecided_tie(grid, workspace, tie):
                workspace.tie_state[tie] = TieState.FAILS
        restore_by_switching(grid, check, workspace, faulted, propagates, outcomes, reported_site)
        reported_site = NONE
        for tie in get_stack_items(workspace.open_switches):
            if workspace.was_closed[tie] and _is_undecided_tie(grid, workspace, tie):
                workspace.tie_state[tie] = TieState.WORKS
                push_item(workspace.decided, tie)
        probability = _calculate_state_probability(grid, workspace)
        _record_case(grid, workspace, outcomes, site, stuck, stuck_probability, probability)
        if is_truncated:
            neglected += probability
            _reset_ties(workspace)
        if outcomes.counts[0] - cases > _MAX_TIE_STATES:
            outcomes.counts[0], outcomes.counts[1], outcomes.counts[2] = cases, interruptions, failed_ties
            negligible, neglected, workspace.decided[0] = negligible * 100, 0.0, 0
            _reset_ties(workspace)
            continue
        while (
            workspace.decided[0] > 0
            and workspace.tie_state[workspace.decided[workspace.decided[0]]] == TieState.FAILS
        ):
            workspace.tie_state[workspace.decided[workspace.decided[0]]] = TieState.UNDECIDED
            workspace.decided[0] -= 1
        if workspace.decided[0] == 0:
            outcomes.maxima[0] = max(outcomes.maxima[0], neglected)
            return
        workspace.tie_state[workspace.decided[workspace.decided[0]]] = TieState.FAILS


@jit_nonallocating_inner_kernel
def _is_undecided_tie(grid: GraphArrays, workspace: Workspace, node: int) -> bool:
    is_undecided = workspace.tie_state[node] == TieState.UNDECIDED
    return grid.role[node] == Role.TIE and grid.fail_probability[node] > 0 and is_undecided


@jit_nonallocating_inner_kernel
def _calculate_state_probability(grid: GraphArrays, workspace: Workspace) -> float:
    probability = 1.0
    for tie in get_stack_items(workspace.decided):
        fail_probability = grid.fail_probability[tie]
        probability *= (
            fail_probability if workspace.tie_state[tie] == TieState.FAILS else 1 - fail_probability
        )
    return probability


@link_by_symbol
@jit_nonallocating_inner_kernel
def _reset_ties(workspace: Workspace) -> None:
    """Set every tie that is not on the `decided` stack to UNDECIDED."""
    for tie in get_stack_items(workspace.open_switches):
        workspace.was_closed[tie] = False
    for tie in get_stack_items(workspace.decided):
        workspace.was_closed[tie] = True
    for tie in get_stack_items(workspace.open_switches):
        if not workspace.was_closed[tie]:
            workspace.tie_state[tie] = TieState.UNDECIDED


@link_by_symbol
@jit_nonallocating_inner_kernel
def _record_case(
    grid: GraphArrays,
    workspace: Workspace,
    outcomes: Outcomes,
    site: int,
    stuck: int,
    stuck_probability: float,
    tie_probability: float,
) -> None:
    """Append the current case to `outcomes`. Entries beyond the capacity are only counted."""
    count = outcomes.counts
    for node in get_stack_items(workspace.load_nodes):
        for index in range(grid.load_indptr[node], grid.load_indptr[node + 1]):
            if count[1] < len(outcomes.load):
                outcomes.load[count[1]], outcomes.restoration_hours[count[1]] = (
                    grid.load[index],
                    workspace.restoration_hours[node],
                )
            count[1] += 1
    for tie in get_stack_items(workspace.decided):
        if workspace.tie_state[tie] == TieState.FAILS:
            if count[2] < len(outcomes.failed_tie):
                outcomes.failed_tie[count[2]] = tie
            count[2] += 1
    if count[0] < len(outcomes.case):
        case = outcomes.case[count[0]]
        case[0], case[1], case[2], case[3] = site, stuck, count[1], count[2]
        outcomes.probability[count[0], 0], outcomes.probability[count[0], 1] = (
            stuck_probability,
            tie_probability,
        )
    count[0] += 1
