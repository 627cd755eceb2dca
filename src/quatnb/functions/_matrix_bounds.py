"""The largest singular value, and the set that a matrix inequality stands for."""

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.functions._base import ConvexSet, Norm
from quatnb.functions._cones import Cones, Real, adjoint
from quatnb.functions._hermitian import Hermitian
from quatnb.functions._lengths import onto_simplex
from quatnb.functions._spectral import Nuclear, PositiveSemidefinite, singular_values

_NUCLEAR = Nuclear()


class SpectralNorm(Norm):
    """The largest singular value of a matrix. Its dual is the nuclear norm."""

    _weight = 1.0

    def _check(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"it takes a matrix, not an array of shape {shape}")

    def _value(self, x: Array) -> float:
        return float(singular_values(x).max(initial=0))

    def _prox(self, v: Array, step: float) -> Array:
        return _NUCLEAR._with_sizes(v, lambda values: values - onto_simplex(values, 1.0, step))

    def _onto_ball(self, v: Array, radius: float) -> Array:
        return _NUCLEAR._with_sizes(v, lambda values: np.minimum(values, radius))

    def _dual_norm(self, y: Array) -> float:
        return _NUCLEAR._value(y)

    def _conic(self, cones: Cones, z: Real) -> Real:
        """It is the least t for which ``[[t I, Z], [Zᴴ, t I]]`` is semidefinite."""
        t = cones.variables()
        left, right = (t * (np.eye(4)[0, :, None, None] * np.eye(side)) for side in z.shape[1:])
        rows = Real.concatenate([left, z], -1), Real.concatenate([adjoint(z), right], -1)
        cones.semidefinite(Real.concatenate(rows, -2))
        return t

    def _semidefinite_side(self, shape: Shape) -> int:
        return sum(shape)


class SemidefinitePart(ConvexSet):
    """The matrices whose Hermitian part has no negative eigenvalue.

    Of an expression that is Hermitian already it asks nothing more, where `PositiveSemidefinite`
    would make equations of the rounding errors in its other part.
    """

    _is_cone = True

    def _project(self, v: Array) -> Array:
        return v - Hermitian()._project(v) + PositiveSemidefinite()._project(v)

    def _conic(self, cones: Cones, z: Real) -> None:
        cones.semidefinite(z)

    def _semidefinite_side(self, shape: Shape) -> int:
        return shape[-1]
