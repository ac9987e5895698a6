"""Sparse LU with 2 x 2 blocks, in a fixed order of elimination: A = L U, and then A x = b.

The pattern comes from the elimination tree, as in Davis, "Direct methods for sparse linear systems", SIAM,
2006, chapter 4. A block is four numbers, row by row. SuperLU takes longer to start than a whole load flow
of a small grid takes here, and cannot be called from a kernel.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_kernel, jit_nonallocating_inner_kernel

# Adding this keeps an index unsigned.
UNSIGNED_ONE = np.uint64(1)


class SparsityPattern(NamedTuple):
    """Symmetric CSR pattern that includes its fill-in, with ascending columns in each row."""

    # The indices are unsigned, so that kernels skip the check for negative indices.
    indptr: NDArray[np.uint32]
    column: NDArray[np.uint32]
    diagonal: NDArray[np.uint32]
    scratch: NDArray[np.uint32]


@jit_kernel
def build_filled_pattern(size: int, ends: IntArray) -> SparsityPattern:
    """Return the pattern of L + U for `size` nodes and the edges `ends`, of shape (edges, 2).

    Row i of L is the set that i's lower neighbours reach in the elimination tree (Davis, chapter 4).
    """
    head, next_edge = np.full(size, -1), np.full(len(ends), -1)
    for edge in range(len(ends)):
        upper = max(ends[edge, 0], ends[edge, 1])
        next_edge[edge], head[upper] = head[upper], edge
    zero, cursor = np.uint32(0), np.full(size, 0)
    indptr, diagonal = np.full(size + 1, zero), np.full(size, zero)
    parent, visited_by, column = np.full(size, -1), np.full(size, -1), indptr
    for is_filling in range(2):
        for row in range(size):
            visited_by[row], edge = row, head[row]
            while edge >= 0:
                node = min(ends[edge, 0], ends[edge, 1])
                while visited_by[node] != row:
                    if is_filling:
                        column[cursor[node]] = row
                    else:
                        diagonal[row] += 1
                    cursor[node] += 1
                    if parent[node] < 0:
                        parent[node] = row
                    visited_by[node], node = row, parent[node]
                edge = next_edge[edge]
        if not is_filling:
            for row in range(size):
                diagonal[row] += indptr[row]
                indptr[row + 1] = diagonal[row] + 1 + cursor[row]
                cursor[row] = diagonal[row] + 1
            column = np.full(int(indptr[size]), zero)
    for row in range(size):
        cursor[row], column[diagonal[row]] = indptr[row], row
    for row in range(size):
        for entry in range(diagonal[row] + 1, indptr[row + 1]):
            column[cursor[column[entry]]] = row
            cursor[column[entry]] += 1
    return SparsityPattern(indptr=indptr, column=column, diagonal=diagonal, scratch=np.full(size, zero))


@jit_nonallocating_inner_kernel
def find_entry_index(pattern: SparsityPattern, row: int, column: int) -> int:
    """Return the CSR data index of entry (`row`, `column`), which must exist."""
    entry = np.int64(pattern.indptr[row])
    while pattern.column[entry] != column:
        entry += 1
    return int(entry)


@jit_nonallocating_inner_kernel
def factorize_lu(pattern: SparsityPattern, blocks: FloatArray, is_stale: BoolArray) -> None:
    """Factorise A = L U in place in `blocks`, of shape (entries, 4), with the diagonal blocks inverted.

    Only the rows that `is_stale` marks hold A, and the others keep their factors. The mask must include each
    marked row's ancestors in the elimination tree.
    """
    indptr, column, diagonal, entry_by_column = pattern
    for row in range(len(diagonal)):
        if not is_stale[row]:
            continue
        for entry in range(indptr[row], indptr[row + 1]):
            entry_by_column[column[entry]] = entry
        for entry in range(indptr[row], diagonal[row]):
            pivot = diagonal[column[entry]]
            a = blocks[entry, 0] * blocks[pivot, 0] + blocks[entry, 1] * blocks[pivot, 2]
            b = blocks[entry, 0] * blocks[pivot, 1] + blocks[entry, 1] * blocks[pivot, 3]
            c = blocks[entry, 2] * blocks[pivot, 0] + blocks[entry, 3] * blocks[pivot, 2]
            d = blocks[entry, 2] * blocks[pivot, 1] + blocks[entry, 3] * blocks[pivot, 3]
            blocks[entry, 0], blocks[entry, 1], blocks[entry, 2], blocks[entry, 3] = a, b, c, d
            for right in range(pivot + UNSIGNED_ONE, indptr[column[entry] + UNSIGNED_ONE]):
                target = entry_by_column[column[right]]
                e, f, g, h = blocks[right, 0], blocks[right, 1], blocks[right, 2], blocks[right, 3]
                blocks[target, 0] -= a * e + b * g
                blocks[target, 1] -= a * f + b * h
                blocks[target, 2] -= c * e + d * g
                blocks[target, 3] -= c * f + d * h
        entry = diagonal[row]
        a, b, c, d = blocks[entry, 0], blocks[entry, 1], blocks[entry, 2], blocks[entry, 3]
        scale = 1 / (a * d - b * c)
        blocks[entry, 0], blocks[entry, 1], blocks[entry, 2], blocks[entry, 3] = (
            d * scale,
            -b * scale,
            -c * scale,
            a * scale,
        )


@jit_nonallocating_inner_kernel
def solve_lu(pattern: SparsityPattern, blocks: FloatArray, x: FloatArray) -> None:
    """Solve L U x = b in place, for `x` of shape (rows, 2)."""
    indptr, column, diagonal, _ = pattern
    for row in range(len(diagonal)):
        u, v = x[row, 0], x[row, 1]
        for entry in range(indptr[row], diagonal[row]):
            u -= blocks[entry, 0] * x[column[entry], 0] + blocks[entry, 1] * x[column[entry], 1]
            v -= blocks[entry, 2] * x[column[entry], 0] + blocks[entry, 3] * x[column[entry], 1]
        x[row, 0], x[row, 1] = u, v
    for row in range(len(diagonal) - 1, -1, -1):
        u, v = x[row, 0], x[row, 1]
        for entry in range(diagonal[row] + UNSIGNED_ONE, indptr[row + 1]):
            u -= blocks[entry, 0] * x[column[entry], 0] + blocks[entry, 1] * x[column[entry], 1]
            v -= blocks[entry, 2] * x[column[entry], 0] + blocks[entry, 3] * x[column[entry], 1]
        entry = diagonal[row]
        x[row, 0], x[row, 1] = (
            blocks[entry, 0] * u + blocks[entry, 1] * v,
            blocks[entry, 2] * u + blocks[entry, 3] * v,
        )


@jit_nonallocating_inner_kernel
def solve_lu_transposed(pattern: SparsityPattern, blocks: FloatArray, x: FloatArray) -> None:
    """Solve (L U)' x = b in place, for `x` of shape (rows, 2)."""
    indptr, column, diagonal, _ = pattern
    for row in range(len(diagonal)):
        entry = diagonal[row]
        u = blocks[entry, 0] * x[row, 0] + blocks[entry, 2] * x[row, 1]
        v = blocks[entry, 1] * x[row, 0] + blocks[entry, 3] * x[row, 1]
        x[row, 0], x[row, 1] = u, v
        for entry in range(diagonal[row] + UNSIGNED_ONE, indptr[row + 1]):
            x[column[entry], 0] -= blocks[entry, 0] * u + blocks[entry, 2] * v
            x[column[entry], 1] -= blocks[entry, 1] * u + blocks[entry, 3] * v
    for row in range(len(diagonal) - 1, -1, -1):
        u, v = x[row, 0], x[row, 1]
        for entry in range(indptr[row], diagonal[row]):
            x[column[entry], 0] -= blocks[entry, 0] * u + blocks[entry, 2] * v
            x[column[entry], 1] -= blocks[entry, 1] * u + blocks[entry, 3] * v
