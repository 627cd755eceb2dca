"""K-SVD's pass over the atoms. Atoms and errors are rows of their adjoints, in whole lanes."""

import math

import numpy as np

from quatnb._kernels.algebra import conjugate, negative
from quatnb._kernels.rows import at
from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.problems.omp.pursuit import set_multiple, subtract_multiple, times_adjoint


@serial
def refit(atoms: Array, errors: Array, starts: Array, users: Array, weights: Array) -> None:
    """Refit each atom and its coefficients by one power step.

    Atom j's signals are ``users[starts[j] : starts[j + 1]]``, and `weights` (1, 4, uses) holds
    their coefficients.
    """
    direction = np.empty((1, 4, atoms.shape[2]))
    for j in range(len(atoms)):
        direction[:] = 0
        for use in range(starts[j], starts[j + 1]):
            weight = negative(at(weights, 0, use))
            subtract_multiple(errors, users[use], conjugate(weight), atoms, j)
            subtract_multiple(direction, np.int64(0), weight, errors, users[use])
        energy = times_adjoint(direction, np.int64(0), direction, np.int64(0))[0]
        if energy > 0:
            set_multiple(atoms, j, 1 / math.sqrt(energy), direction, np.int64(0))
        for use in range(starts[j], starts[j + 1]):
            weight = times_adjoint(errors, users[use], atoms, j)
            subtract_multiple(errors, users[use], weight, atoms, j)
