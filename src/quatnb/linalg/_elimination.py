"""Gaussian elimination on stacks of float64 matrices (count, rows, 4, columns)."""

import math

import numpy as np

from quatnb._kernels.algebra import conjugate, hamilton, inverse, modulus, scale
from quatnb._kernels.rows import at, put, subtract_multiple, swap_columns
from quatnb._runtime.jit import serial
from quatnb._typing import Array

#: Rows written at a time in a transposition, so that their cache lines stay put.
_STRIP = 2


@serial
def factor_pivoted(stack: Array, orders: Array) -> None:
    """Overwrite each W with a lower and a unit upper triangle whose product is ``W[:, order]``."""
    m, n = stack.shape[1], stack.shape[3]
    pivot_row = np.zeros((1, 4, n))
    for s in range(len(stack)):
        rows, order = stack[s], orders[s]
        for k in range(min(m, n)):
            best, largest = k, 0.0
            for j in range(k, n):
                size = modulus(at(rows, k, j))
                if size > largest:
                    best, largest = j, size
            swap_columns(rows, k, best)
            order[k], order[best] = order[best], order[k]
            if largest == 0:
                continue
            reciprocal = inverse(at(rows, k, k))
            pivot_row[:] = 0
            for j in range(k + 1, n):
                put(pivot_row, 0, j, hamilton(reciprocal, at(rows, k, j)))
                put(rows, k, j, at(pivot_row, 0, j))
            for i in range(k + 1, m):
                subtract_multiple(rows, i, at(rows, i, k), pivot_row, 0, k + 1)


@serial
def factor_hermitian(stack: Array) -> bool:
    """Overwrite the first rows of each W with those of R in ``W = RᴴR``, if there is one."""
    for s in range(len(stack)):
        rows = stack[s]
        for k in range(len(rows)):
            if not rows[k, 0, k] > 0:
                return False
            root = math.sqrt(rows[k, 0, k])
            for j in range(rows.shape[2]):
                put(rows, k, j, scale(at(rows, k, j), 1 / root if j > k else 0.0))
            for i in range(k + 1, len(rows)):
                subtract_multiple(rows, i, conjugate(at(rows, k, i)), rows, k, i)
            rows[k, 0, k] = root
    return True


@serial
def invert_unit_upper(rows: Array, out: Array) -> None:
    """Invert the identity plus the part of `rows` above the diagonal. `out` starts as zeros."""
    for i in range(len(out) - 1, -1, -1):
        out[i, 0, i] = 1
        for k in range(i + 1, len(out)):
            subtract_multiple(out, i, at(rows, i, k), out, k, k)


@serial
def substitute(triangles: Array, stack: Array) -> None:
    """Multiply each matrix on the left by the inverse of its lower triangle."""
    for s in range(len(stack)):
        lower, rows = triangles[s], stack[s]
        for i in range(len(rows)):
            for k in range(i):
                subtract_multiple(rows, i, at(lower, i, k), rows, k, 0)
            reciprocal = inverse(at(lower, i, i))
            for j in range(rows.shape[2]):
                put(rows, i, j, hamilton(reciprocal, at(rows, i, j)))


@serial
def move_columns(pairs: Array, targets: Array, sources: Array) -> None:
    """Move columns of quaternions, each of which is two neighbouring complex numbers."""
    held = np.empty((len(targets), 2), pairs.dtype)
    for i in range(len(pairs)):
        for k, j in enumerate(sources):
            held[k, 0], held[k, 1] = pairs[i, 2 * j], pairs[i, 2 * j + 1]
        for k, j in enumerate(targets):
            pairs[i, 2 * j], pairs[i, 2 * j + 1] = held[k, 0], held[k, 1]


@serial
def split_adjoint(stack: Array, L: Array, U: Array) -> None:
    """Write the adjoints of the triangles of `factor_pivoted` into zeroed (4, count, ·, ·)."""
    n, m = stack.shape[1], stack.shape[3]
    for s in range(len(stack)):
        rows = stack[s]
        for start in range(0, m, _STRIP):
            for j in range(n):
                for i in range(start, min(start + _STRIP, m)):
                    entry = conjugate(at(rows, j, i))
                    if i > j:
                        L[0, s, i, j], L[1, s, i, j], L[2, s, i, j], L[3, s, i, j] = entry
                    else:
                        U[0, s, i, j], U[1, s, i, j], U[2, s, i, j], U[3, s, i, j] = entry
