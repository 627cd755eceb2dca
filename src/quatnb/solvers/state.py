"""The state of a general solve: when a method's point is tested, and what is said of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._kernels.vectors import ratio
from quatnb.core.qarray import wrap
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.problem import Answer, Composite, Point
from quatnb.solvers.result import Iterate, Status
from quatnb.solvers.stopping.certificate import Figures, Optimality
from quatnb.solvers.stopping.infeasibility import is_infeasible
from quatnb.solvers.stopping.unboundedness import is_ray

#: Gives an `Iterate` its fields `dual`, `p` and `nu`, and perhaps another `x`.
Report = Callable[[Composite, Answer], dict[str, Any]]
#: A first-order method has stalled unless its error falls by this factor between two looks at it.
_PROGRESS, _INTERVAL = 3.0, 10
#: The units are taken again whenever the objective has fallen by this factor.
_FALL = 1e-4
_TOO_COARSE = "float32 cannot hold the solution closely enough; use float64, or take out offsets"


class Tested:
    """A solve under the general tests. Its `step` is the current method's, and a test if due.

    Attributes
    ----------
    point, figures
        The last point that was tested. When a method gives way, they go back to the best so far.
    has_ray : bool
        Whether the problem is known to be unbounded if it is feasible.
    near_since : float
        The iteration from which only the rows of the dual equation have held the verdict up.
    """

    def __init__(self, setting: Setting, start: Point, report: Report) -> None:
        self.setting, self._report, self.count = setting, report, 0
        self.name = "the test of the start"
        self._test = Optimality(setting.scaling, setting.tol, setting.start)
        self._status = Status.INFEASIBLE if setting.problem.is_empty else None
        self.has_ray, self.near_since, self.cause = False, math.inf, ""
        self._method: Recursion | None = None
        #: Whether the last test was one that the method had hoped to pass.
        self.has_missed = False
        #: Whether the start came with multipliers.
        self.is_warm = False
        self._best: tuple[Point, Figures, str] | None = None
        self._ends: list[tuple[Point, str]] = []
        self._feasible: tuple[Point, Figures] | None = None
        self._keys = ["objective", "gap", "primal_residual", "dual_residual", "rho"]
        self.point, self.figures = start, Figures(start.x, math.nan, math.nan, math.nan, math.nan)
        self._tested_at, self._measured_at = -1, math.inf

    def judge(self, point: Point, *, thorough: bool) -> None:
        tol, self._tested_at = self.setting.tol, self.count
        self.point, self.figures = point, self._test.measure(point, thorough=thorough)
        if self.setting.problem.smooth and self.count and self._has_new_units():
            self._best, self.figures = None, self._test.measure(point, thorough=thorough)
        if self._best is None or self.figures.error <= self._best[1].error:
            self._best = point, self.figures, self.name
        if is_feasible := self._test.shows_feasibility(self.figures):
            self._feasible = point, self.figures
        if self.figures.is_near:
            self.near_since = min(self.near_since, self.count)
        if self._status is None and is_feasible and self.figures.error <= tol and not self.has_ray:
            self._status = Status.SOLVED
            if self._test.spoiled_by_rounding(self.figures):
                self._status = Status.MAX_ITER
                self.cause = _TOO_COARSE

    def start_at(self, point: Point) -> None:
        """Forget the point that was tested."""
        self.point, self._best = point, None

    def _has_new_units(self) -> bool:
        """A function may be far steeper at the start, and those units would excuse any error."""
        size, tol = abs(self.figures.objective), self.setting.tol
        if not (self.figures.error <= tol or size < _FALL * self._measured_at):
            return False
        self._measured_at, setting = size, self.setting.flatter_at(self.figures.x)
        if setting is not None:
            self.setting, self.near_since, self._ends, self.cause = setting, math.inf, [], ""
            self._test = Optimality(setting.scaling, tol, setting.start)
        return setting is not None

    def _look_for_proofs(self, method: Recursion, before: Point) -> None:
        scaling, point = self.setting.scaling, self.point
        direction, growth = method.trend or (point.x - before.x, point.y - before.y)
        if self._feasible is None and any(
            is_infeasible(scaling, point, y) for y in (growth, point.y)
        ):
            self._status = Status.INFEASIBLE
            return
        self.has_ray = self.has_ray or is_ray(scaling, self.figures.x, direction)
        if self.has_ray and self._feasible is not None:
            self._status, (self.point, self.figures) = Status.DIVERGED, self._feasible

    @property
    def is_feasible(self) -> bool:
        return self._feasible is not None

    def follow(self, method: Recursion) -> "Tested":
        """Make `method` the one that `step` runs."""
        if self._method is None and method.is_named:
            self._keys = list(method.record())
        if method is not self._method:
            self._method, self._steps, self._bar = method, 0, self.setting.tol
            self._due, self._error_before = _INTERVAL, math.inf
            # Its lowest errors so far, and the logarithm of how much more the last test found.
            self._lowest, self._understated, self._units = [1.0], 0.0, self.setting
        self.name = method.name
        return self

    def best_point(self) -> Point:
        """Go back to the best point so far, since a method has ended."""
        if self._method is not None and self._steps and self._tested_at < self.count:
            self.judge(self._method.point, thorough=False)
        self._ends.append((self.point, self.name))
        self.point, self.figures, self.name = self._best or (self.point, self.figures, self.name)
        return self.point

    def steps_left(self) -> float:
        """Extrapolate the method's error, at the mean of its whole rate and its recent one."""
        steps, half = self._steps, self._steps // 2
        now, before = (math.log(self._lowest[k] or 1e-300) for k in (steps, half))
        rate = (ratio(-now, steps) + ratio(before - now, steps - half)) / 2
        return ratio(max(now + self._understated - math.log(self._bar or 1e-300), 1.0), rate)

    def relax(self) -> None:
        """Settle for the dual equation to `tol`, and try each method's last point again."""
        self._ends.append((self.best_point(), self.name))
        self._test.is_relaxed = True
        for point, name in self._ends[::-1]:
            if self._status is None:
                self.name = name
                self.judge(point, thorough=True)

    def step(self) -> bool:
        method, tol = self._method, self.setting.tol
        assert method is not None
        if not (method.is_named or self._units is self.setting) or method.step() is False:
            return False
        self.count, self._steps, self.name = self.count + 1, self._steps + 1, method.name
        self._lowest.append(min(self._lowest[-1], method.error))
        is_hopeful, has_stalled = method.error <= self._bar, False
        if self._steps >= self._due and not (method.is_second_order or method.is_remote):
            has_stalled = not _PROGRESS * method.error < self._error_before
            self._due = self._steps + max(_INTERVAL, self._steps // 4)
            self._error_before = method.error
        if math.isnan(method.error):
            self._status = Status.DIVERGED
        elif is_hopeful or has_stalled:
            before = self.point
            self.judge(method.point, thorough=method.is_second_order or method.is_remote)
            if self._status is None and (has_stalled or method.is_second_order or method.is_remote):
                self._look_for_proofs(method, before)
            method.learn(self.figures.primal, self.figures.error)
            if is_hopeful and method.error:
                self._bar = method.error / min(max(self.figures.error / tol, 2), 100)
            self.has_missed = is_hopeful
            factor = 1.0 if is_hopeful else ratio(self.figures.error, method.error)
            self._understated = math.log(min(max(factor, 1.0), 1e9))
        return True

    def verdict(self) -> Status | None:
        return self._status

    def record(self) -> dict[str, float]:
        """The figures are those of a test, or between two the method's own."""
        own, method = history_entry(self.figures), self._method
        if method is not None and (method.is_named or self._tested_at < self.count):
            own |= method.record()
        elif method is not None:
            own["rho"] = method.record().get("rho", math.nan)
        return {key: own[key] for key in self._keys}

    def iterate(self, *, final: bool) -> Iterate:
        if final and self._tested_at < 0 and not self.count:
            self.judge(self.point, thorough=True)
        method, point, figures = self._method, self.point, self.figures
        if method is not None and final and self._status is None:
            method.finish()
        if method is not None and self._status is None and self._steps and not self.cause:
            point = method.point
            # A test that a callback asks for must not change the course of the solve.
            if point is not self.point or self._tested_at < 0:
                figures = self._test.aside().measure(point, thorough=False)
            if (
                final
                and method.is_second_order
                and self._best
                and self._best[1].error < figures.error
            ):
                point, figures, self.name = self._best
        is_solved = self._status == Status.SOLVED
        settings = {"penalties": method and method.penalties, "method": self.name}
        if not is_solved and self._status in (None, Status.MAX_ITER):
            settings["cause"] = self.cause or _likely_cause(figures)
        if self._status in (Status.INFEASIBLE, Status.DIVERGED):  # there is no optimum to be near
            figures = figures._replace(gap=math.inf, certified=False)
        answer = self.setting.answer(point._replace(x=figures.x))
        fields = described(self.setting.problem, answer, figures, self._report, is_solved)
        own = {} if method is None else method.fields()
        settings = fields.pop("_settings") | settings | own.pop("_settings", {})
        fields |= {} if is_solved else own
        return Iterate(**fields, iterations=self.count, method=self.name, _settings=settings)

    def close(self) -> None:
        if self._method is not None:
            self._method.abandon()


class SelfTested:
    """The state of a method whose data only the GPU holds. Its own `error` has to do."""

    def __init__(self, method: Recursion, tol: float) -> None:
        self._method, self._tol, self.record = method, tol, method.record

    def verdict(self) -> Status | None:
        error = self._method.error
        return (
            Status.DIVERGED if math.isnan(error) else Status.SOLVED if error <= self._tol else None
        )

    def iterate(self, *, final: bool) -> Iterate:
        count = getattr(self._method, "count", 0)
        return Iterate(
            **self._method.fields(), iterations=count, solved=self.verdict() == Status.SOLVED
        )


class SelfCertified:
    """The state of a method that brings a duality gap of its own. Its `step` is that method's."""

    def __init__(self, method: Any, problem: Composite, report: Report) -> None:
        self._method, self._problem, self._report, self.count = method, problem, report, 0
        self.name, self.verdict, self.record = method.name, method.verdict, method.record

    def step(self) -> None:
        self.count += 1
        self._method.step()

    def iterate(self, *, final: bool) -> Iterate:
        method, is_solved = self._method, self.verdict() == Status.SOLVED
        figures, point = method.measured(must_prove=final), method.point
        figures = figures._replace(certified=getattr(method, "certified", False))
        if final:
            method.release()
        fields = described(self._problem, point, figures, self._report, is_solved)
        fields["_settings"]["method"] = self.name
        fields["_settings"] |= (
            {} if is_solved else {"cause": method.cause or _likely_cause(figures)}
        )
        return Iterate(**fields, iterations=self.count, method=self.name)


class Relay:
    """Stands for whichever `state` the plan has reached."""

    def __init__(self, state: Any) -> None:
        self.state = state

    def verdict(self) -> Status | None:
        return self.state.verdict()

    def record(self) -> dict[str, float]:
        return self.state.record()

    def iterate(self, *, final: bool) -> Iterate:
        return self.state.iterate(final=final)


def history_entry(figures: Figures) -> dict[str, float]:
    return {
        "objective": figures.objective,
        "gap": figures.gap,
        "primal_residual": figures.primal,
        "dual_residual": figures.dual,
        "rho": math.nan,
    }


def described(
    problem: Composite, point: Answer, figures: Figures, report: Report, is_solved: bool
) -> dict[str, Any]:
    """Return the fields of an `Iterate` that follow from a point and its figures."""
    if is_solved and problem.is_non_negative and figures.objective == 0:
        point = point._replace(multipliers=[0 * m for m in point.multipliers], nu=0 * point.nu)
    fields = {"x": figures.x, "dual": None} | report(problem, point._replace(x=figures.x))
    x = fields["x"]
    for name, v in fields.items():
        if v is not None:
            v = v.astype(
                problem.dtype, copy=not is_solved or (name != "x" and np.may_share_memory(v, x))
            )
            fields[name] = v if name == "nu" else wrap(v)
    return fields | {
        "objective": figures.objective,
        "primal_residual": math.inf if problem.is_empty else figures.primal,
        "dual_residual": figures.dual,
        "gap": figures.gap,
        "solved": is_solved,
        "certified": figures.certified,
        "_settings": {f"multiplier {i}": m for i, m in enumerate(point.multipliers)},
    }


def _likely_cause(figures: Figures) -> str:
    if figures.primal >= max(figures.dual, figures.gap):
        return "the constraints lag most, as they do when they only just meet, or not at all"
    return "it needs more iterations, as an ill-conditioned or nearly unbounded problem does"
