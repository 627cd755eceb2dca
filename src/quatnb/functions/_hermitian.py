"""The subspace that a Hermitian variable lies in."""

from typing import Any

import numpy as np

from quatnb._kernels.vectors import against
from quatnb._typing import Array
from quatnb.functions._base import ConvexSet
from quatnb.functions._cones import Cones, Real, adjoint


class Hermitian(ConvexSet):
    _is_cone = True

    def _conic(self, cones: Cones, z: Real) -> None:
        cones.zero((z - adjoint(z))[..., *np.triu_indices(z.shape[-1])])

    def _project(self, v: Array) -> Array:
        out = v - (turned := v.swapaxes(-1, -2))
        np.add(v[0], turned[0], out=out[0])
        return np.multiply(out, 0.5, out=out)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        signs = against(np.array([1, -1, -1, -1], directions.dtype), directions)
        return (directions + signs * directions.swapaxes(-2, -3)) / 2
