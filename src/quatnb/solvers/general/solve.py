"""The public call."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import QArrayLike
from quatnb.solvers import terms
from quatnb.solvers.driver import Callback, Limits, drive
from quatnb.solvers.general.multipliers import Multipliers
from quatnb.solvers.general.problem import Problem
from quatnb.solvers.result import Result


def minimize(
    f: Any,
    x0: QArrayLike,
    *,
    inequalities: Iterable[Any] = (),
    equality: tuple[Any, QArrayLike] | None = None,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a convex f subject to ``fᵢ(q) ≤ 0`` and ``A q = b``.

    This is the method of multipliers, with L-BFGS steps on the augmented Lagrangian, or
    accelerated proximal gradient steps if f is not smooth.

    Parameters
    ----------
    f : function, set or None
        With a gradient or a prox. None asks for any feasible point.
    x0 : QArray or array_like
        The start, of any shape. It need not be feasible.
    inequalities : sequence of smooth convex functions
    equality : (A, b), optional
        An operator or matrix, and its right-hand side.
    tol, max_iter, time_limit, warm_start, callback, progress
        As for `bpdn`.

    Returns
    -------
    Result
        `nu` and `dual` are the ν and λ of the Lagrangian ``f + Σ νᵢ fᵢ + Re(λᴴ(A q − b))``.
        `primal_residual` is the distance to the constraints relative to ``‖x‖``, and
        `dual_residual` the larger of the relative errors in stationarity and complementarity.

    See Also
    --------
    quatnb.duality : The Lagrangian, the dual function and the KKT residuals at any point.

    Examples
    --------
    >>> from quatnb.functions import Smooth, SquaredError
    >>> in_ball = Smooth(lambda q: qn.inner(q, q) - 1, lambda q: 2 * q)
    >>> result = qn.minimize(SquaredError(None, [3 * qn.K]), qn.zeros(1), inequalities=[in_ball])
    >>> print(result.status, np.round(result.x, 4), result.nu.round(4))
    solved [0+0i+0j+1k] [1.]
    """
    problem = Problem(f, x0, "x0", inequalities, equality)
    limits = Limits(problem.dtype, tol, max_iter, time_limit, callback, progress)
    if warm_start is not None:
        problem.x = terms.point(warm_start, "warm_start", problem.x.shape[1:])
    with serial_blas(), np.errstate(all="ignore"):
        return drive("minimize", Multipliers(problem, limits.tol, warm_start), limits)
