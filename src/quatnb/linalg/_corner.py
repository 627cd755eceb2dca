"""The eigenproblem of a 2×2 quaternion matrix, by the QR algorithm on its 4×4 complex adjoint."""

import cmath
import math

import numpy as np

from quatnb._kernels.rows import at
from quatnb._runtime.jit import leaf, serial
from quatnb._typing import Array, Index

_EPS, _MOST_SWEEPS = 2.0**-52, 300


@leaf
def _rotate(work: Array, k: Index, a: complex, b: complex) -> None:
    """Apply, on both sides of rows k and k + 1, the rotation that maps (a, b) to (r, 0)."""
    length = math.hypot(abs(a), abs(b))
    if length > 1e-290:
        c, s = a * (1 / length), b * (1 / length)
        for j in range(4):
            p, q = work[k, j], work[k + 1, j]
            work[k, j], work[k + 1, j] = c.conjugate() * p + s.conjugate() * q, c * q - s * p
        for i in range(8):
            p, q = work[i, k], work[i, k + 1]
            work[i, k], work[i, k + 1] = p * c + q * s, q * c.conjugate() - p * s.conjugate()


@serial
def corner_schur(rows: Array, k: int, work: Array) -> float:
    """Put the adjoint's Schur form above its vectors in `work`, for the block at (k, k).

    The form is divided by the number returned, which is 0 if the iteration failed.
    """
    size = 1e-290
    for i in range(2):
        for j in range(2):
            for c in range(4):
                size += abs(rows[k + i, c, k + j])
    for i in range(4):
        for j in range(4):
            work[4 + i, j] = i == j
    for i in range(2):
        for j in range(2):
            w, x, y, z = at(rows, k + i, k + j)
            a, b = complex(w / size, x / size), complex(y / size, z / size)
            work[i, j], work[i, j + 2] = a, b
            work[i + 2, j], work[i + 2, j + 2] = -b.conjugate(), a.conjugate()
    for j in range(2):
        for i in range(2, j, -1):
            _rotate(work, i, work[i, j], work[i + 1, j])
    last = np.int64(3)
    for sweep in range(1, _MOST_SWEEPS):
        first = last
        while first > 0 and abs(work[first, first - 1]) > _EPS / 4:
            first -= 1
        if first == last:
            last -= 1
            if last == 0:
                return size
            continue
        half = (work[last - 1, last - 1] - work[last, last]) * 0.5
        product = work[last - 1, last] * work[last, last - 1]
        root = cmath.sqrt(half * half + product)
        larger = half + root if abs(half + root) > abs(half - root) else half - root
        shift = work[last, last] - (product / larger if abs(larger) > 0 else 0j)
        if sweep % 10 == 0:
            shift += abs(work[last, last - 1]) * (0.75 + 0.4j)
        _rotate(work, first, work[first, first] - shift, work[first + 1, first])
        for i in range(first + 1, last):
            _rotate(work, i, work[i, i - 1], work[i + 1, i - 1])
    return 0.0
