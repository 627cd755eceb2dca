"""Recognise a problem of total variation, and find its pixelwise matrices by probing its maps.

Such matrices are (4, 4, rows, width) on the kernels' grid, or (4, 4, 1, 1) if all are the same.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.variation_steps import grid
from quatnb._typing import Array, Shape
from quatnb.solvers.problem import Composite, Part

#: The share of a map's largest entry below which another is rounding.
ROUNDING = 1e-12
#: Sets are taken to meet if so many rounds of projections bring them this near, relatively.
_ROUNDS, _MET = 100, 1e-7


class Variation(NamedTuple):
    """``weight TV(matrices x − b)``, which is that block of the problem."""

    block: int
    weight: float
    matrices: Array
    b: Array | None


class Other(NamedTuple):
    """A block that takes a dual step, with the squared norm of its map."""

    block: int
    part: Part
    gain: float


class Form(NamedTuple):
    variations: list[Variation]
    #: The blocks that bound each component alike at all pixels, and what they amount to, (4, 2).
    boxes: list[Other]
    bounds: Array
    others: list[Other]


def _probe(shape: Shape) -> Array:
    """Return components between 1 and 2 with no pattern. Uniform numbers are the quickest."""
    probe = np.random.default_rng(0).random((4, *shape))
    probe += 1
    return probe


def pixelwise(apply: Callable[[Array], Array], shape: Shape) -> Array | None:
    """Return the matrices of a linear map of pictures, or None if it mixes pixels."""
    probe, columns = _probe(shape), []
    miss = apply(probe).reshape(4, *grid(shape))
    units = np.zeros(probe.shape)
    units.reshape(4, -1)[:, :4] = np.eye(4)  # if the matrices are all the same, this shows them
    same = apply(units).reshape(4, -1)[:, :4]
    error = same @ probe.reshape(4, -1)
    error -= miss.reshape(4, -1)
    if max(error.max(), -error.min()) <= ROUNDING * abs(same).max():
        return same[..., None, None].copy()
    for c in range(4):
        units = np.zeros((4, *shape))
        units[c] = 1
        column = apply(units).reshape(miss.shape)
        miss -= column * probe[c].reshape(miss.shape[1:])
        columns.append(column)
    if np.any(abs(miss) > ROUNDING * sum(abs(column).sum(axis=0) for column in columns)):
        return None
    return np.stack(columns, axis=1)


def largest_gain(gram: Array) -> float:
    """Bound the eigenvalues of pixelwise symmetric matrices."""
    if gram[0, 0].size == 1:
        return float(np.linalg.eigvalsh(gram[:, :, 0, 0])[-1])
    return float(np.minimum(abs(gram).sum(axis=0).max(axis=0), np.trace(gram)).max())


def _gain(part: Part, shape: Shape) -> float | None:
    if (diagonal := 1.0 if part.K is None else part.K.gram_diagonal) is not None:
        return float(np.max(diagonal, initial=0))
    gram = pixelwise(lambda x: part.back(part.forward(x)), shape)
    return None if gram is None else largest_gain(gram)


def recognised(problem: Composite) -> Form | None:
    """Return the form of total variations, quadratics, and sets or entrywise terms with a prox."""
    shape, is_plain = problem.shape, not (problem.smooth or problem.inequalities)
    is_plain &= problem.linear is None and problem.is_non_negative and not problem.is_empty
    if not problem.size or problem.core != shape or not is_plain:
        return None
    fits = [part.K for part in problem.quadratics if part.K and part.K.gram_diagonal is None]
    # A transform bounds a dense or a very wide map too loosely.
    is_loose = any(K.is_dense or 8 * K.shape[0] < K.shape[1] for K in fits if not K.convolves)
    if is_loose or problem.has_heavy_fit:
        return None
    places = [(problem.block_of(number), part) for number, part in enumerate(problem.given)]
    blocks = [(block, part) for block, part in places if block is not None]
    forms = [part.term.form(part.shape(shape)) for _, part in blocks]
    if not any(form.variation for form in forms):
        return None
    variations, boxes, others, bounds = [], [], [], np.tile([-np.inf, np.inf], (4, 1))
    for (block, given), form in zip(blocks, forms, strict=True):
        part = problem.blocks[block]
        if form.variation:
            matrices: Array | None = np.eye(4)[..., None, None]
            if given.K is not None:
                matrices = pixelwise(given.forward, shape) if given.shape(shape) == shape else None
            if matrices is None:
                return None
            b = None if given.b is None else np.broadcast_to(given.b, (4, *shape))
            variations.append(Variation(block, form.variation * given.term.weight, matrices, b))
        elif part.K is None and part.b is None and _is_uniform(form.bounds):
            lower, upper = map(np.ravel, form.bounds or ())
            bounds = np.stack([np.maximum(bounds[:, 0], lower), np.minimum(bounds[:, 1], upper)], 1)
            boxes.append(Other(block, part, 1.0))
        else:
            is_cheap = part.term.is_set or not part.term.coupled_axes(len(part.shape(shape)))
            if not (is_cheap and part.term.has_closed_prox and (gain := _gain(part, shape))):
                return None
            others.append(Other(block, part, gain))
    if not any(own.matrices.any() for own in variations) or np.any(bounds[:, 0] > bounds[:, 1]):
        return None
    sets = [own for own in others if own.part.term.is_set]
    if not (problem.quadratics or others) or (sets and not _meet(sets + boxes, shape)):
        return None
    return Form(variations, boxes, bounds, others)


def _is_uniform(bounds: tuple[Array, Array] | None) -> bool:
    return bounds is not None and all(np.size(bound) in (1, 4) for bound in bounds)


def relative_miss(miss: Array, *sides: Array | None) -> float:
    """Return the largest miss of an entry, beside its own sizes and a typical entry's."""
    if not miss.any():
        return 0.0
    sizes = functools.reduce(np.add, (abs(side).max(axis=0) for side in sides if side is not None))
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return float(np.max(vectors.ratios(abs(miss).max(axis=0), sizes + typical)))


def _meet(sets: list[Other], shape: Shape) -> bool:
    """The steps cannot prove that sets have no common point, so they need to see one first."""
    if len(sets) == 1 and (sets[0].part.K is None or sets[0].part.K.picks):
        return True
    x, worst = np.zeros((4, *shape)), math.inf
    for _ in range(_ROUNDS):
        before, worst = worst, 0.0
        for _, part, gain in sets:
            assert part.term.prox is not None
            image = part.forward(x)
            argument = image if part.b is None else image - part.b
            miss = argument - part.term.prox(argument, 1.0)
            worst = max(worst, relative_miss(miss, image, part.b))
            x = x - part.back(miss) / gain
        if worst <= _MET or worst == before < math.inf:
            break
    return worst <= _MET
