"""The dual iteration of total-variation denoising, on arrays of any number of axes.

Points are (4, n) in C order. Dual fields are (axes, 4, n), zero on the last slice of their axis.
"""

import math

import numpy as np

from quatnb._runtime.jit import helper, serial
from quatnb._typing import Array


@helper
def _add_differences(x: Array, shape: Array, factor: float, field: Array) -> None:
    span = x.shape[1]
    for axis in range(len(shape)):
        stride = span // shape[axis]
        for c in range(4):
            for start in range(0, x.shape[1], span):
                here, ahead = x[c, start : start + span - stride], x[c, start + stride :]
                target = field[axis, c, start:]
                for i in range(len(here)):
                    target[i] += factor * (ahead[i] - here[i])
        span = stride


@helper
def _primal(v: Array, shape: Array, field: Array, x: Array) -> None:
    """Set x = v − Dᵀ field."""
    n = stride = v.shape[1]
    for c in range(4):
        for i in range(n):
            x[c, i] = v[c, i]
    for axis in range(len(shape)):
        stride //= shape[axis]
        for c in range(4):
            flow, ahead = field[axis, c], x[c, stride:]
            for i in range(n):
                x[c, i] += flow[i]
            for i in range(n - stride):
                ahead[i] -= flow[i]


@helper
def _lengths(rows: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for row in range(len(rows)):
        for i in range(len(out)):
            out[i] += rows[row, i] ** 2
    for i in range(len(out)):
        out[i] = math.sqrt(out[i])


@serial
def ascend(
    v: Array,
    shape: Array,
    radius: float,
    steps: int,
    age: int,
    field: Array,
    ahead: Array,
    x: Array,
) -> tuple[float, float, int]:
    """Take accelerated projected-gradient steps on `field`, whose extrapolation is `ahead`.

    `age` counts the steps since momentum was reset. Sets the primal point `x`, and returns the
    total variation of x, the duality gap and the new age.
    """
    n = v.shape[1]
    old, new = field.reshape(-1, n), ahead.reshape(-1, n)
    lengths = np.empty(n)
    for _ in range(steps):
        _primal(v, shape, ahead, x)
        _add_differences(x, shape, 1 / (4 * len(shape)), ahead)
        _lengths(new, lengths)
        for i in range(n):
            lengths[i] = radius / lengths[i] if lengths[i] > radius else 1.0
        momentum = age / (age + 4)
        age += 1
        for row in range(len(old)):
            for i in range(n):
                value = new[row, i] * lengths[i]
                new[row, i] = value + momentum * (value - old[row, i])
                old[row, i] = value

    _primal(v, shape, field, x)
    slopes = np.zeros(field.shape)
    _add_differences(x, shape, 1.0, slopes)
    rows = slopes.reshape(-1, n)
    _lengths(rows, lengths)
    variation = alignment = 0.0
    for i in range(n):
        variation += lengths[i]
    for row in range(len(old)):
        for i in range(n):
            alignment += rows[row, i] * old[row, i]
    return variation, radius * variation - alignment, age
