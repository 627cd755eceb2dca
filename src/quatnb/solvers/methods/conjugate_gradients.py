"""Conjugate gradients, for sums of squares and a linear cost alone.

With the residual r of the normal equations ``H x = c``, a step is ``d ← M⁻¹r + β d`` and
``x ← x + α d``, where α minimises along d, and β keeps the directions conjugate. M is H, slightly
damped, if that can be inverted, and otherwise the units of x. M. R. Hestenes and E. Stiefel,
"Methods of conjugate gradients for solving linear systems", 1952.
"""

import math

from quatnb._kernels.vectors import dot, fresh, ratio
from quatnb.solvers import settings
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.problem import Point
from quatnb.solvers.systems import NormalSystem, Solve, Summand

_DAMPING = 1e-12


class ConjugateGradients(Recursion):
    name = "conjugate gradients"

    def __init__(self, setting: Setting, start: Point) -> None:
        problem, self._scaling, self.point = setting.problem, setting.scaling, start
        summands = [Summand(part.K, part.term.weight) for part in problem.quadratics]
        self._system = NormalSystem([*summands, Summand(None, self._scaling.columns)], problem)
        self._factors = [1.0] * len(summands)
        self._products = self._system.products_per_factor
        if self._system.kind == "opaque":
            self._products = math.inf
        elif self._products <= settings.FREE_PRODUCTS:
            self._products = 0
        self._inverse: Solve = lambda r: r / self._scaling.columns
        self._objective, gradient = problem.differentiable(fresh(start.x))
        self._residual, self._direction, self._energy = -gradient, 0 * gradient, math.inf
        self._least = settings.ROUNDING * self._scaling.dual_norm(gradient)

    def step(self) -> bool:
        """It gives way once the residual is only rounding."""
        if self._products <= 0:  # steps without the factorisation have cost as much as it does
            self._inverse = self._system.solver([*self._factors, _DAMPING])
            self._products = self._energy = math.inf
            self.name = f"conjugate gradients with a {self._system.kind} preconditioner"
        if not self._scaling.dual_norm(self._residual) > self._least:
            return False
        energy = dot(self._residual, descent := self._inverse(self._residual))
        d = descent + energy / self._energy * self._direction
        curvature = dot(d, image := self._system.apply([*self._factors, 0.0], d))
        if not curvature > settings.ROUNDING * self._scaling.length(d) ** 2:
            return False
        self._direction, self._energy, self._products = d, energy, self._products - 1
        self.point = self.point._replace(x=self.point.x + energy / curvature * d)
        self._objective -= energy**2 / curvature / 2
        self._residual -= energy / curvature * image
        # A test would go on with the same steps, until each row holds to this share of `tol`.
        size = self._scaling.dual_norm(self._residual)
        self.error = ratio(size, settings.STATIONARY * math.sqrt(2 * abs(self._objective)))
        return True

    def record(self) -> dict[str, float]:
        residual = self.error * settings.STATIONARY
        return {"objective": self._objective, "dual_residual": residual, "primal_residual": 0.0}
