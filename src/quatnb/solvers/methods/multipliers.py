"""The proximal method of multipliers, with L-BFGS for its subproblems.

Each round minimises the augmented Lagrangian, in which a block is its Moreau envelope, plus
``δ/2 ‖x − x₀‖²``, and then updates the multipliers. The penalty σ grows while the violation lags:
without bound where there is no solution, so that the multipliers or the steps soon become a proof.
R. T. Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in
convex programming", 1976.
"""

import math
from typing import NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot, ratio
from quatnb._typing import Array
from quatnb.functions._protocol import QuasiNewton
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.problem import Point

#: σ grows by the first factor unless a round cuts the violation to the second.
_GROWTH, _PROGRESS = 8.0, 0.1
#: It gives way after this many rounds that do not halve the error.
_IDLE_ROUNDS = 25


class At(NamedTuple):
    """The subproblem at one flat x, with the multipliers that this x would update to."""

    x: Array
    gradient: Array
    shifted: Array
    point: Point
    slopes: Array


class Multipliers(Recursion):
    """One step is one of the subproblem's."""

    name, is_second_order = "the method of multipliers with L-BFGS", True
    #: The most steps in a round, and the first σ in units of the natural penalty.
    _most_inner, _first_sigma = 500, 3.0

    def __init__(self, setting: Setting, start: Point) -> None:
        self._problem, self._scaling, self._tol = setting.problem, setting.scaling, setting.tol
        self.point, self._functions, self._unit = start, setting.functions, setting.penalty
        self._blocks = self._scaling.blocks
        self._columns = np.broadcast_to(self._scaling.columns, start.x.shape).ravel()
        self._sigma, self._damping = self._first_sigma * self._unit, 1e-4 * self._unit
        self._rounds, self._inner, self._violation, self._best = 0, 0, math.inf, (math.inf, 0)
        self._at: At | None = None
        self._descent: QuasiNewton | None = None

    def record(self) -> dict[str, float]:
        return {"rho": self._sigma}

    def _evaluate(self, x: Array) -> At:
        problem, anchor, smooth = self._problem, self._anchor, self._functions.smooth
        shaped = x.reshape(anchor.x.shape)
        gradient = self._damping * self._scaling.columns * (shaped - anchor.x)
        gradient += 0 if problem.linear is None or smooth else problem.linear
        for part in problem.quadratics:
            gradient += part.term.weight * part.back(part.argument(shaped))
        shifted = self._blocks.argument(shaped) + self._shift
        z = self._blocks.prox(shifted, self._steps)
        gradient = self._blocks.back(y := self._rho * (shifted - z), gradient)
        pairs = [function(x) for function in self._functions.inequalities]
        slopes = np.reshape([pair[1] for pair in pairs], (-1, len(x)))
        nu = np.maximum(anchor.nu + self._sigma * self._gains * [pair[0] for pair in pairs], 0)
        gradient = gradient.ravel() + nu @ slopes
        if smooth is not None:
            gradient += smooth(x)[1] if math.isfinite(smooth(x)[0]) else np.nan
        return At(x, gradient, shifted, Point(shaped, z, y, nu), slopes)

    def _start_round(self) -> At:
        self._anchor, self._rho = self.point, self._sigma * self._blocks.w
        self._steps = [1 / (self._sigma * weights) for weights in self._blocks.weights]
        self._shift = self.point.y / self._rho
        x = self.point.x.astype(np.float64, copy=False).ravel() if self._at is None else self._at.x
        if self._at is None or np.any(self.point.nu):
            self._gains = self._inequality_weights(x)
        return self._evaluate(x)

    def _inequality_weights(self, x: Array) -> Array:
        """Return one over each squared slope at the boundary. At a ball's centre there is none."""
        squares = []
        for function in self._functions.inequalities:
            level, gradient = function(x)
            square = dot(gradient, gradient / self._columns)
            if level < 0 and not square * self._scaling.length(self.point.x) ** 2 > level**2:
                probe = np.sign(np.cos(np.arange(len(x)) ** 2)) / np.sqrt(self._columns * len(x))
                square += 2 * abs(level * dot(probe, function(x + probe)[1] - gradient))
            squares.append(square)
        gains = np.where(np.array(squares) > 0, 1 / np.array(squares), 1.0)
        # An infeasible inequality's slope tends to zero, so its weight only ever grows gradually.
        return gains if self._at is None else np.minimum(gains, 4 * self._gains)

    def _descend(self, at: At) -> tuple[At, float]:
        """Take a step on the subproblem. Return the new point, and the decrease that was left."""
        unit = self._columns**-0.5

        def oracle(scaled: Array) -> tuple[float, Array]:
            self._last = self._evaluate(unit * scaled)
            return 0.0, unit * self._last.gradient

        if self._descent is None:
            self._descent = QuasiNewton(oracle, at.x / unit, 1 / self._sigma)
        elif not self._inner:
            self._descent.refresh()
        self._descent.step()
        x = unit * self._descent.x
        return self._last if np.array_equal(self._last.x, x) else self._evaluate(x), math.inf

    def step(self) -> bool:
        if self._rounds > self._best[1] + _IDLE_ROUNDS:
            return False
        before = self._at if self._at is not None and self._inner else self._start_round()
        at, decrease = self._descend(before)
        self._at, self.point, self._inner = at, at.point, self._inner + 1
        anchor, length = self._anchor, self._scaling.length
        growth = at.point.y - anchor.y
        self._moved = float(np.sum((at.point.nu - anchor.nu) ** 2 / self._gains)) / self._sigma
        self._moved += dot(growth, growth / self._rho)
        progress = self._moved + self._damping * length(at.point.x - anchor.x) ** 2
        left = dot(at.gradient, at.gradient / self._columns)
        has_ended = (
            decrease <= 1e-3 * progress
            or left <= max(1e-2 * self._damping * progress, 1e-4 * self._unit * self._moved)
            or length(at.point.x - before.point.x) <= 1e-15 * length(at.point.x)
            or self._inner >= self._most_inner
        )
        self.error = 0.0 if has_ended else math.inf
        self.trend = at.point.x - anchor.x, growth
        return True

    def learn(self, primal: float, error: float) -> None:
        """End the round."""
        was_hard, self._inner, self._rounds = self._inner >= self._most_inner, 0, self._rounds + 1
        violation, tol = math.sqrt(self._moved / self._sigma), self._tol
        # Too large a penalty magnifies the rounding of x in the multipliers.
        dual_scale = math.hypot(
            *self._blocks.dual_norms(self.point.y), *(self.point.nu / self._gains**0.5)
        )
        noise = dual_scale and ratio(
            1e-16 * self._sigma * self._scaling.length(self.point.x), dual_scale
        )
        if was_hard or (primal <= tol and noise > 1e-5 * tol):
            self._sigma /= 3
        elif violation > _PROGRESS * self._violation or self._rounds < 3:
            self._sigma *= _GROWTH if primal > tol or _GROWTH * noise < 1e-5 * tol else 1.0
        self._violation, self._damping = violation, max(self._damping / 10, 1e-20 * self._unit)
        if error < self._best[0] / 2:
            self._best = error, self._rounds
