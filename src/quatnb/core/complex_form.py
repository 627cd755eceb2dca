"""Quaternions as pairs of complex numbers, q = a + b j, for LAPACK."""

import numpy as np

from quatnb._typing import Array


def complex_vectors(components: Array) -> Array:
    """Return ``[a; −conj(b)]`` for components (4, ..., n, N): a complex array (..., 2n, N)."""
    w, x, y, z = components
    n = w.shape[-2]
    out = np.empty((*w.shape[:-2], 2 * n, w.shape[-1]), np.result_type(w, np.complex64))
    out.real[..., :n, :], out.imag[..., :n, :], out.imag[..., n:, :] = w, x, z
    np.negative(y, out=out.real[..., n:, :])
    return out


def from_complex_vectors(columns: Array) -> Array:
    """Undo `complex_vectors`."""
    half = columns.shape[-2] // 2
    upper, lower = columns[..., :half, :], columns[..., half:, :]
    return np.array([upper.real, upper.imag, -lower.real, lower.imag])


def complex_matrix(components: Array) -> Array:
    """Return the complex adjoint ``[[A, B], [−conj(B), conj(A)]]`` of components (4, ..., m, n)."""
    *stack, m, n = components.shape[1:]
    w, x, y, z = components
    out = np.empty((*stack, 2 * m, 2 * n), np.result_type(w, np.complex64))
    for part, tiles in (out.real, ((w, y), (-y, w))), (out.imag, ((x, z), (z, -x))):
        (part[..., :m, :n], part[..., :m, n:]), (part[..., m:, :n], part[..., m:, n:]) = tiles
    return out
