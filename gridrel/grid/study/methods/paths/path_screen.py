"""Find the loads for which the path check can reject a path, by enumerating their simple paths."""

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, IntArray
from gridrel._core.jit import jit_nonallocating_kernel
from gridrel.grid.study.methods.paths.solver.path_flow import ACCEPTED, SOURCES_TOO_SMALL, check_path_flow
from gridrel.grid.study.methods.paths.solver.problem import FlowPaths

# A load whose paths take more steps than this counts as limited.
_MAX_STEPS = 1_000_000
# After this many such loads in a row the grid is too meshed, and the others count as limited too.
_MAX_ABORTED_SEARCHES = 20
_ALL_ACCEPTED, _REJECTED, _ABORTED = range(3)


def find_limited_loads(paths: FlowPaths, load_buses: IntArray) -> BoolArray:
    """Return, by load, False if its bus is -1 or the load flow accepts all its paths to a source."""
    buses, aborted_count = np.unique(load_buses[load_buses >= 0]).tolist(), 0
    is_limited, links = (
        np.append(np.ones(len(paths.vm_pu), bool), False),
        np.empty(len(paths.vm_pu) + 1, np.int64),
    )
    with progress.track_task("Checking paths", len(buses)) as advance:
        for bus in buses:
            if aborted_count < _MAX_ABORTED_SEARCHES:
                outcome = _check_all_paths(paths, bus, links, np.zeros(len(paths.capacity_mw), bool))
                is_limited[bus] = outcome != _ALL_ACCEPTED
                aborted_count = (aborted_count + 1) * (outcome == _ABORTED)
            advance(1)
    return np.asarray(is_limited[load_buses])


@jit_nonallocating_kernel
def _check_all_paths(paths: FlowPaths, start: int, links: IntArray, is_used: BoolArray) -> int:
    """Check each simple path from `start`, depth first. `is_used` marks the current path's components."""
    depth, bus, is_used[start], links[0] = 0, start, True, paths.link_indptr[start]
    steps = 0
    while steps < _MAX_STEPS:
        link, steps = links[depth], steps + 1
        if link == paths.link_indptr[bus + 1]:
            if depth == 0:
                return _ALL_ACCEPTED
            depth -= 1
            is_used[bus] = is_used[paths.link_edge[links[depth]]] = False
            bus = paths.link_vertex[links[depth - 1]] if depth else start
            links[depth] += 1
        elif is_used[paths.link_edge[link]] or is_used[paths.link_vertex[link]]:
            links[depth] += 1
        else:
            bus, depth = paths.link_vertex[link], depth + 1
            is_used[bus] = is_used[paths.link_edge[link]] = True
            links[depth] = paths.link_indptr[bus]
            if paths.source_indptr[bus + 1] > paths.source_indptr[bus]:
                reason, steps = check_path_flow(paths, start, links, depth)[0], steps + 4 * depth
                if reason not in (ACCEPTED, SOURCES_TOO_SMALL):
                    return _REJECTED
    return _ABORTED
