"""Isotropic total variation."""

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.functions._base import Form, Function, non_negative_number
from quatnb.functions._norms import GroupNorm
from quatnb.functions._variation_steps import Field, SeparableSteps
from quatnb.operators import Difference
from quatnb.operators._door import Map

_PROX_GAP, _SMALL_PROX_GAP, _MOST_STEPS = 1e-8, 1e-10, 1_000_000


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

    _has_closed_prox = False

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = non_negative_number(weight, "weight")

    def _form(self, shape: Shape) -> Form:
        lengths = GroupNorm((0,) * (len(shape) != 1), self._weight)
        return Form(variation=self._weight, composition=(lengths, Map(Difference(shape)), None))

    def _value(self, x: Array) -> float:
        if x.size <= 4:
            return 0.0
        slopes = Map(Difference(x.shape[1:])).apply(x.astype(np.float64, copy=False))
        return self._weight * float(np.linalg.norm(slopes.reshape(-1, x[0].size), axis=0).sum())

    def _prox(self, v: Array, step: float) -> Array:
        out, varies = (
            np.array(v, np.float64, order="C"),
            np.ptp(v.reshape(4, -1), axis=1) != 0 if v.size else [],
        )
        if not (np.any(varies) and step * self._weight):
            return out
        field = Field(int(varies.sum()), v.shape[1:], step * self._weight, out.dtype)
        target, free = (
            out[varies].reshape(field.shape),
            np.tile([-np.inf, np.inf], (field.shape[0], 1)),
        )
        steps = SeparableSteps(field, target, np.ones((1, 1, field.shape[2])), free, target.copy())
        done, rounding = 0, 1e-15 * field.weight * np.abs(target).sum()
        while done < _MOST_STEPS:
            for _ in range(count := 10 + done // 8):
                steps.step()
            done += count
            objective, gap, _ = steps.figures()
            if not gap > (_PROX_GAP if v.size > 4096 else _SMALL_PROX_GAP) * objective + rounding:
                out[varies] = steps.x.reshape(-1, *v.shape[1:])
                return out
        raise ValueError(f"the prox did not converge in {_MOST_STEPS} steps")
