"""Projected gradient steps, which solve a well-conditioned problem before a factorisation would."""

import math
from collections.abc import Callable

import numpy as np

from quatnb._kernels.vectors import dot
from quatnb._typing import Array
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.solvers.driver import Algorithm
from quatnb.solvers.result import Iterate, Status

#: Forming and factorising a Gram matrix costs about one step for this many rows of it.
_ROWS_PER_STEP = 4
_FEWEST_STEPS = 25


def step_budget(shape: tuple[int, int]) -> int:
    """Return the steps that cost what a factorisation does, or 0 if they are too few to help."""
    steps = min(shape) // _ROWS_PER_STEP
    return steps if steps >= _FEWEST_STEPS else 0


class HeadStart:
    """Takes Barzilai-Borwein steps on one signal, and hands its best point on to `fallback`.

    They need not converge, so they end as soon as their rate would overrun the budget.
    """

    def __init__(
        self,
        batch: Batch,
        project: Callable[[Array], Array],
        tol: float,
        fallback: Callable[[], Algorithm],
    ) -> None:
        self._batch, self._project, self._tol, self._fallback = batch, project, tol, fallback
        self._budget = step_budget(batch.P.shape)
        self._next: Algorithm | None = None
        self._size = 1 / (batch.gain**2 or 1)
        self._gradient = batch.evaluate(batch.x, EVERY)[1]
        self._best: tuple[float, Array, Array] = math.inf, batch.x, np.zeros_like(batch.x)

    def step(self) -> None:
        batch = self._batch
        count = int(batch.iterations[0])
        expected = self._tol ** ((count - 5) / self._budget)
        if self._next is None and count > 5 and not self._best[0] <= expected:
            _, batch.x, batch.dual = self._best
            self._next = self._fallback()
        if self._next is not None:
            if self._next.verdict() is None:
                self._next.step()
            return
        target = batch.x - self._size * self._gradient
        x = self._project(target)
        misfit, gradient = batch.evaluate(x, EVERY)
        batch.dual, move, batch.x = (target - x) / self._size, x - batch.x, x
        error = batch.grade(misfit, gradient + batch.dual, EVERY).item()
        batch.solved[:], batch.iterations[:] = error <= self._tol, count + 1
        if batch.residual[0] < self._best[0]:
            self._best = batch.residual[0], x, batch.dual
        if (curve := dot(move, gradient - self._gradient)) > 0:
            self._size = dot(move, move) / curve
        self._gradient = gradient

    def verdict(self) -> Status | None:
        if self._next is not None:
            return self._next.verdict()
        return Status.SOLVED if self._batch.solved.all() else None

    def record(self) -> dict[str, float]:
        return self._batch.record()

    def iterate(self, *, final: bool) -> Iterate:
        return self._batch.iterate({}) if self._next is None else self._next.iterate(final=final)
