"""Recognise the problems that have a solver of their own, however they were written."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels import vectors
from quatnb._typing import Array
from quatnb.core.qarray import wrap
from quatnb.model._problem import Problem
from quatnb.operators._protocol import Map
from quatnb.problems.bpdn.solve import bpdn
from quatnb.problems.least_squares.solve import least_squares
from quatnb.solvers import settings
from quatnb.solvers.problem import Part
from quatnb.solvers.result import Iterate, Result
from quatnb.solvers.stack import moduli
from quatnb.solvers.uneven_rows import heavy_fits, spread


class Shortcut(NamedTuple):
    name: str
    solve: Callable[..., Result]
    #: The model's objective over the solver's.
    weight: float
    #: Returns the multiplier of each constraint.
    multipliers: Callable[[Iterate], list[Array]]


def find(problem: Problem) -> Shortcut | None:
    terms = [part for part in problem.terms if part.term.weight or part.term.is_set]
    if problem.is_joined or not all(part.term.is_ours for part in terms):
        return None
    fits, weights, sets = [], 0.0, problem.sets
    for part in terms:
        form = part.term.form(part.shape(problem.shape))
        if form.quadratic is not None:
            fits.append(part.inside(part.term, *form.quadratic, problem.shape))
        elif form.moduli is not None and part.b is None and (scales := _moduli(part)) is not None:
            if np.ndim(scales):  # a map acts on the leading axes, and any others are a batch
                scales = scales.reshape(scales.shape + (1,) * (len(problem.shape) - scales.ndim))
            weights = weights + part.term.weight * form.moduli * scales
        else:
            return None
    if len(fits) > 1 or (fits and not _mixes(fits[0], problem)):
        return None
    if any(map(_is_uneven, sets)):
        return None
    if not np.any(weights):
        return _least_squares(problem, fits[0], sets) if fits else None
    if any(heavy_fits([(1.0, fit.K) for fit in fits], 0)):
        return None
    return _penalised(problem, fits[0], weights, sets) if fits else _bounded(problem, weights, sets)


def _is_uneven(part: Part) -> bool:
    """`bpdn` tests its equations by one norm, which would hide their smaller rows."""
    K = part.K
    if K is None or K.device == "cuda" or part.term.coupled_axes(len(K.output_shape)):
        return False
    if spread(K.row_energies, 0) > settings.UNEVEN_ROWS**2 and not K.convolves:
        return True
    if part.b is None or not K.is_matrix:  # the tails of a convolution would be too hard to hold
        return False
    sizes = moduli(part.b)
    return max(spread(sizes, 0.25), spread(sizes, 0) / 100) > settings.UNEVEN_ROWS


def _moduli(part: Part) -> Any:
    """Return the factors on the moduli, if the map multiplies each entry by a real number."""
    if part.K is None:
        return 1.0
    symbol = part.K.symbol
    if symbol and symbol.basis == "entries" and len(symbol.values) == 1:
        return abs(symbol.values[0])
    return abs(symbol.values) if symbol and symbol.basis == "any" else None


def _mixes(part: Part, problem: Problem) -> bool:
    K = part.K
    return bool(
        K and K.symbol is None and not K.picks and len(problem.shape) <= len(K.input_shape) + 1
    )


def _signal(part: Part, problem: Problem) -> Any:
    return wrap(
        np.zeros((4, *part.shape(problem.shape)), problem.dtype) if part.b is None else part.b
    )


def _least_squares(problem: Problem, fit: Part, sets: list[Part]) -> Shortcut | None:
    assert fit.K is not None
    is_batch, operator = fit.K.input_shape != problem.shape, fit.K.operator
    if len(sets) > 1 or any(own.K or own.b is not None for own in sets):
        return None
    if sets and is_batch:  # its set holds for each signal, and must not tell them apart
        bounds = sets[0].term.form(problem.shape).bounds or (0, 0)
        if (
            sets[0].term.coupled_axes(1)
            or not sets[0].term.is_ours
            or max(map(np.size, bounds)) > 4
        ):
            return None
    region = problem.regions[0] if sets else None
    return Shortcut(
        "least_squares",
        lambda **options: least_squares(
            operator, _signal(fit, problem), constraint=region, **options
        ),
        fit.term.weight,
        lambda step: [fit.term.weight * _dual(step)] * len(sets) if sets else [],
    )


def _dual(step: Iterate) -> Array:
    return np.zeros_like(step.x.components) if step.dual is None else step.dual.components


def _purity(problem: Problem, K: Map, sets: list[Part]) -> float | None:
    """Return α if the only set says ``α Re(K x) = 0``, 0 if there is none, and otherwise None."""
    if not sets:
        return 0.0
    own, shape = sets[0], sets[0].shape(problem.shape)
    bounds = own.term.form(shape).bounds
    if len(sets) > 1 or bounds is None or shape != Part(own.term, K).shape(problem.shape):
        return None
    lower, upper = (np.broadcast_to(bound, (4, *shape)) for bound in bounds)
    is_pure = np.all(np.isinf(lower[1:]) & np.isinf(upper[1:]))
    if (
        np.any(lower[0])
        or np.any(upper[0])
        or not (is_pure or not (np.any(lower) or np.any(upper)))
    ):
        return None
    probe = vectors.probe(problem.shape)
    theirs, wanted = own.argument(probe), K.apply(probe)[0]
    alpha = vectors.ratio(vectors.dot(theirs[0], wanted), vectors.dot(wanted, wanted))
    miss = vectors.norm(theirs[0] - alpha * wanted) + (0 if is_pure else vectors.norm(theirs[1:]))
    return alpha if miss < 1e-12 * vectors.norm(theirs[0]) else None


def _real_multiplier(values: Array) -> Array:
    return values * vectors.against(np.eye(4, dtype=values.dtype)[0], values)


def _penalised(problem: Problem, fit: Part, weights: Any, sets: list[Part]) -> Shortcut | None:
    assert fit.K is not None
    alpha, y, weight, operator = (
        _purity(problem, fit.K, sets),
        _signal(fit, problem),
        fit.term.weight,
        fit.K.operator,
    )
    beta = (
        np.broadcast_to(weights / weight, problem.shape) if np.ndim(weights) else weights / weight
    )
    if alpha is None or (np.ndim(beta) > len(fit.K.input_shape) and not np.all(beta)):
        return None
    return Shortcut(
        "bpdn",
        lambda **options: bpdn(operator, y, beta, pure=bool(alpha), **options),
        weight,
        lambda step: (
            [_real_multiplier(weight / alpha * (y.components - _dual(step)))] if alpha else []
        ),
    )


def _bounded(problem: Problem, weights: Any, sets: list[Part]) -> Shortcut | None:
    if np.ndim(weights) or not 0 < len(sets) <= 2:
        return None
    for place, fit in enumerate(sets):
        radius = fit.term.form(fit.shape(problem.shape)).radius
        if (
            radius is None
            or fit.K is None
            or fit.b is None
            or fit.K.input_shape != problem.shape
            or not _mixes(fit, problem)
        ):
            continue
        if (alpha := _purity(problem, fit.K, sets[:place] + sets[place + 1 :])) is not None:
            return _bounded_by(fit, place, radius, alpha, float(weights))
    return None


def _bounded_by(fit: Part, place: int, radius: float, alpha: float, weight: float) -> Shortcut:
    assert fit.K is not None and fit.b is not None
    operator, y = fit.K.operator, fit.b

    def multipliers(step: Iterate) -> list[Array]:
        total = -weight * _dual(step)
        if not alpha:
            return [total]
        own = total.copy()  # the ball's multiplier is along the residual, whose real part is −Re y
        own[0] = -y[0] * vectors.ratio(
            vectors.norm(own[1:]), max(radius**2 - vectors.norm(y[0]) ** 2, 1e-300) ** 0.5
        )
        return [own, (total - own) / alpha][:: -1 if place else 1]

    return Shortcut(
        "bpdn",
        lambda **options: bpdn(operator, wrap(y), max_residual=radius, pure=bool(alpha), **options),
        weight,
        multipliers,
    )


def in_the_models_terms(step: Any, shortcut: Shortcut) -> Any:
    """Return the figures of one problem in the model's scale, where the solver saw a batch."""
    worst = {
        name: float(np.max(value))
        for name in ("gap", "primal_residual", "dual_residual")
        if (value := getattr(step, name)) is not None
    }
    objective, count = shortcut.weight * float(np.sum(step.objective)), int(np.max(step.iterations))
    return replace(
        step, **worst, objective=objective, iterations=count, solved=bool(np.all(step.solved))
    )
