"""The quaternion ℓ₁ norm."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels import elementwise
from quatnb._runtime.devices import on_device
from quatnb._typing import Array, Shape
from quatnb.core.broadcast import apply, apply_alike
from quatnb.core.qarray import wrap
from quatnb.functions._base import Form, non_negative, require_broadcast
from quatnb.functions._lengths import SumOfLengths


class L1(SumOfLengths):
    """The sum of the moduli, each times `weight`. Its prox is the soft-threshold.

    Parameters
    ----------
    weight : float or array_like
        Non-negative, and broadcast against the variable.

    Examples
    --------
    >>> f = qn.functions.L1(2)
    >>> f([3 + 4 * qn.I]), f.prox([3 + 4 * qn.I], 1.25)
    (10.0, QArray([1.5+2i+0j+0k]))
    """

    _gpu_data = ("_weight",)

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self._weight = non_negative(weight, "weight")

    def _check(self, shape: Shape) -> None:
        require_broadcast(self._weight.shape, shape, "weight")

    def _form(self, shape: Shape) -> Form:
        return Form(moduli=self._weight)

    def _value(self, x: Array) -> float:
        if on_device(x):
            weighted = apply(elementwise.scale, [x, self._weight[None]], x.dtype, widths=(4, 1))
            return float(abs(wrap(weighted)).sum())
        return float(np.asarray(self._weight * abs(wrap(x))).sum())

    def _prox(self, v: Array, step: Any) -> Array:
        kernel, threshold = elementwise.soft_threshold, step * self._weight
        out = None if threshold.ndim or on_device(v) else apply_alike(kernel, v, float(threshold))
        if out is None:
            out = apply(kernel, [v, threshold[np.newaxis]], v.dtype, widths=(4, 1))
        return out
