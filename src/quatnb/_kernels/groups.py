"""Find, collect and put back groups of similar patches.

An image is float32 of shape (H, W·channels), so that a row of a patch is contiguous. A group is a
matrix with one patch in each row, and `corners` holds each patch's top row and left pixel.
"""

import numpy as np

from quatnb._kernels.jit import section, serial
from quatnb._kernels.selection import kth_largest
from quatnb._typing import Array

#: A guide has this many spare columns, so that a row of distances is a whole number of vectors.
SPARE_COLUMNS = 8


@section
def _distances(
    guide: Array, y: int, x: int, top: int, left: int, size: int, rows: int, width: int, out: Array
) -> None:
    """Fill rows of that `width` with minus the squared distances, 2×2 pixels at a time."""
    for k in range(rows * width):
        out[k] = 0
    for plane in range(len(guide)):
        for i in range(0, size, 2):
            for j in range(0, size, 2):
                a, b = guide[plane, y + i, x + j], guide[plane, y + i, x + j + 1]
                c, d = guide[plane, y + i + 1, x + j], guide[plane, y + i + 1, x + j + 1]
                first, second = np.uint64(left + j), np.uint64(left + j + 1)
                for row in range(rows):
                    upper, lower = np.uint64(top + row + i), np.uint64(top + row + i + 1)
                    start = np.uint64(row * width)
                    for n in range(np.uint64(width)):
                        p, q = (
                            guide[plane, upper, first + n] - a,
                            guide[plane, upper, second + n] - b,
                        )
                        r, s = (
                            guide[plane, lower, first + n] - c,
                            guide[plane, lower, second + n] - d,
                        )
                        out[start + n] -= (p * p + q * q) + (r * r + s * s)


@section
def _shortlist(scores: Array, total: int, count: int, lanes: Array, places: Array) -> int:
    """List a few more than the `count` best: those that reach the count-th best lane's best."""
    for k in range(len(lanes)):
        lanes[k] = -np.inf
    for start in range(0, total, len(lanes)):
        offset = np.uint64(start)
        for n in range(np.uint64(min(len(lanes), total - start))):
            lanes[n] = scores[offset + n] if scores[offset + n] > lanes[n] else lanes[n]
    bar, listed = kth_largest(lanes, len(lanes), count - 1), 0
    for index in range(total):
        if scores[index] >= bar:
            places[listed] = index
            listed += 1
    return listed


@serial
def match(guide: Array, references: Array, size: int, radius: int, corners: Array) -> None:
    """List the patches nearest to each reference, with itself, in `guide` (planes, H, W + spare).

    Every search window must hold at least as many patches as a group does.
    """
    count, most = corners.shape[1], (2 * radius + 1) * (2 * radius + 1 + SPARE_COLUMNS)
    scores, scratch = np.empty(most, np.float32), np.empty(most, np.float32)
    lanes, places = np.empty(2 * count + 1, np.float32), np.empty(most, np.int64)
    for g in range(len(references)):
        y, x = references[g, 0], references[g, 1]
        top, left = max(0, y - radius), max(0, x - radius)
        rows = min(guide.shape[1] - size, y + radius) + 1 - top
        columns = min(guide.shape[2] - SPARE_COLUMNS - size, x + radius) + 1 - left
        width = (columns + 7) // 8 * 8
        _distances(guide, y, x, top, left, size, rows, width, scores)
        for row in range(rows):
            for column in range(columns, width):
                scores[row * width + column] = -np.inf
        scores[(y - top) * width + x - left] = np.inf
        listed = _shortlist(scores, rows * width, count, lanes, places)
        for k in range(listed):
            scratch[k] = scores[places[k]]
        cutoff, found = kth_largest(scratch, listed, count - 1), 0
        for tied in (False, True):
            for k in range(listed):
                score = scores[places[k]]
                if found < count and (score == cutoff if tied else score > cutoff):
                    corners[g, found, 0] = top + places[k] // width
                    corners[g, found, 1] = left + places[k] % width
                    found += 1


@serial
def collect(image: Array, corners: Array, size: int, channels: int, groups: Array) -> None:
    length = np.uint64(size * channels)
    for g in range(len(groups)):
        for k in range(groups.shape[1]):
            top, left = corners[g, k, 0], np.uint64(corners[g, k, 1] * channels)
            for i in range(size):
                row, start = np.uint64(top + i), np.uint64(i) * length
                for j in range(length):
                    groups[g, k, start + j] = image[row, left + j]


@serial
def centre(groups: Array, means: Array) -> None:
    """Move each group's mean patch to `means`."""
    count, length = groups.shape[1:]
    for g in range(len(groups)):
        for j in range(length):
            means[g, j] = 0
        for k in range(count):
            for j in range(length):
                means[g, j] += groups[g, k, j]
        for j in range(length):
            means[g, j] /= count
        for k in range(count):
            for j in range(length):
                groups[g, k, j] -= means[g, j]


@serial
def deposit(
    groups: Array, means: Array, corners: Array, window: Array, total: Array, counts: Array
) -> None:
    """Add patches, with their means and times a flat `window`, and count them at their corners."""
    channels, patch = total.shape[1] // counts.shape[1], np.empty(len(window), np.float32)
    size = round((len(window) // channels) ** 0.5)
    length = np.uint64(size * channels)
    for g in range(len(groups)):
        for k in range(groups.shape[1]):
            for n in range(len(window)):
                patch[n] = window[n] * (groups[g, k, n] + means[g, n])
            top, left = corners[g, k, 0], np.uint64(corners[g, k, 1] * channels)
            counts[top, corners[g, k, 1]] += 1
            for i in range(size):
                row, start = np.uint64(top + i), np.uint64(i) * length
                for j in range(length):
                    total[row, left + j] += patch[start + j]
