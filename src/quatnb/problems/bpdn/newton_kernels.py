"""Kernels of the semismooth Newton method for basis pursuit denoising."""

import math

from quatnb._kernels.algebra import add, dot, scale, shrink
from quatnb._kernels.generic import load, store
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
def line_search(
    point: Array,
    direction: Array,
    steps: Array,
    beta: Array,
    x: Array,
    slope: float,
    curve: float,
    ball: Array,
) -> float:
    """Return a step in (0, 1] near the minimum along a line, found from slopes alone.

    Values would lose to rounding long before slopes do. The slope at t is ``slope + curve · t``
    plus the change of the soft-threshold `x`, along `direction`, plus that of the projection of
    ``v + t σ d`` on a ball along d. `ball` holds its radius, σ, ‖v‖², ⟨v, d⟩ and ‖d‖².
    """
    low, high, low_slope, high_slope = 0.0, 1.0, slope, 0.0
    t, (radius, sigma, vv, vd, dd) = 1.0, ball
    for trial in range(_LINE_SEARCH_TRIALS):
        current = slope + curve * t
        if radius > 0:
            reach = math.sqrt(max(vv + t * sigma * (2 * vd + t * sigma * dd), 0.0))
            current += radius / max(reach, radius) * (vd + t * sigma * dd)
            current -= radius / max(math.sqrt(vv), radius) * vd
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
