"""A few singular triplets, by a randomised block Krylov method."""

import operator
from typing import Any

import numpy as np

from quatnb import random
from quatnb._runtime.threads import serial_blas
from quatnb.core.combine import concatenate
from quatnb.core.creation import I, J
from quatnb.core.qarray import QArray
from quatnb.linalg import _stacks
from quatnb.linalg._norms import norm
from quatnb.linalg._qr import qr
from quatnb.linalg._spectral import SVDResult, svd

_SPARE_COLUMNS, _DEPTH = 8, 4


class _Products:
    """Multiplies blocks of columns by a matrix, or by an operator on arrays of any shape."""

    def __init__(self, a: Any) -> None:
        if hasattr(a, "tocsr"):
            raise TypeError("wrap a sparse matrix in quatnb.operators.asoperator")
        if hasattr(a, "input_shape"):
            self._maps, self.dtype = (a, a.adjoint), a.dtype or np.dtype(np.float64)
            self._shapes, self.shape = (a.input_shape, a.output_shape), a.shape
            return
        q = _stacks.matrices(a)
        if q.ndim != 2:
            raise np.linalg.LinAlgError(f"a must be one matrix, but its shape is {q.shape}")
        wide = q.astype(np.float64, copy=False)
        self._maps, self.dtype = (wide, wide.H), q.dtype
        self._shapes, self.shape = (q.shape[1:], q.shape[:1]), q.shape

    def __call__(self, block: QArray, *, adjoint: bool = False) -> QArray:
        count = block.shape[1]
        return (self._maps[adjoint] @ block.reshape(*self._shapes[adjoint], count)).reshape(
            -1, count
        )


def svds(a: Any, k: int = 6, *, tol: float = 1e-6, max_iter: int = 200, rng: Any = 0) -> SVDResult:
    """Return the `k` largest singular values, in descending order, with their vectors.

    Parameters
    ----------
    a : QArray or array_like of shape (m, n), or Operator
        An operator must be quaternion-linear, and is only ever applied.
    k : int
    tol : float
        The bound on ``‖a v − s u‖`` for each triplet, relative to the largest singular value.
    max_iter : int
        The limit on restarts.
    rng : int or numpy.random.Generator

    Returns
    -------
    U : QArray, shape (m, k)
    S : ndarray, shape (k,)
    Vh : QArray, shape (k, n)

    Raises
    ------
    LinAlgError
        If `tol` was not reached.

    Examples
    --------
    >>> qn.linalg.svds(qn.operators.Diagonal(np.arange(50) * qn.J), 2).S.round(6)
    array([49., 48.])
    """
    multiply = _Products(a)
    side = min(multiply.shape)
    if not 1 <= operator.index(k) <= side:
        raise ValueError(f"k must be between 1 and {side}, not {k}")
    width = min(k + _SPARE_COLUMNS, side)
    with serial_blas():
        start = random.normal((multiply.shape[1], width), rng=rng)
        image, error = multiply(start), np.inf
        _stacks.require_finite(image.components)
        for unit in I, J:
            if norm(multiply(start[:, :1] * unit) - image[:, :1] * unit) > 1e-5 * norm(image):
                raise ValueError("a is widely linear, so it has no quaternion SVD; see to_scipy")
        for restart in range(max_iter):
            # A matrix of low rank is done after the first block.
            basis = _krylov_basis(multiply, image, min(_DEPTH, side // width) if restart else 1)
            U, values, Vh = svd(multiply(basis, adjoint=True).H, full_matrices=False)
            U, image = basis @ U[:, :width], multiply(Vh[:width].H)
            error = norm(image[:, :k] - U[:, :k] * values[:k], axis=0).max() / (values[0] or 1)
            if error <= tol:
                factors = U[:, :k], values[:k], Vh[:k]
                return SVDResult(*(factor.astype(multiply.dtype) for factor in factors))
    raise np.linalg.LinAlgError(f"svds reached {error:.1e}, not {tol:.1e}, in {max_iter} restarts")


def _krylov_basis(multiply: _Products, image: QArray, depth: int) -> QArray:
    basis, width = qr(image).Q, image.shape[1]
    for _ in range(depth - 1):
        pulled = multiply(basis[:, -width:], adjoint=True)
        basis = qr(concatenate([basis, multiply(pulled / (norm(pulled) or 1))], axis=1)).Q
    return basis
