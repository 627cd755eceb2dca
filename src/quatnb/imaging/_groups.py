"""Collect groups of similar patches, filter them, and put them back.

An image is float32 of shape (H, W·channels + spare), so that a row of a patch is contiguous. A
group is a matrix with one patch in each row, and `corners` holds each one's top row and left pixel.
"""

import numpy as np

from quatnb._kernels.lanes import WIDTH, padded, read, spread, transpose_block, write
from quatnb._runtime.jit import inline, section, serial
from quatnb._typing import Array
from quatnb.imaging._small_matrices import COLUMNS, invert_positive, matrix, product

#: Below this fraction of a Gram matrix's trace, a ridge would be lost in float32 rounding.
_SMALLEST_RIDGE = 4e-6


@inline
def _collect(image: Array, corners: Array, size: int, channels: int, group: Array) -> None:
    length = size * channels
    for k in range(len(corners)):
        top, left = corners[k, 0], corners[k, 1] * channels
        for i in range(size):
            for j in range(0, length, WIDTH):  # the next row overwrites what is too much
                write(group, (k, i * length + j), read(image, (top + i, left + j)))


@section
def _centre(noise: Array, model: Array, used: Array, trust: float, centre: Array) -> None:
    """Split noisy patches into a `centre`, the pilot's own variation, and the rest."""
    count = len(model)
    share, trusted = spread(np.float32(1 / count)), spread(np.float32(trust))
    for j in range(0, len(used), WIDTH):
        noisy_mean = mean = spread(np.float32(0))
        for k in range(count):
            noisy_mean, mean = noisy_mean + read(noise, (k, j)), mean + read(model, (k, j))
        noisy_mean, mean, mask = share * noisy_mean, share * mean, read(used, (j,))
        middle = noisy_mean + trusted * (mean - noisy_mean)
        write(centre, (j,), middle)
        for k in range(count):
            variation = mask * (read(model, (k, j)) - mean)
            write(model, (k, j), variation)
            write(noise, (k, j), mask * (read(noise, (k, j)) - middle) - variation)


@inline
def _combine(out: Array, weight: float, other: Array, rows: int, columns: int) -> None:
    """Add a multiple of `other`."""
    factor = spread(np.float32(weight))
    for k in range(rows):
        for j in range(0, columns, WIDTH):
            write(out, (k, j), read(out, (k, j)) + factor * read(other, (k, j)))


@section
def _deposit(
    group: Array, centre: Array, corners: Array, window: Array, total: Array, counts: Array
) -> None:
    size = len(window)
    channels = (total.shape[1] - WIDTH) // counts.shape[1]
    length = size * channels
    for k in range(len(corners)):
        top, left = corners[k, 0], corners[k, 1] * channels
        counts[top, corners[k, 1]] += 1
        for j in range(0, length, WIDTH):
            for i in range(size):
                patch = read(group, (k, i * length + j)) + read(centre, (i * length + j,))
                at = top + i, left + j
                write(total, at, read(total, at) + read(window, (i, j)) * patch)


@serial
def filter_groups(
    noisy: Array,
    pilot: Array,
    corners: Array,
    ridges: Array,
    colouring: Array,
    trust: float,
    window: Array,
    total: Array,
    counts: Array,
) -> None:
    """Apply ``S (S + ridge·C)⁻¹`` to each group, where S is the scatter of the pilot's patches.

    `colouring` holds the noise's covariance C and its inverse, or is empty for white noise.
    The results are added to `total`, times the `window`, and counted at their corners.
    """
    size, count = len(window), corners.shape[1]
    channels = (total.shape[1] - WIDTH) // counts.shape[1]
    length = size * size * channels
    width, is_white = padded(length, COLUMNS), len(colouring) == 0
    is_tall = width <= count
    n = width if is_tall else count
    used, centre = np.zeros(width, np.float32), np.zeros(width + WIDTH, np.float32)
    for j in range(length):
        used[j] = 1
    noise, model = matrix(count, width + WIDTH), matrix(count, width + WIDTH)
    out, gram, inner, gain = matrix(count, width + WIDTH), matrix(n, n), matrix(n, n), matrix(n, n)
    upright, white = matrix(width, count), matrix(width, count)
    column, panel = matrix(n, WIDTH), matrix(WIDTH, n)
    for g in range(len(corners)):
        _collect(noisy, corners[g], size, channels, noise)
        _collect(pilot, corners[g], size, channels, model)
        _centre(noise, model, used, trust, centre)
        for k in range(0, count, WIDTH):
            for j in range(0, width, WIDTH):
                transpose_block(model, (k, j), upright)
        right = upright
        if is_tall:
            product(upright, model, gram, n, count, n, False)
        else:
            if not is_white:
                right = white
                product(colouring[1], upright, right, width, length, count, False)
            product(model, right, gram, n, length, n, False)
        trace = 0.0
        for j in range(n):
            trace += gram[j, j]
        ridge = max(ridges[g], _SMALLEST_RIDGE * trace)
        if is_tall and not is_white:
            _combine(gram, ridge, colouring[0], n, n)
        else:
            for j in range(n):
                gram[j, j] += ridge

        # `out` gets what a filter with this ridge removes, and a smaller ridge removes less.
        share = ridges[g] / ridge if invert_positive(gram, n, column, panel) else 0.0
        if share and not is_tall:
            product(noise, right, inner, n, length, n, False)
            for j in range(n):
                inner[j, j] -= ridge
            product(inner, gram, gain, n, n, n, False)
            product(gain, model, out, n, n, width, False)
            _combine(model, 1 - share, noise, count, width)
            _combine(model, share, out, count, width)
        else:
            _combine(model, 1.0, noise, count, width)
            if share:
                if not is_white:
                    product(gram, colouring[0], gain, n, n, n, False)
                product(model, gram if is_white else gain, out, count, n, n, False)
                _combine(model, -ridges[g], out, count, width)
        _deposit(model, centre, corners[g], window, total, counts)
