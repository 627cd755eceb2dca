"""Decide whether a point is optimal, by weak duality.

For multipliers with ``Σ Kᵢᵀλᵢ = 0``, the objective exceeds the optimum by at most the sum of the
Fenchel-Young gaps ``hᵢ(Kᵢx − bᵢ) + hᵢ*(λᵢ) − ⟨λᵢ, Kᵢx − bᵢ⟩``. A point passes if

1. each row of each constraint holds to `tol` of its own sizes (`residuals.violation`),
2. those gaps add up to at most `tol` times the objective, and
3. each row of the dual equation holds, once the multipliers are repaired (`bounds.Bounds`).

The equation is first tried in norm, which costs no repair.
"""

import copy
import math
import sys
from typing import NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Point
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stopping.bounds import Bounds, Repairs
from quatnb.solvers.stopping.residuals import Evaluation, violation
from quatnb.solvers.stopping.sizes import Data, Sizes, without_offsets

#: The share of x's length that a user's gradient may lose to rounding, and that any must lose.
_USUAL_ROUNDING, _LEAST_ROUNDING = 1e-13, 2e-16


class Figures(NamedTuple):
    """Relative errors, with the point `x` that they are about."""

    x: Array
    objective: float
    gap: float
    primal: float
    dual: float
    #: Whether `gap` is a proved bound.
    certified: bool = False
    #: Whether all is within the tolerance but the rows of the dual equation.
    is_near: bool = False

    @property
    def error(self) -> float:
        errors = self.gap, self.primal, self.dual
        return math.inf if math.isnan(sum(errors)) else max(errors)


