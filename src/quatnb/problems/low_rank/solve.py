"""The public calls."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels.vectors import fresh, require_finite
from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import operands_hint
from quatnb.core.operands import operand
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.problems.low_rank.splitting import LowRank
from quatnb.solvers import terms
from quatnb.solvers.driver import Callback, Limits, drive, positive
from quatnb.solvers.result import Iterate, Result, Status


def robust_pca(
    Y: QArrayLike,
    weight: float | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Split a matrix into one of low rank and a sparse one: minimise ``‖L‖_* + weight ‖Y − L‖₁``.

    Parameters
    ----------
    Y : QArray or array_like, shape (m, n)
    weight : float, optional
        By default ``1 / √max(m, n)``.
    tol, max_iter, time_limit, warm_start, callback, progress
        As for `bpdn`.

    Returns
    -------
    Result
        `x` is L. `dual` is a Z of spectral norm at most 1 with no modulus above `weight`, so that
        ``inner(Y, Z)`` bounds the optimum from below. `gap` is the relative distance to that.

    Examples
    --------
    >>> Y = qn.ones((20, 20)) * qn.J
    >>> Y[3, 4] = 50
    >>> print(np.round(qn.robust_pca(Y).x[3, 4], 3) == qn.J)
    True
    """
    matrix = _matrix(Y)
    weight = max(*matrix.shape, 1) ** -0.5 if weight is None else positive(weight, "weight")
    limits = Limits(matrix.dtype, tol, max_iter, time_limit, callback, progress)
    return _solve("robust_pca", matrix, weight, None, limits, warm_start)


def complete_matrix(
    Y: QArrayLike,
    observed: ArrayLike,
    *,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Find the matrix of least nuclear norm that agrees with `Y` where that is `observed`.

    Parameters
    ----------
    Y : QArray or array_like, shape (m, n)
        It may be NaN where it is not observed.
    observed : array_like of bool, shape (m, n)
    tol, max_iter, time_limit, warm_start, callback, progress
        As for `bpdn`.

    Returns
    -------
    Result
        `x` has low rank, and `primal_residual` is its relative miss of the observed entries. `dual`
        is a Z of spectral norm at most 1 that is zero elsewhere, so that its inner product with Y
        bounds the optimum from below. `gap` is the relative distance to that.

    Examples
    --------
    >>> result = qn.complete_matrix(qn.ones((9, 9)) * qn.K, ~np.eye(9, dtype=bool))
    >>> print(result.status, np.round(result.x[0, 0], 3) == qn.K)
    solved True
    """
    matrix, seen = _matrix(Y), np.asarray(observed)
    if seen.dtype != bool:
        raise TypeError(f"observed must hold booleans, not {seen.dtype}")
    if seen.shape != matrix.shape:
        raise ValueError(f"observed must have the shape of Y, {matrix.shape}, not {seen.shape}")
    limits = Limits(matrix.dtype, tol, max_iter, time_limit, callback, progress)
    known = wrap(np.where(seen, matrix.components, 0))
    return _solve("complete_matrix", known, None, seen, limits, warm_start)


def _matrix(Y: QArrayLike) -> QArray:
    if (matrix := asarray(Y)).ndim != 2:
        raise ValueError(
            f"Y must be a matrix, but its shape is {matrix.shape}{operands_hint(operand(Y))}"
        )
    return matrix


def _solve(
    name: str, Y: QArray, weight: float | None, seen: Array | None, limits: Limits, warm_start: Any
) -> Result:
    require_finite(Y.components, "Y")
    with serial_blas():
        return drive(name, _InTheCallersTerms(Y, weight, seen, limits.tol, warm_start), limits)


class _InTheCallersTerms:
    """Solves for a matrix that is scaled by a power of two, and turned so that it is not tall."""

    def __init__(
        self, Y: QArray, weight: float | None, seen: Array | None, tol: float, warm_start: Any
    ) -> None:
        self._is_tall, self._dtype, start = Y.shape[0] > Y.shape[1], Y.dtype, None
        self._unit = 2.0 ** math.frexp(float(np.abs(Y.components).max(initial=0)))[1]
        if warm_start is not None:
            low, dual = (
                terms.point(warm_start, "warm_start", Y.shape),
                getattr(warm_start, "dual", None),
            )
            dual = (
                terms.point(dual, "warm_start")
                if dual is not None and dual.shape == Y.shape
                else 0 * low
            )
            start = self._turned(low / self._unit), self._turned(dual)
        seen = seen if seen is None or not self._is_tall else np.ascontiguousarray(seen.T)
        self._inner = LowRank(
            self._turned(fresh(Y.components) / self._unit), weight, seen, tol, start
        )
        self.step = self._inner.step

    def _turned(self, components: Array) -> Array:
        return fresh(wrap(components).H.components) if self._is_tall else components

    def verdict(self) -> Status | None:
        return self._inner.verdict()

    def record(self) -> dict[str, float]:
        figures = self._inner.record()
        return figures | {"objective": self._unit * figures["objective"]}

    def iterate(self, *, final: bool) -> Iterate:
        own = self._inner.iterate(final=final)
        assert own.dual is not None
        x, dual = (
            wrap(self._turned(q.components).astype(self._dtype))
            for q in (own.x * self._unit, own.dual)
        )
        return replace(own, x=x, dual=dual, objective=self._unit * own.objective)
