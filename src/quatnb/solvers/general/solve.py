"""The public call."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import QArrayLike
from quatnb.solvers import terms
from quatnb.solvers.composite import newton
from quatnb.solvers.composite.engine import FEW, Engine, resumed
from quatnb.solvers.composite.vouching import Vouched
from quatnb.solvers.driver import Callback, Limits, drive
from quatnb.solvers.general.multipliers import Multipliers
from quatnb.solvers.general.problem import Problem
from quatnb.solvers.result import Result

#: First-order steps after which Newton's take over, if they fit.
_PATIENCE = 1500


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

    This is the method of multipliers. Its steps are Newton's for a few dozen unknowns, and
    otherwise those of L-BFGS, or of the proximal gradient if f is not smooth.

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
        `primal_residual` and `dual_residual` are the relative errors in the constraints and in
        stationarity.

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
        x, smooth = problem.x, problem.objective.oracle
        values = *problem.constraints(x), *(smooth(x) if smooth else ())
        if not all(np.isfinite(part).all() for part in values):
            raise ValueError("f, an inequality or a gradient is NaN or infinite at x0")
        whole = problem.composite(True)
        if not problem.inequalities or (whole.size <= FEW and newton.fits(whole)):
            engine = Engine(whole, limits.tol, resumed(whole, x, warm_start), problem.report)
            return drive("minimize", engine, limits)
        method = Multipliers(problem, limits.tol, warm_start)
        vouched = Vouched(method, problem.composite, limits.tol, problem.report, _PATIENCE)
        return drive("minimize", vouched, limits)
