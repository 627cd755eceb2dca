"""The public call."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from quatnb._kernels.vectors import fresh
from quatnb._runtime import devices
from quatnb._runtime.devices import NoKernelError
from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array, QArrayLike
from quatnb.operators import Diagonal, _dense
from quatnb.operators._door import Map
from quatnb.problems.least_squares.batch import Batch
from quatnb.problems.least_squares.constrained import Constrained
from quatnb.problems.least_squares.head_start import HeadStart, step_budget
from quatnb.problems.least_squares.q_updates import Explicit, Iterative
from quatnb.problems.least_squares.unconstrained import Unconstrained, direct_solution
from quatnb.solvers import terms
from quatnb.solvers.driver import Callback, Ended, Limits, drive
from quatnb.solvers.penalty import check_penalty
from quatnb.solvers.result import Iterate, Result, Status
from quatnb.solvers.terms import Term

_METHODS = "auto", "explicit", "gradient", "cg"
#: Columns are scaled to one size if their squared norms differ by more than this factor.
_UNEVEN = 30.0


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
        Before a costly factorisation it tries projected gradient steps.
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
        ``‖Pᵀ(P x − y) + λ‖`` relative to ``‖P‖ ‖P x − y‖``. When a constrained problem was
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
    explicit = method == "explicit" or (method == "auto" and _dense.suits_factorisation(P))

    entrywise = getattr(region.own, "_entrywise", False)
    unit = _column_units(P) if entrywise and rho is None and not gpu else None
    scaled = P if unit is None else Map(P.operator @ Diagonal(unit[0, ..., 0]))
    signals = signals if len(shape) > len(P.input_shape) else signals[..., None]
    batch = Batch(scaled, move(fresh(signals)), np.ones(()) if unit is None else unit, shape, dtype)
    if region.is_empty:
        return drive(
            "least_squares", Ended(batch.iterate({}, feasible=False), Status.INFEASIBLE), limits
        )
    if start is not None:
        batch.x = move(start.reshape(batch.x.shape) / batch.unit)
    explicit = explicit and not gpu and signals.size > 0 and batch.x.size > 0

    if constraint is None:
        if explicit:
            batch.x = direct_solution(batch)
        with serial_blas(), devices.workspace(gpu):
            descent = Unconstrained(batch, limits.tol, conjugate=method != "gradient")
            return drive("least_squares", descent, limits)

    if (
        isinstance(warm_start, Iterate)
        and warm_start.dual is not None
        and warm_start.dual.shape == shape
    ):
        batch.dual = move(
            terms.point(warm_start.dual, "warm_start").reshape(batch.x.shape) * batch.unit
        )
    first_rho = rho or terms.carried(warm_start, "signal_rho", None)
    if first_rho is None or np.size(first_rho) not in (1, signals.shape[-1]):
        first_rho = 0.6 * batch.gain**2 or 1.0
    project = _projection(region, batch.unit)

    def splitting() -> Constrained:
        return Constrained(
            batch,
            Explicit(batch) if explicit else Iterative(batch, conjugate=method != "gradient"),
            project,
            limits.tol,
            rho=np.full(signals.shape[-1], first_rho, np.float64),
            adapt=rho is None,
            relaxation=relaxation if explicit else min(relaxation, 1.5),
            accelerate=accelerate,
        )

    is_free = method == "auto" and rho is None and warm_start is None and signals.shape[-1] == 1
    with serial_blas(), devices.workspace(gpu):
        if is_free and explicit and step_budget(P.shape):
            return drive("least_squares", HeadStart(batch, project, limits.tol, splitting), limits)
        return drive("least_squares", splitting(), limits)


def _column_units(P: Map) -> Array | None:
    """Return factors, shaped to multiply a batch of points, that even out the columns of P."""
    energies = P.column_energies()
    used = energies[energies > 0]
    if not used.size or used.max() <= _UNEVEN * used.min():
        return None
    # Powers of two scale exactly, so a projected point stays in the set.
    return (
        2.0 ** np.round(-np.log2(np.where(energies > 0, energies, used.max())) / 2)[None, ..., None]
    )


def _projection(region: Term, unit: Array) -> Callable[[Array], Array]:
    prox = region.prox
    assert prox is not None

    def project(z: Array) -> Array:
        # Sets broadcast their data from the right, so the signals go in front.
        points = np.moveaxis(z * unit, -1, 1)
        if getattr(region.own, "_entrywise", False):
            points = prox(points, 1.0)
        else:
            for signal in range(points.shape[1]):
                points[:, signal] = prox(fresh(points[:, signal]), 1.0)
        return np.divide(np.moveaxis(points, 1, -1), unit, order="C")

    return project
