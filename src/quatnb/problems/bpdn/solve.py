"""The public call."""

import functools
import math
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime import devices, memory
from quatnb._runtime.tasks import check_executor
from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array, QArrayLike
from quatnb.problems.bpdn import inputs, methods
from quatnb.problems.bpdn.dictionary import Dictionary
from quatnb.problems.bpdn.distributed import solve_in_parts
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.problems.bpdn.state import State
from quatnb.solvers.driver import Callback, Limits, run, warn
from quatnb.solvers.penalty import check_penalty
from quatnb.solvers.result import Result

#: The peak for one atom of one signal: x, ADMM's u and a few reals, in float64.
_BYTES_PER_COEFFICIENT = 8 * 10
#: Entries of x in a part. Parts depend on the problem alone, so any executor gives one result.
_PART_ENTRIES = 2**16


def bpdn(
    D: Any,
    y: QArrayLike,
    beta: ArrayLike,
    *,
    pure: bool = True,
    method: Literal["auto", "admm"] = "auto",
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    rho: float | None = None,
    relaxation: float = methods.RELAXATION,
    executor: Executor | None = None,
    device: str | None = None,
) -> Result:
    """Solve 3D basis pursuit denoising, with a certificate.

    Minimise ``½‖y − D x‖² + β‖x‖₁`` subject to ``Re(D x) = 0``.

    Parameters
    ----------
    D : QArray or array_like of shape (m, n), or Operator
        The dictionary. Its atoms may be zero, repeated or of any norm. An operator is only ever
        applied, by Q-ADMM; its output and input shapes stand for m and n.
    y : QArray or array_like, shape (m,) or (m, N)
        One signal, or N that are solved independently.
    beta : float or array_like
        Positive. One number, or one per atom ``(n,)``, per signal ``(N,)`` or both ``(n, N)``.
        If n equals N, say which with the shape ``(n, 1)`` or ``(1, N)``.
    pure : bool
        False drops the constraint.
    method : {"auto", "admm"}
        "admm" is the Q-ADMM of Flamant, Miron and Brie. "auto" starts with coordinate descent,
        and passes what that leaves unsolved to a Newton method and to Q-ADMM.
    tol : float, optional
        The relative tolerance: by default 1e-6, or 1e-4 for float32 data.
    max_iter : int
        The limit on iterations. One of coordinate descent holds up to 50 sweeps.
    time_limit : float, optional
        Seconds after which no further work starts.
    warm_start : Result or QArray, optional
        An earlier result, or a guess of x.
    callback : callable, optional
        Gets an `Iterate` after each iteration. It stops the solve by returning True or by
        raising StopIteration.
    progress : bool
        Report the iteration and the error on standard error.
    rho : float, optional
        A fixed penalty for Q-ADMM, which it then selects. By default ρ adapts to each signal.
    relaxation : float
        Q-ADMM's over-relaxation, between 0 and 2. With 1 and a fixed `rho`, the iterates are
        those of the paper.
    executor : concurrent.futures.Executor, optional
        Solves a batch in parts, for instance on a Dask cluster. It takes no `callback`.
    device : {"cpu", "cuda"}, optional
        Where to iterate; by default where the data is. The result comes back to the host.
        The GPU always runs Q-ADMM.

    Returns
    -------
    Result
        `x` is sparse, with exact zeros. `dual` is a θ with ``|dⱼᴴθ| ≤ βⱼ`` for every atom, which
        bounds the optimum from below by ``½‖Re y‖² + ⟨Im y, θ⟩ − ½‖Im θ‖²``, or without the
        constraint by ``⟨y, θ⟩ − ½‖θ‖²``. `gap` is the relative distance to that bound, and
        `primal_residual` is ``‖Re(D x)‖ / ‖y‖``; the status is ``solved`` if both are at most
        `tol`. `dual_residual` is the fraction by which θ had to shrink to be feasible.

    Raises
    ------
    ValueError
        For data that is not finite, a β that is not positive, or shapes that disagree.
    MemoryError
        If the workspace cannot fit. The message gives its size.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` or `time_limit` ends the solve.

    Examples
    --------
    >>> D, y = qn.random.normal((10, 200), rng=0), qn.random.pure(10, rng=1)
    >>> result = qn.bpdn(D, y, 2.0)
    >>> result.converged, result.gap <= 1e-6
    (True, True)
    >>> bool(abs(D.H @ result.dual).max() <= 2.0)
    True
    """
    if method not in ("auto", "admm"):
        raise ValueError(f"method must be 'auto' or 'admm', not {method!r}")
    check_penalty(rho, relaxation)
    check_executor(executor)
    if executor is not None and callback is not None:
        raise ValueError("a callback cannot follow a solve on an executor")
    gpu = devices.solves_on_gpu(device, D, y)
    if gpu and executor is not None:
        raise ValueError("an executor cannot share a dictionary that is on the GPU")
    dictionary, signals, shape, dtype = inputs.data(D, y, pure, gpu)
    limits = Limits(dtype, tol, max_iter, time_limit, callback, progress)
    memory.require(
        _BYTES_PER_COEFFICIENT * math.prod(shape),
        f"a solution of shape {shape}, with its workspace,",
        "solve the batch in parts",
    )
    weights = inputs.weights(beta, shape, dictionary)
    start = None if warm_start is None else inputs.start(warm_start, shape, dictionary)

    is_admm = method == "admm" or rho is not None or isinstance(dictionary, OperatorDictionary)
    is_batch = shape != dictionary.input_shape
    solve: Any = functools.partial(
        _solve, dictionary, bool(pure), dtype, limits, is_admm, is_batch, rho, float(relaxation)
    )
    size = max(1, _PART_ENTRIES // max(dictionary.n, 1)) if executor is not None else len(signals)
    if gpu:
        from quatnb.problems.bpdn.on_gpu import solver

        solve = solver(dictionary, bool(pure), dtype, limits, is_batch, rho, float(relaxation))
        size = dictionary.chunk()
    if not is_batch or (executor is None and len(signals) <= size):
        return warn("bpdn", solve(signals, weights, start), limits.tol)

    def task(part: slice) -> tuple[Any, ...]:
        own_start = start and tuple(None if block is None else block[part] for block in start)
        return signals[part], weights[part] if len(weights) > 1 else weights, own_start

    return warn("bpdn", solve_in_parts(solve, task, len(signals), size, executor), limits.tol)


def _solve(
    dictionary: Dictionary | OperatorDictionary,
    pure: bool,
    dtype: np.dtype[Any],
    limits: Limits,
    is_admm: bool,
    is_batch: bool,
    rho: float | None,
    relaxation: float,
    signals: Array,
    weights: Array,
    start: tuple[Array, Array | None] | None,
) -> Result:
    with serial_blas():
        state = State(dictionary, signals, weights, pure, dtype, limits)
        if start is not None:
            state.start_from(*start)
        if is_admm:
            stages = methods.paper(state, rho, relaxation, warm=start is not None)
        else:
            stages = methods.automatic(state, relaxation)
        return run("bpdn", methods.Chain(state, stages, batch=is_batch, detailed=is_admm), limits)
