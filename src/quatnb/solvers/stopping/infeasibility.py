"""Check a claim that a problem has no solution: a Farkas certificate, or a ray."""

import math

import numpy as np

from quatnb._kernels.vectors import dot, fresh, norm, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Part, Point
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack, moduli
from quatnb.solvers.stopping import repair
from quatnb.solvers.stopping.sizes import dual_terms


class _Farkas:
    """Multipliers of the constraints, with ``⟨Kᵀy, x⟩ ≤ −margin`` for each feasible x."""

    def __init__(self, scaling: Scaling, stack: Stack, point: Point, zs: list[Array]) -> None:
        self._scaling, self._stack, self._zs, x = scaling, stack, zs, fresh(point.x)
        self._x, self._length = x, scaling.data_length(x)
        # An inequality counts as the half-space of its tangent at x.
        self.fixed, self._margin, self._terms, self._force = np.zeros_like(x), 0.0, 0.0, 0.0
        for oracle, nu in zip(scaling.problem.inequalities, point.nu, strict=True):
            level, gradient = oracle(x)
            self.fixed += nu * gradient
            self._margin += nu * level
            self._force += nu * scaling.slope(gradient)
            self._terms += nu * min(abs(level), 1e3 * self._length * scaling.slope(gradient))
        self._margin -= dot(self.fixed, x)
        self._terms += self._force * self._length
        self._supports: dict[int, float] = {}

    def dual(self, y: Array) -> repair.Dual:
        """A set with no support function gives a normal, by the projection of a far point."""
        stack, dual = self._stack, self._evaluated(y)
        if None not in dual.conjugates:
            return dual
        normals, forces = stack.split(dual.y), stack.forces(dual.y)
        for k, (part, weights) in enumerate(zip(stack.parts, stack.weights, strict=True)):
            if part.term.prox and dual.conjugates[k] is None:
                far = (self._length or 1) / (forces[k] or 1) / weights
                nearest = part.term.prox(away := self._zs[k] + far * normals[k], 1e-9 * far)
                normals[k] = (away - nearest) / far
                self._supports[k] = dot(normals[k], nearest)
        return self._evaluated(stack.joined(normals))

    def _evaluated(self, y: Array) -> repair.Dual:
        return repair.evaluated(self._scaling, self._stack, y, self.fixed)

    def reach(self, dual: repair.Dual) -> tuple[float, float]:
        """Return how many times its own data the proof covers, and the size of its multipliers."""
        stack, scaling = self._stack, self._scaling
        supports = [self._supports.get(k, own or 0.0) for k, own in enumerate(dual.conjugates)]
        margin = self._margin - sum(supports) - dot(dual.y, stack.b)
        terms = self._terms + sum(map(abs, supports)) + dot(abs(dual.y), abs(stack.b))
        force = self._force + float(stack.forces(dual.y).sum())
        if not margin > 100 * np.finfo(scaling.problem.dtype).eps * terms:
            return 0.0, force
        if -dot(dual.residual, self._x) > margin / 2:  # it does not even rule out the point in hand
            return 1.0, force
        left = max(scaling.slope(dual.residual) - settings.ROUNDING * force, 0)
        return ratio(margin * force, terms * left), force

    def holds(self, dual: repair.Dual) -> bool:
        """Each row of the equation must cancel. Multipliers that keep one from it may be noise."""
        for _ in range(settings.REPAIR_ROUNDS):
            if not self.reach(dual)[0] > settings.FAR:
                break
            terms = dual_terms(self._stack, dual.y) + self._force * self._scaling.roots
            fails = np.zeros_like(self.fixed) + (moduli(dual.residual) > terms / settings.FAR)
            if not fails.any():
                return True
            dual = self._evaluated(dual.y * (self._stack.rows(self._stack.terms(fails)) == 0))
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
        if before == (before := int(is_kept.sum())):
            continue
        if farkas.holds(dual := farkas.dual(y * is_kept)):
            return True
        reach, force = farkas.reach(dual)
        if not reach > 10:
            continue
        triples = zip(stack.weights, repair.shares(stack, dual.y), dual.conjugates, strict=True)
        weights = [w * own * (conjugate is not None) for w, own, conjugate in triples]
        if not any(map(np.any, weights)):
            continue
        solve = repair.normal_solver(scaling, stack, weights, force)
        for better in repair.repaired(scaling, stack, weights, solve, dual, farkas.fixed):
            # A repair that has taken all of the multipliers away leaves only rounding.
            if farkas.reach(better)[1] > force / 100 and farkas.holds(better):
                return True
    return False


