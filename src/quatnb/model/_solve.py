"""The public calls, and their result."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.core.qarray import QArray, wrap
from quatnb.model import _convexity, _shortcuts
from quatnb.model._combination import Combination
from quatnb.model._constraint import Constraint
from quatnb.model._convexity import CONCAVE, CONVEX
from quatnb.model._expression import Expression, as_expression
from quatnb.model._problem import Problem
from quatnb.model._steps import REAL
from quatnb.model._text import Text
from quatnb.solvers import plan, terms
from quatnb.solvers.driver import Callback, Limits
from quatnb.solvers.problem import Answer, Composite
from quatnb.solvers.result import Iterate, Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Step(Iterate):
    """An `Iterate` that gives the value of an expression, and the multiplier of a constraint."""

    #: Each variable's components and each constraint's multiplier, by key.
    _found: dict[str, Any]

    def __getitem__(self, key: Expression | Constraint) -> Any:
        if not isinstance(key, Expression | Constraint):
            raise TypeError(f"a result is indexed by an expression or a constraint, not {key!r}")
        try:
            if isinstance(key, Expression):
                own, gives_reals = key._combination, key._gives_reals
                value = own.at(self._found)
            else:
                own, gives_reals, value = key.argument, key.gives_reals, self._found[key.key].copy()
        except KeyError:
            name = key if isinstance(key, Constraint) else f"a variable of {key._text}"
            raise KeyError(f"{name} is not part of the problem that was solved") from None
        if not (gives_reals and own.components == REAL):
            return wrap(value)
        numbers = value[0] if value.ndim > len(own.shape) else value
        return numbers if own.shape else float(numbers)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Step, Result):
    """The same for a `Result`."""


def solve(
    objective: Expression | float | None,
    constraints: Iterable[Constraint] = (),
    *,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArray | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise a convex expression, subject to constraints.

    Parameters
    ----------
    objective : expression, or None
        One real number: a sum of terms, and of real affine expressions. None, or a number, asks
        for any feasible point.
    constraints : sequence
        Each is ``e == b``, ``convex <= affine``, ``A >> B`` or ``e.within(C)``.
    tol, max_iter, time_limit, warm_start, callback
        As for `quatnb.bpdn`.
    progress : bool
        Say on standard error which method was chosen, and how it gets on.

    Returns
    -------
    Result
        ``result[e]`` is the value of a variable or any expression. ``result[constraint]`` is its
        multiplier. The Lagrangian adds ``inner(λ, e − b)`` for an equation, ``λ (lesser −
        greater)`` with λ ≥ 0 for an inequality, and ``inner(Z, lesser − greater)`` with Z ⪰ 0 for
        one of matrices. That of `within` is a normal to the set. `x` is the variable, or several
        joined into one vector. An unbounded problem is ``diverged``.

    Examples
    --------
    >>> from quatnb import model as qm
    >>> x = qm.Variable(1)
    >>> limit = qm.norm2(x) <= 1
    >>> result = qm.solve(qm.sum_squares(x - 3 * qn.K), [limit])
    >>> print(result.status, np.round(result[x], 4), round(result[limit], 3))
    solved [0+0i+0j+1k] 4.0
    """
    options = tol, max_iter, time_limit, callback, progress
    return _optimised("solve", CONVEX, objective, constraints, warm_start, *options)


