"""Equilibrate the unknowns and the rows, as weights: the data itself is never rescaled."""

import math
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.vectors import norm
from quatnb._typing import Array
from quatnb.operators._protocol import Map
from quatnb.solvers.methods.hessians import longest_difference
from quatnb.solvers.problem import Composite, Part
from quatnb.solvers.stack import Stack
from quatnb.solvers.uneven_rows import congruence

#: Squared sizes that differ by less than this are taken as equal, which keeps a map's structure.
_UNEVEN = 30.0
_PROBES, _SWEEPS = 4, 5
#: Beyond this many numbers, a map that says nothing of itself gets one weight for all its rows.
_MOST_PROBED = 2**18


def _evened(energies: Any) -> Any:
    """Fill in the zeros, and return one number if all are alike."""
    energies = np.asarray(energies)
    used = energies[is_used := (energies > 0) & (energies < np.inf)]
    if not used.size:
        return 1.0
    if used.max() <= _UNEVEN * used.min():
        return float(used.sum()) / used.size
    if used.size == energies.size:
        return energies
    return np.where(is_used, energies, math.exp(np.log(used).sum() / used.size))


def _mean(values: Any, axes: tuple[int, ...] | None = None) -> Any:
    """Return `numpy.mean`, with any `axes` kept, in a third of its time."""
    if isinstance(values, float):
        return values
    total = values.sum(axes, keepdims=axes is not None)
    return total * (total.size / max(values.size, 1))


def _energies(K: Map, scales: Any, *, back: bool = False) -> Array:
    """Return ``Σⱼ |Aᵢⱼ|² scalesⱼ`` for each entry i, where A is K or its adjoint."""
    spread = np.empty((4, *(K.output_shape if back else K.input_shape)))
    spread[...] = scales
    return K.squared(spread, back=back).sum(axis=0) / 4


