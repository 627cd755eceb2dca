"""Find the patches that are nearest to a reference.

A candidate is ranked by one integer: its distance in the high bits, and its place in the low ones.
No two are equal, and NaN is merely large, so the search ends with a full group whatever the data.
"""

from typing import Any

import numpy as np

from quatnb._kernels.lanes import WIDTH, padded, read, repeat, spread, write
from quatnb._runtime.jit import inline, section, serial
from quatnb._typing import Array

#: A guide has this many spare columns, so that a row of distances is a whole number of vectors.
SPARE_COLUMNS = 2 * WIDTH
#: A window has at most 64×64 places, so its radius is at most 31.
_PLACES, _FARTHEST = 2**12 - 1, 2**31 - 1


@section
def _distances(
    guide: Array, y: int, x: int, top: int, left: int, size: int, rows: int, width: int, out: Array
) -> None:
    """Fill rows of that `width` with squared distances, for 2×16 candidates at a time."""
    for row in range(0, rows, 2):
        below = min(row + 1, rows - 1)
        for column in range(0, width, 2 * WIDTH):
            a = b = c = d = spread(np.float32(0))
            for plane in range(len(guide)):
                for i in range(size):
                    upper, lower = top + row + i, top + below + i
                    for j in range(size):
                        own, at = repeat(guide, (plane, y + i, x + j)), left + column + j
                        p = read(guide, (plane, upper, at)) - own
                        q = read(guide, (plane, upper, at + WIDTH)) - own
                        r = read(guide, (plane, lower, at)) - own
                        s = read(guide, (plane, lower, at + WIDTH)) - own
                        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
            write(out, (row * width + column,), a)
            write(out, (row * width + column + WIDTH,), b)
            write(out, (below * width + column,), c)
            write(out, (below * width + column + WIDTH,), d)


@inline
def _bar(keys: Array, total: Any, count: int) -> np.int32:
    """Return a number that `count` of the distinct keys do not exceed, by bisection."""
    low: Any = 0
    high: Any = _FARTHEST
    for _ in range(31):
        middle, below = np.int32((low + high) >> 1), np.int32(0)
        for n in range(np.uint64(total)):
            below = np.int32(below + np.int32(keys[n] <= middle))
        if below == count:
            return middle
        low, high = (middle + 1, high) if below < count else (low, np.int64(middle))
    return np.int32(high)


@serial
def match(guide: Array, references: Array, size: int, radius: int, corners: Array) -> None:
    """List the patches nearest to each reference, with itself, in `guide` (planes, H, W + spare).

    Every search window must hold at least as many patches as a group does.
    """
    count, span = corners.shape[1], 2 * radius + 1
    lanes = padded(2 * count, 32) + 1  # odd, so that a lane crosses the window's columns
    scores = np.empty(span * padded(span, SPARE_COLUMNS) + lanes, np.float32)
    keys, listed = scores.view(np.int32), np.empty(len(scores), np.int32)
    for g in range(len(references)):
        y, x = references[g, 0], references[g, 1]
        top, left = max(0, y - radius), max(0, x - radius)
        rows = min(guide.shape[1] - size, y + radius) + 1 - top
        columns = min(guide.shape[2] - SPARE_COLUMNS - size, x + radius) + 1 - left
        width = padded(columns, SPARE_COLUMNS)
        _distances(guide, y, x, top, left, size, rows, width, scores)
        for n in range(np.uint64(rows * width)):
            distance = min(keys[n] & 0x7FFFF000, 0x7F000000)
            keys[n] = distance + _PLACES + 1 + np.int64(n)
        for row in range(rows):
            for column in range(columns, width):
                keys[row * width + column] = _FARTHEST
        keys[(y - top) * width + x - left] &= _PLACES

        # The count-th best of the lanes' bests lets through only a few more than are needed.
        for k in range(lanes):
            listed[k] = keys[rows * width + k] = _FARTHEST
        for start in range(0, rows * width, lanes):
            offset = np.uint64(start)
            for n in range(np.uint64(lanes)):
                listed[n] = min(listed[n], keys[offset + n])
        bar, found = min(_bar(listed, lanes, count), _FARTHEST - 1), np.uint64(0)
        for n in range(np.uint64(rows * width)):
            listed[found] = keys[n]
            found += np.uint64(keys[n] <= bar)
        bar, kept = _bar(listed, np.int64(found), count), np.uint64(0)
        for n in range(found):
            listed[kept] = listed[n]
            kept += np.uint64(listed[kept] <= bar)
        for k in range(count):
            down, across = divmod(np.uint32(listed[k] & _PLACES), np.uint32(width))
            corners[g, k, 0], corners[g, k, 1] = top + down, left + across
