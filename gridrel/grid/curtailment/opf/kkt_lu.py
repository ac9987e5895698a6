"""Sparse L D L' with symmetric 4 x 4 blocks, in the fixed order of the pattern."""

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.powerflow.block_lu import UNSIGNED_ONE, SparsityPattern

# A block is loaded into a tuple of its columns, which stays in registers while `blocks` is written.
type _Vector = tuple[float, float, float, float]
type _Block = tuple[_Vector, _Vector, _Vector, _Vector]
type _Index = int | np.uint64


@link_by_symbol
@jit_nonallocating_inner_kernel
def factorize_ldl(pattern: SparsityPattern, blocks: FloatArray, scratch: FloatArray) -> int:
    """Factorise A = L D L' in place, and return the number of negative eigenvalues.

    `blocks` has shape (entries, 4, 4). Only the upper triangle is used, and the diagonal is stored inverted.
    """
    indptr, column, diagonal, _ = pattern
    negative_count = 0
    for row in range(len(diagonal)):
        pivot = np.uint64(diagonal[row])
        negative_count += _count_negative_eigenvalues(blocks, pivot, scratch)
        _invert_block(blocks, pivot, scratch)
        inverse, stop = _load_block(blocks, pivot), np.uint64(indptr[row + 1])
        for entry in range(pivot + UNSIGNED_ONE, stop):
            # The columns of this block, times the inverted pivot.
            left = (
                _multiply_block(_load_column(blocks, entry, 0), inverse),
                _multiply_block(_load_column(blocks, entry, 1), inverse),
                _multiply_block(_load_column(blocks, entry, 2), inverse),
                _multiply_block(_load_column(blocks, entry, 3), inverse),
            )
            target = np.uint64(diagonal[column[entry]])
            for right in range(entry, stop):
                while column[target] != column[right]:
                    target += UNSIGNED_ONE
                block = _load_block(blocks, right)
                for i in range(4):
                    product = _multiply_block(left[i], block)
                    for k in range(4):
                        blocks[target, i, k] -= product[k]
    return negative_count


@link_by_symbol
@jit_nonallocating_inner_kernel
def solve_ldl(pattern: SparsityPattern, blocks: FloatArray, x: FloatArray) -> None:
    """Solve L D L' x = b in place, for `x` of shape (rows, 4)."""
    indptr, column, diagonal, _ = pattern
    for row in range(len(diagonal)):
        pivot = np.uint64(diagonal[row])
        scaled = _multiply_block((x[row, 0], x[row, 1], x[row, 2], x[row, 3]), _load_block(blocks, pivot))
        for entry in range(pivot + UNSIGNED_ONE, indptr[row + 1]):
            product = _multiply_block(scaled, _load_block(blocks, entry))
            for i in range(4):
                x[column[entry], i] -= product[i]
    for row in range(len(diagonal) - 1, -1, -1):
        pivot, a, b, c, d = np.uint64(diagonal[row]), x[row, 0], x[row, 1], x[row, 2], x[row, 3]
        for entry in range(pivot + UNSIGNED_ONE, indptr[row + 1]):
            for k in range(4):
                value, (e, f, g, h) = x[column[entry], k], _load_column(blocks, entry, k)
                a, b, c, d = a - e * value, b - f * value, c - g * value, d - h * value
        x[row, 0], x[row, 1], x[row, 2], x[row, 3] = _multiply_block((a, b, c, d), _load_block(blocks, pivot))


@jit_nonallocating_inner_kernel
def _load_column(blocks: FloatArray, entry: _Index, k: int) -> _Vector:
    return blocks[entry, 0, k], blocks[entry, 1, k], blocks[entry, 2, k], blocks[entry, 3, k]


@jit_nonallocating_inner_kernel
def _load_block(blocks: FloatArray, entry: _Index) -> _Block:
    return (
        _load_column(blocks, entry, 0),
        _load_column(blocks, entry, 1),
        _load_column(blocks, entry, 2),
        _load_column(blocks, entry, 3),
    )


@jit_nonallocating_inner_kernel
def _multiply_block(row: _Vector, block: _Block) -> _Vector:
    """Return the product of the vector `row` and `block`."""
    return (
        _multiply_vectors(row, block[0]),
        _multiply_vectors(row, block[1]),
        _multiply_vectors(row, block[2]),
        _multiply_vectors(row, block[3]),
    )


@jit_nonallocating_inner_kernel
def _multiply_vectors(a: _Vector, b: _Vector) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@jit_nonallocating_inner_kernel
def _count_negative_eigenvalues(blocks: FloatArray, pivot: _Index, scratch: FloatArray) -> int:
    """Count the negative pivots of a symmetric elimination of the block (Sylvester's law of inertia)."""
    for i in range(4):
        for k in range(i + 1):
            scratch[i, k] = blocks[pivot, i, k]
    negative_count = 0
    for step in range(4):
        negative_count += scratch[step, step] < 0
        for i in range(step + 1, 4):
            multiplier = scratch[i, step] / scratch[step, step]
            for k in range(step + 1, i + 1):
                scratch[i, k] -= multiplier * scratch[k, step]
    return negative_count


@jit_nonallocating_inner_kernel
def _invert_block(blocks: FloatArray, pivot: _Index, scratch: FloatArray) -> None:
    """Invert a symmetric block in place by Gauss-Jordan elimination with partial pivoting."""
    for i in range(4):
        for k in range(4):
            scratch[i, k], scratch[i, 4 + k] = blocks[pivot, i, k], 1.0 if i == k else 0.0
    for step in range(4):
        pivot_row = step
        for i in range(step + 1, 4):
            if abs(scratch[i, step]) > abs(scratch[pivot_row, step]):
                pivot_row = i
        scale = 1 / scratch[pivot_row, step]
        for k in range(8):
            scratch[pivot_row, k], scratch[step, k] = scratch[step, k], scratch[pivot_row, k] * scale
        for i in range(4):
            multiplier = scratch[i, step] if i != step else 0.0
            for k in range(8):
                scratch[i, k] -= multiplier * scratch[step, k]
    for i in range(4):
        for k in range(4):
            blocks[pivot, i, k] = (scratch[i, 4 + k] + scratch[k, 4 + i]) / 2
