"""Array operations on a supply tree, which is given as each node's upstream node."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.network.roles import UNSUPPLIED, Role


def rank_depth_first(upstream: IntArray) -> IntArray:
    """Return each node's index in depth-first order. The unsupplied nodes share the last index."""
    size, nodes = len(upstream), np.flatnonzero(upstream != UNSUPPLIED)
    tree = csr_array((np.ones(len(nodes)), (upstream[nodes] % (size + 1), nodes)), shape=(size + 1, size + 1))
    order, rank = depth_first_order(tree, size, return_predecessors=False), np.full(size + 1, size + 1)
    rank[order] = np.arange(len(order))
    return rank[:-1]


def sum_subtrees(upstream: IntArray, values: FloatArray) -> FloatArray:
    """Return, by node, the sum of `values` over it and all nodes downstream."""
    sums = np.append(values, 0.0)
    for ancestor in _generate_ancestors(upstream):
        sums = sums + np.bincount(ancestor, sums, len(sums))
    return sums[:-1]


def find_nearest_marked(upstream: IntArray, is_marked: BoolArray) -> IntArray:
    """Return, by node, itself or its nearest ancestor that `is_marked`, or else the node count."""
    *_, nearest = _generate_ancestors(np.where(is_marked, np.arange(len(upstream)), upstream))
    return nearest[:-1]


def find_trunk(
    edges: IntArray, role: IntArray, upstream: IntArray, is_pinned: BoolArray | bool = False
) -> BoolArray:
    """Return, by node, whether its subtree has a source, a pinned node, a tie or an edge that closes a loop.

    The other nodes form dead ends, or are units that supply nothing.
    """
    is_idle = (role == Role.ABSENT) & (np.bincount(edges.ravel(), minlength=len(role)) <= 1)
    near, far = edges.T
    is_chord = (upstream[near] != far) & (upstream[far] != near) & ~is_idle[near] & ~is_idle[far]
    is_anchor = ((upstream < 0) & ~is_idle) | is_pinned
    is_anchor[edges[is_chord]] = True
    return sum_subtrees(upstream, is_anchor.astype(float)) > 0


def _generate_ancestors(upstream: IntArray) -> Iterator[IntArray]:
    """Yield each node's ancestor at the distances 1, 2, 4 and so on. An extra last node is the root."""
    ancestor = np.append(np.where(upstream < 0, len(upstream), upstream), len(upstream))
    while True:
        yield ancestor
        if np.array_equal(next_ancestor := ancestor[ancestor], ancestor):
            return
        ancestor = next_ancestor