class Scaling:
    """`columns` is the weight W of each unknown: a number, or an array like x's entries.

    Under the weights every part's map has columns of about norm 1, so that the weights are also the
    penalties, up to one factor. `curvatures` estimates the diagonal of the smooth terms' Hessian.

    Attributes
    ----------
    blocks, every : Stack
        The blocks with the weights of their rows, and the same followed by the quadratics.
    """

    def __init__(self, problem: Composite, curvatures: Any = 0.0) -> None:
        self.problem, own = problem, curvatures
        if np.ndim(own):
            own = own.mean(tuple(range(len(problem.core) - own.ndim, 0)))
        for part in problem.quadratics:
            own = own + part.term.weight * (part.K.column_energies() if part.K else 1.0)
        is_curved = np.greater(own, 0)
        self.has_curvature, columns = bool(is_curved.any()), _evened(own)
        mixing = [part for part in problem.blocks if part.K and not (part.K.picks or part.K.gram)]
        is_open = mixing and not (self.has_curvature and is_curved.all())
        for _ in range(_SWEEPS if is_open and problem.size <= _MOST_PROBED else 0):
            total = own * (_mean(columns) / _mean(own)) if self.has_curvature else 0
            for part in mixing:
                assert part.K is not None
                weights = self._rows(part, columns, coupled=False)
                total = total + _energies(part.K, weights, back=True)
            before, columns = columns, _evened(total)
            if isinstance(columns, float) and isinstance(before, float):
                break
        if is_open and self.has_curvature:
            columns = columns * _mean(np.asarray(own / columns)[is_curved])
        elif is_open:
            columns = columns / _mean(columns)
        self.columns = self._spread(columns, problem.shape)
        self.roots, shape = self.columns**0.5, problem.shape
        rows = [self._spread(self._rows(p, columns), p.shape(shape)) for p in problem.blocks]
        self.blocks = self.every = Stack(problem.blocks, rows, shape)
        if problem.quadratics:
            rows = rows + [part.term.weight for part in problem.quadratics]
            self.every = Stack(problem.blocks + problem.quadratics, rows, shape)

    def _spread(self, weights: Any, shape: tuple[int, ...]) -> Any:
        if isinstance(weights, float):
            return float(weights)
        return weights.reshape(weights.shape + (1,) * (len(shape) - weights.ndim))

    def _rows(self, part: Part, columns: Any, *, coupled: bool = True) -> Any:
        K, problem = part.K, self.problem
        if K is None:
            energies = 1 / columns
        elif not isinstance(columns, float) or (
            problem.size <= _MOST_PROBED and not (K.gram and K.gram.basis != "entries")
        ):
            energies = _energies(K, 1 / columns)
        else:
            energies = K.typical_gain * K.shape[1] / max(K.shape[0], 1) / columns
        if coupled and not isinstance(energies, float):
            axes = part.term.coupled_axes(len(part.shape(problem.shape)))
            energies = _mean(energies, tuple(a for a in axes if a < energies.ndim))
        crowding = 1.0 if K is None else max(1.0, K.shape[0] / max(K.shape[1], 1))
        return 1 / (crowding * _evened(energies))

    def congruences(self) -> dict[int, Array]:
        """Return the `congruence` of each semidefinite block that needs one."""
        found, variable = {}, self.problem.shape
        for i, (part, shape) in enumerate(zip(self.blocks.parts, self.blocks.shapes, strict=True)):
            if part.term.is_cone and part.term.semidefinite_side(shape):
                energies = np.ones((4, *variable)) / self.columns
                energies = (part.K.squared(energies) if part.K else energies).mean(axis=0)
                if (factors := congruence(energies, part.b)) is not None:
                    found[i] = factors
        return found

    def length(self, x: Array) -> float:
        return weighted_norm(x, self.roots)

    def dual_norm(self, gradient: Array) -> float:
        """Return the norm that is dual to `length`."""
        return weighted_norm(gradient, 1 / self.roots)

    def data_length(self, x: Array) -> float:
        """Return a length for x that the problem suggests: from `x`, the offsets and the sets."""
        lengths = [self.length(x)]
        for part, weights in zip(self.blocks.parts, self.blocks.weights, strict=True):
            argument, roots = part.argument(x), weights**0.5
            lengths.append(weighted_norm(argument, roots))
            if part.term.is_set and part.term.prox and not part.term.is_empty:
                lengths.append(weighted_norm(part.term.prox(argument, 1.0), roots))
        return max(lengths)

    def first_penalty(self, x: Array) -> float:
        """Guess the factor on the weights, in a way that follows any rescaling of the problem."""
        if self.has_curvature and not self.problem.has_heavy_fit:
            return 0.3
        # With no data, a loss such as the logistic has a unit of its own for each entry.
        length = self.data_length(x) or math.sqrt(x.size or 1)
        slope, blocks = self.dual_norm(self.problem.differentiable(x)[1]), self.blocks
        fits = []
        for part, weights, shape in zip(blocks.parts, blocks.weights, blocks.shapes, strict=True):
            if part.term.form(shape).quadratic is not None:
                fits.append(np.ravel(part.term.weight / weights))
            elif not part.term.is_set:
                direction = vectors.probe(shape)
                direction *= length / (norm(direction) or 1) / weights**0.5
                value = part.term.value(direction)
                value = abs(value - part.term.value(0 * direction) if part.term.is_ours else value)
                slope += value / length if math.isfinite(value) else 0
        if self.has_curvature:
            return max(0.3, slope / length)
        if fits:  # their heavy rows act as equations, so the lightest that count set the scale
            curvatures = np.concatenate(fits)
            slope += length * curvatures[curvatures > 1e-22 * curvatures.max()].min()
        return slope / length or 1.0


def weighted_norm(x: Array, roots: Any) -> float:
    return roots * norm(x) if isinstance(roots, float) else norm(x * roots)


def probed_curvatures(problem: Composite, x: Array) -> Any:
    """Estimate the diagonal of the smooth terms' Hessian, from differences of gradients."""
    if not problem.smooth:
        return 0.0

    def gradient(at: Array) -> Array:
        return sum(
            part.back(part.term.smooth_oracle()(part.argument(at))[1]) for part in problem.smooth
        )  # type: ignore[return-value]

    here, columns = gradient(x), np.ones(problem.shape)
    signs = np.sign(vectors.probe((_PROBES, *problem.shape))).swapaxes(0, 1)
    for _ in range(_SWEEPS):
        spacing = 1e-5 * (weighted_norm(x, np.sqrt(columns)) or 1) / math.sqrt(x.size)
        spacing = min(spacing, longest_difference(x) * math.sqrt(columns.min()))
        moves = spacing / np.sqrt(columns)
        changes = [(gradient(x + moves * own) - here) / spacing for own in signs]
        sizes = np.sqrt(np.nan_to_num(np.mean(np.square(changes), axis=(0, 1))) * columns)
        columns = np.broadcast_to(evened := _evened(sizes), problem.shape)
        if not np.ndim(evened):
            break
    return columns if sizes.any() else 0.0
