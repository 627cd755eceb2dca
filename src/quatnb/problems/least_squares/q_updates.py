"""The ways to minimise ``‖P q − y‖² + ρ‖q − v‖²`` for the unfinished signals of a batch."""

import functools
from typing import Any

import numpy as np

from quatnb._kernels.vectors import column_dots, column_norms
from quatnb._runtime.devices import on_device
from quatnb._typing import Array
from quatnb.operators._protocol import conjugate_gradients, dense, quotients
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.problems.least_squares.products import spectral_inverse

#: Inner steps end at this fraction of their first residual, or at these counts.
_REDUCTION, _CONJUGATE_STEPS, _GRADIENT_STEPS = 0.1, 50, 5
#: The most that a start takes of the last q, so that the drift of its gradient dies away.
_SHARE = 0.95


class Explicit:
    """Through a factorisation that all signals share."""

    suits_anderson = True

    def __init__(self, batch: Batch) -> None:
        self._batch, self._form = batch, dense.DenseForm(batch.P)
        self._ridge = dense.Ridge(self._form, batch.y)

    def keep(self, kept: Array) -> None:
        self._ridge.keep(kept)

    def solve(self, v: Array, rho: Array) -> Array:
        return self._ridge.solve(v, rho if len(self._batch.lengths) > 1 else rho.item())

    def estimate(self, x: Array, signals: Array) -> tuple[Array, Array] | None:
        """Like `Batch.evaluate`, from the Gram matrix. None if that is dearer or cancels badly."""
        if self._ridge.is_wide:
            return None
        columns = self._form.pack(x, self._form.matrix.shape[1])
        pull, lengths = self._ridge.target, self._batch.lengths[signals]
        gradient = self._ridge.system.multiply(columns) - pull
        squares = lengths**2 + np.sum(columns.conj() * (gradient - pull), axis=0).real
        if np.any(squares < (1e-3 * lengths) ** 2):
            return None
        return np.sqrt(squares), self._form.unpack(gradient, x.shape)

    @functools.cached_property
    def _gram_factor(self) -> Array | None:
        gram = self._ridge.system.gram
        factor = None if self._ridge.is_wide else dense.cholesky(gram, 0)
        if factor is None or np.any(abs(factor.diagonal()) ** 2 <= 1e-10 * abs(gram.diagonal())):
            return None
        return factor

    @property
    def has_gaps(self) -> bool:
        """Whether P has full column rank."""
        return self._gram_factor is not None

    def gaps(self, imbalance: Array) -> Array:
        """Return ``½ rᵀ(PᵀP)⁻¹r``, the duality gap."""
        factor = self._gram_factor
        assert factor is not None
        columns = self._form.pack(imbalance, len(factor))
        return np.sum(abs(dense.triangular_solve(factor, columns, transposed=True)) ** 2, 0) / 2


class Iterative:
    """By a few gradient or conjugate-gradient steps.

    The test leaves the gradient at p, and the last solve that at q. So the best point on their line
    costs no product, and the steps start there.
    """

    has_gaps = False

    def __init__(self, batch: Batch, *, conjugate: bool) -> None:
        self._batch, self._conjugate, is_here = batch, conjugate, not on_device(batch.y)
        self._inverse = spectral_inverse(batch.P) if conjugate and is_here else None
        self._P = (batch.rounded if is_here and self._inverse is None else None) or batch.P
        #: Its history is small only beside a matrix.
        self.suits_anderson = is_here and batch.P.is_dense
        #: Each is a point and its gradient.
        self._q = self._p = batch.x.copy(), batch.evaluate(batch.x, EVERY)[1]

    def keep(self, kept: Array) -> None:
        self._q, self._p = ((x[..., kept], g[..., kept]) for x, g in (self._q, self._p))

    def estimate(self, x: Array, signals: Array) -> tuple[Array, Array]:
        is_all = len(signals) == len(self._batch.solved)
        misfit, gradient = self._batch.evaluate(x, EVERY if is_all else signals)
        self._p = x, gradient
        return misfit, gradient

    def solve(self, v: Array, rho: Array) -> Array:
        P, inverse = self._P, self._inverse
        at_p, at_q = (rho * (v - x) - gradient for x, gradient in (self._p, self._q))
        line, image = self._q[0] - self._p[0], at_p - at_q
        share = quotients(column_dots(line, at_p), column_dots(line, image)).clip(-_SHARE, _SHARE)
        q, residual = self._p[0] + share * line, at_p - share * image
        conjugate_gradients(
            lambda d: P.apply_adjoint(P.apply(d)) + rho * d,
            q,
            residual,
            _REDUCTION * column_norms(at_q),
            _CONJUGATE_STEPS if self._conjugate else _GRADIENT_STEPS,
            conjugate=self._conjugate,
            precondition=None if inverse is None else lambda r: inverse(r, rho),
        )
        self._q = q, rho * (v - q) - residual
        return q

    def gaps(self, imbalance: Array) -> Any:
        return None