class Optimality:
    """The test. It keeps only what is costly to derive again."""

    #: Those of the point that was last measured.
    _at: Evaluation
    _sizes: Sizes

    def __init__(self, scaling: Scaling, tol: float, start: Array) -> None:
        self._problem = problem = scaling.problem
        self._scaling, self.tol, self._start = scaling, tol, start
        self._start_length, self._data = scaling.length(start), Data(scaling.every)
        #: Whether the dual equation need only hold to `tol`. The plan sets it, as a last resort.
        self.is_relaxed = False
        self._first_objective = problem.differentiable(start)[0] if problem.smooth else 0.0
        self._repairs = Repairs(scaling, tol)

    def aside(self) -> "Optimality":
        """Return a twin whose tests leave no trace in this one."""
        twin = copy.copy(self)
        twin._repairs = copy.copy(self._repairs)
        return twin

    @property
    def _leeway(self) -> float:
        return settings.LEEWAY if self.is_relaxed else 1.0

    def measure(self, point: Point, *, thorough: bool) -> Figures:
        """Unless it is `thorough`, it factorises anew only at growing intervals."""
        problem, scaling, tol = self._problem, self._scaling, self.tol
        self._at = at = Evaluation(scaling, point)
        if not math.isfinite(at.objective):
            return Figures(at.x, at.objective, math.inf, math.inf, math.inf)
        self._sizes = sizes = Sizes(scaling, self._data, at.x, self._start_length, self._leeway)
        primal = violation(scaling, at, self._data, sizes, tol, self._leeway)
        if problem.is_non_negative and sizes.is_zero(at.objective, at.z + at.miss):
            return self._at_zero(at, primal)

        # In the equilibrated units a Hessian is about I, so this is also the size of its product.
        length = scaling.length(at.x)
        radius = max(length, self._start_length, sizes.largest) if scaling.has_curvature else 0.0
        strict, scale = self._gap_scales(at, radius)
        dual_scale = max(at.dual_scale, settings.EXACT_FIT / tol * radius)
        if problem.smooth and radius:
            dual_scale = max(dual_scale, math.sqrt(2 * abs(at.objective)))
        residual = scaling.dual_norm(problem.on_free(at.gradient))
        dual = ratio(residual, dual_scale)
        figures = Figures(at.x, at.objective, ratio(at.slack, scale), primal, dual)
        if not figures.error <= tol:
            return figures._replace(gap=ratio(at.slack + residual * length, scale))
        figures = self._row_by_row(at, figures, scale or sys.float_info.min, radius, thorough)
        if strict < scale and figures.certified:
            gap = figures.gap * scale / strict
            return figures._replace(gap=gap) if gap <= tol else figures._replace(certified=False)
        return figures

    def _constraint_magnitude(self, at: Evaluation) -> float:
        """Return ``⟨|λ|, |K||x| + |b|⟩`` of the constraints, which their rounding follows.

        Multipliers grow without bound along redundant rows, so the objective's slope caps it.
        """
        scaling, sizes = self._scaling, self._sizes
        total = float(scaling.every.dots(abs(at.y), sizes.magnitudes) @ at.is_constraint)
        most = settings.CANCELLING * at.objective_slope * (scaling.length(at.x) + sizes.floor)
        return min(total, most or math.inf)

    def _at_zero(self, at: Evaluation, primal: float) -> Figures:
        """Zero is optimal for terms that are not negative, unless violations have bought it."""
        problem, zero = self._problem, self._sizes.zero
        is_proved = problem.is_ours and at.objective <= zero / self._leeway**2
        figures = Figures(at.x, at.objective, 0.0, primal, 0.0, is_proved)
        if all(at.is_constraint) or not any(at.costs):
            return figures
        allowed = zero + self._sizes.share * self._constraint_magnitude(at)
        if (excess := ratio(sum(at.costs), allowed)) <= 1:
            return figures
        return figures._replace(gap=self.tol * excess, certified=False, is_near=primal <= self.tol)

    def _gap_scales(self, at: Evaluation, radius: float) -> tuple[float, float]:
        """Return what a certified gap is relative to, and what any other is.

        The first is the objective, and the second is more if rounding calls for it. Where the
        objective counts as zero, the gap must be no larger than what counts so.
        """
        problem, sizes, tol, leeway = self._problem, self._sizes, self.tol, self._leeway
        magnitude = self._constraint_magnitude(at) + dot(abs(at.fixed), abs(at.x))
        size = problem.magnitude(at.objective)
        if size < abs(at.objective):  # the shift cancels some of the objective's digits
            magnitude += abs(problem.shift)
        if not problem.is_non_negative:
            unit = (at.objective_slope or at.dual_scale) * sizes.floor
            zero = float(without_offsets(magnitude, unit))
            zero = settings.EXACT_FIT * (zero + self._scaling.dual_norm(at.fixed) * sizes.floor)
            zero += (settings.EXACT_FIT * radius) ** 2 if problem.smooth else 0
            relaxed = min(leeway * zero, max(zero, settings.EXCUSED * tol * unit))
            if size <= relaxed:
                return zero / tol, relaxed / tol
        noise = settings.ROUNDING * magnitude
        if leeway * (sizes.zero + noise) <= tol * size:  # `zero` bounds the terms' own noise
            return size, size
        return size, min(max(size, leeway * (sizes.noise + noise) / tol), settings.EXCUSED * size)

    def _row_by_row(
        self, at: Evaluation, figures: Figures, scale: float, radius: float, thorough: bool
    ) -> Figures:
        """Return the best repair's figures. Short of a proof, rows must hold to a share of tol."""
        problem, tol, share = self._problem, self.tol, settings.STATIONARY
        has_cone = any(part.term.is_cone for part in problem.blocks)
        if has_cone:  # its boundary leaves a multiplier no room to be repaired in
            share *= settings.CURVED[bool(problem.quadratics)]
        if self.is_relaxed:  # no repair looks into a user's function, so that is eased far less
            is_smooth_alone = problem.smooth and not any(part.K for part in problem.blocks)
            share = 10 * share if is_smooth_alone else 1.0
        if has_cone and not (problem.quadratics or thorough) and figures.dual > share * tol:
            return figures._replace(dual=figures.dual / share)
        hidden, valley = self._behind_gradients(at, radius)
        bounds = Bounds(self._repairs, at, hidden, self._sizes.floor, scale)
        best = None
        for gap, residual in bounds.from_the_cheapest(thorough):
            is_proved, gap = residual <= settings.DUAL_FEASIBLE, gap + valley / scale
            found = figures._replace(
                gap=gap,
                dual=max(figures.dual, 0.0 if is_proved else residual / share),
                certified=is_proved and problem.is_ours,
                is_near=gap <= tol and residual <= tol,
            )
            if is_proved and gap <= tol:
                return found
            best = found if best is None or found.error < best.error else best
        return best or figures._replace(gap=2 * tol)

    def _behind_gradients(self, at: Evaluation, radius: float) -> tuple[float, float]:
        """A user's gradient does not show the sizes of what cancels in it.

        Return a size for that in the equilibrated units, and the decrease that it may hide.
        """
        size = at.dual_scale * sum(g.any() / math.sqrt(g.size) for _, g in at.levels)
        if not (self._problem.smooth and radius):
            return size, 0.0
        # A well-conditioned x moves about as far as the fall of the objective says. In a flat
        # valley it moves further, and that rounding is forgiven only as a last resort.
        expected = math.sqrt(2 * abs(self._first_objective - at.objective)) + self._start_length
        usual = _USUAL_ROUNDING * min(radius, expected)
        rounding = max(usual, _LEAST_ROUNDING * radius if self.is_relaxed else 0)
        size += math.sqrt(2 * abs(at.objective)) + rounding / (settings.STATIONARY * self.tol)
        return size, self._decrease_along_the_path(at) if rounding > usual else 0.0

    def _decrease_along_the_path(self, at: Evaluation) -> float:
        """Fit a parabola to the Lagrangian from the start to x: its values still show a valley."""
        move = (at.x - self._start) / 100
        below, here, above = (self._problem.smooth_part(at.x + t * move) for t in (-1, 0, 1))
        slope = (above[0] - below[0]) / 2 + dot(at.gradient - here[1], move)
        return ratio(slope**2, 2 * abs(above[0] + below[0] - 2 * here[0]))

    def shows_feasibility(self, figures: Figures) -> bool:
        """Tell whether the point that was last measured proves that the constraints can be met."""
        if not (figures.primal <= self.tol and math.isfinite(figures.objective)):
            return False
        # Far beyond the data, a row's own size could hide a contradiction.
        at, data, scaling = self._at, self._data, self._scaling
        sizes = data.sizes * data.roots
        limit = sizes.max(where=data.is_set, initial=0)
        rows = scaling.every.filled(at.is_constraint)
        magnitude = (self._sizes.magnitudes * data.roots * rows).max(initial=0)
        is_far = scaling.length(at.x) > settings.FAR * sizes.max(initial=0)
        if not (limit and (is_far or magnitude > settings.FAR**2 * limit)):
            return True
        misses = abs(at.miss) * data.roots * rows
        return bool(misses.max(initial=0) <= settings.EXCUSED * self.tol * limit)

    def spoiled_by_rounding(self, figures: Figures) -> bool:
        """Tell whether rounding x to the data's precision would lose the objective."""
        if self._problem.dtype == np.float64:
            return False
        rounded = self._problem.value(figures.x.astype(np.float32).astype(np.float64))
        size = abs(figures.objective)
        allowed = 50 * self.tol * size
        if size <= 10 * self._sizes.zero:  # an exact fit, which only its data gives a size
            allowed = self.tol * abs(self._problem.value(0 * figures.x)) or math.inf
        return abs(rounded - figures.objective) > allowed