def _stray(part: Part, image: Array) -> Array:
    """Return the part of `image` that is outside the recession cone of a set or a quadratic."""
    if not part.term.is_set:
        return image
    if (known := part.term.conjugate(image)) is not None:
        return known[0]  # the support function's domain is the polar of the recession cone
    assert part.term.prox is not None
    far = 1e30 / (norm(image) or 1)
    return image - part.term.prox(far * image, 1.0) / far


def _falls(scaling: Scaling, x: Array, direction: Array) -> float:
    """Return the slope of the objective far along `direction`, as a share of its terms."""
    problem = scaling.problem
    far = settings.FAR**2 * max(scaling.data_length(x) / scaling.length(direction), 1)
    slopes = [0.0] if problem.linear is None else [dot(problem.linear, direction)]
    terms = 0.0 if problem.linear is None else dot(abs(problem.linear), abs(direction))
    values = 0.0
    for part in problem.smooth + problem.blocks:
        if not part.term.is_set:
            ends = [part.term.value(part.argument(x + t * far * direction)) for t in (0, 0.5, 1)]
            values += abs(ends[0])
            slopes.append((ends[2] - ends[1]) * 2 / far)
            terms += max(abs(slopes[-1]), abs(ends[1] - ends[0]) * 2 / far)
    for oracle in problem.inequalities:
        level, gradient = oracle(x + far**2 * direction)
        if not level <= settings.RAY * far**2 * dot(abs(gradient), abs(direction)):
            return 0.0
    return -ratio(sum(slopes), terms) if -sum(slopes) * far > settings.FAR * values else 0.0


def _effective_length(scaling: Scaling, direction: Array) -> float:
    """Return how far it moves the unknowns that have a linear cost, or else all of them."""
    if (cost := scaling.problem.linear) is None or not (cost := cost * (direction != 0)).any():
        return scaling.length(direction)
    return dot(abs(cost), abs(direction)) / scaling.slope(cost)


def is_ray(scaling: Scaling, x: Array, direction: Array) -> bool:
    """Tell whether the objective falls without end along `direction`, from any feasible point."""
    problem, every = scaling.problem, scaling.every
    direction = fresh(problem.on_free(direction))
    if problem.is_non_negative or not 0 < (length := scaling.length(direction)) < math.inf:
        return False
    count = len(problem.blocks)
    stack = every.subset(
        [i for i, part in enumerate(every.parts) if part.term.is_set or i >= count]
    )

    def pruned(d: Array, share: float) -> Array:
        sizes = abs(d) * scaling.roots
        return d * (sizes > share * sizes.max())

    for share in settings.NOISE_LEVELS[1:]:
        d, is_held = pruned(direction, share), np.zeros((4, stack.size), bool)
        for _ in range(settings.REPAIR_ROUNDS):
            strays = stack.joined([_stray(part, part.forward(d)) for part in stack.parts])
            stray = math.sqrt(dot(strays, stack.w * strays))
            if not (
                stray < length / 100 < scaling.length(d)
                and (fall := _falls(scaling, x, d)) > 1 / settings.FAR
            ):
                break
            # Leaving the sets, however little, may be what makes it fall.
            allowed = settings.RAY * min(1, 1e3 * fall)
            terms = stack.terms(d)
            if np.all(stack.rows(strays) <= allowed * stack.rows(terms)):
                rounding = settings.ROUNDING * math.sqrt(dot(terms, stack.w * terms))
                if stray <= fall * _effective_length(scaling, d) / settings.PRICE + rounding:
                    return True
            is_held |= strays != 0
            solve = repair.normal_solver(scaling, stack, stack.split(stack.w * is_held), length)
            d = pruned(d - solve(stack.back(stack.w * strays, 0 * d)), settings.DUAL_FEASIBLE)
    return False
