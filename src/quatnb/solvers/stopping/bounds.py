"""Lower bounds on the optimum, from ever more costly repairs of a point's multipliers."""

import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import moduli
from quatnb.solvers.stopping import repair
from quatnb.solvers.stopping.residuals import Evaluation
from quatnb.solvers.stopping.sizes import dual_magnitudes


class Bound(NamedTuple):
    """A relative gap, and the worst row of the dual equation as a share of that row's sizes."""

    gap: float
    residual: float

    @property
    def is_proved(self) -> bool:
        return self.residual <= settings.DUAL_FEASIBLE


class Repairs:
    """What the tests of one solve share: the factorisations that do not depend on the point."""

    def __init__(self, scaling: Scaling, tol: float) -> None:
        self.scaling, self.tol = scaling, tol
        self.solvers: dict[str, repair.Inverse] = {}
        self._wait, self._interval = 0, 1

    def is_due(self, thorough: bool) -> bool:
        """Tell whether this test may factorise anew, which it does at growing intervals."""
        self._wait -= 1
        if is_due := thorough or self._wait < 0:
            self._wait = self._interval = self._interval * 3 // 2 + 1
        return is_due


def _worst(residuals: Array, sizes: Array) -> float:
    return float((residuals / sizes).max(where=residuals != 0, initial=0))


class Bounds:
    """Those of one point. Gaps are relative to `scale`.

    Each row of the dual equation is measured against ``|K|ᵀ|λ| + |c|``, plus the `hidden` size of
    what cancels inside a user's gradients. `floor` is the problem's smallest datum.
    """

    def __init__(
        self, repairs: Repairs, at: Evaluation, hidden: float, floor: float, scale: float
    ) -> None:
        self._scaling = scaling = repairs.scaling
        self._repairs, self._at, self._floor, self._scale = repairs, at, floor, scale
        self._start = repair.evaluated(scaling, scaling.every, at.y, at.fixed)
        self._magnitudes = dual_magnitudes(scaling.every, self._start.y) + moduli(at.fixed)
        self._sizes = self._magnitudes + hidden * scaling.roots
        is_cancelling = self._magnitudes > settings.CANCELLING * at.objective_slope * scaling.roots
        self._lengths = moduli(at.x) * is_cancelling

    def _bound(self, dual: repair.Dual) -> Bound:
        residuals = moduli(dual.residual)
        if not (worst := _worst(residuals, self._sizes)) <= settings.DUAL_FEASIBLE:
            worst = _worst(residuals, self._sizes_by_distance)
        # Where large multipliers cancel, a residual that is small in its row may be worth much.
        worth = dot(residuals + sys.float_info.epsilon * self._magnitudes, self._lengths)
        return Bound(ratio(self._at.gap(dual.y, dual.conjugates) + worth, self._scale), worst)

    @functools.cached_property
    def _unrepaired(self) -> Bound:
        return self._bound(self._start)

    def _repaired(self, weights: list[Any], kept_as: str = "") -> Bound:
        """Move each part's multiplier in proportion to its `weights`."""
        scaling, at, solvers = self._scaling, self._at, self._repairs.solvers
        if not any(map(np.count_nonzero, weights)):
            return self._unrepaired
        if not kept_as or kept_as not in solvers:
            solvers[kept_as] = repair.normal_solver(scaling, scaling.every, weights, at.dual_scale)
        stack, inverse = scaling.every, solvers[kept_as]
        for dual in repair.repaired(scaling, stack, weights, inverse, self._start, at.fixed):
            if (bound := self._bound(dual)).is_proved or bound.gap > 1e3 * self._repairs.tol:
                break
        return bound

    def from_the_cheapest(self, thorough: bool) -> Iterator[Bound]:
        """A partial repair counts only if it is a proof. The full one can show a flat valley."""
        scaling, at, tol = self._scaling, self._at, self._repairs.tol
        problem, stack, count = scaling.problem, scaling.every, len(scaling.blocks.parts)
        residual = scaling.dual_norm(self._start.residual)
        is_close = residual <= 1e3 * settings.DUAL_FEASIBLE * at.dual_scale or not at.dual_scale
        if is_close and self._unrepaired.is_proved:
            yield self._unrepaired

        # A change of a quadratic's multiplier costs only its square, so those move first, with the
        # equations', which costs nothing.
        fits = [part.term.weight for part in problem.quadratics]
        pairs = zip(problem.blocks, scaling.blocks.shapes, strict=True)
        is_equation = [part.term.form(shape).radius == 0 for part, shape in pairs]
        factors = [
            0.0 if conjugate is None else tol if fits and not is_equation[i] else 1.0
            for i, conjugate in enumerate(self._start.conjugates[:count])
        ]
        is_diagonal = [part.K is None or part.K.gram_diagonal is not None for part in stack.parts]
        weights = [f * self._freedom(i) if is_diagonal[i] else 0.0 for i, f in enumerate(factors)]
        weights += [w if is_diagonal[count + i] else 0.0 for i, w in enumerate(fits)]
        if any(map(np.any, weights)) and (bound := self._repaired(weights, "diagonal")).is_proved:
            yield bound
            if bound.gap <= 10 * tol and not thorough:
                return
        if not self._repairs.is_due(thorough):
            return
        is_tall = 4 * (stack.size - scaling.blocks.size) >= (problem.size + problem.unknowns) / 2
        if is_tall and not all(is_diagonal[count:]):
            bound = self._repaired([0.0] * count + fits, "quadratics")
            yield from [bound] if bound.is_proved else []

        shares = repair.shares(stack, at.y)
        weights = [f * self._freedom(i, shares[i]) for i, f in enumerate(factors)] + fits
        yield (bound := self._repaired(weights))
        if thorough and bound.gap <= tol and (free := repair.interior(scaling.blocks, at.y)):
            yield self._repaired([own * free.get(i, 1.0) for i, own in enumerate(weights)])
        gap, residual = self._unrepaired
        yield Bound(max(gap, bound.gap) if bound.gap > 10 * tol else gap, residual)

    def _freedom(self, i: int, shares: Array | None = None) -> Any:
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

    @functools.cached_property
    def _sizes_by_distance(self) -> Array:
        """A row whose multipliers all tend to zero is judged by how far its unknown could go."""
        scaling, at = self._scaling, self._at
        stack, linear = scaling.every, scaling.problem.linear
        widths, ys = stack.split(at.z), stack.split(at.y)
        for i, (part, z) in enumerate(zip(stack.parts, widths, strict=True)):
            if not at.is_constraint[i]:
                widths[i] = np.zeros_like(z)
            elif (bounds := stack.bounds[i]) is not None:
                widths[i] = np.maximum(*(np.where(np.isfinite(b), abs(z - b), 0) for b in bounds))
            elif not part.term.is_cone and part.term.prox:
                widths[i] = z + part.term.prox(1e30 * ys[i] + z, 1.0)
        distance = moduli(at.x) + max(scaling.length(at.x), self._floor) / scaling.roots
        distance += stack.back_magnitudes((stack.joined(widths) * stack.w) ** 2) / scaling.columns
        is_open = distance > 0 if linear is None else (distance > 0) & ~linear.any(axis=0)
        return self._sizes + np.where(is_open, self._scale / distance, 0)
