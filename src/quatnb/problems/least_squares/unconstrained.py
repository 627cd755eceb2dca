"""Least squares with no constraint: by LAPACK, or by conjugate gradients."""

import numpy as np

from quatnb._kernels.vectors import column_dots, column_norms
from quatnb._runtime.devices import on_device
from quatnb._typing import Array
from quatnb.operators._protocol import dense, quotients
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.problems.least_squares.products import TRUSTED, spectral_inverse

#: Up to this condition number of a Gram matrix, one refinement makes its solution as good as QR's.
_WELL_CONDITIONED = 1e7
#: Float32 products leave about 1e-6 of x in a null space, and more if P is ill-conditioned. So they
#: serve a tall P, from this tolerance up, and while the gradient falls by this factor a step.
_FINEST_IN_FLOAT32, _RATE = 1e-7, 0.85


def _by_cholesky(form: dense.DenseForm, sides: Array) -> Array | None:
    """Solve the smaller normal equations, in a tenth of the SVD's time, if that loses nothing."""
    from scipy.linalg import lapack

    M, is_wide = form.matrix, len(form.matrix) < form.matrix.shape[1]
    if (factor := dense.cholesky(gram := form.gram(outer=is_wide), 0)) is None:
        return None
    estimate = lapack.zpocon if form.is_complex else lapack.dpocon
    if not estimate(factor, gram.diagonal().real.max())[0] * _WELL_CONDITIONED > len(gram) ** 0.5:
        return None
    solve = lapack.zpotrs if form.is_complex else lapack.dpotrs

    def fit(r: Array) -> Array:
        z = solve(factor, r if is_wide else form.transposed(r))[0]
        return form.transposed(z) if is_wide else z

    x = fit(sides)
    return x + fit(sides - M @ x)


def _by_svd(batch: Batch, form: dense.DenseForm, sides: Array) -> None:
    """Move to least-norm solutions, unless only evening out the columns finds the optimum."""
    sizes, shape = np.linalg.norm(form.matrix, axis=0)[:, None], batch.x.shape
    sizes[sizes == 0] = 1
    is_uneven = sizes.max() > 30 * sizes.min()
    solution, _, rank, _ = np.linalg.lstsq(
        form.matrix / sizes.T if is_uneven else form.matrix, sides
    )
    solution = solution / sizes if is_uneven else solution
    if is_uneven and rank < len(sizes):
        scaled, solution = solution, np.linalg.lstsq(form.matrix, sides)[0]
        misfits = [np.linalg.norm(form.matrix @ x - sides, axis=0) for x in (solution, scaled)]
        is_better = misfits[1] < (1 - batch.tol) * misfits[0] - batch.zero / 2
        solution = np.where(is_better, scaled, solution)
    batch.x = form.unpack(solution, shape) / batch.unit
    batch.objective[:] = batch.evaluate(batch.x, EVERY)[0] ** 2 / 2
    if (lost := batch.lost_to_rounding()).any():  # float32's noise had passed for rank
        coarse = np.linalg.lstsq(form.matrix / sizes.T, sides, 1e-6)[0] / sizes
        batch.x[..., lost] = (form.unpack(coarse, shape) / batch.unit)[..., lost]


class Direct:
    name = "LAPACK's least squares"

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def step(self) -> None:
        batch, form = self._batch, dense.DenseForm(self._batch.original)
        sides = form.pack(batch.y, len(form.matrix))
        if (solution := _by_cholesky(form, sides)) is None:
            _by_svd(batch, form, sides)
        else:
            batch.x = form.unpack(solution, batch.x.shape) / batch.unit
        batch.grade(*batch.evaluate(batch.x, EVERY), EVERY, direct=True)
        batch.solved[:] = batch.residual <= batch.tol  # LAPACK has seen every direction


class Unconstrained:
    """Checks the batch's points, and improves those that fail. With `conjugate` this is CGLS.

    A circular convolution is preconditioned by the inverse of its own Gram matrix.
    """

    def __init__(self, batch: Batch, *, conjugate: bool) -> None:
        self._batch, self._conjugate, is_here = batch, conjugate, not on_device(batch.y)
        self.name = "conjugate gradients" if conjugate else "steepest descent"
        self._inverse = spectral_inverse(batch.P) if conjugate and is_here else None
        is_tall = batch.P.shape[0] > batch.P.shape[1]
        self._is_rounded = (
            is_here and is_tall and not self._inverse and batch.tol >= _FINEST_IN_FLOAT32
        )
        self._refresh()
        self._expected = 3 * column_norms(self._downhill)
        self._direction, self._energy = 0 * self._downhill, np.zeros(len(batch.solved))

    def _grade(self) -> Array:
        batch = self._batch
        return batch.grade(column_norms(self._residual), self._downhill, EVERY) <= batch.level

    def _refresh(self) -> None:
        """The running residual drifts, so it certifies nothing."""
        batch = self._batch
        self._residual = batch.y - batch.P.apply(batch.x)
        self._downhill = batch.P.apply_adjoint(self._residual)
        self._trusted = TRUSTED * column_norms(self._downhill)
        batch.solved |= self._grade()

    def step(self) -> None:
        batch, active, downhill = self._batch, ~self._batch.solved, self._downhill
        descent = downhill if self._inverse is None else self._inverse(downhill, 0.0)
        before, self._energy = self._energy, column_dots(downhill, descent)
        memory = quotients(self._energy, before) * self._conjugate
        self._direction = descent + memory * self._direction
        rounded = batch.rounded if self._is_rounded else None
        image = (rounded or batch.P).apply(self._direction)
        length = quotients(self._energy * active, column_dots(image, image))
        batch.x += length * self._direction
        self._residual -= length * image
        batch.iterations += active
        if rounded is None:
            self._downhill, is_stale = batch.P.apply_adjoint(self._residual), False
        else:
            self._downhill = downhill - length * rounded.apply_adjoint(image)
            slopes, self._expected = column_norms(self._downhill) * active, _RATE * self._expected
            self._is_rounded = bool(np.all(slopes <= self._expected))
            is_stale = not self._is_rounded or bool(np.any(active & (slopes < self._trusted)))
        if is_stale or np.any(self._grade() & active):
            self._refresh()
