"""The flat arrays that the kernels of the interruption study read and write."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel.grid.network.roles import UNSUPPLIED

NONE = -1


class FailureMode(IntEnum):
    """Active faults trip protection, passive failures open their circuit, temporary faults need no repair."""

    ACTIVE = 0
    PASSIVE = 1
    TEMPORARY = 2


class TransferMode(IntEnum):
    NONE = 0
    UNLIMITED = 1
    AC = 2


class TieState(IntEnum):
    UNDECIDED = 0
    WORKS = 1
    FAILS = 2


class StuckGroups(NamedTuple):
    """Groups of breakers that a failed scheme leaves closed. Group i has the index `node count + i`."""

    indptr: IntArray
    node: IntArray
    probability: FloatArray
    # By breaker, in CSR form: an adjacent node, and a group that can occur if the fault reaches that node.
    # An entry whose group is NONE only records that a scheme replaces the breaker's `fail_probability` there.
    entry_indptr: IntArray
    entry_near: IntArray
    entry_group: IntArray


class GraphArrays(NamedTuple):
    """Arrays by node of a `SwitchGraph`. Node i is adjacent to `neighbour[indptr[i] : indptr[i + 1]]`."""

    indptr: IntArray
    neighbour: IntArray
    role: IntArray
    upstream: IntArray
    # A switch's index in the switchgear, which is the order in which switches are tried.
    switch: IntArray
    switching_hours: FloatArray
    reclose_hours: FloatArray
    fail_probability: FloatArray
    stuck_groups: StuckGroups
    # The normally supplied loads, grouped by node in CSR form.
    load_indptr: IntArray
    load: IntArray
    transfer: int
    # Only the switching before this time is done.
    horizon_hours: float


class FaultSites(NamedTuple):
    """Fault locations. The failures at one site differ only in their rate and their repair time."""

    # A common cause has several nodes.
    indptr: IntArray
    node: IntArray
    mode: IntArray


class Workspace(NamedTuple):
    """The state of the grid during one fault. The integer lists are stacks, with their length at index 0."""

    # By node. A switch that is live conducts, unless it borders the isolated zone.
    is_live: BoolArray
    in_zone: BoolArray
    in_area: BoolArray
    is_tripped: BoolArray
    is_isolated: BoolArray
    tie_state: IntArray
    was_closed: BoolArray
    restoration_hours: FloatArray
    # The protection zone of the fault, and what is isolated around it now.
    zone: IntArray
    isolated: IntArray
    # The de-energised nodes, with the tripped switches and ties around them; and subsets of these by kind.
    area: IntArray
    tripped: IntArray
    sources: IntArray
    open_switches: IntArray
    load_nodes: IntArray
    # The re-energised nodes in order, and the switches through which more can be energised.
    energised: IntArray
    queue: IntArray
    # The switches and groups that can be stuck in this fault, and the ties whose state is decided.
    first_tripped: IntArray
    decided: IntArray
    # One entry: the first switching time in the area.
    earliest_hours: FloatArray


class Outcomes(NamedTuple):
    """A case is a fault at a site, with one switch stuck or none, and with some ties failing to close.

    Within a site, the cases with no stuck switch come first, and first of all that in which every tie works.
    """

    # The numbers of cases, interruptions, failed ties and rejections. Entries beyond the capacity are only
    # counted.
    counts: IntArray
    # By case: its site, its stuck switch, and where its interruptions and its failed ties end.
    case: IntArray
    # By case: the probability of its stuck switch (or of none), and that of the state of its ties.
    probability: FloatArray
    # By interruption: the load, and the time at which switching restores it (infinite if only the repair
    # does).
    load: IntArray
    restoration_hours: FloatArray
    failed_tie: IntArray
    # By rejected transfer: the site, switch, `LimitKind` and node; and the time, value and limit.
    rejection: IntArray
    rejection_values: FloatArray
    # The maximum probability of neglected tie states, and the maximum sum of stuck probabilities.
    maxima: FloatArray


def create_workspace(grid: GraphArrays) -> Workspace:
    size = len(grid.role)
    mask_fields = ("in_zone", "in_area", "is_tripped", "is_isolated", "was_closed")
    stack_fields = Workspace._fields[Workspace._fields.index("zone") : -1]
    arrays: dict[str, Any] = {name: np.zeros(size, bool) for name in mask_fields}
    # A switch may be queued from both of its sides.
    arrays |= {name: np.zeros(1 + size * (2 if name == "queue" else 1), np.int64) for name in stack_fields}
    arrays["first_tripped"] = np.zeros(1 + size + len(grid.stuck_groups.probability), np.int64)
    return Workspace(
        is_live=grid.upstream != UNSUPPLIED,
        tie_state=np.zeros(size, np.int64),
        restoration_hours=np.zeros(size),
        earliest_hours=np.zeros(1),
        **arrays,
    )


def create_outcomes(cases: int, interruptions: int, failed_ties: int, rejections: int) -> Outcomes:
    """Allocate `Outcomes` with the given capacities."""
    return Outcomes(
        counts=np.zeros(4, np.int64),
        case=np.empty((cases, 4), np.int64),
        probability=np.empty((cases, 2)),
        load=np.empty(interruptions, np.int64),
        restoration_hours=np.empty(interruptions),
        failed_tie=np.empty(failed_ties, np.int64),
        rejection=np.empty((rejections, 4), np.int64),
        rejection_values=np.empty((rejections, 3)),
        maxima=np.zeros(2),
    )


def compile_inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` with numba so that it is inlined into its callers.

    Numba optimises a kernel's callees again with it, so this suits a link in a chain of single calls.
    """
    return cast(Function, numba.njit(inline="always")(function))


@jit_nonallocating_inner_kernel
def push_item(stack: IntArray, item: int) -> None:
    stack[0] += 1
    stack[stack[0]] = item


@jit_nonallocating_inner_kernel
def sort_stack_tail(stack: IntArray, length: int, key: IntArray) -> None:
    """Sort the items of `stack` after the first `length` by `key`, by Shell sort."""
    gap = stack[0] - length
    while gap > 1:
        gap = 1 if gap < 8 else gap * 5 // 11
        for index in range(length + 1 + gap, stack[0] + 1):
            item, target = stack[index], index
            while target > length + gap and key[stack[target - gap]] > key[item]:
                stack[target] = stack[target - gap]
                target -= gap
            stack[target] = item
