"""Bound the optimum from below, where the fit alone does not hold every pixel.

The Lagrangian then has a least value only if its gradient r vanishes where the fit is flat. So the
dual point is repaired. The fit's multiplier takes what it can of r, and all of its mean. The field
takes the rest, by one Poisson equation. That leaves some of it outside its balls, so the whole dual
point is scaled back by some t. No term is negative, so a bound b leaves ``t b + (t − t²) q``, where
q is half the squared norm of the fit's multiplier.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatnb._kernels.variation_steps import Field, Fit, mixed
from quatnb._kernels.vectors import norm
from quatnb._typing import Array
from quatnb.solvers.systems import transforms
from quatnb.solvers.variation.others import Dualised, Standing, wide_dot
from quatnb.solvers.variation.planes import Planes
from quatnb.solvers.variation.spectral import SpectralSteps, laplacian

#: A fit with less than this share of the largest curvature is treated as flat.
_FLAT = 1e-3
#: The field goes back and forth between its balls and the equation, by this multiple of each
#: projection on the balls. That takes the scaling to a third.
_ROUNDS, _OVERSHOOT = 8, 2.3


def _total(planes: Array) -> Array:
    return planes.sum(axis=(1, 2), dtype=np.float64)


class Values(NamedTuple):
    """At x: the Lagrangian less the `cost`, the quadratics, and the bound that would do."""

    lagrangian: float
    misfit: float
    goal: float


class Repair:
    def __init__(self, planes: Planes, fit: Fit | None, spectral: SpectralSteps | None) -> None:
        self._planes, self._fit, self._spectral = planes, fit, spectral
        self._curved = (spectral or planes).curved
        self._rounding = 20 * float(np.finfo(planes.dtype).eps)

    def absorbed(self, x: Array, force: Array) -> tuple[Array, Array | None]:
        """Return what bounds and the fit leave of −r, and by how much the fit's multiplier moved.

        `force` is that of all terms but a pixelwise fit.
        """
        fit, (low, high) = self._fit, self._planes.bounds.T[..., None, None]
        rest = force
        if fit is not None:
            rest = force - mixed(
                fit.axes, fit.weights * (mixed(fit.axes, x) - fit.target), turned=True
            )
        if np.isfinite(self._planes.bounds).any():
            rest *= np.where(rest > 0, x < high, x > low)
        if fit is None:
            return rest, None
        taken = mixed(fit.axes, rest) * (fit.weights > _FLAT * fit.weights.max())
        rest -= mixed(fit.axes, taken, turned=True)
        return rest, taken

    def cost(self, taken: Array | None) -> float:
        """Return by how much that lowers the bound."""
        if taken is None or self._fit is None:
            return 0.0
        weights = self._fit.weights
        return wide_dot(taken, taken / np.where(weights > 0, weights, 1)) / 2

    def _constant(self, values: Array) -> Array:
        planes = self._planes
        return np.broadcast_to(values[:, None, None], planes.shape).astype(planes.dtype)

    def _summed_matrix(self, apply: Callable[[Array], Array]) -> Array:
        units = np.eye(self._planes.shape[0])
        return np.array([_total(apply(self._constant(unit))) for unit in units])

    @functools.cached_property
    def _curvature(self) -> Array:
        return self._summed_matrix(self._curved)

    def bound(
        self,
        x: Array,
        given: Field,
        values: Values,
        rest: Array,
        taken: Array | None,
        others: list[tuple[Dualised, Standing, Array]],
    ) -> float | None:
        """Return the bound, or None if there is none. It tries no harder than the goal needs."""
        planes, fit, (lagrangian, misfit, goal) = self._planes, self._fit, values
        moves = [self.cost(taken)]
        noise = self._rounding * (
            float(abs(rest).sum()) + planes.field.weights.max() * x[0].size ** 0.5
        )
        if self._spectral is not None:  # the field would magnify long waves, even of rounding
            image = self._curved(wave := self._spectral.resolved(rest))
            rest, moves = rest - image, [abs(wide_dot(wave, image)) / 2]
            lagrangian -= moves[0]
        shift = np.linalg.lstsq(self._curvature, _total(rest), rcond=self._rounding)[0]
        if shift.any():
            rest = rest - self._curved(self._constant(shift))
            moves.append(abs(float(shift @ self._curvature @ shift)) / 2)
            lagrangian -= moves[-1]
            if self._spectral is not None:
                lagrangian -= float(shift @ _total(image))
            if fit is not None and taken is not None:
                lagrangian -= float(shift @ _total(mixed(fit.axes, taken, turned=True)))
        energy = max(math.sqrt(max(misfit, 0)) - sum(map(math.sqrt, moves)), 0) ** 2
        excess = 1.0
        for term, standing, multiplier in others:
            if norm(_total(rest)) > noise and (moved := self._shifted(x, rest, term, multiplier)):
                rest, slack, scale = moved
                lagrangian, excess = lagrangian + standing.slack - slack, max(excess, scale)
        if norm(_total(rest)) > noise or self._spread is None:
            return None
        field = copy.copy(given)
        field.values, field.weights = field.values.copy(), 1e9 * field.weights
        balance = rest - field.divergence()
        lagrangian, best = lagrangian - field.measure(x).alignment, -math.inf
        for done in range(_ROUNDS):
            field.ascend(self._potentials(rest), 1.0)
            terms = np.split(field.values, field.ends[:-1], axis=1)
            lengths = [
                np.sqrt(np.einsum("dcij,dcij->ij", own, own)) / float(radius)
                for own, radius in zip(terms, planes.field.weights, strict=True)
            ]
            scale = max(excess, *(float(own.max()) for own in lengths))
            unscaled = lagrangian + field.measure(x).alignment
            best = max(best, (unscaled + (1 - 1 / scale) * energy) / scale)
            is_hopeless = unscaled - best > (_ROUNDS - done) * (unscaled - goal)
            if best >= goal or scale == excess or is_hopeless:
                break
            for own, length in zip(terms, lengths, strict=True):
                own *= 1 - _OVERSHOOT * (1 - 1 / np.maximum(length, 1))
            rest = balance + field.divergence()
        return best

    def _shifted(
        self, x: Array, rest: Array, term: Dualised, multiplier: Array
    ) -> tuple[Array, float, float] | None:
        """Let a term's multiplier take the mean. Return the new rest, slack and dual norm."""
        planes, part = self._planes, term.part
        gram = self._summed_matrix(lambda v: planes.own(part.back(part.forward(planes.whole(v)))))
        shift = np.linalg.lstsq(gram, _total(rest), rcond=self._rounding)[0]
        change = part.forward(planes.whole(self._constant(shift)))
        scale = max(1.0, part.term.dual_norm(multiplier + change))
        inside = (multiplier + change) / scale
        known = part.term.conjugate(inside)
        if known is None or norm(known[0] - inside) > 1e-12 * norm(inside):
            return None
        argument = part.argument(planes.whole(x)).astype(np.float64, copy=False)
        slack = part.term.value(argument) + scale * (known[1] - wide_dot(inside, argument))
        return rest - planes.own(part.back(change)), slack, scale

    @functools.cached_property
    def _spread(self) -> Array | None:
        """A right inverse of ``mixingᵀ`` that favours the larger balls, if there is one."""
        field, count = self._planes.field, self._planes.shape[0]
        if field.mixing is not None and field.mixing[0, 0].size > 1:
            return None
        M = np.eye(count) if field.mixing is None else field.mixing[:, :, 0, 0].astype(float)
        radii = np.repeat(field.weights, np.diff(field.ends, prepend=0))[:, None]
        if np.linalg.matrix_rank(M, self._rounding) < count:
            return None
        spread = radii * M @ np.linalg.inv(M.T @ (radii * M))
        return spread[..., None, None].astype(self._planes.dtype)

    @functools.cached_property
    def _waves(self) -> Array:
        shape = self._planes.problem.shape
        waves = laplacian("cosine", shape, shape).astype(self._planes.dtype)
        waves.flat[0] = np.inf
        return waves

    def _potentials(self, rest: Array) -> Array:
        """Return the images whose slopes, added to the field, cancel `rest`."""
        forward, backward = transforms("cosine", shape := self._planes.problem.shape)
        potentials = backward(forward(rest.reshape(-1, *shape)) / self._waves)
        return mixed(self._spread, potentials.reshape(rest.shape))
