"""The two halves of a primal-dual step for total variation, on arrays of any number of axes.

Points are (planes, rows, width), and the dual field has one more axis in front, for the direction:
first those across rows, and last the one along them. `layout` holds, for each direction across
rows, the distance to the neighbouring row and the length of that axis.
"""

import math

import numpy as np
from numba import prange

from quatnb._kernels.generic import like
from quatnb._runtime.jit import Kernel, inline, leaf
from quatnb._typing import Array, Index, Real

#: Rows in a piece of work. Sums are added piece by piece, so threads do not change them.
BAND = 8
# The columns of what `measure` sums.
VARIATION, ALIGNMENT, SLOPES, MISFIT, DECREASE = range(5)


@inline
def _neighbour(layout: Array, axis: int, row: Index, sign: int) -> int:
    """Return the next or the previous row along an axis, or at the edge the row itself."""
    place = row // layout[axis, 0] % layout[axis, 1] + sign
    return row + sign * layout[axis, 0] if 0 <= place < layout[axis, 1] else row


@inline
def _slopes(x: Array, layout: Array, axis: int, c: int, row: Index) -> tuple[Array, Array]:
    """Return two rows whose difference is the slope, for as many entries as the second has."""
    here = x[c, row]
    return (
        (here, x[c, _neighbour(layout, axis, row, 1)]) if axis < len(layout) else (here, here[1:])
    )


@leaf
def _divergence(field: Array, layout: Array, c: int, row: Index, out: Array) -> None:
    along, rest = field[len(layout), c, row], out[1:]
    out[0], ahead = along[0], along[1:]
    for j in range(len(rest)):
        rest[j] = ahead[j] - along[j]
    for axis in range(len(layout)):
        before = _neighbour(layout, axis, row, -1)
        leaving, entering = field[axis, c, row], field[axis, c, before]
        inside = like(out[0], 1.0 if before != row else 0.0)
        for j in range(len(out)):
            out[j] += leaving[j] - inside * entering[j]


@Kernel
def ascend(x: Array, layout: Array, sigma: Real, radius: Real, field: Array) -> None:
    """Add σ times the slopes of `x` to the field, and project that on the balls of `radius`."""
    planes, rows, width = x.shape
    for band in prange(-(-rows // BAND)):
        lengths = np.empty(width, x.dtype)
        for row in range(band * BAND, min(rows, (band + 1) * BAND)):
            lengths[:] = 0
            for axis in range(len(field)):
                for c in range(planes):
                    here, ahead = _slopes(x, layout, axis, c, np.int64(row))
                    flow = field[axis, c, row]
                    for j in range(len(ahead)):
                        flow[j] += sigma * (ahead[j] - here[j])
                        lengths[j] += flow[j] * flow[j]
            for j in range(width):
                lengths[j] = radius / max(math.sqrt(lengths[j]), radius)
            for axis in range(len(field)):
                for c in range(planes):
                    flow = field[axis, c, row]
                    for j in range(width):
                        flow[j] *= lengths[j]


@Kernel
def diverge(field: Array, layout: Array, out: Array) -> None:
    for row in prange(out.shape[1]):
        for c in range(len(out)):
            _divergence(field, layout, c, np.int64(row), out[c, row])


@Kernel
def descend(
    field: Array,
    layout: Array,
    target: Array,
    weights: Array,
    bounds: Array,
    tau: Real,
    momentum: Real,
    x: Array,
    ahead: Array,
) -> None:
    """Take the prox of ``½ Σ weights (x − target)²`` within each plane's bounds, and extrapolate.

    `weights` may have just one plane, or just one row.
    """
    planes, rows, width = x.shape
    for band in prange(-(-rows // BAND)):
        force, one = np.empty(width, x.dtype), like(tau, 1.0)
        for row in range(band * BAND, min(rows, (band + 1) * BAND)):
            for c in range(planes):
                _divergence(field, layout, c, np.int64(row), force)
                old, wanted, out = x[c, row], target[c, row], ahead[c, row]
                own = weights[c % len(weights), np.int64(row) % weights.shape[1]]
                low, high = bounds[c, 0], bounds[c, 1]
                for j in range(width):
                    pull = force[j] + own[j] * (wanted[j] - old[j])
                    force[j] = min(max(old[j] + tau * pull / (one + tau * own[j]), low), high)
                for j in range(width):
                    out[j] = force[j] + momentum * (force[j] - old[j])
                    old[j] = force[j]


@Kernel
def measure(
    x: Array, field: Array, layout: Array, target: Array, weights: Array, bounds: Array, sums: Array
) -> None:
    """Sum, in float64 and for each band, what the duality gap of `descend`'s problem needs.

    The decrease is how far the Lagrangian can fall as x alone moves within the bounds.
    """
    planes, rows, width = x.shape
    for band in prange(len(sums)):
        lengths, force = np.empty(width), np.empty(width)
        variation = alignment = slopes = misfit = decrease = 0.0
        for row in range(band * BAND, min(rows, (band + 1) * BAND)):
            lengths[:] = 0
            for c in range(planes):
                for axis in range(len(field)):
                    here, ahead = _slopes(x, layout, axis, c, np.int64(row))
                    flow = field[axis, c, row]
                    for j in range(len(ahead)):
                        slope = np.float64(ahead[j]) - here[j]
                        lengths[j] += slope * slope
                        alignment += slope * flow[j]
                _divergence(field, layout, c, np.int64(row), force)
                point, wanted, low, high = x[c, row], target[c, row], bounds[c, 0], bounds[c, 1]
                own = weights[c % len(weights), np.int64(row) % weights.shape[1]]
                for j in range(width):
                    miss = np.float64(point[j]) - wanted[j]
                    pull = force[j] - own[j] * miss
                    move = min(max(pull / (own[j] + 1e-200), low - point[j]), high - point[j])
                    misfit += own[j] * miss * miss / 2
                    decrease += move * (pull - own[j] * move / 2)
            for j in range(width):
                variation += math.sqrt(lengths[j])
                slopes += lengths[j]
        sums[band, VARIATION], sums[band, ALIGNMENT], sums[band, SLOPES] = (
            variation,
            alignment,
            slopes,
        )
        sums[band, MISFIT], sums[band, DECREASE] = misfit, decrease
