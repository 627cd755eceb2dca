"""The method of multipliers with semismooth Newton steps, which conditioning hardly slows.

A step solves ``(H + Σ Kᵀσ(I − J)K + δW) d = −g``, where J is a Jacobian of a block's prox.
X. Li, D. Sun and K.-C. Toh, "A highly efficient semismooth Newton augmented Lagrangian method for
solving Lasso problems", 2018.
"""

import functools
import math

import numpy as np

from quatnb._kernels.vectors import dot
from quatnb._typing import Array
from quatnb.operators import Identity
from quatnb.operators._protocol import Map, dense
from quatnb.solvers.methods.multipliers import At, Multipliers
from quatnb.solvers.problem import Part

_TRIALS = 60


class Newton(Multipliers):
    name = "semismooth Newton steps"
    _most_inner, _first_sigma = 40, 30.0

    def _matrix(self, part: Part) -> Array:
        if part.K is None:
            return np.eye(self._problem.size)
        shape = self._problem.shape
        K = part.K if part.K.input_shape == shape else part.K.after(Map(Identity(shape)))
        return K.real_matrix()

    @functools.cached_property
    def _matrices(self) -> list[Array]:
        return [self._matrix(part) for part in self._problem.blocks]

    @functools.cached_property
    def _fixed_hessian(self) -> Array:
        fits = [(part.term.weight, self._matrix(part)) for part in self._problem.quadratics]
        return sum((w * (P.T @ P) for w, P in fits), start=np.zeros(2 * (self._problem.size,)))

    def _direction(self, at: At) -> Array:
        hessian, smooth, nu = self._fixed_hessian.copy(), self._functions.smooth, at.point.nu
        hessian += 0 if smooth is None else smooth.hessian(at.x)
        for weight, function in zip(nu, self._functions.inequalities, strict=True):
            hessian += weight * function.hessian(at.x) if weight > 0 else 0
        hessian += at.slopes[nu > 0].T * (self._sigma * self._gains[nu > 0]) @ at.slopes[nu > 0]
        shifted = self._blocks.split(at.shifted)
        for part, K, step, v in zip(
            self._problem.blocks, self._matrices, self._steps, shifted, strict=True
        ):
            columns = K.reshape(*v.shape, -1)
            blocked = columns - part.term.prox_derivative(v, step, columns)
            blocked = (blocked / np.asarray(step)[..., None]).reshape(K.shape)
            hessian += blocked if part.K is None else K.T @ blocked
        solve = dense.damped_inverse(((hessian + hessian.T) / 2).T, self._damping * self._columns)
        return -solve(at.gradient[:, None])[:, 0]

    def _descend(self, at: At) -> tuple[At, float]:
        """Find the minimum along a line from slopes alone: values lose to rounding much sooner."""
        direction = self._direction(at)
        start = dot(at.gradient, direction)
        low, high, low_slope, high_slope, t, best = 0.0, 1.0, start, 0.0, 1.0, at
        for trial in range(_TRIALS if start < 0 else 0):
            new = self._evaluate(at.x + t * direction)
            slope = dot(new.gradient, direction)
            if abs(slope) <= -0.1 * start or (trial == 0 and slope < 0):
                return new, -start
            if slope < 0:
                low, low_slope, best = t, slope, new
            else:
                high, high_slope, beyond = t, slope, new
            if high - low <= 1e-4 * high:  # a kink, which the next step should know of
                return beyond if math.isfinite(high_slope) else best, -start
            share = low_slope / (low_slope - high_slope) if math.isfinite(high_slope) else 0.1
            t = low + (high - low) * (0.5 if trial % 3 == 2 else min(0.9, max(0.02, share)))
        return best, -start
