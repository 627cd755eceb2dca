"""Isotropic total variation."""

import numpy as np

from quatnb._kernels.vectors import norm
from quatnb._typing import Array, Shape
from quatnb.functions import _variation_kernels as variation
from quatnb.functions._base import Function, non_negative_number
from quatnb.operators import Difference
from quatnb.operators._door import Map

_PROX_GAP, _MOST_STEPS = 1e-8, 1_000_000
#: Entries times steps in one kernel call, which Ctrl-C cannot interrupt.
_SLICE = 2e6


class TotalVariation(Function):
    """`weight` times the sum, over the entries, of the length of the forward differences.

    The length is taken over all axes and all four components together, so the edges of the
    colours stay aligned. The prox is iterative, and stops at a relative duality gap of 1e-8.

    Examples
    --------
    >>> f = qn.functions.TotalVariation(2)
    >>> f([0, 0, 3 * qn.I + 4 * qn.J])
    10.0
    >>> np.round(f.prox([0, 6 * qn.K], 0.5), 3)
    QArray([0+0i+0j+1k, 0+0i+0j+5k])
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = non_negative_number(weight, "weight")

    def _value(self, x: Array) -> float:
        if x.size <= 4:
            return 0.0
        slopes = Map(Difference(x.shape[1:])).apply(x.astype(np.float64, copy=False))
        return self._weight * float(np.linalg.norm(slopes.reshape(-1, x[0].size), axis=0).sum())

    def _prox(self, v: Array, step: float) -> Array:
        solver = VariationProx(v.shape[1:])
        x, gap, allowed = solver.solve(v, step * self._weight, _PROX_GAP, _MOST_STEPS)
        if gap > allowed:
            raise ValueError(f"the prox did not converge in {_MOST_STEPS} steps")
        return x


class VariationProx:
    """Solves one prox after another, each from the dual field that the last one left."""

    def __init__(self, shape: Shape) -> None:
        self._shape = np.array([side for side in shape if side != 1], np.int64)
        self._field = np.zeros((len(self._shape), 4, int(np.prod(shape))))
        self._radius = 0.0

    def solve(
        self, v: Array, radius: float, tol: float, most_steps: int
    ) -> tuple[Array, float, float]:
        """Minimise ``radius · TV(x) + ½‖x − v‖²``. Return x, the gap, and what `tol` allows."""
        point = np.array(v, np.float64, order="C").reshape(4, -1)
        x, size = point.copy(), point.shape[1]
        if size <= 1 or radius == 0:
            return x.reshape(v.shape), 0.0, 0.0
        self._field *= radius / self._radius if self._radius else 0
        self._radius, ahead = radius, self._field.copy()
        age, done, best = 0, 0, np.inf
        rounding = 1e-15 * radius * np.abs(point).sum()
        while True:
            steps = int(max(1, min(10 + done // 8, _SLICE / size)))
            total, gap, age = variation.ascend(
                point, self._shape, radius, steps, age, self._field, ahead, x
            )
            done += steps
            allowed = tol * (radius * total + norm(x - point) ** 2 / 2) + rounding
            if not gap > allowed or done >= most_steps:
                return x.reshape(v.shape), gap, allowed
            if gap > best:  # the momentum has overshot
                ahead[...], age, best = self._field, 0, np.inf
            else:
                best = gap
