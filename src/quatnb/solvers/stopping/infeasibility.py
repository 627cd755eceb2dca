"""Check a claim that no point is feasible: a Farkas certificate."""

import math

import numpy as np

from quatnb._kernels.vectors import dot, fresh, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Point
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack, moduli
from quatnb.solvers.stopping import repair
from quatnb.solvers.stopping.sizes import dual_magnitudes


class _Farkas:
    """Multipliers of the constraints, with ``⟨Kᵀy, x⟩ ≤ −margin`` for each feasible x."""

    def __init__(self, scaling: Scaling, stack: Stack, point: Point, zs: list[Array]) -> None:
        self._scaling, self._stack, self._zs, x = scaling, stack, zs, fresh(point.x)
        self._x, self._length = x, scaling.data_length(x)
        # An inequality counts as the half-space of its tangent at x.
        self.fixed = np.zeros_like(x)
        self._margin = self._magnitudes = self._dual_scale = 0.0
        for oracle, nu in zip(scaling.problem.inequalities, point.nu, strict=True):
            level, gradient = oracle(x)
            self.fixed += nu * gradient
            self._margin += nu * level
            self._dual_scale += nu * (slope := scaling.dual_norm(gradient))
            self._magnitudes += nu * min(abs(level), 1e3 * self._length * slope)
        self._margin -= dot(self.fixed, x)
        self._magnitudes += self._dual_scale * self._length
        self._supports: dict[int, float] = {}

    def dual(self, y: Array) -> repair.Dual:
        """A set with no support function gives a normal, by the projection of a far point."""
        stack, dual = self._stack, self._evaluated(y)
        if None not in dual.conjugates:
            return dual
        normals, dual_norms = stack.split(dual.y), stack.dual_norms(dual.y)
        for k, (part, weights) in enumerate(zip(stack.parts, stack.weights, strict=True)):
            if part.term.prox and dual.conjugates[k] is None:
                far = (self._length or 1) / (dual_norms[k] or 1) / weights
                nearest = part.term.prox(away := self._zs[k] + far * normals[k], 1e-9 * far)
                normals[k] = (away - nearest) / far
                self._supports[k] = dot(normals[k], nearest)
        return self._evaluated(stack.joined(normals))

    def _evaluated(self, y: Array) -> repair.Dual:
        return repair.evaluated(self._scaling, self._stack, y, self.fixed)

    def radius(self, dual: repair.Dual) -> tuple[float, float]:
        """Return how many times its own data the proof covers, and the size of its multipliers."""
        stack, scaling = self._stack, self._scaling
        supports = [self._supports.get(k, own or 0.0) for k, own in enumerate(dual.conjugates)]
        margin = self._margin - sum(supports) - dot(dual.y, stack.b)
        magnitudes = self._magnitudes + sum(map(abs, supports)) + dot(abs(dual.y), abs(stack.b))
        dual_scale = self._dual_scale + float(stack.dual_norms(dual.y).sum())
        if not margin > 100 * np.finfo(scaling.problem.dtype).eps * magnitudes:
            return 0.0, dual_scale
        if -dot(dual.residual, self._x) > margin / 2:  # it does not even rule out the point in hand
            return 1.0, dual_scale
        left = max(scaling.dual_norm(dual.residual) - settings.ROUNDING * dual_scale, 0)
        return ratio(margin * dual_scale, magnitudes * left), dual_scale

    def holds(self, dual: repair.Dual) -> bool:
        """Each row of the equation must cancel. Multipliers that keep one from it may be noise."""
        for _ in range(settings.REPAIR_ROUNDS):
            if not self.radius(dual)[0] > settings.FAR:
                break
            sizes = dual_magnitudes(self._stack, dual.y) + self._dual_scale * self._scaling.roots
            fails = np.zeros_like(self.fixed) + (moduli(dual.residual) > sizes / settings.FAR)
            if not fails.any():
                return True
            dual = self._evaluated(dual.y * (self._stack.rows(self._stack.magnitudes(fails)) == 0))
        return False


def is_infeasible(scaling: Scaling, point: Point, growth: Array) -> bool:
    """Tell whether a direction in which the multipliers grow proves that no x is feasible.

    It does if ``Kᵀy = 0`` and ``σ(y) + ⟨y, b⟩ < 0``, for the support function σ of the sets.
    """
    problem, blocks = scaling.problem, scaling.blocks
    numbers = [
        i
        for i, part in enumerate(problem.blocks)
        if part.term.is_set
        or not (part.term.is_ours or math.isfinite(part.term.value(part.argument(point.x))))
    ]
    stack, zs, growths = blocks.subset(numbers), blocks.split(point.z), blocks.split(fresh(growth))
    farkas = _Farkas(scaling, stack, point, [zs[i] for i in numbers])
    # The equation leaves the held components out, so theirs would only make the rest look small.
    y = stack.joined([problem.without_held(i, growths[i]) for i in numbers])
    sizes, before = stack.rows(y) / np.sqrt(stack.w), -1
    for share in settings.NOISE_LEVELS:
        is_kept = sizes > share * sizes.max(initial=0)
        if (count := int(is_kept.sum())) == before:
            continue
        before = count
        if farkas.holds(dual := farkas.dual(y * is_kept)):
            return True
        radius, dual_scale = farkas.radius(dual)
        if not radius > 10:
            continue
        triples = zip(stack.weights, repair.shares(stack, dual.y), dual.conjugates, strict=True)
        weights = [w * own * (conjugate is not None) for w, own, conjugate in triples]
        if not any(map(np.any, weights)):
            continue
        inverse = repair.normal_solver(scaling, stack, weights, dual_scale)
        for better in repair.repaired(scaling, stack, weights, inverse, dual, farkas.fixed):
            # A repair that has taken all of the multipliers away leaves only rounding.
            if farkas.radius(better)[1] > dual_scale / 100 and farkas.holds(better):
                return True
    return False
