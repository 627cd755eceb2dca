"""The general convex problem, with smooth inequalities."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from quatnb._typing import Array, QArrayLike
from quatnb.functions._protocol import Term, Zero
from quatnb.operators._protocol import Map
from quatnb.solvers import plan, terms
from quatnb.solvers.driver import Callback, Limits
from quatnb.solvers.problem import Answer, Composite, Part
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

    This is the method of multipliers. Its steps are Newton's for a few dozen unknowns, and
    otherwise those of L-BFGS. With no inequalities, the methods are those of `admm`.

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
    with np.errstate(all="ignore"):
        x, smooth = problem.x, problem.objective.oracle
        values = *problem.constraints(x), *(smooth(x) if smooth else ())
        if not all(np.isfinite(part).all() for part in values):
            raise ValueError("f, an inequality or a gradient is NaN or infinite at x0")
    parts = [Part(problem.objective), *filter(None, [problem.equality])]
    whole = Composite(x.shape[1:], parts, problem.dtype, problem.inequalities)

    def report(whole: Composite, point: Answer) -> dict[str, Any]:
        return {"dual": whole.subgradient(1, point) if problem.equality else None, "nu": point.nu}

    return plan.solve("minimize", whole, limits, x, warm_start, report)


class Problem:
    """The arguments of `minimize`, checked, for a variable like the point `x`."""

    def __init__(
        self, f: Any, x: QArrayLike, name: str, inequalities: Iterable[Any], equality: Any
    ) -> None:
        self.objective, self.x = Term(f, "f"), terms.point(x, name)
        if callable(inequalities):
            raise TypeError("inequalities must be a sequence of functions")
        constraints = [Term(h, f"inequalities[{i}]") for i, h in enumerate(inequalities)]
        self.inequalities = [constraint.smooth_oracle() for constraint in constraints]
        shape, dtypes = self.x.shape[1:], [terms.dtype_of(x), self.objective.dtype]
        for term in self.objective, *constraints:
            term.check(shape)
        self.equality: Part | None = None
        if equality is not None:
            if not isinstance(equality, tuple | list) or len(equality) != 2:
                raise TypeError("equality must be a pair (A, b)")
            A = Map.checked(equality[0], "A")
            b, needed, dtype = A.right_side(equality[1], "b")
            if needed != shape:
                raise ValueError(f"the equality takes shape {needed}, but {name} has {shape}")
            self.equality = Part(Term(Zero(), "equality"), A, b.astype(np.float64))
            dtypes.append(dtype)
        self.dtype = terms.common_dtype(dtypes)

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """Return the values of the inequalities, and their gradients as flat rows."""
        pairs = [oracle(x) for oracle in self.inequalities]
        gradients = np.reshape([gradient for _, gradient in pairs], (len(pairs), x.size))
        return np.array([value for value, _ in pairs]), gradients
