"""Clarabel's interior-point method, an iteration at a time.

P. Goulart and Y. Chen, "Clarabel: An interior-point solver for conic programs with quadratic
objectives", 2024. It offers only a callback, so it runs on a thread that waits there for the next
`step`. The callback gets figures and no iterate: there is a point only once it has ended.
"""

import math
import queue
import threading
from typing import Any

import numpy as np

from quatnb._kernels.vectors import ratio
from quatnb._runtime.threads import thread_count
from quatnb.solvers.conic.program import Program
from quatnb.solvers.conic.standard_form import Choices, StandardForm
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.problem import Point

#: Its tolerances, which are for norms, as a share of ours, which are for each row.
_TOLERANCE, _FINEST = 1e-4, 1e-13
_MOST_STEPS = 100
#: Below this error, rounding has the last word once so many steps have not halved it.
_NEAR, _PATIENCE = 1e-9, 6


def _cone(kind: str, rows: int) -> Any:
    import clarabel

    if kind == "semidefinite":
        return clarabel.PSDTriangleConeT(math.isqrt(2 * rows))
    if kind == "exponential":
        return clarabel.ExponentialConeT()
    if kind == "second-order" and rows > 1:
        return clarabel.SecondOrderConeT(rows)
    return (clarabel.ZeroConeT if kind == "zero" else clarabel.NonnegativeConeT)(rows)


class InteriorPoint(Recursion):
    """One run of Clarabel.

    Attributes
    ----------
    u : ndarray or None
        The program's unknowns, once it has ended at a point.
    """

    name, is_second_order = "Clarabel's interior-point method", True

    def __init__(self, setting: Setting, program: Program, start: Point, choices: Choices) -> None:
        import clarabel

        self._setting, self._program, self.point = setting, program, start
        self._form = form = StandardForm(program, choices)
        self._with_cost, careful = choices.with_cost, choices.careful
        options = clarabel.DefaultSettings()
        options.verbose, options.max_iter, options.max_threads = False, _MOST_STEPS, thread_count()
        tolerance = max(min(setting.tol, 1e-6) * _TOLERANCE ** (1 + careful), _FINEST)
        # Its own test of the gap knows nothing of the constant, or of the cost's unit.
        options.tol_feas = options.tol_infeas_rel = self._tolerance = tolerance
        options.tol_gap_rel = options.tol_gap_abs = 0.0
        options.chordal_decomposition_enable = not careful  # it loses digits on some problems
        options.static_regularization_constant *= 10**careful
        problem = form.P, form.q, form.A, form.b, [_cone(*cone) for cone in form.cones], options
        self._orders: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=self._work, name="Clarabel", args=problem, daemon=True
        )
        self._figures: dict[str, float] = {}
        self._has_ended, self.u = False, None

    def _work(self, *problem: Any) -> None:
        import clarabel

        errors = [math.inf]

        def wait(info: Any) -> bool:
            objective = info.cost_primal / self._form.cost + self._form.constant
            size = self._setting.problem.magnitude(objective)
            gap = ratio(info.gap_abs / self._form.cost, size) * self._with_cost
            is_closed = (
                gap <= 100 * self._tolerance or info.gap_abs <= _TOLERANCE**2 * self._tolerance
            )
            if is_closed and max(info.res_primal, info.res_dual) <= self._tolerance:
                return True
            errors.append(min(errors[-1], max(gap / 100, info.res_primal, info.res_dual)))
            if errors[-1] <= _NEAR and errors[-_PATIENCE:][0] < 2 * errors[-1]:
                return True
            if info.iterations:
                self._news.put((objective, gap, info.res_primal, info.res_dual))
            return bool(info.iterations) and self._orders.get()

        try:
            solver = clarabel.DefaultSolver(*problem)
            solver.set_termination_callback(wait)
            self._news.put(solver.solve())
        except BaseException as error:  # a panic of Rust's is no Exception
            self._news.put(error)

    def step(self) -> bool:
        if self._has_ended:
            return False
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._orders.put(False)
        self._receive()
        return True

    def _receive(self) -> None:
        news = self._news.get()
        if isinstance(news, tuple):
            names = "objective", "gap", "primal_residual", "dual_residual"
            self._figures = dict(zip(names, news, strict=True))
            return
        self._has_ended, self._figures = True, {}
        if isinstance(news, MemoryError):
            raise news
        if not isinstance(news, BaseException):  # else it broke down, and the plan goes on
            self._read(news)

    def _read(self, solution: Any) -> None:
        form, program, status = self._form, self._program, str(solution.status)
        columns, scaled = form.columns, np.array(solution.x)[: len(form.columns)]
        y = form.rows * np.array(solution.z)[: len(form.rows)] / form.cost
        if not (np.isfinite(scaled).all() and np.isfinite(y).all()):
            return
        self.error = 0.0
        if "Infeasible" in status:
            growth = self._setting.scaling.blocks.joined(program.multipliers(y, with_cost=False))
            self.trend = program.x(columns * scaled), growth
            return
        # An exact zero passes a relative test, and a point that only tends to it does not.
        self.u = form.centre + columns * scaled * (abs(scaled).max(initial=0) > 1e-9)
        multipliers = program.multipliers(y * self._with_cost, with_cost=self._with_cost)
        self.point = self._setting.unpaired(program.x(self.u), multipliers)

    def record(self) -> dict[str, float]:
        return self._figures

    def finish(self) -> None:
        if self._thread.ident is not None and not self._has_ended:
            self.abandon()
            while not self._has_ended:
                self._receive()

    def abandon(self) -> None:
        self._orders.put(True)
