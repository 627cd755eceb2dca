"""Least squares with no constraint: by LAPACK, or by conjugate gradients."""

import numpy as np

from quatnb._kernels.vectors import column_dots, column_norms
from quatnb._typing import Array
from quatnb.operators._dense import DenseForm
from quatnb.operators._krylov import quotients
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.solvers.result import Iterate, Status


def direct_solution(batch: Batch) -> Array:
    """Return the solutions of least norm."""
    form = DenseForm(batch.P)
    solution = np.linalg.lstsq(form.matrix, form.pack(batch.y, len(form.matrix)))[0]
    return form.unpack(solution, batch.x.shape)


class Unconstrained:
    """Checks the batch's points, and improves those that fail. With `conjugate` this is CGLS."""

    def __init__(self, batch: Batch, tol: float, *, conjugate: bool) -> None:
        self._batch, self._tol, self._conjugate = batch, tol, conjugate
        self._residual = batch.y - batch.P.apply(batch.x)
        self._downhill = self._direction = batch.P.apply_adjoint(self._residual)
        batch.solved[:] = batch.grade(column_norms(self._residual), self._downhill, EVERY) <= tol

    def step(self) -> None:
        batch, active = self._batch, ~self._batch.solved
        image = batch.P.apply(self._direction)
        energy = column_dots(self._downhill, self._downhill)
        length = quotients(energy * active, column_dots(image, image))
        batch.x += length * self._direction
        self._residual -= length * image
        self._downhill = batch.P.apply_adjoint(self._residual)
        batch.iterations += active
        passing = batch.grade(column_norms(self._residual), self._downhill, EVERY) <= self._tol
        if np.any(passing & active):  # the running residual drifts, so it certifies nothing
            self._residual = batch.y - batch.P.apply(batch.x)
            self._downhill = batch.P.apply_adjoint(self._residual)
            errors = batch.grade(column_norms(self._residual), self._downhill, EVERY)
            batch.solved[:] = errors <= self._tol
        memory = quotients(column_dots(self._downhill, self._downhill), energy) * self._conjugate
        self._direction = self._downhill + memory * self._direction

    def verdict(self) -> Status | None:
        return Status.SOLVED if self._batch.solved.all() else None

    def record(self) -> dict[str, float]:
        return self._batch.record()

    def iterate(self, *, final: bool) -> Iterate:
        return self._batch.iterate({})
