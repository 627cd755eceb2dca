"""Primal-dual steps for total variation beside a separable quadratic, and their duality gap.

A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with applications
to imaging".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.functions import _variation_kernels as kernels


class Sums(NamedTuple):
    variation: float
    alignment: float
    slopes: float
    misfit: float
    decrease: float


class Field:
    """The dual field of `weight` times the total variation of some planes of that shape."""

    def __init__(self, planes: int, shape: Shape, weight: float, dtype: np.dtype[Any]) -> None:
        sides = [side for side in shape if side > 1] or [1]
        self.shape = planes, math.prod(sides[:-1]), sides[-1]
        across = [(math.prod(sides[axis + 1 : -1]), n) for axis, n in enumerate(sides[:-1])]
        self.layout, self.weight = np.array(across, np.int64).reshape(-1, 2), weight
        self.values = np.zeros((len(sides), *self.shape), dtype)
        #: A bound on the squared norm of the differences.
        self.gain, self.work = 4.0 * len(sides), 8.0 * self.values.size

    def ascend(self, x: Array, sigma: float) -> None:
        numbers = map(x.dtype.type, (sigma, self.weight))
        kernels.ascend(x, self.layout, *numbers, self.values, work=self.work)

    def diverge(self, out: Array) -> Array:
        kernels.diverge(self.values, self.layout, out, work=self.work)
        return out

    def measure(self, x: Array, target: Array, weights: Array, bounds: Array) -> Sums:
        sums = np.empty((-(-self.shape[1] // kernels.BAND), len(Sums._fields)))
        kernels.measure(x, self.values, self.layout, target, weights, bounds, sums, work=self.work)
        return Sums._make(sums.sum(axis=0).tolist())


#: The share of the strong convexity that the steps count on. All of it is slower.
_CONVEXITY = 0.3


def first_step(field: Field, slopes: float) -> float:
    """Return the ratio of the primal's moves to the dual's, from a sum of squared slopes."""
    return 0.2 * (math.sqrt(slopes / math.prod(field.shape[1:])) or field.weight) / field.weight


def decay(count: int) -> float:
    """Return a factor on the primal step: late on, it is the dual that has far to go."""
    return (1 + min(count, 5000) / 50) ** -1.2


class SeparableSteps:
    """Minimise ``½ Σ weights (x − target)²`` plus a field's total variation, within `bounds`.

    Arrays have the field's shape and precision. `bounds` has two numbers for each plane.
    """

    def __init__(
        self, field: Field, target: Array, weights: Array, bounds: Array, x: Array
    ) -> None:
        self.field, self.x, self._ahead = field, x, x.copy()
        # Clipping x to the range of the data lowers both terms, so the optimum lies in it.
        seen = np.broadcast_to(weights > 0, target.shape)
        lowest = target.min(axis=(1, 2), where=seen, initial=np.inf)
        highest = target.max(axis=(1, 2), where=seen, initial=-np.inf)
        ranges = np.where((lowest <= highest)[:, None], np.stack([lowest, highest], 1), 0)
        self._data = target, weights, ranges.clip(bounds[:, :1], bounds[:, 1:]).astype(x.dtype)
        typical, self._count = float(weights.mean()), 0
        self._convexity = float(weights.min()) * (weights.min() > 0.05 * typical)
        self._first_tau = self._tau = (
            1 / typical
            if self._convexity
            else first_step(field, field.measure(target, *self._data).slopes)
        )
        np.clip(x, *self._data[2].T[..., None, None], out=x)

    def step(self) -> None:
        field, tau, cast = self.field, self._tau, self.x.dtype.type
        self._count += 1
        momentum = 1 / math.sqrt(1 + 2 * _CONVEXITY * self._convexity * tau)
        field.ascend(self._ahead, 1 / (field.gain * tau))
        unknowns = cast(tau), cast(momentum), self.x, self._ahead
        kernels.descend(field.values, field.layout, *self._data, *unknowns, work=field.work)
        self._tau = momentum * tau if self._convexity else self._first_tau * decay(self._count)

    def widen(self, target: Array) -> None:
        """Go on in float64, towards the `target` that was rounded until now."""
        self.x, self._ahead, self.field.values, weights, ranges = (
            a.astype(np.float64) for a in (self.x, self._ahead, self.field.values, *self._data[1:])
        )
        self._data = target, weights, ranges + np.abs(ranges) * [-1e-6, 1e-6]

    def feasible(self) -> Array:
        return self.x

    def figures(self) -> tuple[float, float]:
        """Return the objective, and the duality gap, which bounds its excess."""
        sums, weight = self.field.measure(self.x, *self._data), self.field.weight
        gap = abs(weight * sums.variation - sums.alignment) + sums.decrease
        return sums.misfit + weight * sums.variation, gap
