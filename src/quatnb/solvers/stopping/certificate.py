"""Decide whether a point is optimal, by weak duality.

For multipliers with ``Σ Kᵢᵀλᵢ = 0``, the objective exceeds the optimum by at most the sum of the
Fenchel-Young gaps ``hᵢ(Kᵢx − bᵢ) + hᵢ*(λᵢ) − ⟨λᵢ, Kᵢx − bᵢ⟩``. A method's multipliers only nearly
meet that equation, so they are repaired first. What is left over must vanish row by row.
"""

import copy
import functools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Point
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import moduli
from quatnb.solvers.stopping import repair
from quatnb.solvers.stopping.residuals import Evaluation, violation
from quatnb.solvers.stopping.sizes import Data, Sizes, dual_terms, without_offsets

#: The factor on the allowances for rounding, once the methods can do no better.
_LEEWAY = 1e3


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


def _worst(misses: Array, sizes: Array) -> float:
    return float((misses / sizes).max(where=misses != 0, initial=0))


class Optimality:
    """The test. It keeps only what is costly to derive again."""

    def __init__(self, scaling: Scaling, tol: float, start: Array) -> None:
        self._problem = problem = scaling.problem
        self._scaling, self.tol, self._start = scaling, tol, scaling.length(start)
        #: Whether the dual equation need only hold to `tol`. The plan sets it, as a last resort.
        self.is_relaxed = False
        self._data = Data(scaling.every)
        self._first_objective = problem.differentiable(start)[0] if problem.smooth else 0.0
        self._solvers: dict[str, Any] = {}
        #: The tests that a costly repair still waits for, and how many it last waited for.
        self._wait, self._patience = 0, 1

    def aside(self) -> "Optimality":
        """Return a twin whose tests leave no trace in this one."""
        return copy.copy(self)

    def measure(self, point: Point, *, thorough: bool) -> Figures:
        """Unless it is `thorough`, it factorises anew only at growing intervals."""
        problem, scaling, tol = self._problem, self._scaling, self.tol
        at, leeway = Evaluation(scaling, point), _LEEWAY if self.is_relaxed else 1.0
        if not math.isfinite(at.objective):
            return Figures(at.x, at.objective, math.inf, math.inf, math.inf)
        self._sizes = sizes = Sizes(scaling, self._data, at.x, self._start, leeway)
        primal = violation(scaling, at, self._data, sizes, tol, leeway)
        if problem.is_non_negative and at.objective <= sizes.zero:
            return self._at_zero(at, primal, leeway)

        length = scaling.length(at.x)
        curved = max(length, self._start, sizes.largest) * scaling.has_curvature
        size, scale = self._scales(at, curved, leeway)
        force = max(at.force, settings.EXACT_FIT / tol * curved)
        if problem.smooth and curved:
            force = max(force, math.sqrt(2 * abs(at.objective)))
        imbalance = scaling.slope(problem.on_free(at.gradient))
        figures = Figures(
            at.x, at.objective, ratio(at.slack, scale), primal, ratio(imbalance, force)
        )
        if not figures.error <= tol:
            return figures._replace(gap=ratio(at.slack + imbalance * length, scale))
        figures = self._proved(at, figures, scale or sys.float_info.min, curved, thorough)
        if size < scale and figures.certified:
            gap = figures.gap * scale / size
            return figures._replace(gap=gap) if gap <= tol else figures._replace(certified=False)
        return figures

    def _pulls(self, at: Evaluation) -> float:
        """Return the size of the constraints' terms in the Lagrangian.

        Multipliers can run off where rows are redundant, and must then excuse nothing.
        """
        pulls = float(self._scaling.every.dots(abs(at.y), self._sizes.terms) @ at.is_constraint)
        length = self._scaling.length(at.x) + self._sizes.floor
        return min(pulls, settings.CANCELLING * at.own_force * length or math.inf)

    def _at_zero(self, at: Evaluation, primal: float, leeway: float) -> Figures:
        """Zero is the least that the objective can be, but missing a constraint may have paid."""
        problem, zero = self._problem, self._sizes.zero
        is_proved = problem.is_ours and at.objective <= zero / leeway**2
        figures = Figures(at.x, at.objective, 0.0, primal, 0.0, is_proved)
        if all(at.is_constraint) or not any(at.costs):
            return figures
        share = max(settings.exact_fit(problem.dtype), leeway * settings.EXACT_FIT)
        if (excess := ratio(sum(at.costs), zero + share * self._pulls(at))) <= 1:
            return figures
        return figures._replace(gap=self.tol * excess, certified=False, is_near=primal <= self.tol)

    def _scales(self, at: Evaluation, curved: float, leeway: float) -> tuple[float, float]:
        """Return what a certified gap is relative to, and what any other is, which is no less."""
        problem, sizes, tol = self._problem, self._sizes, self.tol
        terms = self._pulls(at) + dot(abs(at.fixed), abs(at.x))
        size = problem.magnitude(at.objective)
        if size < abs(at.objective):  # the shift cancels some of the objective's digits
            terms += abs(problem.shift)
        noise = settings.ROUNDING * terms
        if not problem.is_non_negative:
            unit = (at.own_force or at.force) * sizes.floor
            zero = float(without_offsets(terms, unit))
            zero = settings.EXACT_FIT * (zero + self._scaling.slope(at.fixed) * sizes.floor)
            zero += (settings.EXACT_FIT * curved) ** 2 * bool(problem.smooth)
            eased = min(leeway * zero, max(zero, settings.EXCUSED * tol * unit))
            if size <= eased:
                return zero / tol, eased / tol
        if leeway * (sizes.zero + noise) <= tol * size:  # `zero` bounds the terms' own noise
            return size, size
        return size, min(max(size, leeway * (sizes.noise + noise) / tol), settings.EXCUSED * size)

    def _proved(
        self, at: Evaluation, figures: Figures, scale: float, curved: float, thorough: bool
    ) -> Figures:
        problem, tol = self._problem, self.tol
        best = figures._replace(gap=2 * tol)
        # A curved cone leaves a multiplier no room to be repaired in.
        is_curved = any(part.term.is_cone for part in problem.blocks)
        level = settings.STATIONARY * (
            settings.CURVED[bool(problem.quadratics)] if is_curved else 1
        )
        if self.is_relaxed:  # no repair looks into a user's function, so that is eased far less
            is_blind = problem.smooth and not any(part.K for part in problem.blocks)
            level = 10 * level if is_blind else 1.0
        if is_curved and not (problem.quadratics or thorough) and figures.dual > level * tol:
            return figures._replace(dual=figures.dual / level, is_near=False)
        bounds = self._bounds(at, scale, curved, thorough)
        for count, (gap, left) in enumerate(bounds):
            is_proved = left <= settings.DUAL_FEASIBLE
            found = figures._replace(
                gap=gap,
                dual=max(figures.dual, 0.0 if is_proved else left / level),
                certified=is_proved and problem.is_ours,
                is_near=gap <= tol and left <= tol,
            )
            if is_proved and gap <= tol:
                return found
            best = found if not count or found.error < best.error else best
        return best

    def _bounds(
        self, at: Evaluation, scale: float, curved: float, thorough: bool
    ) -> Iterator[tuple[float, float]]:
        """Yield relative gaps, each with the residual that it leaves, from the cheapest on."""
        problem, scaling, stack, tol = self._problem, self._scaling, self._scaling.every, self.tol
        start, count = repair.evaluated(scaling, stack, at.y, at.fixed), len(problem.blocks)
        terms = dual_terms(stack, start.y) + moduli(at.fixed)
        sizes = self._row_sizes(at, terms, curved)
        # Beside large multipliers, a residual that is small in its row may still be worth much.
        lengths = moduli(at.x) * (terms > settings.CANCELLING * at.own_force * scaling.roots)
        more = functools.cache(lambda: sizes + self._by_distance(at, scale))

        def judged(dual: repair.Dual) -> tuple[float, float]:
            misses = moduli(dual.residual)
            if not (left := _worst(misses, sizes)) <= settings.DUAL_FEASIBLE:
                left = _worst(misses, more())
            worth = dot(misses + sys.float_info.epsilon * terms, lengths)
            return ratio(at.gap(dual.y, dual.conjugates) + worth, scale), left

        def attempt(weights: list[Any], name: str) -> tuple[float, float]:
            if not name or name not in self._solvers:
                self._solvers[name] = repair.normal_solver(scaling, stack, weights, at.force)
            for dual in repair.repaired(
                scaling, stack, weights, self._solvers[name], start, at.fixed
            ):
                gap, left = judged(dual)
                if left <= settings.DUAL_FEASIBLE or gap > 1e3 * tol:
                    break
            return gap, left

        plain = functools.cache(lambda: judged(start))
        is_close = scaling.slope(start.residual) <= 1e3 * settings.DUAL_FEASIBLE * at.force
        if (is_close or not at.force) and plain()[1] <= settings.DUAL_FEASIBLE:
            yield plain()
        # A change of a quadratic's multiplier costs only its square, so those move first.
        fits = [part.term.weight for part in problem.quadratics]
        units = [(tol if fits else 1.0) * (own is not None) for own in start.conjugates[:count]]
        is_diagonal = [part.K is None or part.K.gram_diagonal is not None for part in stack.parts]
        weights = [
            self._freedom(i, None) * unit if is_diagonal[i] else 0.0 for i, unit in enumerate(units)
        ]
        weights += [w * is_on for w, is_on in zip(fits, is_diagonal[count:], strict=True)]
        if any(map(np.count_nonzero, weights)):
            gap, left = attempt(weights, "diagonal")
            if left <= settings.DUAL_FEASIBLE:
                yield gap, left
                if gap <= 10 * tol and not thorough:
                    return
        self._wait -= 1
        if self._wait >= 0 and not thorough:
            return
        self._wait = self._patience = self._patience * 3 // 2 + 1
        rows = 4 * (stack.size - scaling.blocks.size)
        if not all(is_diagonal[count:]) and rows >= (problem.size + problem.unknowns) / 2:
            gap, left = attempt([0.0] * count + fits, "quadratics")
            if left <= settings.DUAL_FEASIBLE:
                yield gap, left
        shares = repair.shares(stack, at.y)
        weights = [self._freedom(i, shares[i]) * unit for i, unit in enumerate(units)] + fits
        gap, left = attempt(weights, "") if any(map(np.count_nonzero, weights)) else plain()
        yield gap, left
        if thorough and gap <= tol and (rooms := repair.rooms(scaling.blocks, at.y)):
            yield attempt([own * rooms.get(i, 1.0) for i, own in enumerate(weights)], "")
        # Only the fullest repair can show that no valley lies behind a small residual.
        yield max(gap, plain()[0]) if gap > 10 * tol else plain()[0], plain()[1]

    def _freedom(self, i: int, shares: Array | None) -> Any:
        """Return weights for the change of a block's multiplier: for a set, where it is active."""
        stack = self._scaling.blocks
        term, weights = stack.parts[i].term, stack.weights[i]
        form = term.form(stack.shapes[i])
        if form.moduli is not None and not form.moduli.all():
            return weights * (form.moduli > 0)
        if not term.is_set or form.radius == 0:
            return weights
        if form.bounds is None:
            return weights * ((not term.is_cone) if shares is None else shares)
        if shares is None:
            return weights * (np.isfinite(form.bounds[0]) & np.isfinite(form.bounds[1]))
        return weights * np.where(np.equal(*form.bounds), 1, shares)

    def _row_sizes(self, at: Evaluation, sizes: Array, curved: float) -> Array:
        """Add to the `sizes` of the terms in the dual equation's rows those that do not show."""
        roots = self._scaling.roots
        if self._problem.smooth and curved:  # a user's gradient does not show its terms
            fall = math.sqrt(2 * abs(self._first_objective - at.objective))
            # In a valley x is long, and its rounding is forgiven only as a last resort.
            near = min(curved, fall + self._start)
            rounding = settings.ROUNDING * max(25 * near, curved * self.is_relaxed / 20)
            rounding /= settings.STATIONARY * self.tol
            sizes = sizes + roots * (math.sqrt(2 * abs(at.objective)) + rounding)
        for _, gradient in at.levels:
            sizes = sizes + roots * at.force * gradient.any() / math.sqrt(gradient.size)
        return sizes

    def _by_distance(self, at: Evaluation, scale: float) -> Array:
        """A row whose terms all tend to zero is judged by how far its unknown could go."""
        scaling, stack, linear = self._scaling, self._scaling.every, self._problem.linear
        rooms, ys = stack.split(at.z), stack.split(at.y)
        for i, (part, z) in enumerate(zip(stack.parts, rooms, strict=True)):
            if not at.is_constraint[i]:
                rooms[i] = np.zeros_like(z)
            elif (bounds := stack.bounds[i]) is not None:
                rooms[i] = np.maximum(*(np.where(np.isfinite(b), abs(z - b), 0) for b in bounds))
            elif not part.term.is_cone and part.term.prox:
                rooms[i] = z + part.term.prox(1e30 * ys[i] + z, 1.0)
        distance = moduli(at.x) + max(scaling.length(at.x), self._sizes.floor) / scaling.roots
        distance += stack.back_terms((stack.joined(rooms) * stack.w) ** 2) / scaling.columns
        is_open = distance > 0 if linear is None else (distance > 0) & ~linear.any(axis=0)
        return np.where(is_open, scale / distance, 0)

    def spoiled_by_rounding(self, figures: Figures) -> bool:
        """Tell whether rounding x to the data's precision would lose the objective."""
        if self._problem.dtype == np.float64:
            return False
        rounded = self._problem.value(figures.x.astype(np.float32).astype(np.float64))
        zero = self._sizes.zero
        scale = max(abs(figures.objective), zero / self.tol)
        return (
            abs(figures.objective) > zero
            and abs(rounded - figures.objective) > 50 * self.tol * scale
        )
