"""Orthogonal matching pursuit on real forms, in which an atom spans up to four directions."""

import math

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.problems.omp.pursuit import DEPENDENT


@serial
def pursue_blocks(spans: Array, residuals: Array, targets: Array, most: int, x: Array) -> None:
    """Like `pursue`. The rows of each atom's `spans`, (4, length), are orthonormal or zero.

    `x` gets the coefficients of those rows.
    """
    length = spans.shape[2]
    rows, side = spans.reshape(-1, length), min(4 * most, length)
    basis, triangle = np.empty((side, length)), np.empty((side, side))
    weights, chosen = np.empty(side), np.empty(side, np.int64)
    for s in range(len(residuals)):
        residual, count = residuals[s], 0
        floor = DEPENDENT * (residual @ residual)
        for _ in range(most):
            if not residual @ residual > targets[s]:
                break
            products, best, largest = rows @ residual, -1, floor
            for j in range(len(spans)):
                energy = products[4 * j : 4 * j + 4] @ products[4 * j : 4 * j + 4]
                best, largest = (j, energy) if energy > largest else (best, largest)
            if best < 0:
                break
            for row in range(4 * best, 4 * best + 4):
                if count == side:
                    break
                new = basis[count]
                for i in range(length):
                    new[i] = rows[row, i]
                triangle[count] = 0
                for k in range(2 * count):  # twice over
                    overlap = new @ basis[k % count]
                    triangle[count, k % count] += overlap
                    for i in range(length):
                        new[i] -= overlap * basis[k % count, i]
                size = math.sqrt(new @ new)
                if size > 1e-10:
                    triangle[count, count], weights[count] = size, new @ residual / size
                    for i in range(length):
                        new[i] /= size
                        residual[i] -= weights[count] * new[i]
                    chosen[count] = row
                    count += 1
        for k in range(count - 1, -1, -1):
            x[s, chosen[k] % 4, chosen[k] // 4] = coefficient = weights[k] / triangle[k, k]
            for i in range(k):
                weights[i] -= coefficient * triangle[k, i]
