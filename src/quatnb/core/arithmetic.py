"""Pick the kernel for a binary operator: a real operand has cheaper and more exact ones."""

from typing import Any

import numpy as np

from quatnb._kernels import elementwise
from quatnb._typing import Array
from quatnb.core.broadcast import apply

WITH_QUATERNION = {
    "add": elementwise.add,
    "subtract": elementwise.subtract,
    "multiply": elementwise.multiply,
    "divide": elementwise.divide,
    "power": elementwise.power,
}
WITH_REAL = {
    "multiply": elementwise.scale,
    "divide": elementwise.divide_by_real,
    "power": elementwise.real_power,
}


def binary(name: str, p: Array, q: Array, dtype: np.dtype[Any], out: Array | None) -> Array:
    """Return the components of the NumPy ufunc `name` of two operands."""
    if name == "multiply" and len(p) == 1:
        p, q = q, p
    if len(q) == 1 and name in WITH_REAL:
        return apply(WITH_REAL[name], (p, q), dtype, out, widths=(4, 1))
    return apply(WITH_QUATERNION[name], (p, q), dtype, out)
