"""Move multipliers as little as it takes to meet the dual equation ``Σ Kᵢᵀλᵢ = −c``.

The least change in the norm of weights W is ``−Wᵢ Kᵢ (Σ KᵀWK)⁻¹ r``, for the residual r. Its size
does not depend on the units of x, so it shows a flat valley that a small gradient hides.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack
from quatnb.solvers.systems import NormalSystem, Solve, Summand

_DAMPING, _ROOM = 1e-15, 1e-6


class Dual(NamedTuple):
    """Multipliers, each one's conjugate if it is known, and the residual of the dual equation."""

    y: Array
    conjugates: list[float | None]
    residual: Array


def shares(stack: Stack, y: Array) -> list[Array]:
    """Return each row's size as a share of its part's largest: how far it can safely move."""
    roots = np.sqrt(stack.w)
    pairs = zip(stack.split(stack.rows(y) / roots), stack.split(abs(y) / roots), strict=True)
    sizes = [pair[bounds is not None] for pair, bounds in zip(pairs, stack.bounds, strict=True)]
    return [own / (own.max(initial=0) or 1) for own in sizes]


def interior(stack: Stack, y: Array) -> dict[int, Array]:
    """Return for each term with kinks a factor that is small where its multiplier has no room."""
    found = {}
    for i, (part, own) in enumerate(zip(stack.parts, stack.split(y), strict=True)):
        if part.term.is_ours and not (part.term.is_set or part.term.oracle):
            step, has_room = _ROOM * abs(own).max(initial=0), np.ones(own.shape, bool)
            for moved in own - step, own + step:
                if known := part.term.conjugate(moved):
                    has_room &= abs(known[0] - moved) <= _ROOM * step
            found[i] = np.where(has_room.any(axis=0), 1.0, _ROOM)
    return found


class Inverse(NamedTuple):
    solve: Solve
    #: Another round is worth its cost if the last one cut the residual to this share.
    progress: float = 0.7


def normal_solver(scaling: Scaling, stack: Stack, weights: list[Any], dual_scale: float) -> Inverse:
    """Return the inverse of ``Σ KᵀWK`` on the free unknowns, good to a share of `dual_scale`."""
    problem, pairs = scaling.problem, zip(stack.parts, weights, strict=True)
    summands = [Summand(part.K, w) for part, w in pairs if np.count_nonzero(w)]
    system = NormalSystem([*summands, Summand(None, scaling.columns)], problem, problem.free)
    factors = [1.0] * len(summands) + [_DAMPING]
    allowed = settings.DUAL_FEASIBLE / 10 * dual_scale
    if system.kind == "opaque":
        solve = system.krylov_solver(factors, scaling.columns, allowed, settings.REPAIR_STEPS)
        return Inverse(solve, progress=0.01)
    steps = problem.size // 4 // settings.ROWS_PER_STEP
    if system.products_per_factor > settings.FREE_PRODUCTS:
        steps = int(min(system.products_per_factor, settings.REPAIR_STEPS))
    elif system.kind != "dense" or problem.grams or steps < settings.FEWEST_PRODUCTS:
        return Inverse(system.solver(factors))
    # A well-conditioned system is solved before it could be factorised.
    krylov = system.krylov_solver(factors, scaling.columns, allowed, steps)
    direct = functools.cache(lambda: system.solver(factors))

    def either(r: Array) -> Array:
        if not direct.cache_info().currsize:
            left = problem.on_free(r - system.apply(factors, step := krylov(r)))
            if scaling.dual_norm(left) <= 2 * allowed:
                return step
        return direct()(r)

    return Inverse(either)


def evaluated(
    scaling: Scaling, stack: Stack, y: Array, fixed: Array, reflect: bool = False
) -> Dual:
    """Put each multiplier where its conjugate is finite."""
    y, conjugates = stack.conjugate(y, reflect=reflect)
    # The multipliers of the components that are held at zero take up anything.
    return Dual(y, conjugates, scaling.problem.on_free(stack.back(y, fixed)))


def repaired(
    scaling: Scaling, stack: Stack, weights: list[Any], inverse: Inverse, dual: Dual, fixed: Array
) -> Iterator[Dual]:
    """Yield ever better multipliers, for as long as their residual keeps falling."""
    # The equation is homogeneous if nothing is fixed, so that the multipliers may shrink.
    may_shrink = None not in dual.conjugates and not fixed.any()
    before, freedom = scaling.dual_norm(dual.residual), stack.filled(weights, (4,))
    for count in range(settings.REPAIR_ROUNDS):
        y = dual.y - freedom * stack.forward(inverse.solve(dual.residual))
        if may_shrink:
            pairs = zip(stack.parts, stack.split(y), strict=True)
            y /= max([1.0, *(part.term.dual_norm(own) for part, own in pairs)])
        yield (dual := evaluated(scaling, stack, y, fixed, reflect=True))
        size = scaling.dual_norm(dual.residual)
        if not size < before * inverse.progress * (1 if count else 3):
            return
        before = size
