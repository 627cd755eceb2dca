"""Invert many small positive definite matrices, where calling LAPACK costs more than the work."""

import numpy as np

from quatnb._kernels.jit import serial
from quatnb._typing import Array


@serial
def ridge_complement(stack: Array, ridges: Array) -> None:
    """Replace each Gram matrix G by ``τ (G + τI)⁻¹``, by Gauss-Jordan steps on two rows at once."""
    n = stack.shape[1]
    first, second = np.empty(n, stack.dtype), np.empty(n, stack.dtype)
    for s in range(len(stack)):
        A = stack[s]
        for i in range(n):
            for j in range(n):
                A[i, j] /= ridges[s]
            A[i, i] += 1
        for k in range(0, n - 1, 2):
            a, b, c, d = A[k, k], A[k, k + 1], A[k + 1, k], A[k + 1, k + 1]
            determinant = a * d - b * c
            a, b, c, d = d / determinant, -b / determinant, -c / determinant, a / determinant
            A[k, k], A[k, k + 1], A[k + 1, k], A[k + 1, k + 1] = 1, 0, 0, 1
            for j in range(n):
                first[j], second[j] = a * A[k, j] + b * A[k + 1, j], c * A[k, j] + d * A[k + 1, j]
            for i in range(n):
                p, q = A[i, k], A[i, k + 1]
                A[i, k] = A[i, k + 1] = 0
                for j in range(n):
                    A[i, j] -= p * first[j] + q * second[j]
            for j in range(n):
                A[k, j], A[k + 1, j] = first[j], second[j]
