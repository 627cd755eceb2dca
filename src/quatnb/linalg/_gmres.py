"""Restarted GMRES with quaternion coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._runtime.threads import serial_blas
from quatnb._typing import QArrayLike, Shape
from quatnb.core.creation import I, J, eye, zeros
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.linalg import _stacks
from quatnb.linalg._norms import norm
from quatnb.linalg._solve import solve_triangular

Product = Callable[[QArray], QArray]


def _product(A: Any, name: str, shape: Shape) -> Product:
    """Return the map of flat vectors, once it is seen to be square and strictly linear."""
    if hasattr(A, "input_shape"):
        sides, apply = (A.output_shape, A.input_shape), A.__matmul__
    elif hasattr(A, "tocsr") or hasattr(A, "rmatvec"):  # SciPy's, and real
        sides, apply = (A.shape[:1], A.shape[1:]), lambda v: QArray((A @ v.components.T).T)
    else:
        matrix = _stacks.matrices(A, square=True)
        sides, apply = (matrix.shape[:-1], matrix.shape[-1:]), matrix.__matmul__
    if sides != (shape, shape):
        raise ValueError(f"{name} maps shape {sides[1]} to {sides[0]}, but b has shape {shape}")

    def product(v: QArray) -> QArray:
        return apply(v.reshape(shape)).ravel()

    probe = wrap(vectors.probe(shape)).ravel()
    image = product(probe)
    _stacks.require_finite(image.components, name)
    if any(norm(product(probe * unit) - image * unit) > 1e-5 * norm(image) for unit in (I, J)):
        raise ValueError(f"{name} is not strictly linear; solve with quatnb.least_squares")
    return product


def _cycle(
    product: Product, residual: QArray, steps: int, goal: float, report: Callable[[float], Any]
) -> QArray:
    """Return the vector of the Krylov space whose image is nearest to `residual`."""
    basis, R, Qh = zeros((steps, len(residual))), zeros((steps, steps)), eye(steps + 1)
    w, done = residual, 0
    length = start = float(norm(w))
    for k in range(steps):
        basis[k] = w / length
        w, V, column = product(basis[k]), basis[: k + 1].T, zeros(k + 1)
        whole = vectors.norm(w.components)
        for _ in range(2):  # once leaves rounding along the basis
            shares = V.H @ w
            w, column = w - V @ shares, column + shares
        length, column = vectors.norm(w.components), Qh[: k + 1, : k + 1] @ column
        head = float(abs(column[k]))
        if not (size := float(np.hypot(head, length))) > 1e-15 * whole:
            break  # the operator is singular on this space
        turn = column[k].conj() / head if head else asarray(1.0)
        upper, lower = turn * Qh[k], Qh[k + 1].copy()
        c, s = head / size, length / size
        Qh[k], Qh[k + 1] = c * upper + s * lower, c * lower - s * upper
        R[:k, k], R[k, k], done = column[:k], size, k + 1
        report(left := start * float(abs(Qh[k + 1, 0])))
        if left <= goal or length <= 1e-15 * whole:
            break
    return basis[:done].T @ solve_triangular(R[:done, :done], start * Qh[:done, 0])


def gmres(
    A: Any,
    b: QArrayLike,
    x0: QArrayLike = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[float], Any] | None = None,
) -> tuple[QArray, int]:
    """Solve ``A @ x = b`` from products with A alone, as `scipy.sparse.linalg.gmres` does.

    Parameters
    ----------
    A : QArray, Operator or sparse matrix
        Square and strictly linear: ``A @ (x * q) = (A @ x) * q``.
    b, x0 : QArray or array_like
        The right side, of A's output shape, and where to start.
    rtol, atol : float
        The goal is ``‖b − A x‖ ≤ max(rtol ‖b‖, atol)``.
    restart : int, optional
        The steps in a cycle, by default 20. Each keeps a vector.
    maxiter : int, optional
        The limit on cycles, by default ten times the unknowns.
    M : QArray, Operator or sparse matrix, optional
        A preconditioner, close to the inverse of A.
    callback : callable, optional
        Gets the relative residual after each step.

    Returns
    -------
    x : QArray
    info : int
        0 if the residual of `x`, computed afresh, meets the goal. Otherwise the cycles that were
        run, which end early when one gains nothing.

    Examples
    --------
    >>> A, b = qn.random.normal((9, 9), rng=0) + 9 * qn.eye(9), qn.ones(9)
    >>> x, info = qn.linalg.gmres(A, b, rtol=1e-10)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    side = asarray(b)
    if side.shape[1:] == (1,) and not hasattr(A, "input_shape"):
        side = side[:, 0]
    if not (rtol >= 0 and atol >= 0):
        raise ValueError(f"rtol and atol must not be negative, but are {rtol!r} and {atol!r}")
    if any(count is not None and count < 1 for count in (restart, maxiter)):
        raise ValueError("restart and maxiter must be positive")
    x = zeros(side.size) if x0 is None else asarray(x0, dtype=np.float64).ravel().copy()
    if x.size != side.size:
        raise ValueError(f"x0 must have the shape of b, {side.shape}")
    _stacks.require_finite(side.components, "b")
    _stacks.require_finite(x.components, "x0")
    product = _product(A, "A", side.shape)
    precondition: Product = (lambda v: v) if M is None else _product(M, "M", side.shape)
    dtype = np.result_type(side.dtype, getattr(A, "dtype", None) or side.dtype)
    target = side.astype(np.float64).ravel()
    size, steps = float(norm(target)), min(restart or 20, side.size)
    if size == 0:
        return zeros(side.shape, dtype=dtype), 0
    goal, cycles, before = max(rtol * size, atol), 0, np.inf

    def report(left: float) -> None:
        if callback is not None:
            callback(left / size)

    with serial_blas():
        while True:
            x = x.astype(dtype).astype(np.float64)  # the residual is that of what is returned
            left = float(norm(residual := target - product(x)))
            if left <= goal or not left < before or cycles == (maxiter or 10 * side.size):
                return x.astype(dtype).reshape(side.shape), 0 if left <= goal else max(cycles, 1)
            step = _cycle(lambda v: product(precondition(v)), residual, steps, goal / 2, report)
            x, cycles, before = x + precondition(step), cycles + 1, left
