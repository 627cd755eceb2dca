"""Kernels of the semismooth Newton method for basis pursuit denoising."""

import math

from quatnb._kernels.algebra import add, dot, hamilton, scale, shrink
from quatnb._kernels.generic import load, store
from quatnb._kernels.matvec import entry
from quatnb._runtime.jit import serial
from quatnb._typing import Array

#: A step is accepted when the slope there is within this fraction of the slope at the start.
_FLAT = 0.1
_LINE_SEARCH_TRIALS = 40


@serial
def proximal_point(
    anchor: Array, correlations: Array, steps: Array, beta: Array, point: Array, x: Array
) -> None:
    """Set ``point = anchor + steps · correlations``, and `x` to its soft-threshold."""
    for j in range(len(steps)):
        value = add(load(anchor, j), scale(load(correlations, j), steps[j]))
        store(point, j, value)
        store(x, j, shrink(value, steps[j] * beta[j]))


@serial
def jacobian_factor(
    dictionary: Array, active: Array, point: Array, steps: Array, beta: Array, out: Array
) -> None:
    """Fill `out`, shape (4k, 4, m), with rows B such that BᵀB is the derivative of D x in θ.

    The soft-threshold's Jacobian is 1 along the coefficient and ``1 − threshold / modulus``
    across it. The coefficient's direction times 1, i, j and k is a basis with those axes.
    """
    for k in range(len(active)):
        j = active[k]
        value = load(point, j)
        size = math.sqrt(dot(value, value))
        along = math.sqrt(steps[j]) / size
        across = along * math.sqrt(max(0.0, 1 - steps[j] * beta[j] / size))
        for i in range(dictionary.shape[1]):
            w, x, y, z = hamilton(entry(dictionary, i, j), value)
            store(out[4 * k], i, scale((w, x, y, z), along))
            store(out[4 * k + 1], i, scale((-x, w, z, -y), across))
            store(out[4 * k + 2], i, scale((-y, -z, w, x), across))
            store(out[4 * k + 3], i, scale((-z, y, -x, w), across))


@serial
def line_search(
    point: Array, direction: Array, steps: Array, beta: Array, x: Array, slope: float, curve: float
) -> float:
    """Return a step in (0, 1] near the minimum along a line, found from slopes alone.

    Values would lose to rounding long before slopes do. The slope at t is ``slope + curve · t``
    plus the change of the soft-threshold `x`, along `direction`.
    """
    low, high, low_slope, high_slope = 0.0, 1.0, slope, 0.0
    t = 1.0
    for trial in range(_LINE_SEARCH_TRIALS):
        current = slope + curve * t
        for j in range(len(steps)):
            along = load(direction, j)
            moved = shrink(add(load(point, j), scale(along, t * steps[j])), steps[j] * beta[j])
            current += dot(add(moved, scale(load(x, j), -1.0)), along)
        if abs(current) <= -_FLAT * slope or (trial == 0 and current < 0):
            break
        if current < 0:
            low, low_slope = t, current
        else:
            high, high_slope = t, current
        t = low + (high - low) * min(0.9, max(0.1, low_slope / (low_slope - high_slope)))
    return t
