"""Orthogonal matching pursuit."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels.vectors import ratios
from quatnb._runtime import memory
from quatnb._runtime.threads import for_each, serial_blas
from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import real_array
from quatnb.core.qarray import wrap
from quatnb.problems.bpdn import inputs
from quatnb.problems.bpdn.dictionary import Dictionary
from quatnb.problems.omp import pursuit
from quatnb.solvers.driver import Ended, Limits, drive
from quatnb.solvers.result import Iterate, Result, Status

#: Multiply-adds in a slice of a batch.
_SLICE_WORK = 2e8
_CONJUGATE = np.array([1.0, -1, -1, -1])[:, None]


def omp(
    D: QArrayLike, y: QArrayLike, *, n_nonzero: int | None = None, tol: ArrayLike | None = None
) -> Result:
    """Approximate y by a few atoms, chosen greedily by orthogonal matching pursuit.

    Parameters
    ----------
    D : QArray or array_like, shape (m, n)
        Its atoms may have any norm.
    y : QArray or array_like, shape (m,) or (m, N)
        One signal, or N that are coded independently.
    n_nonzero : int, optional
        Stop at this many atoms.
    tol : float or array_like, optional
        Stop once ``‖y − D x‖ ≤ tol ‖y‖``; one number, or one for each signal. By default 1e-6,
        or 1e-4 for float32 data.

    Returns
    -------
    Result
        `x` is the least-squares fit on the chosen atoms, and `iterations` their number.
        `objective` is ``½‖y − D x‖²``, `primal_residual` is ``‖y − D x‖ / ‖y‖``, and `dual` is
        ``y − D x``. ``solved`` says that the goal was met, and not that no sparser x meets it.
        The status is ``stopped`` if `n_nonzero` came before a `tol` that was given, and
        ``infeasible`` if the atoms cannot reach `tol`.

    Examples
    --------
    >>> D = qn.random.normal((20, 50), rng=0)
    >>> result = qn.omp(D, D[:, 7] * qn.J + D[:, 30] * 2, n_nonzero=2)
    >>> print(result.status, np.flatnonzero(result.x))
    solved [ 7 30]
    """
    dictionary, signals, shape, dtype = inputs.data(D, y, pure=False)
    if not isinstance(dictionary, Dictionary):
        raise TypeError("omp reads the atoms, so D must be a dense matrix; bpdn takes operators")
    if n_nonzero is not None and not (isinstance(n_nonzero, numbers.Integral) and n_nonzero >= 0):
        raise ValueError(f"n_nonzero must be a non-negative integer, not {n_nonzero!r}")
    limits = Limits(dtype, None, 0, None, None, False)
    fractions = real_array(limits.tol if tol is None else tol, "tol").astype(np.float64)
    if fractions.shape not in ((), shape[1:]) or not np.all(fractions >= 0):
        raise ValueError("tol must be a non-negative number, or hold one for each signal")
    fractions = np.maximum(fractions, max(4 * np.finfo(dtype).eps, 1e-12))
    limits.tol = float(fractions.min(initial=np.inf))
    memory.require(64.0 * dictionary.n * len(signals), "the solution", "code the batch in parts")

    lengths = np.linalg.norm(signals, axis=(1, 2))
    most = min(dictionary.m, dictionary.n, dictionary.n if n_nonzero is None else n_nonzero)
    with serial_blas():
        x = _pursue(dictionary, signals, (fractions * lengths) ** 2, most).astype(dtype, copy=False)
        residuals = signals - dictionary.synthesize(x.astype(np.float64, copy=False))
    misfits = np.linalg.norm(residuals, axis=(1, 2))
    errors, counts = ratios(misfits, lengths), np.count_nonzero(x.any(axis=1), axis=1)
    solved = (errors <= fractions) | (n_nonzero is not None and tol is None)
    status = Status.STOPPED if np.all(solved | (counts == n_nonzero)) else Status.INFEASIBLE

    def figure(values: Array) -> Any:
        return values if len(shape) > 1 else values[0].item()

    last = Iterate(
        x=wrap(x.transpose(1, 2, 0).reshape(4, *shape)),
        dual=wrap(residuals.transpose(1, 2, 0).reshape(4, dictionary.m, *shape[1:]).astype(dtype)),
        objective=figure(misfits**2 / 2),
        primal_residual=figure(errors),
        dual_residual=figure(np.zeros(len(signals))),
        gap=None,
        iterations=figure(counts),
        solved=figure(solved),
    )
    return drive("omp", Ended(last, status), limits)


def _pursue(dictionary: Dictionary, signals: Array, targets: Array, most: int) -> Array:
    norms = np.where(dictionary.norms > 0, dictionary.norms, 1)
    atoms = np.ascontiguousarray((dictionary.components / norms).transpose(2, 0, 1)) * _CONJUGATE
    x = np.zeros((len(signals), 4, dictionary.n))

    def task(where: slice) -> None:
        pursuit.pursue(atoms, signals[where] * _CONJUGATE, targets[where], most, x[where])
        x[where] /= norms

    size = max(1, int(_SLICE_WORK / (4 * atoms.size * most + 1)))
    for_each(task, [slice(i, i + size) for i in range(0, len(signals), size)])
    return x
