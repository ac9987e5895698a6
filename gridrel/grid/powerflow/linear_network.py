"""The linear model of a grid, in which a branch's flow is proportional to a difference between its ends."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.graphs import label_components
from gridrel.grid.powerflow.block_lu import build_filled_pattern
from gridrel.grid.powerflow.susceptance import factorize_susceptance, solve_angles
from gridrel.grid.powerflow.two_ports import Circuits

# Relative increase of the diagonal, so that reactances that cancel leave no zero pivot.
_REGULARISATION = 1e-13


class LinearNetwork:
    """The circuits that are closed at both ends. Nodes that ideal switches join share a row."""

    def __init__(self, circuits: Circuits) -> None:
        is_closed = (circuits.ends >= 0).all(axis=1)
        self.row_of_node = label_components(
            circuits.ends[is_closed & circuits.has_no_impedance], len(circuits.shunt)
        )
        self.row_count = int(self.row_of_node.max(initial=-1)) + 1
        # Indices into `circuits`.
        self.branches = np.flatnonzero(is_closed & ~circuits.has_no_impedance)
        self._ends = ends = self.row_of_node[circuits.ends[self.branches]]
        self.island_of_row = label_components(ends, self.row_count)
        self.incidence = build_incidence(ends, self.row_count)
        self._rank = rank_by_minimum_degree(ends, self.row_count)

    def create_solver(
        self, weight: FloatArray, is_fixed: BoolArray, grounding: FloatArray | float = 0.0
    ) -> Callable[[FloatArray, FloatArray | float], FloatArray]:
        """Factorize the Laplacian with `weight` by branch, plus `grounding` on its diagonal.

        The returned function takes the injection by row and the values of the rows that are `is_fixed`,
        and returns the values of all rows.
        """
        laplacian = self.incidence.T @ diags_array(weight) @ self.incidence
        # The grounding is a branch from each row to one more, which is fixed at 0 and eliminated last.
        rank, earth = self._rank, self.row_count
        ends = np.vstack((rank[self._ends], np.column_stack((rank, np.full(earth, earth)))))
        weights = np.append(weight, grounding + _REGULARISATION * (abs(self.incidence.T) @ abs(weight)))
        pattern = build_filled_pattern(earth + 1, ends)
        factors = factorize_susceptance(pattern, ends, weights, np.append(rank[is_fixed], earth), np.inf)

        def solve_rows(injection: FloatArray, fixed_values: FloatArray | float) -> FloatArray:
            boundary, values = np.where(is_fixed, fixed_values, 0.0), np.zeros(earth + 1)
            values[rank] = injection - laplacian @ boundary
            solve_angles(pattern, factors, values)
            return np.asarray(values[rank] + boundary)

        return solve_rows


def build_incidence(edges: IntArray, node_count: int) -> csr_array:
    """Return the matrix of shape (edges, nodes) with 1 at each edge's first node and -1 at its second."""
    coordinates = np.arange(len(edges)).repeat(2), edges.ravel()
    return csr_array((np.tile([1.0, -1.0], len(edges)), coordinates), (len(edges), node_count))


def rank_by_minimum_degree(edges: IntArray, node_count: int) -> IntArray:
    """Return each node's rank in a minimum-degree elimination order, which keeps the factors sparse."""
    incidence = build_incidence(edges, node_count)
    matrix = csc_array(incidence.T @ incidence + eye_array(node_count))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factors.perm_c, np.int64)
