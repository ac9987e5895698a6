"""The faults along a feeder whose transfers need no load flow of their own.

A chain is a stretch of the trunk with no junction, tie or protective device. The further down it a fault is,
the less load its ties take. So if no limit binds for two faults on a chain, none does between them.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from gridrel._core.arrays import BoolArray, IntArray
from gridrel._core.graphs import label_subgraph_components
from gridrel.grid.network.roles import Role
from gridrel.grid.response.effect_solver import EffectSolver, iterate_cases
from gridrel.grid.response.model import ModelArrays
from gridrel.grid.response.solver.arrays import FailureMode, TransferMode
from gridrel.grid.response.solver.supply_tree import find_nearest_marked, find_trunk, rank_depth_first

# A chain with fewer faults of one mode is solved fault by fault.
_MIN_CHAIN_SITES = 32


def remove_transfer_limits(arrays: ModelArrays) -> ModelArrays:
    transfer = min(arrays.grid.transfer, int(TransferMode.UNLIMITED))
    return arrays._replace(grid=arrays.grid._replace(transfer=transfer))


def find_unlimited_sites(arrays: ModelArrays, edges: IntArray, sites: IntArray) -> BoolArray:
    """Return a mask of those `sites` that are known to have the same outcomes without transfer limits."""
    grid, indptr, mode = arrays.grid, arrays.sites.indptr, arrays.sites.mode[sites]
    node, is_trunk = arrays.sites.node[indptr[sites]], find_trunk(edges, grid.role, grid.upstream)
    degree = np.bincount(edges[is_trunk[edges].all(axis=1)].ravel(), minlength=len(is_trunk))
    is_link = (
        is_trunk & (degree == 2) & (grid.upstream >= 0) & np.isin(grid.role, (Role.CONDUCTOR, Role.SWITCH))
    )
    # A fault on a lateral counts at the node where that leaves the trunk.
    anchor = find_nearest_marked(grid.upstream, is_trunk | (grid.upstream < 0))[node]
    chain = label_subgraph_components(edges, is_link)[anchor] * len(FailureMode) + mode
    is_unlimited = mode == FailureMode.TEMPORARY
    members = np.flatnonzero(is_link[anchor] & (np.diff(indptr)[sites] == 1) & ~is_unlimited)
    members = members[np.bincount(chain[members])[chain[members]] >= _MIN_CHAIN_SITES]
    if not len(members):
        return np.asarray(is_unlimited)
    solvers, rank = (
        (EffectSolver(arrays), EffectSolver(remove_transfer_limits(arrays))),
        rank_depth_first(grid.upstream)[anchor],
    )

    @cache
    def is_site_unlimited(site: int) -> bool:
        checked, unchecked = (_serialize_outcomes(solver, site) for solver in solvers)
        return checked == unchecked

    def generate_ranges(probes: IntArray) -> Iterator[IntArray]:
        """Yield the ends of the ranges of `probes` without limits, by bisection."""
        passes = [is_site_unlimited(site) for site in sites[probes[[0, -1]]].tolist()]
        if all(passes):
            yield probes[[0, -1]]
        elif any(passes) and len(probes) > 2:
            yield from generate_ranges(probes[: len(probes) // 2 + 1])
            yield from generate_ranges(probes[len(probes) // 2 :])

    members = members[np.lexsort((rank[members], chain[members]))]
    for group in np.split(members, np.flatnonzero(np.diff(chain[members])) + 1):
        if len(probes := group[anchor[group] == node[group]]):
            for first, last in generate_ranges(probes):
                is_unlimited[group] |= (rank[first] <= rank[group]) & (rank[group] <= rank[last])
    return np.asarray(is_unlimited)


def _serialize_outcomes(solver: EffectSolver, site: int) -> list[tuple[int, bytes, bytes]]:
    return [
        (case.stuck, case.restoration_hours.tobytes(), case.failed_ties.tobytes())
        for case in iterate_cases(solver.solve_batches(np.array([site])))
    ]
