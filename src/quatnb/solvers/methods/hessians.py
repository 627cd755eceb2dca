"""A user's smooth function on flat vectors, with its Hessian from differences of gradients."""

import math
from typing import Any

import numpy as np

from quatnb._kernels.vectors import norm
from quatnb._typing import Array, Shape
from quatnb.functions._protocol import Oracle
from quatnb.solvers.problem import Composite


def longest_difference(x: Array) -> float:
    """Further away, a function that grows fast would show a curvature that it has not at x."""
    return 1e-2 * float(abs(x).max(initial=1))


class Curved:
    """Keeps the Hessian while it predicts the gradients, which for a quadratic is always."""

    def __init__(self, oracle: Oracle, shape: Shape) -> None:
        self._oracle, self._shape = oracle, (4, *shape)
        self._last: tuple[Array, float, Array] | None = None
        self._known: tuple[Array, Array, Array] | None = None
        self._spacings: Array | None = None

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self._last is None or self._last[0] is not x:
            value, gradient = self._oracle(x.reshape(self._shape))
            self._last = x, value, gradient.ravel()
        return self._last[1:]

    def hessian(self, x: Array) -> Array:
        value, gradient = self(x)
        if self._known is not None:
            before, slope, hessian = self._known
            roots = np.sqrt(abs(hessian.diagonal()))
            units = 1 / np.where(roots > 0, roots, roots.max(initial=0) or 1)
            surprise = norm(units * (gradient - slope - hessian @ (x - before)))
            if surprise <= 0.05 * norm(units * (gradient - slope)) + 1e-13 * norm(units * gradient):
                return hessian
        self._known = x, gradient, self._differences(x, value, gradient)
        return self._known[2]

    def _differences(self, x: Array, value: float, gradient: Array) -> Array:
        """Each spacing should change the value by about 1e-8 of itself, to second order."""
        size, spacings = len(x), self._spacings
        if spacings is None:
            spacings = np.full(size, 1e-4 * (norm(x) / math.sqrt(size) or 1))
        hessian, open_columns = np.empty((size, size)), np.arange(size)
        for _ in range(3):
            moved = np.tile(x, (len(open_columns), 1))
            moved[range(len(moved)), open_columns] += spacings[open_columns]
            for j, point in zip(open_columns, moved, strict=True):
                hessian[j] = self._oracle(point.reshape(self._shape))[1].ravel()
            taken = moved[range(len(moved)), open_columns] - x[open_columns]
            hessian[open_columns] = (hessian[open_columns] - gradient) / taken[:, None]
            is_outside, curvatures = ~np.isfinite(hessian).all(axis=1), abs(hessian.diagonal())
            energy = max(abs(value), float(np.nansum(curvatures * x * x)) / size)
            ideal = np.where(is_outside, spacings / 1e4, 1e-4 * np.sqrt(energy / curvatures))
            ideal = np.where((ideal > 0) & (ideal < np.inf), ideal, spacings)
            ideal = np.clip(ideal, 1e-10 * abs(x), longest_difference(x))
            open_columns = np.flatnonzero((ideal > 300 * spacings) | (ideal < spacings / 300))
            spacings[open_columns] = ideal[open_columns]
            if not len(open_columns):
                break
        self._spacings, hessian = spacings, np.nan_to_num(hessian, posinf=0, neginf=0)
        return (hessian + hessian.T) / 2


class Functions:
    """The smooth terms as one function, and the inequalities, each with a Hessian."""

    def __init__(self, problem: Composite) -> None:
        self.smooth = Curved(problem.smooth_part, problem.shape) if problem.smooth else None
        self.inequalities = [Curved(oracle, problem.shape) for oracle in problem.inequalities]

    def curvatures(self, x: Array) -> Any:
        if self.smooth is None:
            return 0.0
        return abs(self.smooth.hessian(x.ravel()).diagonal()).reshape(x.shape).mean(axis=0)
