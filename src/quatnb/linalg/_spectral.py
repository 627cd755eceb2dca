"""The SVD and the Hermitian eigendecomposition.

The complex adjoint has each value twice, and where values repeat or vanish no choice of its
vectors need be unitary over the quaternions. So these reduce to a real matrix for LAPACK instead.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from quatnb._runtime import memory
from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray
from quatnb.linalg import _blocks, _stacks
from quatnb.linalg import _householder as householder


class SVDResult(NamedTuple):
    U: QArray
    S: Array
    Vh: QArray


class EighResult(NamedTuple):
    eigenvalues: Array
    eigenvectors: QArray


def _work(parts: int) -> float:
    return np.inf if parts > 1 else 0


def svd(a: QArrayLike, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    """Return the singular value decomposition ``a = (U * S) @ Vh``.

    Parameters
    ----------
    a : QArray or array_like, shape (..., m, n)
    full_matrices : bool
        Whether U and Vh are square. Otherwise they have k = min(m, n) columns and rows.
    compute_uv : bool
        False returns S alone.

    Returns
    -------
    U : QArray, shape (..., m, m) or (..., m, k)
    S : ndarray, shape (..., k)
        In descending order.
    Vh : QArray, shape (..., n, n) or (..., k, n)

    Examples
    --------
    >>> a = qn.asarray([[0, 2 * qn.J], [3 * qn.K, 0]])
    >>> U, S, Vh = qn.linalg.svd(a)
    >>> S, np.allclose((U * S) @ Vh, a)
    (array([3., 2.]), True)
    """
    q = _stacks.matrices(a)
    k, longer = sorted(q.shape[-2:])
    is_tall, kept = q.shape[-2] > k, longer if full_matrices else k
    stack = _stacks.Stack(q, adjoint=is_tall)
    values = stack.reals(k)
    if compute_uv:
        memory.require(96.0 * kept * longer, "the SVD", "pass full_matrices=False, or use svds")
        U = stack.quaternions(q.shape[-2], kept if is_tall else k, identity=True)
        Vh = stack.quaternions(k if is_tall else kept, q.shape[-1], identity=True)

    def task(rows: Array, where: slice) -> None:
        scales, count, parts = _stacks.normalise(rows), len(rows), _stacks.thread_parts(rows)
        left, right = np.zeros((count, k, 4, k)), np.zeros_like(rows)
        phases, real = np.zeros((count, 2, 4, k)), np.zeros((count, k, k))
        householder.bidiagonalise(rows, parts, left, right, phases, real, work=_work(parts))
        # LAPACK leaves an upper bidiagonal matrix as it is.
        if not compute_uv:
            values[where] = np.linalg.svdvals(real.swapaxes(1, 2)) * scales[:, 0, 0]
            return
        factors = np.linalg.svd(real.swapaxes(1, 2))
        values[where] = factors.S * scales[:, 0, 0]
        short = _blocks.expand(factors.Vh, phases[:, 0], left, k)
        long = _blocks.expand(factors.U.swapaxes(1, 2), phases[:, 1], right, kept)
        _stacks.write(long if is_tall else short, U[:, where], adjoint=True)
        _stacks.write(short if is_tall else long, Vh[:, where], adjoint=False)

    stack.run(task)
    return SVDResult(*map(stack.result, (U, values, Vh))) if compute_uv else stack.result(values)


def eigh(a: QArrayLike, UPLO: Literal["L", "U"] = "L") -> EighResult:
    """Return the eigenvalues and eigenvectors of a Hermitian matrix: ``a @ V = V * w``.

    Parameters
    ----------
    a : QArray or array_like, shape (..., n, n)
    UPLO : {"L", "U"}
        The triangle that is read. The diagonal counts as real.

    Returns
    -------
    eigenvalues : ndarray, shape (..., n)
        In ascending order.
    eigenvectors : QArray, shape (..., n, n)
        Unitary, with one in each column.

    Examples
    --------
    >>> qn.linalg.eigh([[2, -qn.J], [qn.J, 2]]).eigenvalues
    array([1., 3.])
    """
    if UPLO not in ("L", "U"):
        raise ValueError(f"UPLO must be 'L' or 'U', not {UPLO!r}")
    q = _stacks.matrices(a, square=True)
    n, stack = q.shape[-1], _stacks.Stack(q, adjoint=UPLO == "U")
    values, vectors = stack.reals(n), stack.quaternions(n, n)

    def task(rows: Array, where: slice) -> None:
        mirrored = rows.swapaxes(1, 3) * _stacks.CONJUGATE[:, None]
        np.copyto(rows, mirrored, where=~np.tri(n, dtype=bool)[:, None])
        rows[:, range(n), 1:, range(n)] = 0
        scales, count, parts = _stacks.normalise(rows), len(rows), _stacks.thread_parts(rows)
        G, phases, real = np.zeros_like(rows), np.zeros((count, 1, 4, n)), np.zeros((count, n, n))
        householder.tridiagonalise(rows, parts, G, phases, real, work=_work(parts))
        spectrum, basis = np.linalg.eigh(real)
        values[where] = spectrum * scales[:, 0, 0]
        adjoints = _blocks.expand(basis.swapaxes(1, 2), phases[:, 0], G, n)
        _stacks.write(adjoints, vectors[:, where], adjoint=True)

    stack.run(task)
    return EighResult(stack.result(values), stack.result(vectors))
