"""Orthogonal matching pursuit."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels.lanes import padded
from quatnb._kernels.vectors import ratios
from quatnb._runtime import memory
from quatnb._runtime.threads import for_each, serial_blas
from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import real_array
from quatnb.core.qarray import wrap
from quatnb.problems.bpdn import inputs
from quatnb.problems.bpdn.dictionary import Dense, Dictionary
from quatnb.problems.omp.block_pursuit import pursue_blocks
from quatnb.problems.omp.pursuit import pursue
from quatnb.solvers.driver import Ended, Limits, drive
from quatnb.solvers.result import Iterate, Result, Status

#: Multiply-adds in a slice of a batch.
_SLICE_WORK = 1e9
_CONJUGATE = np.array([1.0, -1, -1, -1])[:, None]


def omp(
    D: QArrayLike, y: QArrayLike, *, n_nonzero: int | None = None, tol: ArrayLike | None = None
) -> Result:
    """Approximate y by a few atoms, chosen greedily by orthogonal matching pursuit.

    Parameters
    ----------
    D : QArray, array_like or WidelyLinear, shape (m, n)
        Its atoms may have any norm. The next is the one whose span holds most of the residual.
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
    dictionary, signals, shape, dtype = inputs.dictionary_and_signals(D, y, pure=False)
    signals = inputs.checked_signals(signals)
    if not isinstance(dictionary, Dense):
        raise TypeError("omp reads the atoms, so D must be a matrix or a WidelyLinear, or small")
    if n_nonzero is not None and not (isinstance(n_nonzero, numbers.Integral) and n_nonzero >= 0):
        raise ValueError(f"n_nonzero must be a non-negative integer, not {n_nonzero!r}")
    limits = Limits(dtype, None, 0, None, None, False)
    fractions = real_array(limits.tol if tol is None else tol, "tol").astype(np.float64)
    if fractions.shape not in ((), batch := shape[len(dictionary.input_shape) :]) or not np.all(
        fractions >= 0
    ):
        raise ValueError("tol must be a non-negative number, or hold one for each signal")
    fractions = np.maximum(fractions, max(4 * np.finfo(dtype).eps, 1e-12))
    limits.tol = float(fractions.min(initial=np.inf))
    memory.require(64.0 * dictionary.n * len(signals), "the solution", "code the batch in parts")

    lengths = np.linalg.norm(signals, axis=(1, 2))
    most = dictionary.n if n_nonzero is None else min(n_nonzero, dictionary.n)
    with serial_blas():
        pursuit = _pursuit if isinstance(dictionary, Dictionary) else _block_pursuit
        code, targets = pursuit(dictionary, len(signals), most), (fractions * lengths) ** 2
        x, residuals = np.zeros((len(signals), 4, dictionary.n), dtype), np.empty_like(signals)
        counts = np.empty(len(signals), np.int64)

        def task(where: slice) -> None:
            x[where] = code(signals[where], targets[where])
            residuals[where] = signals[where] - dictionary.synthesize(x[where].astype(np.float64))
            counts[where] = np.count_nonzero(x[where].any(axis=1), axis=1)

        size = int(np.clip(_SLICE_WORK / (16 * dictionary.m * dictionary.n * most + 1), 1, 64))
        for_each(task, [slice(i, i + size) for i in range(0, len(signals), size)])
    misfits = np.linalg.norm(residuals, axis=(1, 2))
    errors = ratios(misfits, lengths)
    solved = (errors <= fractions) | (n_nonzero is not None and tol is None)
    status = Status.STOPPED if np.all(solved | (counts == n_nonzero)) else Status.INFEASIBLE

    def figure(values: Array) -> Any:
        return values if shape != dictionary.input_shape else values[0].item()

    last = Iterate(
        x=wrap(x.transpose(1, 2, 0).reshape(4, *shape)),
        dual=wrap(
            residuals.transpose(1, 2, 0).reshape(4, *dictionary.output_shape, *batch).astype(dtype)
        ),
        objective=figure(misfits**2 / 2),
        primal_residual=figure(errors),
        dual_residual=figure(np.zeros(len(signals))),
        gap=None,
        iterations=figure(counts),
        solved=figure(solved),
    )
    return drive("omp", Ended(last, status), limits)


def adjoint_rows(block: Array) -> Array:
    """Return the conjugates of vectors (count, 4, length), with zeros added to fill whole lanes."""
    rows = np.zeros((len(block), 4, padded(block.shape[2])))
    np.multiply(block, _CONJUGATE, out=rows[..., : block.shape[2]])
    return rows


def _pursuit(dictionary: Dense, count: int, most: int) -> Callable[[Array, Array], Array]:
    norms, most = np.where(dictionary.norms > 0, dictionary.norms, 1), min(most, dictionary.m)
    units = dictionary.planes(np.arange(dictionary.n)) / norms[:, None, None]
    atoms, gram = adjoint_rows(units), np.empty((0, 0, 0))
    if dictionary.n <= min(2048, 4 * count * most):
        gram = adjoint_rows(dictionary.correlate(units) / norms)

    def code(signals: Array, targets: Array) -> Array:
        products = adjoint_rows(dictionary.correlate(signals) / norms)
        x = np.zeros((len(signals), 4, dictionary.n))
        pursue(atoms, gram, products, adjoint_rows(signals), targets, most, x)
        return x / norms

    return code


def _block_pursuit(dictionary: Dense, count: int, most: int) -> Callable[[Array, Array], Array]:
    blocks = dictionary.blocks(np.arange(dictionary.n)).reshape(dictionary.n, 4, 4 * dictionary.m)
    turns, sizes, spans = np.linalg.svd(blocks, full_matrices=False)
    kept = sizes > 1e-12 * sizes[:, :1]
    spans = np.ascontiguousarray(spans * kept[..., None])
    back = turns / np.where(kept, sizes, np.inf)[:, None]

    def code(signals: Array, targets: Array) -> Array:
        x = np.zeros((len(signals), 4, dictionary.n))
        pursue_blocks(spans, signals.reshape(len(signals), -1).copy(), targets, most, x)
        return (back @ x.T).T

    return code
