"""Check a claim that the objective falls without end: a ray in the recession cone of each set."""

import math

import numpy as np

from quatnb._kernels.vectors import dot, fresh, norm, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Part
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack, moduli
from quatnb.solvers.stopping import repair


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
    """Return the slope of the objective far along `direction`, as a share of its magnitude."""
    problem = scaling.problem
    far = settings.FAR**2 * max(scaling.data_length(x) / scaling.length(direction), 1)
    slopes = [0.0] if problem.linear is None else [dot(problem.linear, direction)]
    magnitudes = 0.0 if problem.linear is None else dot(abs(problem.linear), abs(direction))
    values = 0.0
    for part in problem.smooth + problem.blocks:
        if not part.term.is_set:
            ends = [part.term.value(part.argument(x + t * far * direction)) for t in (0, 0.5, 1)]
            values += abs(ends[0])
            slopes.append((ends[2] - ends[1]) * 2 / far)
            magnitudes += max(abs(slopes[-1]), abs(ends[1] - ends[0]) * 2 / far)
    for oracle in problem.inequalities:
        level, gradient = oracle(x + far**2 * direction)
        if not level <= settings.RAY * far**2 * dot(abs(gradient), abs(direction)) < math.inf:
            return 0.0
    return -ratio(sum(slopes), magnitudes) if -sum(slopes) * far > settings.FAR * values else 0.0


def _keeps_to_the_sets(
    scaling: Scaling, stack: Stack, d: Array, strays: Array, fall: float
) -> bool:
    """Leaving the sets, however little, may be what makes the objective fall."""
    magnitudes, length = stack.magnitudes(d), scaling.length(d)
    if (cost := scaling.problem.linear) is not None and (cost := cost * (d != 0)).any():
        length = dot(abs(cost), abs(d)) / scaling.dual_norm(cost)  # that of the moves that pay
    rows, roots = stack.rows(magnitudes), np.sqrt(stack.w)
    rounding = settings.ROUNDING * norm(roots * magnitudes)
    return bool(
        np.all(stack.rows(strays) <= settings.RAY * min(1, 1e3 * fall) * rows)
        and np.all(moduli(strays) <= 1e-3 * moduli(magnitudes) + settings.ROUNDING * rows)
        and norm(roots * strays) <= fall * length / settings.PRICE + rounding
    )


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
            if _keeps_to_the_sets(scaling, stack, d, strays, fall):
                return True
            is_held |= strays != 0
            inverse = repair.normal_solver(scaling, stack, stack.split(stack.w * is_held), length)
            d = pruned(
                d - inverse.solve(stack.back(stack.w * strays, 0 * d)), settings.DUAL_FEASIBLE
            )
    return False
