"""Real matrices that fit in the cache, where calling BLAS or LAPACK costs as much as the work.

Each works on the leading part of its arrays. Rows come in fours and columns in sixteens.
"""

import numpy as np

from quatnb._kernels.lanes import WIDTH, aligned, padded, read, repeat, spread, write
from quatnb._runtime.jit import inline, serial
from quatnb._typing import Array

COLUMNS = 2 * WIDTH


@inline
def matrix(rows: int, columns: int) -> Array:
    """Return float32 zeros with at least that many columns, each row on cache lines of its own."""
    width = padded(columns, COLUMNS)
    return aligned(rows * width, np.float32).reshape(rows, width)


@serial
def product(A: Array, B: Array, out: Array, rows: int, inner: int, columns: int, add: bool) -> None:
    """Set `out` to ``A @ B``, or `add` that to it. A may have any layout."""
    for j in range(0, columns, COLUMNS):
        n = j + WIDTH
        for i in range(0, rows, 4):
            a = b = c = d = e = f = g = h = spread(np.float32(0))
            if add:
                a, b = read(out, (i, j)), read(out, (i, n))
                c, d = read(out, (i + 1, j)), read(out, (i + 1, n))
                e, f = read(out, (i + 2, j)), read(out, (i + 2, n))
                g, h = read(out, (i + 3, j)), read(out, (i + 3, n))
            for k in range(inner):
                left, right = read(B, (k, j)), read(B, (k, n))
                p, q = repeat(A, (i, k)), repeat(A, (i + 1, k))
                r, s = repeat(A, (i + 2, k)), repeat(A, (i + 3, k))
                a, b, c, d = a + p * left, b + p * right, c + q * left, d + q * right
                e, f, g, h = e + r * left, f + r * right, g + s * left, h + s * right
            write(out, (i, j), a)
            write(out, (i, n), b)
            write(out, (i + 1, j), c)
            write(out, (i + 1, n), d)
            write(out, (i + 2, j), e)
            write(out, (i + 2, n), f)
            write(out, (i + 3, j), g)
            write(out, (i + 3, n), h)


@serial
def invert_positive(A: Array, n: int, column: Array, panel: Array) -> bool:
    """Invert A in place by Gauss-Jordan steps on eight rows at once; fail if it is not positive.

    `column` (n, 8) and `panel` (8, n) are scratch.
    """
    zero = spread(np.float32(0))
    for k in range(0, n, WIDTH):
        for i in range(n):
            write(column, (i, 0), -read(A, (i, k)))
        for p in range(k, k + WIDTH):
            pivot = A[p, p]
            if not pivot > 0:
                return False
            A[p, p] = 1
            scale = spread(np.float32(1) / pivot)
            for j in range(0, n, WIDTH):
                write(A, (p, j), scale * read(A, (p, j)))
            for i in range(k, k + WIDTH):
                if i != p:
                    factor, A[i, p] = repeat(A, (i, p)), 0
                    for j in range(0, n, WIDTH):
                        write(A, (i, j), read(A, (i, j)) - factor * read(A, (p, j)))
        for i in range(WIDTH):
            write(column, (k + i, 0), zero)
            for j in range(0, n, WIDTH):
                write(panel, (i, j), read(A, (k + i, j)))
        for i in range(n):
            if not k <= i < k + WIDTH:
                write(A, (i, k), zero)
        product(column, panel, A, n, WIDTH, n, True)
    return True
