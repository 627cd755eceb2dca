"""The LU and Cholesky decompositions. Both work on the adjoint, whose rows are contiguous."""

import numpy as np

from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray
from quatnb.linalg import _blocks, _stacks
from quatnb.linalg import _elimination as elimination
from quatnb.linalg._blocks import BLOCKED_SIDE, PANEL


def lu(a: QArrayLike) -> tuple[Array, QArray, QArray]:
    """Return the decomposition ``a = P @ L @ U`` with partial pivoting, as SciPy does.

    Parameters
    ----------
    a : QArray or array_like, shape (..., m, n)
        It may be singular.

    Returns
    -------
    P : ndarray, shape (..., m, m)
        A permutation matrix.
    L : QArray, shape (..., m, k)
        Unit lower triangular, with no modulus above 1. k is min(m, n).
    U : QArray, shape (..., k, n)
        Upper triangular.

    Examples
    --------
    >>> P, L, U = qn.linalg.lu([[1, 0], [2 * qn.I, qn.J]])
    >>> np.array_equal(P @ L @ U, [[1, 0], [2 * qn.I, qn.J]])
    True
    """
    q = _stacks.matrices(a)
    (m, n), stack = q.shape[-2:], _stacks.Stack(q, adjoint=True)
    k = min(m, n)
    L, U = stack.quaternions(m, k), stack.quaternions(k, n)
    orders = np.tile(np.arange(m), (L.shape[1], 1))

    def task(rows: Array, where: slice) -> None:
        _stacks.require_finite(rows)
        if k < BLOCKED_SIDE:
            elimination.factor_pivoted(rows, orders[where])
            elimination.split_adjoint(rows, L[:, where], U[:, where])
            return
        for s, matrix in enumerate(rows, where.start):
            factors = _factor_pivoted_blocked(matrix, orders[s])
            elimination.split_adjoint(factors[None], L[:, s, None], U[:, s, None])

    stack.run(task)
    L[0, :, range(k), range(k)] = 1
    P = stack.reals(m, m)
    np.put_along_axis(P, orders[:, None], 1, axis=1)
    return stack.result(P), stack.result(L), stack.result(U)


def _factor_pivoted_blocked(rows: Array, order: Array) -> Array:
    pairs, k = _blocks.to_pairs(rows), min(len(rows), len(order))
    for start in range(0, k, PANEL):
        stop = min(start + PANEL, k)
        view = _blocks.from_pairs(pairs[start:stop, 2 * start :])
        panel, source = view.copy(), np.arange(start, len(order))
        elimination.factor_pivoted(panel[None], source[None])
        moved = np.flatnonzero(source != np.arange(start, len(order)))
        elimination.move_columns(pairs, start + moved, source[moved])
        view[...], order[start:] = panel, order[source]
        below = pairs[stop:, 2 * start : 2 * stop]
        below[...] = below @ _blocks.unit_upper_inverse(panel)
        pairs[stop:, 2 * stop :] -= below @ _blocks.interleaved(pairs[start:stop, 2 * stop :])
    return _blocks.from_pairs(pairs)


def cholesky(a: QArrayLike, *, upper: bool = False) -> QArray:
    """Return the lower triangular L with a positive diagonal and ``a = L @ L.H``.

    Parameters
    ----------
    a : QArray or array_like, shape (..., n, n)
        Hermitian. Only its lower triangle is read.
    upper : bool
        Read the upper triangle instead, and return ``L.H``.

    Raises
    ------
    LinAlgError
        If a matrix is not positive definite.

    Examples
    --------
    >>> qn.linalg.cholesky([[1, -2 * qn.K], [2 * qn.K, 13]])[1]
    QArray([0+0i+0j+2k, 3+0i+0j+0k])
    """
    q = _stacks.matrices(a, square=True)
    n, stack = q.shape[-1], _stacks.Stack(q, adjoint=not upper)
    out = stack.quaternions(n, n)

    def task(rows: Array, where: slice) -> None:
        _stacks.require_finite(rows)
        if n < BLOCKED_SIDE:
            is_definite = elimination.factor_hermitian(rows)
        else:
            is_definite = all(map(_factor_hermitian_blocked, rows))
        if not is_definite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        _stacks.write(rows, out[:, where], adjoint=not upper)

    stack.run(task)
    return stack.result(out)


def _factor_hermitian_blocked(rows: Array) -> bool:
    n = len(rows)
    done = np.empty((2 * n, 2 * n), np.complex128)
    for start in range(0, n, PANEL):
        stop, above = min(start + PANEL, n), done[: 2 * start, 2 * start :]
        update = above[:, : 2 * (stop - start) : 2].conj().T @ above
        panel = np.subtract(rows[start:stop, :, start:], _blocks.from_pairs(update), order="C")
        if not elimination.factor_hermitian(panel[None]):
            return False
        rows[start:stop, :, :start], rows[start:stop, :, start:] = 0, panel
        done[2 * start : 2 * stop, 2 * start :] = _blocks.interleaved(_blocks.to_pairs(panel))
    return True
