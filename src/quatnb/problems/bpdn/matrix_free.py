"""A dictionary that is an operator, and Q-ADMM's linear system for it."""

import numpy as np

from quatnb._kernels.vectors import column_norms
from quatnb._typing import Array
from quatnb.operators import Operator
from quatnb.operators._krylov import conjugate_gradients
from quatnb.operators._tools import gram_diagonal

_REDUCTION, _MOST_STEPS = 0.03, 100


class OperatorDictionary:
    """Acts on blocks of flat vectors, as `Dictionary` does. `norms` only bounds the atoms'."""

    def __init__(self, operator: Operator) -> None:
        self.operator, (self.m, self.n) = operator, operator.shape
        self.output_shape, self.input_shape = operator.output_shape, operator.input_shape
        self.norms = np.full(self.n, 1.1 * operator.norm(tol=1e-2))

    def correlate(self, theta: Array) -> Array:
        return _on_block(self.operator.adjoint, theta)

    def synthesize(self, x: Array) -> Array:
        return _on_block(self.operator, x)


def _on_block(A: Operator, block: Array) -> Array:
    image = A._apply(block.transpose(1, 2, 0).reshape(4, *A.input_shape, len(block)))
    return np.ascontiguousarray(image.reshape(4, A.shape[0], len(block)).transpose(2, 0, 1))


class ConjugateGradients:
    """Solves what `Factorisation` does, a little more exactly each time, from the last θ."""

    def __init__(self, dictionary: OperatorDictionary, weight: float, pure: bool) -> None:
        self._dictionary, self._weight = dictionary, weight
        self._penalised = np.array([not pure, 1, 1, 1], np.float64)[:, None, None]
        #: DDᵀ if it is diagonal, as it is for a tight frame. The system is then a division.
        self._energies = gram_diagonal(dictionary.operator.adjoint)

    def dual_point(self, right_sides: Array, rho: Array, guess: Array) -> tuple[Array, Array]:
        """Return θ, and the residual that it leaves."""
        dictionary, gain = self._dictionary, self._weight / rho
        if self._energies is not None:
            diagonal = gain[:, None, None] * self._energies.reshape(4, -1) + self._penalised[..., 0]
            exact = right_sides / np.where(diagonal > 0, diagonal, np.inf)
            return exact, right_sides - diagonal * exact

        def apply(theta: Array) -> Array:
            image = dictionary.synthesize(dictionary.correlate(theta.transpose(2, 0, 1)))
            return gain * image.transpose(1, 2, 0) + self._penalised * theta

        theta, wanted = guess.transpose(1, 2, 0).copy(), right_sides.transpose(1, 2, 0)
        residual = wanted - apply(theta)
        allowed = np.maximum(_REDUCTION * column_norms(residual), 1e-14 * column_norms(wanted))
        conjugate_gradients(apply, theta, residual, allowed, _MOST_STEPS)
        return theta.transpose(2, 0, 1), residual.transpose(2, 0, 1)
