"""Sets of the form ``f(e) ≤ t``. Each t is the real part of an entry whose other parts are free."""

import math
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array, Shape
from quatnb.functions._base import ConvexSet, Norm
from quatnb.functions._cones import Cones, Real
from quatnb.functions._lengths import OfLengths
from quatnb.functions._matrix_bounds import SpectralNorm
from quatnb.functions._norms import NormInf
from quatnb.functions._real_losses import (
    bound_logistic,
    negative_entropy,
    roots,
    sigmoid,
    with_real_part,
)
from quatnb.functions._spectral import Nuclear
from quatnb.functions._term import Term


@serial
def _onto_cones(v: Array) -> None:
    """Project components (4, rows, columns) in place."""
    factors = np.zeros(v.shape[2])
    for c in range(4):
        for k in range(1, v.shape[1]):
            for m in range(len(factors)):
                factors[m] += float(v[c, k, m]) ** 2
    for m in range(len(factors)):
        height, length = v[0, 0, m], math.sqrt(factors[m])
        middle = 0.0 if height <= -length else (height + length) / 2
        factors[m] = 1.0 if length <= height else middle and middle / length
        v[0, 0, m] = height if length <= height else middle
    for c in range(4):
        for k in range(1, v.shape[1]):
            for m in range(len(factors)):
                v[c, k, m] *= factors[m]


class SecondOrderCone(ConvexSet):
    """The matrices in each of whose columns the first entry bounds the length of the others."""

    _is_cone = True

    def _coupled_axes(self, ndim: int) -> Shape:
        return (0,)

    def _project(self, v: Array) -> Array:
        _onto_cones(out := v.copy())
        return out

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        height, length = v[0, 0, :, None], np.linalg.norm(v[:, 1:], axis=(0, 1))[:, None]
        safe = np.where(length > 0, length, 1)
        axis = v[:, 1:, :, None] / safe
        along = np.sum(axis * directions[:, 1:], axis=(0, 1))
        is_inside, is_on_side = length < height, length > abs(height)
        rise = is_on_side * (directions[0, 0] + along) / 2
        across = np.where(is_on_side, (1 + height / safe) / 2, is_inside)
        out = across * directions
        out[:, 1:] += axis * (rise - is_on_side * across * along)
        out[1:, 0], out[0, 0] = directions[1:, 0], rise + is_inside * directions[0, 0]
        return out

    def _conic(self, cones: Cones, z: Real) -> None:
        cones.second_order(z[0, 0], z[:, 1:].reshape(-1, z.shape[-1]))


class RotatedCone(SecondOrderCone):
    """The same for ``‖the others‖² ≤ 2 t u``, where t and u are the first two entries."""

    def _project(self, v: Array) -> Array:
        return _rotated(super()._project(_rotated(v)))

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        return _rotated(super()._prox_derivative(_rotated(v), step, _rotated(directions)))

    def _conic(self, cones: Cones, z: Real) -> None:
        t, u, others = z[0, 0], z[0, 1], [z[1:, 1], z[:, 2:].reshape(-1, z.shape[-1])]
        tail = Real.concatenate([((t - u) * 0.5**0.5).reshape(1, -1), *others], 0)
        cones.second_order((t + u) * 0.5**0.5, tail)


def _rotated(v: Array) -> Array:
    out = v.copy()
    out[0, 0], out[0, 1] = (v[0, 0] + v[0, 1]) * 0.5**0.5, (v[0, 0] - v[0, 1]) * 0.5**0.5
    return out


