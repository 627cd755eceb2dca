"""Spectral projected gradient steps, ``x ← project(x − α ∇f)`` with Barzilai and Borwein's α.

They solve a well-conditioned problem before a factorisation or ADMM's inner solves would. With no
line search they need not converge, so they give way as soon as their rate would overrun a budget.
The gradient follows each move through products in float32, and is computed afresh before that
rounding shows.
"""

import math
from collections.abc import Callable

import numpy as np

from quatnb._kernels.vectors import dot
from quatnb._typing import Array
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.problems.least_squares.products import TRUSTED

#: The rate counts only after so many steps, and this share of the budget.
_FREE_STEPS, _FREE_SHARE = 5, 0.02


class ProjectedGradient:
    """For one signal. It leaves its best point in the batch."""

    name = "spectral projected gradient steps"

    def __init__(self, batch: Batch, project: Callable[[Array], Array], budget: int) -> None:
        self._batch, self._project, self._budget = batch, project, budget
        self._size = 1 / (batch.gain**2 or 1)
        self._misfit, self._gradient = batch.evaluate(batch.x, EVERY)
        self._fresh_below = TRUSTED
        self._best: tuple[float, Array, Array] = math.inf, batch.x, np.zeros_like(batch.x)

    def step(self) -> bool:
        batch, count = self._batch, int(self._batch.iterations[0])
        share = (count - _FREE_STEPS) / self._budget - _FREE_SHARE
        if share > 0 and not self._best[0] <= batch.tol**share:
            _, batch.x, batch.dual = self._best
            return False
        target = batch.x - self._size * self._gradient
        x = self._project(target)
        batch.dual, move, batch.x = (target - x) / self._size, x - batch.x, x
        error, misfit, P = 0.0, self._misfit, batch.rounded
        if P is not None:
            gradient = self._gradient + P.apply_adjoint(P.apply(move))
            misfit = np.sqrt(abs(self._misfit**2 + dot(move, gradient + self._gradient)))
            error = batch.grade(misfit, gradient + batch.dual, EVERY).item()
        if not error > max(self._fresh_below, batch.level) or misfit < self._misfit / 2:
            misfit, gradient = batch.evaluate(x, EVERY)
            error = batch.grade(misfit, gradient + batch.dual, EVERY).item()
            self._fresh_below = TRUSTED * error
        batch.solved[:], batch.iterations[:] = error <= batch.level, count + 1
        if error < self._best[0]:
            self._best = error, x, batch.dual
        if (curve := dot(move, gradient - self._gradient)) > 0:
            self._size = dot(move, move) / curve
        self._misfit, self._gradient = misfit, gradient
        return True
