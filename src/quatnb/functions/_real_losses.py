"""Losses of each entry's real part, weighted and summed. They ignore the imaginary part."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.qarray import QArray, wrap
from quatnb.functions._base import Function
from quatnb.functions._cones import Cones, Real

#: A step falls by about 1 at worst, and exp(−745) is zero.
_MOST_STEPS = 800


def with_real_part(v: Array, real: Any) -> Array:
    out = v.copy()
    out[0] = real
    return out


def sigmoid(u: Array) -> Array:
    from scipy.special import expit

    return expit(u)


def roots(function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array) -> Array:
    """Find the root of each of many rising functions, which return their values and slopes.

    A Newton step is taken if it stays in the bracket and is under half the one before it, and
    otherwise the bracket is halved.
    """
    u, before = high, np.full(np.shape(high), np.inf)
    for _ in range(_MOST_STEPS):
        value, slope = function(u)
        low, high, step = np.where(value < 0, u, low), np.where(value < 0, high, u), value / slope
        is_done = ~(abs(step) > 1e-14 * (1 + abs(u)))
        if is_done.all():
            return u - step
        is_good = (low <= u - step) & (u - step <= high) & (2 * abs(step) <= before)
        step = np.where(is_good | is_done, step, u - (low + high) / 2)
        u, before = u - step, abs(step)
    return u


class _RealLoss(Function):
    def __init__(self, weights: Any = 1.0) -> None:
        self._weights = np.asarray(weights, np.float64)

    def _coupled_axes(self, ndim: int) -> Shape:
        return ()

    def _steps(self, v: Array, step: Any) -> Array:
        return np.multiply(step, self._weights, out=np.empty(v.shape[1:]))

    def _in_domain(self, y: Array) -> Array:
        """Both losses have slopes from 0 to 1."""
        return with_real_part(np.zeros_like(y), np.minimum(np.maximum(y[0], 0), self._weights))

    def _used(self, z: Real) -> tuple[Real, Array]:
        weights = np.broadcast_to(self._weights, z.shape[1:]).ravel()
        return z[0].reshape(-1)[weights > 0], weights[weights > 0]


class Hinge(_RealLoss):
    """``Σ weight · max(u, 0)``."""

    def _value(self, x: Array) -> float:
        return float((self._weights * np.maximum(x[:1], 0)).sum())

    def _prox(self, v: Array, step: Any) -> Array:
        return with_real_part(v, v[0] - np.minimum(np.maximum(v[0], 0), self._steps(v, step)))

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        is_moving = np.asarray((v[0] < 0) | (v[0] >= self._steps(v, step)))
        return with_real_part(directions, directions[0] * is_moving[..., None])

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        return self._in_domain(y), 0.0

    def _conic(self, cones: Cones, z: Real) -> Real:
        u, weights = self._used(z)
        excess = cones.variables(u.shape)
        cones.non_negative(Real.concatenate([excess, excess - u]))
        return (excess * weights).sum()


def bound_logistic(cones: Cones, u: Real, t: Real) -> None:
    """Require ``log(1 + exp(u)) ≤ t``, which is ``exp(−t) + exp(u − t) ≤ 1``."""
    first, second = cones.variables(u.shape), cones.variables(u.shape)
    cones.exponential(-t, 1.0, first)
    cones.exponential(u - t, 1.0, second)
    cones.non_negative(1 - first - second)


def negative_entropy(part: Array, whole: Any) -> float:
    """Return ``Σ whole · f*(part / whole)``, where f* is the conjugate of the logistic loss."""
    from scipy.special import xlogy

    share = part / np.where(whole > 0, whole, 1)
    return float(np.sum(xlogy(part, share) + xlogy(whole - part, 1 - share)))


@serial
def _logistic_prox(values: Array, steps: Array) -> None:
    """Solve ``u + step · sigmoid(u) = value`` in place, by Newton's method.

    By symmetry the root can be taken below zero. The left side is convex there, so steps from above
    fall to it and never overshoot.
    """
    for i in range(len(values)):
        is_mirrored = values[i] > steps[i] / 2
        target = steps[i] - values[i] if is_mirrored else values[i]
        u = 0.0 if target > 0 else target
        for _ in range(_MOST_STEPS):
            growth = math.exp(u)
            slope = growth / (1 + growth)
            fall = (u - target + steps[i] * slope) / (1 + steps[i] * slope * (1 - slope))
            u -= fall
            if not fall > 1e-8:  # the error is now about the square of that
                break
        values[i] = -u if is_mirrored else u


class Logistic(_RealLoss):
    """``Σ weight · log(1 + exp(u))``."""

    def gradient(self, q: QArrayLike) -> QArray:
        return wrap(self._value_and_gradient(self._components(q))[1])

    def _value(self, x: Array) -> float:
        return float((self._weights * np.logaddexp(0, x[:1], dtype=np.float64)).sum())

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self._value(x), with_real_part(np.zeros_like(x), self._weights * sigmoid(x[0]))

    def _prox(self, v: Array, step: Any) -> Array:
        real = v[0, ...].astype(np.float64, order="C")
        _logistic_prox(real.reshape(-1), self._steps(v, step).reshape(-1))
        return with_real_part(v, real)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        slope = sigmoid(self._prox(v, step)[0])
        damping = np.asarray(1 + self._steps(v, step) * slope * (1 - slope))
        return with_real_part(directions, directions[0] / damping[..., None])

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        y = self._in_domain(y.astype(np.float64))
        return y, negative_entropy(y[0], self._weights)

    def _conic(self, cones: Cones, z: Real) -> Real:
        u, weights = self._used(z)
        bound_logistic(cones, u, losses := cones.variables(u.shape))
        return (losses * weights).sum()
