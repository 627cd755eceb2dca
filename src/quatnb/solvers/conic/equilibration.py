"""Units for a conic program's rows, unknowns and cost, that suit an interior-point method."""

import math
from typing import NamedTuple

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.solvers.conic.program import Program

_RUIZ_PASSES, _GEOMETRIC_PASSES = 4, 12
#: An entry below this share of the largest in its row and its column, as in a kernel's tails, says
#: nothing of their units. The first share is for the given units, and the second for better ones.
_NEGLIGIBLE = 1e-12, 1e-3
#: A bound that is further than this many units has its row scaled down.
_FARTHEST = 1e4


class Units(NamedTuple):
    """Factors on the rows, the columns and the cost."""

    rows: Array
    columns: Array
    cost: float


@serial
def _largest(places: Array, logs: Array, count: int, factors: Array, out: Array) -> None:
    """Write the logarithm of the largest in each row and column, of the first `count` entries."""
    for i in range(len(out)):
        out[i] = -math.inf
    for k in range(count):
        row, column = places[0, k], places[1, k]
        size = logs[k] + factors[row] + factors[column]
        out[row], out[column] = max(out[row], size), max(out[column], size)


@serial
def _centre(places: Array, logs: Array, factors: Array) -> None:
    """Bring the logarithms of the entries nearest to zero."""
    totals, counts = np.empty(len(factors)), np.empty(len(factors))
    for turn in range(2 * _GEOMETRIC_PASSES):
        own = places[turn % 2]
        totals[:], counts[:] = 0, 0
        for k in range(len(logs)):
            totals[own[k]] += logs[k] + factors[places[0, k]] + factors[places[1, k]]
            counts[own[k]] += 1
        for i in range(len(factors)):
            factors[i] -= totals[i] / max(counts[i], 1)


def _evened(places: Array, logs: Array, in_matrix: int, count: int) -> Array:
    """Return the logarithms of factors on rows and columns, which `places` numbers in one list.

    They centre the logarithms of all entries (Curtis and Reid), and then bring the largest in each
    row and column of the first `in_matrix` entries to one (Ruiz).
    """
    factors, largest, before = np.zeros(count), np.empty(count), -1
    for share in _NEGLIGIBLE:
        _largest(places, logs, len(logs), factors, largest)
        sizes = logs + factors[places].sum(axis=0)
        kept = np.flatnonzero(sizes >= largest[places].min(axis=0) + math.log(share))
        if len(kept) != before:
            _centre(places.take(kept, axis=1), logs[kept], factors)
        before = len(kept)
    for _ in range(_RUIZ_PASSES):
        _largest(places, logs, in_matrix, factors, largest)
        factors -= np.where(largest > -math.inf, largest / 2, 0)
    return factors


def units(program: Program, b: Array, q: Array, *, by_data: bool, with_cost: bool) -> Units:
    """The unknowns are u and then r, and `q` has an entry for each."""
    A, groups, cat = program.A, program.groups, np.concatenate
    height, width, squares = int(groups.max(initial=-1)) + 1, len(q), len(b) - program.height
    # The squares are one more row, and with `by_data` q is another and b one more column.
    in_b, in_q = np.flatnonzero(b * by_data), np.flatnonzero(q * by_data)
    in_r = np.arange(width - squares, width)
    in_cost = in_r[: squares * with_cost]
    rows = [groups[A.row], groups[program.height :], groups[in_b]]
    rows += [in_q * 0 + height, in_cost * 0 + height + 1]
    columns = [A.col, in_r, in_b * 0 + width, in_q, in_cost]
    sizes = [A.data, np.ones(squares), b[in_b], q[in_q], np.ones(len(in_cost))]
    places = np.array([cat(rows), cat(columns) + height + 2], np.intp)
    factors = _evened(places, np.log(abs(cat(sizes))), A.nnz + squares, height + width + 3)
    left, right = np.exp(factors[:height]), np.exp(factors[height + 2 : -1])

    # The unknowns must move as far as the rows that the origin violates say.
    distances, is_idle = np.zeros(height), np.zeros(height, bool)
    np.maximum.at(distances, groups, abs(b))
    distances *= left
    distances *= distances > 1e-13 * distances.max(initial=0)
    is_idle[groups[program.is_inequality & (b > 0)]] = True
    known = np.sort(distances[(distances > 0) & ~is_idle])
    slope, curvature = abs(q * right).max(initial=0), right[in_cost].max(initial=0) ** 2
    if slope or curvature or not known.size:  # the optimum is mostly within the nearer bounds
        known = np.sort(distances[distances > 0])[: np.count_nonzero(distances) // 2 + 1]
    length = known[len(known) // 2] if known.size else slope / (curvature or np.inf) or 1.0
    left /= length * np.where(is_idle, np.maximum(distances / length / _FARTHEST, 1), 1)
    return Units(
        left[groups], right * length, 1 / (max(slope * length, curvature * length**2) or 1)
    )
