"""Array operations on edge lists and CSR adjacencies."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridrel._core.arrays import BoolArray, IntArray


def label_components(edges: IntArray, node_count: int) -> IntArray:
    """Return the number of each node's connected component. `edges` has a pair of nodes in each row."""
    adjacency = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(node_count, node_count))
    return np.asarray(connected_components(adjacency, directed=False)[1], np.int64)


def label_subgraph_components(edges: IntArray, is_included: BoolArray) -> IntArray:
    """Return the component numbers of the subgraph `is_included`. Each other node has its own number."""
    return label_components(edges[is_included[edges].all(axis=1)], len(is_included))


def expand_ranges(start: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Return the pairs of each range's index and each integer in that range."""
    counts = stop - start
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) + (stop - np.cumsum(counts))[indices]
