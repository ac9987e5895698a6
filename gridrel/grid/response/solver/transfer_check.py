"""The call of the load flow from the restoration kernels, with a cache of its results.

It is called by address. So it is compiled once, and only for a study that checks transfers.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import call_kernel_address, get_kernel_address, link_by_symbol
from gridrel._core.kernels.references import create_reference, get_stack_items
from gridrel.grid.response.solver.arrays import Workspace
from gridrel.grid.response.solver.load_flow import Solution, TransferNetwork, create_solution, solve_islands

# The cache is direct-mapped, and its size is a power of two.
_CACHE_BITS = 14


class TransferCheck(NamedTuple):
    """The load flow of one grid. Its cache is valid while the normally supplied nodes are unchanged."""

    # Of `solve_islands` in this process.
    address: int
    network: TransferNetwork
    solution: Solution
    # By node, as in `TransferNetwork`.
    is_lumped: BoolArray
    # By cache entry: the hash of the state, and then `Solution.violation`.
    cache_key: IntArray
    cache_value: FloatArray
    # One entry: the number of buses in all load flows so far.
    bus_count: IntArray


def create_transfer_check(network: TransferNetwork, node_count: int, is_used: bool) -> TransferCheck:
    """Return the check of `network`. Unless it `is_used`, the load flow is not compiled."""
    references = create_reference(network), create_reference(create_solution(network))
    mask, size = np.zeros(node_count, bool), is_used << _CACHE_BITS
    has_address = is_used and not numba.config.DISABLE_JIT
    return TransferCheck(
        get_kernel_address(solve_islands, *references, (mask, mask, np.zeros(0, np.int64)))
        if has_address
        else 0,
        *references,
        is_lumped=network.is_lumped if len(network.is_lumped) else mask,
        cache_key=np.zeros(size, np.int64),
        cache_value=np.empty((size, 5)),
        bus_count=np.zeros(1, np.int64),
    )


def _call_interpreted(address: int, *arguments: Any) -> None:
    solve_islands(*arguments)


_call_kernel: Any = _call_interpreted if numba.config.DISABLE_JIT else call_kernel_address


@link_by_symbol
@jit_nonallocating_inner_kernel
def is_within_limits(check: TransferCheck, workspace: Workspace, known_count: int) -> bool:
    """Set `Solution.violation` for the islands of the nodes energised after the first `known_count`."""
    key, violation = 0, check.solution.violation
    for node in get_stack_items(workspace.area):
        key ^= _hash_integer(3 * node + workspace.is_live[node])
    added = get_stack_items(workspace.energised)[known_count:]
    for node in added:
        key ^= _hash_integer(3 * node + 2)
    entry = key & (len(check.cache_key) - 1)
    if check.cache_key[entry] != key:
        _call_kernel(
            check.address, check.network, check.solution, (workspace.is_live, workspace.in_area, added)
        )
        check.cache_key[entry] = key
        check.bus_count[0] += check.solution.buses[0]
        for index in range(len(violation)):
            check.cache_value[entry, index] = violation[index]
    for index in range(len(violation)):
        violation[index] = check.cache_value[entry, index]
    return bool(violation[0] == 0)


@jit_nonallocating_inner_kernel
def _hash_integer(value: int) -> int:
    """Return 63 pseudorandom bits, by two rounds of multiplication and shift."""
    value = (int(value) + 1) * 0x3F58476D1CE4E5B9 & 0x7FFFFFFFFFFFFFFF
    value = (value ^ value >> 31) * 0x14D049BB133111EB & 0x7FFFFFFFFFFFFFFF
    return value ^ value >> 29
