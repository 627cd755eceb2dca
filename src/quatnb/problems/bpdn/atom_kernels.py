"""Kernels on the columns of a (4, m, n) dictionary."""

import math

from quatnb._runtime.jit import serial
from quatnb._typing import Array


@serial
def add_squared_norms(rows: Array, out: Array) -> None:
    """Add the squared norm of each column of a real matrix to the float64 array `out`."""
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            value = 1.0 * rows[i, j]
            out[j] += value * value


@serial
def gather(dictionary: Array, indices: Array, atoms: Array, peaks: Array) -> None:
    """Copy some columns into `atoms`, shape (k, 4, rows), and fill the rows past m with zeros.

    ``peaks[k]`` bounds ‖Re(d q)‖² for that atom d and any unit q, from above.
    """
    m = dictionary.shape[1]
    for c in range(4):
        for i in range(m):
            for k in range(len(indices)):
                atoms[k, c, i] = dictionary[c, i, indices[k]]
    for k in range(len(indices)):
        for c in range(4):
            for i in range(m, atoms.shape[2]):
                atoms[k, c, i] = 0.0
        squares = 0.0  # the Frobenius norm of the components' Gram matrix bounds its eigenvalues
        for a in range(4):
            for b in range(a + 1):
                product = 0.0
                for i in range(m):
                    product += atoms[k, a, i] * atoms[k, b, i]
                squares += product * product * (1 if a == b else 2)
        peaks[k] = math.sqrt(squares)