def maximize(
    objective: Expression | float | None,
    constraints: Iterable[Constraint] = (),
    *,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArray | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Maximise a real affine expression, less any terms, subject to constraints.

    It takes the arguments of `solve`. The result's `objective` is the maximum, and its multipliers
    are those of minimising the negative.

    Examples
    --------
    >>> from quatnb import model as qm
    >>> X = qm.Variable((2, 2), hermitian=True)
    >>> C = qn.asarray([[0, qn.J], [-qn.J, 0]])
    >>> result = qm.maximize(qm.trace(C @ X).real, [X >> 0, qm.trace(X).real == 1])
    >>> round(result.objective, 4)  # the largest eigenvalue
    1.0
    """
    options = tol, max_iter, time_limit, callback, progress
    return _optimised("maximize", CONCAVE, objective, constraints, warm_start, *options)


def _optimised(
    name: str,
    sign: int,
    objective: Any,
    constraints: Any,
    warm_start: Any,
    tol: float | None,
    max_iter: int,
    time_limit: float | None,
    callback: Callback | None,
    progress: bool,
) -> Solution:
    """Minimise `sign` times the objective."""
    problem = Problem(_checked_objective(objective, sign, name), _checked_constraints(constraints))
    limits = Limits(problem.dtype, tol, max_iter, time_limit, callback, progress)
    start = _start(problem, warm_start)

    def announce(method: str) -> None:
        if progress:
            print(f"{name}: the method is {method}", file=sys.stderr, flush=True)

    if (shortcut := _shortcuts.find(problem)) is not None:

        def found(step: Any, kind: Any) -> Any:
            own = _shortcuts.in_the_models_terms(step, shortcut)
            return _answer(kind, problem, own, shortcut.multipliers(step), sign, shortcut.weight)

        announce(shortcut.name)
        is_same = (
            start is not None
            and getattr(getattr(warm_start, "x", None), "shape", 0) == problem.shape
        )
        options = {
            "tol": limits.tol,
            "max_iter": max_iter,
            "time_limit": time_limit,
            "progress": progress,
        }
        options["warm_start"] = warm_start if is_same else None if start is None else wrap(start)  # type: ignore[assignment]
        return found(shortcut.solve(callback=_converting(callback, found), **options), Solution)

    normals: list[Array] = []

    def report(composite: Composite, point: Answer) -> dict[str, Any]:
        normals[:] = [composite.subgradient(number, point) for number in problem.reported]
        return {}

    def answer(step: Any, kind: Any) -> Any:
        return _answer(kind, problem, step, normals, sign, 1.0)

    limits.callback = _converting(callback, answer)
    whole = Composite(problem.shape, problem.parts, problem.dtype, shift=problem.constant)
    x = np.zeros((4, *problem.shape), problem.dtype) if start is None else start
    return answer(plan.solve(name, whole, limits, x, warm_start, report, announce), Solution)


def _checked_objective(objective: Any, sign: int, name: str) -> Combination:
    if isinstance(objective, Constraint | list | tuple | str):
        raise TypeError(f"the objective must be a sum of terms, not {objective!r}")
    e = as_expression(0 if objective is None else objective, Text(f"the objective of {name}"))
    _convexity.check_objective(e, sign, name)
    return e._combination.scaled(sign)


def _checked_constraints(constraints: Any) -> list[Constraint]:
    given = [constraints] if isinstance(constraints, Constraint) else list(constraints or ())
    for number, constraint in enumerate(given):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints[{number}] is {constraint!r}, and not a constraint on a variable"
            )
    return list({constraint.key: constraint for constraint in given}.values())


def _start(problem: Problem, warm_start: Any) -> Array | None:
    if warm_start is None:
        return None
    known = warm_start._found if isinstance(warm_start, Step) else {}
    if problem.knows(known):
        x = terms.point(wrap(problem.visible(known)), "warm_start")
    else:
        x = terms.point(warm_start, "warm_start", problem.visible_shape)
    return problem.start(x, terms.carried(warm_start, "auxiliaries", None))


def _converting(callback: Callback | None, convert: Callable[[Any, Any], Any]) -> Callback | None:
    return None if callback is None else lambda step: callback(convert(step, Step))


def _answer(
    kind: Any, problem: Problem, step: Any, normals: list[Array], sign: int, weight: float
) -> Any:
    found = problem.values(step.x.components)
    x = problem.visible(found)
    fields = vars(step) | {
        "x": wrap(x),
        "objective": sign * (step.objective + problem.constant) + 0.0,
    }
    if (added := problem.auxiliaries(step.x.components)).size:
        fields["_settings"] = step._settings | {"auxiliaries": added}
    if kind is Solution:
        totals = weight * step.history.get("objective", np.empty(0)) + problem.constant
        fields["history"] = step.history | {"objective": sign * totals}
    return kind(**fields, _found=found | problem.multipliers(normals))
