"""Matrix-vector products that read the matrix once, in the order it is stored.

The matrix is (4, rows, columns) and vectors are (4, length). Sums are kept in the precision of
the output. `sign` is −1 to use the conjugate of each matrix entry, and 1 otherwise.
"""

import numpy as np
from numba import prange

from quatnb._kernels.algebra import add, conjugate, hamilton
from quatnb._kernels.generic import like, load, store
from quatnb._runtime.jit import Kernel, helper, inline
from quatnb._typing import Array, Quat, Real

#: Output columns summed at a time by `down_columns`: their totals stay in the level 2 cache.
COLUMN_BLOCK = 2048


@inline
def entry(matrix: Array, i: int, j: int) -> Quat:
    return matrix[0, i, j], matrix[1, i, j], matrix[2, i, j], matrix[3, i, j]


@helper
def row_times(matrix: Array, i: int, v: Array) -> Quat:
    """Return Σⱼ matrix[i, j] v[j]."""
    w = x = y = z = like(v[0, 0], 0.0)
    for j in range(matrix.shape[2]):
        term = hamilton(entry(matrix, i, j), load(v, j))
        w, x, y, z = w + term[0], x + term[1], y + term[2], z + term[3]
    return w, x, y, z


@helper
def conjugate_row_times(matrix: Array, i: int, v: Array) -> Quat:
    """Return Σⱼ matrix[i, j]* v[j]."""
    w = x = y = z = like(v[0, 0], 0.0)
    for j in range(matrix.shape[2]):
        a, b, c, d = entry(matrix, i, j)
        term = hamilton((a, -b, -c, -d), load(v, j))
        w, x, y, z = w + term[0], x + term[1], y + term[2], z + term[3]
    return w, x, y, z


@Kernel
def along_rows(matrix: Array, sign: Real, v: Array, out: Array) -> None:
    """Set out[i] = Σⱼ matrix[i, j] v[j]."""
    for i in prange(matrix.shape[1]):
        store(out, i, row_times(matrix, i, v) if sign > 0 else conjugate_row_times(matrix, i, v))


@helper
def sum_columns(matrix: Array, sign: Real, v: Array, start: int, stop: int, out: Array) -> None:
    """Set out[j] = Σᵢ matrix[i, j] v[i] for start ≤ j < stop."""
    # Unsigned indices spare the check for negative ones, which would stop vectorisation.
    first, last = np.uint64(start), np.uint64(stop)
    for j in range(first, last):
        out[0, j] = out[1, j] = out[2, j] = out[3, j] = 0
    # Two rows at a time halve the traffic of the totals, which is what would outlast the reads.
    for i in range(0, matrix.shape[1] - 1, 2):
        upper, lower = load(v, i), load(v, i + 1)
        if sign > 0:
            for j in range(first, last):
                total = add(load(out, j), hamilton(entry(matrix, i, j), upper))
                store(out, j, add(total, hamilton(entry(matrix, i + 1, j), lower)))
        else:
            for j in range(first, last):
                total = add(load(out, j), hamilton(conjugate(entry(matrix, i, j)), upper))
                store(out, j, add(total, hamilton(conjugate(entry(matrix, i + 1, j)), lower)))
    for i in range(matrix.shape[1] // 2 * 2, matrix.shape[1]):
        factor = load(v, i)
        if sign > 0:
            for j in range(first, last):
                store(out, j, add(load(out, j), hamilton(entry(matrix, i, j), factor)))
        else:
            for j in range(first, last):
                a, b, c, d = entry(matrix, i, j)
                store(out, j, add(load(out, j), hamilton((a, -b, -c, -d), factor)))


@Kernel
def down_columns(matrix: Array, sign: Real, v: Array, out: Array) -> None:
    """Set out[j] = Σᵢ matrix[i, j] v[i]."""
    n = matrix.shape[2]
    blocks = 2 * ((n + 2 * COLUMN_BLOCK - 1) // (2 * COLUMN_BLOCK))
    for block in prange(blocks):
        sum_columns(matrix, sign, v, block * n // blocks, (block + 1) * n // blocks, out)
