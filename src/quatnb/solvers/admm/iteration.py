"""The iteration, its residuals and its decisions.

The state is z = A q − c + u, from which the p-update and the scaled dual u follow. Relaxation and
Anderson acceleration act on z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot, norm, ratio
from quatnb._typing import Array
from quatnb.core.qarray import wrap
from quatnb.solvers import terms
from quatnb.solvers.admm.separation import separated
from quatnb.solvers.admm.updates import Update
from quatnb.solvers.anderson import Anderson
from quatnb.solvers.driver import RUNAWAY
from quatnb.solvers.penalty import BalanceSchedule, worthwhile_factor
from quatnb.solvers.result import Iterate, Status

#: A residual this small beside the other variable is rounding, whatever its own variable's size.
_ROUNDING = 1e-13
_RHO_RANGE = 1e9


class Settings(NamedTuple):
    rho: float
    adapt: bool
    relaxation: float
    accelerate: bool
    tol: float
    dtype: np.dtype[Any]
    #: Whether the constraint is q = p, and whether it is at least A q − c = p.
    consensus: bool
    composite: bool


class Admm:
    """`multiplier` is λ to start with. `accuracy` is the relative error of that start, if known."""

    def __init__(
        self, q: Update, p: Update, c: Array, multiplier: Array, settings: Settings, accuracy: float
    ) -> None:
        self._q, self._p, self._c, self._settings = q, p, c, settings
        self._rho, self._u = settings.rho, multiplier / settings.rho
        self._z = self._u - p.image
        self._anderson = Anderson(c.size) if settings.accelerate else None
        self._schedule = BalanceSchedule()
        self._count, self._accuracy = 0, accuracy
        self._primal = self._dual = self._checked_miss = math.inf
        self._status = Status.INFEASIBLE if q.term.is_empty or p.term.is_empty else None
        self._objective = q.term.value(q.x) + p.term.value(p.x)
        self._size = max(norm(q.image), norm(p.image), norm(c))
        self._curvatures = self._measure_curvatures()
        # Of two equal variables, report the one that a prox has made sparse or feasible.
        rank = [2 * side.term.is_set + (side.term.oracle is None) for side in (q, p)]
        self._reported = p if settings.consensus and rank[1] >= rank[0] else q
        if settings.consensus and self._status is None:
            self._accept_optimal_start()

    def _accept_optimal_start(self) -> None:
        for smooth, other, sign in (self._q, self._p, -1), (self._p, self._q, 1):
            if smooth.term.oracle and other.term.prox and not other.term.oracle and other.is_prox:
                x = self._reported.x
                gradient = smooth.term.oracle(x)[1]
                moved = other.term.prox(x - gradient / self._rho, 1 / self._rho) - x
                if norm(moved) == 0 and (
                    norm(gradient) == 0 or norm(gradient) > 1e-6 * self._rho * norm(x)
                ):
                    self._u, self._status = sign * gradient / self._rho, Status.SOLVED
                    self._primal = self._dual = 0.0

    def _measure_curvatures(self) -> list[float]:
        sides = self._q, self._p
        return [terms.curvature(s.term.oracle, s.x) if s.term.oracle else 0.0 for s in sides]

    def step(self) -> None:
        q, p, c, rho = self._q, self._p, self._c, self._rho
        self._count += 1
        is_review = self._schedule.is_due(self._count)
        # The cap makes the errors summable, as the proof of convergence for inexact steps needs.
        allowed = 0.1 * min(self._accuracy, self._count**-1.5)
        target = c - p.image - self._u
        scale = min(self._size or norm(target), self._dual_scale() or math.inf)
        q.solve(target, rho, allowed * scale)
        q_dual = q.image - target
        z = self._z + self._settings.relaxation * (q_dual - self._u)
        if self._anderson is not None and self._count > 1:
            z = self._anderson.next(self._z, z, plain=is_review)
        p.solve(-z, rho, allowed * (scale or norm(z)))
        self._z, self._u = z, z + p.image
        miss = q.image + p.image - c
        self._measure(miss, norm(self._u - q_dual) + q.error + p.error)
        if is_review and self._status is None:
            self._review(miss)

    def _dual_scale(self) -> float:
        """Return ‖u‖, or for a multiplier that tends to zero what the smooth terms make small."""
        floors = [
            terms.gradient_scale(curve, self._objective, norm(side.x)) / side.gain
            for curve, side in zip(self._curvatures, (self._q, self._p), strict=True)
        ]
        return max(norm(self._u), 1e-3 * min((f for f in floors if f), default=0) / self._rho)

    def _measure(self, miss: Array, imbalance: float) -> None:
        q, p, tol = self._q, self._p, self._settings.tol
        self._objective = q.term.value(q.x) + p.term.value(p.x)
        self._size = max(norm(q.image), norm(p.image), norm(self._c))
        self._primal = ratio(norm(miss), max(self._size, _ROUNDING / tol * norm(self._u)))
        self._dual = ratio(imbalance, max(self._dual_scale(), _ROUNDING / tol * self._size))
        if self._is_feasibility_problem():
            self._dual = 0.0  # zero is a multiplier
        error = max(self._primal, self._dual)
        self._accuracy = min(error, 2 * self._accuracy)
        if not self._size + norm(miss) < RUNAWAY or math.isnan(self._objective):
            self._status = Status.DIVERGED
            return
        # The first step of a warm start may land a little higher, so leave it room.
        tol /= 1 if self._count == 1 else 2
        if error <= tol:
            # An error in the constraint moves the objective to first order.
            objective = self._objective_at_x()
            shift = abs(objective - self._objective - self._rho * dot(self._u, miss))
            allowed = tol * abs(objective)
            if q.slack + p.slack <= allowed and (
                shift <= allowed or error <= 1e-3 * tol or self._is_feasibility_problem()
            ):
                self._objective, self._status = objective, Status.SOLVED

    def _is_feasibility_problem(self) -> bool:
        return all(side.term.is_set or side.term.is_zero for side in (self._q, self._p))

    def _objective_at_x(self) -> float:
        """Return the objective at the reported variable alone, where that decides the other."""
        q, p = self._q, self._p
        value = math.inf
        if self._reported is p:
            value = q.term.value(p.x) + p.term.value(p.x)
        elif self._settings.composite:
            value = q.term.value(q.x) + p.term.value(q.image - self._c)
        return value if math.isfinite(value) else self._objective

    def _review(self, miss: Array) -> None:
        before, self._checked_miss = self._checked_miss, norm(miss)
        stalled = self._primal > self._settings.tol and norm(miss) > 0.7 * before
        if stalled and separated(self._q, self._p, self._c, miss, self._rho, self._size):
            self._status = Status.INFEASIBLE
            return
        self._curvatures = self._measure_curvatures()
        if not self._settings.adapt:
            return
        if self._is_feasibility_problem():
            if stalled:  # u would unwind to zero no faster than the sets overlap
                self._set_dual(np.zeros_like(self._u))
            return
        rho = self._rho * float(worthwhile_factor(self._primal, self._dual))
        if rho != self._rho and 1 / _RHO_RANGE < rho / self._settings.rho < _RHO_RANGE:
            self._set_dual(self._u * (self._rho / rho))
            self._rho = rho

    def _set_dual(self, u: Array) -> None:
        self._u, self._z = u, u - self._p.image
        if self._anderson is not None:
            self._anderson.reset()

    def verdict(self) -> Status | None:
        return self._status

    def record(self) -> dict[str, float]:
        return {
            "objective": self._objective,
            "primal_residual": self._primal,
            "dual_residual": self._dual,
            "rho": self._rho,
        }

    def iterate(self, *, final: bool) -> Iterate:
        dtype, solved = self._settings.dtype, self._status == Status.SOLVED
        weight = 0.0 if solved and self._is_feasibility_problem() else self._rho
        return Iterate(
            x=wrap(self._reported.x.astype(dtype)),
            p=wrap(self._p.x.astype(dtype)),
            dual=wrap((weight * self._u).astype(dtype)),
            objective=self._objective_at_x(),
            primal_residual=self._primal,
            dual_residual=self._dual,
            gap=None,
            iterations=self._count,
            solved=solved,
            _settings={"rho": self._rho, "accuracy": self._accuracy},
        )
