"""The public call."""

import functools
import math
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime import devices, memory
from quatnb._runtime.tasks import check_executor
from quatnb._typing import QArrayLike
from quatnb.problems.bpdn import inputs, methods, parts, plan
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.problems.bpdn.state import Signals
from quatnb.solvers.driver import Callback, Limits, warn, warn_caller
from quatnb.solvers.methods.penalty import check_penalty
from quatnb.solvers.result import Result

#: The peak for one atom of one signal: x, ADMM's u and a few reals, in float64.
_BYTES_PER_COEFFICIENT = 8 * 12


def bpdn(
    D: Any,
    y: QArrayLike,
    beta: ArrayLike | None = None,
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
    relaxation: float = plan.RELAXATION,
    executor: Executor | None = None,
    device: str | None = None,
    observed: ArrayLike | None = None,
    max_residual: ArrayLike | None = None,
) -> Result:
    """Solve 3D basis pursuit denoising, with a certificate.

    Minimise ``½‖y − D x‖² + β‖x‖₁`` subject to ``Re(D x) = 0``.

    Parameters
    ----------
    D : QArray or array_like of shape (m, n), Operator or Dictionary
        The dictionary. Its atoms may be zero, repeated or of any norm. An operator's output
        and input shapes stand for m and n. A large matrix-free one is only ever applied, by Q-ADMM.
    y : QArray or array_like, shape (m,) or (m, N)
        One signal, or N that are solved independently.
    beta : float or array_like
        One number, or one per atom ``(n,)``, per signal ``(N,)`` or both ``(n, N)``.
        If n equals N, say which with the shape ``(n, 1)`` or ``(1, N)``. An atom whose β is 0
        is free.
    pure : bool
        False drops the constraint.
    method : {"auto", "admm"}
        "admm" is the Q-ADMM of Flamant, Miron and Brie. "auto" chooses among a closed form,
        coordinate descent and Newton's method, and passes what they leave unsolved to Q-ADMM.
    tol : float, optional
        The relative tolerance: by default 1e-6, or 1e-4 for float32 data.
    max_iter : int
        The limit on iterations. One of coordinate descent holds many sweeps, and one of Newton's
        method several steps.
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
        Solves a batch in parts. A Dask ``Client`` gets the dictionary only once. It takes no
        `callback`.
    device : {"cpu", "cuda"}, optional
        Where to iterate; by default where the data is. The result comes back to the host.
    observed : array_like of bool, optional
        Of y's shape. The misfit counts only where it is true, and y may be NaN elsewhere. The
        constraint holds on every row.
    max_residual : float or array_like, optional
        In place of `beta`: minimise ``‖x‖₁`` with ``‖y − D x‖`` at most this ε, or at most one
        for each signal. 0 is basis pursuit.

    Returns
    -------
    Result
        `x` is sparse, with exact zeros. `dual` is a θ with ``|dⱼᴴθ| ≤ βⱼ`` for every atom, which
        bounds the optimum from below by ``½‖Re y‖² + ⟨Im y, θ⟩ − ½‖Im θ‖²``, or without the
        constraint by ``⟨y, θ⟩ − ½‖θ‖²``. `gap` is the relative distance to that bound, and
        `primal_residual` is ``‖Re(D x)‖ / ‖y‖``; the status is ``solved`` if both are at most
        `tol`. `dual_residual` is the fraction by which θ had to shrink to be feasible.

        With `observed`, y is zero in these bounds where it is not seen, and so is θ, except for
        its real part under the constraint. With `max_residual`, β is 1 and the bound is
        ``⟨Im y, θ⟩ − √(ε² − ‖Re y‖²) ‖Im θ‖``, or ``⟨y, θ⟩ − ε‖θ‖``. `primal_residual` then also
        covers the excess over ε. A signal that cannot meet ε is ``infeasible``, with an infinite
        gap, and a θ that has ``Dᴴθ = 0`` and a positive bound.

    Raises
    ------
    ValueError
        For data that is not finite, a negative β, or shapes that disagree.
    MemoryError
        If the workspace cannot fit. The message gives its size.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` or `time_limit` ends the solve, or it is infeasible.
    UserWarning
        If y is real under the constraint, which leaves nothing to fit.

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
    if (beta is None) == (max_residual is None):
        raise TypeError("give either beta or max_residual")
    dictionary, signals, shape, dtype = inputs.dictionary_and_signals(D, y, pure, gpu)
    limits = Limits(dtype, tol, max_iter, time_limit, callback, progress)
    memory.require(
        (dtype.itemsize * 4 if callback is None else _BYTES_PER_COEFFICIENT) * math.prod(shape)
        + _BYTES_PER_COEFFICIENT * dictionary.n,
        f"a solution of shape {shape}, with its workspace,",
        "solve the batch in parts",
    )
    batch = Signals(
        signals,
        inputs.weights(1.0 if beta is None else beta, shape, dictionary),
        None if observed is None else inputs.seen(observed, shape, dictionary),
        None if max_residual is None else inputs.bounds(max_residual, len(signals)),
        *(() if warm_start is None else inputs.start(warm_start, shape, dictionary)),
    )
    if pure and np.count_nonzero(signals[:, 0]) and not signals[:, 1:].any():
        warn_caller(
            "y is real, and under pure=True only its imaginary part can be fitted, so x is zero; "
            "make 3-vectors quaternions with qn.pure, or pass pure=False",
            UserWarning,
        )

    is_admm = method == "admm" or rho is not None or isinstance(dictionary, OperatorDictionary)
    is_batch = shape != dictionary.input_shape
    options = methods.Options(
        bool(pure), dtype, is_admm, is_batch, rho, float(relaxation), len(signals)
    )
    solve: Any = methods.solve
    size = len(signals) if callback is not None else parts.part_size(dictionary, len(signals))
    if gpu:
        from quatnb.problems.bpdn.gpu import routes

        solve, size = routes.solve, routes.chunk(dictionary)
    if not is_batch or (executor is None and len(signals) <= size):
        result = solve(dictionary, options, limits, batch)
    else:
        solve = functools.partial(solve, dictionary, options)
        result = parts.solve_in_parts(solve, dictionary, batch, size, limits, executor, in_turn=gpu)
    return warn("bpdn", result, limits.tol)
