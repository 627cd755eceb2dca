"""The public call."""

import contextlib
import itertools
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from quatnb._kernels.vectors import fresh
from quatnb._runtime import devices
from quatnb._runtime.devices import NoKernelError
from quatnb._runtime.threads import serial_blas
from quatnb._typing import QArrayLike
from quatnb.functions._protocol import Term
from quatnb.operators._protocol import Map, dense
from quatnb.problems.least_squares import plan
from quatnb.problems.least_squares.batch import Batch
from quatnb.problems.least_squares.bounded import pivoted
from quatnb.solvers import terms
from quatnb.solvers.driver import Callback, Ended, Limits, drive
from quatnb.solvers.methods.penalty import check_penalty
from quatnb.solvers.result import Iterate, Result, Status

_METHODS = "auto", "explicit", "gradient", "cg"


def least_squares(
    P: Any,
    y: QArrayLike,
    *,
    constraint: Any = None,
    method: Literal["auto", "explicit", "gradient", "cg"] = "auto",
    rho: float | None = None,
    relaxation: float = 1.6,
    accelerate: bool = True,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str | None = None,
) -> Result:
    """Minimise ``½‖P x − y‖²`` over a convex set, by Q-ADMM.

    Parameters
    ----------
    P : Operator or matrix
    y : QArray or array_like
        One signal of P's output shape, or with one more axis N that are solved independently.
    constraint : set, optional
        It holds for each signal. With none the problem is solved directly, for the solution of
        least norm.
    method : {"auto", "explicit", "gradient", "cg"}
        The q-update: a factorisation of the smaller Gram matrix, a few gradient steps, or
        conjugate gradients. "auto" factorises unless P is large, and otherwise takes "cg".
        On one large signal it tries projected gradient steps first. If a signal stalls,
        LAPACK or the methods of `admm` finish it.
    rho, relaxation, accelerate
        As for `admm`.
    tol, max_iter, time_limit, warm_start, callback, progress
        As for `bpdn`.
    device : {"cpu", "cuda"}, optional
        Where to iterate; by default where the data is. The result comes back to the host.

    Returns
    -------
    Result
        `x` is in the set, and `dual` is a λ that is normal to the set there. `dual_residual` is
        ``‖Pᵀ(P x − y) + λ‖`` relative to ``‖P x − y‖``, with the columns of P scaled to norm 1.
        When a constrained problem was
        factorised and P has full column rank, `gap` is the relative duality gap.

    Examples
    --------
    >>> result = qn.least_squares(qn.eye(1), [1 - qn.I], constraint=qn.functions.NonNegative())
    >>> print(result.status, np.round(result.x, 4))
    solved [1+0i+0j+0k]
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}")
    check_penalty(rho, relaxation)
    gpu = devices.solves_on_gpu(device, P, y)
    if gpu and method == "explicit":
        raise NoKernelError("method='explicit'")
    P, region = Map.checked(P, "P"), Term(constraint, "constraint", gpu)
    signals, shape, dtype = P.right_side(y, "y")
    P, move = (P.on_gpu(), devices.to_gpu) if gpu else (P, np.asarray)
    if len(shape) > len(P.input_shape) + 1:
        raise ValueError(
            f"y must have shape {P.output_shape}, or one more axis, not {signals.shape[1:]}"
        )
    if constraint is not None and not region.is_set:
        raise TypeError("constraint must be a set, with a project method; admm takes a penalty")
    region.check(P.input_shape)
    limits = Limits(dtype, tol, max_iter, time_limit, callback, progress)
    start = None if warm_start is None else terms.point(warm_start, "warm_start", shape)
    explicit = method == "explicit" or (method == "auto" and dense.suits_factorisation(P))
    is_open = explicit and method == "auto" and rho is None and not gpu
    if is_open and len(shape) > len(P.input_shape) and not region.is_empty:
        with serial_blas(), np.errstate(all="ignore"):
            direct = pivoted(P, signals, region, dtype, limits.tol)
        if direct is not None and direct.solved.all():
            return drive("least_squares", Ended(direct, Status.SOLVED), limits)
        if direct is not None and start is None:
            start = fresh(direct.x.components)

    # Scaling the columns of a wide P would change which solution has the least norm.
    scalable = (
        P.shape[0] >= P.shape[1]
        if constraint is None
        else plan.is_entrywise(region) and rho is None
    )
    signals = signals if len(shape) > len(P.input_shape) else signals[..., None]
    batch = Batch(P, move(fresh(signals)), shape, dtype, limits.tol, scalable=scalable)
    batch.is_empty = region.is_empty
    if start is not None:
        batch.x = move(start.reshape(batch.x.shape) / batch.unit)
    explicit = explicit and not gpu and signals.size > 0 and batch.x.size > 0

    if (
        isinstance(warm_start, Iterate)
        and constraint is not None
        and warm_start.dual is not None
        and warm_start.dual.shape == shape
    ):
        batch.dual = move(
            terms.point(warm_start.dual, "warm_start").reshape(batch.x.shape) * batch.unit
        )
    first_rho = rho or terms.carried(warm_start, "signal_rho", None)
    if first_rho is None or np.size(first_rho) not in (1, signals.shape[-1]):
        first_rho = 0.6 * batch.gain**2 or 1.0
    options = plan.Options(
        explicit,
        method != "gradient",
        np.full(signals.shape[-1], first_rho, np.float64),
        rho is None,
        relaxation,
        accelerate,
        method == "auto" and rho is None and warm_start is None and not gpu,
    )
    with serial_blas(), devices.workspace(gpu), np.errstate(all="ignore"):
        methods = (
            plan.free(batch, options) if constraint is None else plan.within(region, batch, options)
        )
        with contextlib.closing(methods):
            # Setting the first method up tests the start, so that no iteration is needed for it.
            first = [] if batch.is_empty else [next(methods)]
            result = drive("least_squares", batch, limits, itertools.chain(first, methods))
    return result if result.method or not first else replace(result, method=first[0][0].name)
