"""Orthogonal matching pursuit on adjoints: atoms and signals are rows, with scalars on the left."""

import math

import numpy as np

from quatnb._kernels.algebra import add, conjugate, dot, hamilton, scale, subtract
from quatnb._kernels.rows import at, put, subtract_multiple, times_adjoint
from quatnb._runtime.jit import serial
from quatnb._typing import Array

#: An atom with less energy than this outside the span of the chosen ones counts as inside it.
_DEPENDENT = 1e-24


@serial
def pursue(atoms: Array, residuals: Array, targets: Array, most: int, x: Array) -> None:
    """Code each row of `residuals` with up to `most` unit `atoms`, until its energy is on target.

    `x` is (signals, 4, atoms), and starts as zeros.
    """
    m = atoms.shape[2]
    basis, triangle = np.empty((most, 4, m)), np.empty((most, 4, most))
    weights, chosen = np.empty((1, 4, most)), np.empty(most, np.int64)
    for s in range(len(residuals)):
        count, floor = 0, _DEPENDENT * times_adjoint(residuals, s, residuals, s, 0)[0]
        while count < most and times_adjoint(residuals, s, residuals, s, 0)[0] > targets[s]:
            best, largest = -1, floor
            for j in range(len(atoms)):
                product = times_adjoint(residuals, s, atoms, j, 0)
                if dot(product, product) > largest:
                    best, largest = j, dot(product, product)
            if best < 0:
                break
            for i in range(m):
                put(basis, count, i, at(atoms, best, i))
            triangle[count] = 0
            for _ in range(2):  # once is not orthogonal for coherent atoms
                for k in range(count):
                    overlap = times_adjoint(basis, count, basis, k, 0)
                    subtract_multiple(basis, count, overlap, basis, k, 0)
                    put(triangle, count, k, add(at(triangle, count, k), overlap))
            energy = times_adjoint(basis, count, basis, count, 0)[0]
            if energy <= _DEPENDENT:
                break
            triangle[count, 0, count] = math.sqrt(energy)
            for i in range(m):
                put(basis, count, i, scale(at(basis, count, i), 1 / math.sqrt(energy)))
            put(weights, 0, count, times_adjoint(residuals, s, basis, count, 0))
            subtract_multiple(residuals, s, at(weights, 0, count), basis, count, 0)
            chosen[count] = best
            count += 1
        for k in range(count - 1, -1, -1):
            coefficient = scale(at(weights, 0, k), 1 / triangle[k, 0, k])
            put(x, s, chosen[k], conjugate(coefficient))
            for i in range(k):
                share = hamilton(coefficient, at(triangle, k, i))
                put(weights, 0, i, subtract(at(weights, 0, i), share))
