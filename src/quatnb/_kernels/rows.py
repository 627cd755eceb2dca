"""Operations on the rows of a matrix that is stored as (rows, 4, columns).

A row is one contiguous (4, columns) array, so these loops vectorise and stay in the first cache.
"""

import numpy as np

from quatnb._kernels.algebra import conjugate, hamilton, subtract
from quatnb._kernels.generic import load, store
from quatnb._runtime.jit import helper, inline
from quatnb._typing import Array, Index, Quat

_VECTOR = 8


@inline
def at(rows: Array, i: Index, j: Index) -> Quat:
    return rows[i, 0, j], rows[i, 1, j], rows[i, 2, j], rows[i, 3, j]


@inline
def put(rows: Array, i: Index, j: Index, value: Quat) -> None:
    rows[i, 0, j], rows[i, 1, j], rows[i, 2, j], rows[i, 3, j] = value


@inline
def _span(start: int, stop: int) -> range:
    """Start early enough that no scalar loop is left over. The second row must be zero there."""
    return range(np.uint64(max(0, start - (start - stop) % _VECTOR)), np.uint64(stop))


@helper
def subtract_multiple(
    rows: Array, i: Index, factor: Quat, other: Array, k: Index, start: int
) -> None:
    """Subtract ``factor · other[k]`` from ``rows[i]``, from about the column `start` on."""
    for j in _span(start, rows.shape[2]):
        put(rows, i, j, subtract(at(rows, i, j), hamilton(factor, at(other, k, j))))


@helper
def times_adjoint(rows: Array, i: Index, other: Array, k: Index, start: int) -> Quat:
    """Return ``rows[i] other[k]ᴴ``, where `other` is zero before the column `start`."""
    w = x = y = z = 0.0
    for j in _span(start, rows.shape[2]):
        term = hamilton(at(rows, i, j), conjugate(at(other, k, j)))
        w, x, y, z = w + term[0], x + term[1], y + term[2], z + term[3]
    return w, x, y, z


@helper
def swap_columns(rows: Array, a: int, b: int) -> None:
    for i in range(len(rows)):
        first = load(rows[i], a)
        store(rows[i], a, load(rows[i], b))
        store(rows[i], b, first)