class LogisticEpigraph(ConvexSet):
    """The matrices of two rows, t and u, with ``log(1 + exp(u)) ≤ t`` in their real parts."""

    def _coupled_axes(self, ndim: int) -> Shape:
        return (0,)

    def _project(self, v: Array) -> Array:
        height, target = v[0].astype(np.float64)

        def balance(u: Array) -> tuple[Array, Array]:
            excess, slope = np.maximum(np.logaddexp(0, u) - height, 0), sigmoid(u)
            curve = (excess > 0) * slope**2 + excess * slope * (1 - slope)
            return u - target + excess * slope, 1 + curve

        u = roots(balance, target - balance(target)[0], target)
        return with_real_part(v, [np.maximum(np.logaddexp(0, u), height), u])

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        """It is finite in the wedge ``0 ≤ part ≤ whole``, where y is ``(−whole, part)``."""
        whole, part = -y[0, 0].astype(np.float64), y[0, 1].astype(np.float64)
        edge, is_beyond = np.maximum((whole + part) / 2, 0), (part > whole) & (part > 0)
        whole, part = (np.where(is_beyond, edge, np.maximum(own, 0)) for own in (whole, part))
        return with_real_part(np.zeros(y.shape), [-whole, part]), negative_entropy(part, whole)

    def _conic(self, cones: Cones, z: Real) -> None:
        bound_logistic(cones, z[0, 1], z[0, 0])


class Epigraph(ConvexSet):
    """The vectors whose first entry bounds a term of the others, which are read in `shape`.

    The nearest point to (t, v) is ``(t + λ, prox_λf(v))``, at the λ where f takes that value.
    """

    def __init__(self, function: Any, name: str, shape: Shape) -> None:
        self._term, self._inner_shape = Term(function, name), shape
        self._is_cone = isinstance(function, Norm) and self._term.is_ours

    def _project(self, v: Array) -> Array:
        height, inner = self._nearest(float(v[0, 0]), v[:, 1:].reshape(4, *self._inner_shape))
        out = v.copy()
        out[0, 0], out[:, 1:] = height, inner.reshape(4, -1)
        return out

    def _nearest(self, height: float, v: Array) -> tuple[float, Array]:
        from scipy.optimize import brentq

        term, prox, v = self._term, self._term.prox, v.astype(np.float64)
        assert prox is not None
        if not (excess := term.value(v) - height) > 0:
            return height, v

        def balance(step: float) -> float:
            return term.value(prox(v, step)) - height - step

        # Outside f's domain its value is no guide, but that of any prox is.
        least = 1e-15 * (abs(height) + float(np.abs(v).max())) + 1e-300
        if not (excess := balance(least)) > 0:
            return height, prox(v, least)
        most = least + 2 * excess
        step = brentq(balance, least, most, xtol=least, disp=False) if balance(most) < 0 else most
        return height + step, prox(v, step)

    @property
    def _has_conic(self) -> bool:
        return self._term.has_conic

    def _conic(self, cones: Cones, z: Real) -> None:
        cones.non_negative(
            z[0, 0] - self._term.conic(cones, z[:, 1:].reshape(4, *self._inner_shape))
        )


class NormEpigraph(Epigraph):
    """That of the sum or the largest of some sizes, which are lengths or singular values.

    The norm has the weight 1. One sort finds by how much the sizes shrink, or where they are cut.
    """

    def __init__(self, norm: Any, name: str, shape: Shape) -> None:
        super().__init__(norm, name, shape)
        self._norm, self._is_sum = norm, not isinstance(norm, NormInf | SpectralNorm)

    def _nearest(self, height: float, v: Array) -> tuple[float, Array]:
        def changed(sizes: Array) -> Array:
            nonlocal height
            ordered = np.sort(sizes, None)[::-1].astype(np.float64)
            sums = np.cumsum(np.concatenate([[-height if self._is_sum else height], ordered]))
            level = max(float(np.max(sums / np.arange(1, len(sums) + 1))), 0)
            height = height + level if self._is_sum else level
            return np.maximum(sizes - level, 0) if self._is_sum else np.minimum(sizes, level)

        if isinstance(self._norm, OfLengths):
            lengths = self._norm._lengths(v)
            nearest = self._norm._resized(v, lengths, changed(lengths))
        else:
            nearest = Nuclear()._with_sizes(v, changed)
        return height, nearest
