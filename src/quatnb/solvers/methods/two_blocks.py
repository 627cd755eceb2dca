"""The paper's splitting in two blocks: for a fixed ρ, a caller's own updates, and the GPU.

The state is z = A q − c + u, from which the p-update and the scaled dual u follow. Relaxation and
Anderson acceleration act on z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.vectors import norm, ratio
from quatnb._runtime.devices import on_device, to_host
from quatnb._typing import Array
from quatnb.core.qarray import wrap
from quatnb.solvers import terms
from quatnb.solvers.methods.admm import Admm
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.methods.penalty import PENALTY_RANGE, worthwhile_factor
from quatnb.solvers.methods.updates import Update
from quatnb.solvers.problem import Point
from quatnb.solvers.settings import RUNAWAY

#: A residual this small beside the other variable is rounding, whatever its own variable's size.
_ROUNDING = 1e-13


class Choices(NamedTuple):
    rho: float
    adapt: bool
    relaxation: float
    accelerate: bool
    tol: float
    dtype: np.dtype[Any]
    #: Whether the constraint is q = p, and whether it is at least A q − c = p.
    consensus: bool
    composite: bool


class TwoBlocks(Recursion):
    """`multiplier` is λ to start with. `accuracy` is the relative error of that start, if known."""

    name, is_named = "Q-ADMM in two blocks", True
    #: It is needed only for `point`.
    setting: Setting

    def __init__(
        self, q: Update, p: Update, c: Array, multiplier: Array, settings: Choices, accuracy: float
    ) -> None:
        self._q, self._p, self._c, self._settings = q, p, c, settings
        self._rho, self._u = settings.rho, multiplier / settings.rho
        self._z = self._u - p.image
        self._loop = Admm(self, adapt=settings.adapt, accelerate=settings.accelerate)
        self.count, self._accuracy, self.is_remote = 0, accuracy, on_device(c)
        self._primal = self._dual = self._checked_miss = math.inf
        self._objective = q.term.value(q.x) + p.term.value(p.x)
        self._size = max(norm(q.image), norm(p.image), norm(c))
        self._curvatures = self._measure_curvatures()
        # Of two equal variables, report the one that a prox has made sparse or feasible.
        rank = [2 * side.term.is_set + (side.term.oracle is None) for side in (q, p)]
        self._reported = p if settings.consensus and rank[1] >= rank[0] else q

    def step(self) -> None:
        self._loop.step()

    def _measure_curvatures(self) -> list[float]:
        sides = self._q, self._p
        return [terms.curvature(s.term.oracle, s.x) if s.term.oracle else 0.0 for s in sides]

    def first_update(self) -> Array:
        self.count += 1
        # The cap makes the errors summable, as the proof of convergence for inexact steps needs.
        target = self._c - self._p.image - self._u
        scale = min(self._size or norm(target), self._dual_scale() or math.inf)
        self._allowed = 0.1 * min(self._accuracy, self.count**-1.5), scale
        self._q.solve(target, self._rho, self._allowed[0] * scale)
        self._q_dual = self._q.image - target
        return self._z + self._settings.relaxation * (self._q_dual - self._u)

    def second_update(self, point: Array) -> None:
        self._p.solve(-point, self._rho, self._allowed[0] * (self._allowed[1] or norm(point)))
        self._z, self._u = point, point + self._p.image

    def fixed_point(self) -> Array:
        return self._z

    def _dual_scale(self) -> float:
        """Return ‖u‖, or for a multiplier that tends to zero what the smooth terms make small."""
        floors = [
            terms.gradient_scale(curve, self._objective, norm(side.x)) / side.gain
            for curve, side in zip(self._curvatures, (self._q, self._p), strict=True)
        ]
        return max(norm(self._u), 1e-3 * min((f for f in floors if f), default=0) / self._rho)

    def certify(self, count: int) -> None:
        q, p, tol = self._q, self._p, self._settings.tol
        miss, imbalance = (
            q.image + p.image - self._c,
            norm(self._u - self._q_dual) + q.error + p.error,
        )
        self._miss = norm(miss)
        self._objective = q.term.value(q.x) + p.term.value(p.x)
        self._size = max(norm(q.image), norm(p.image), norm(self._c))
        self._primal = ratio(norm(miss), max(self._size, _ROUNDING / tol * norm(self._u)))
        self._dual = ratio(imbalance, max(self._dual_scale(), _ROUNDING / tol * self._size))
        if self._is_feasibility_problem():
            self._dual = 0.0  # zero is a multiplier
        self.error = 2 * max(self._primal, self._dual)
        self._accuracy = min(self.error / 2, 2 * self._accuracy)
        if not self._size + self._miss < RUNAWAY or math.isnan(self._objective):
            self.error = math.nan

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

    def review(self, adapt: bool) -> bool:
        before, self._checked_miss = self._checked_miss, self._miss
        self._curvatures = self._measure_curvatures()
        rho = self._rho * float(worthwhile_factor(self._primal, self._dual))
        change = rho / self._settings.rho
        if adapt and self._is_feasibility_problem():
            if not self._miss > 0.7 * before:
                return False
            self._u = np.zeros_like(self._u)  # it would unwind no faster than the sets overlap
        elif adapt and rho != self._rho and 1 / PENALTY_RANGE < change < PENALTY_RANGE:
            self._u, self._rho = self._u * (self._rho / rho), rho
        else:
            return False
        self._z = self._u - self._p.image
        return True

    @property
    def point(self) -> Point:  # type: ignore[override]
        """The parts are numbered as `admm` does: f, g, and the equation if there is one."""
        q, p, multiplier = self._q, self._p, self._rho * self._u
        known = {
            0: -q.M.apply_adjoint(multiplier),
            1: -p.M.apply_adjoint(multiplier),
            2: multiplier,
        }
        x = to_host(self._reported.x)
        if not self._settings.composite:
            x = np.concatenate([x.reshape(4, -1), to_host(p.x).reshape(4, -1)], axis=1)
        multipliers = [to_host(known[number]) for number in self.setting.problem.numbers]
        return self.setting.paired(x, multipliers)

    def record(self) -> dict[str, float]:
        return {
            "objective": self._objective,
            "primal_residual": self._primal,
            "dual_residual": self._dual,
            "rho": self._rho,
        }

    def fields(self) -> dict[str, Any]:
        dtype, is_solved = self._settings.dtype, self.error <= self._settings.tol
        weight = 0.0 if is_solved and self._is_feasibility_problem() else self._rho
        return {
            "x": wrap(self._reported.x.astype(dtype)),
            "p": wrap(self._p.x.astype(dtype)),
            "dual": wrap((weight * self._u).astype(dtype)),
            "objective": self._objective_at_x(),
            "primal_residual": self._primal,
            "dual_residual": self._dual,
            "gap": None,
            "_settings": {"rho": self._rho, "accuracy": self._accuracy},
        }
