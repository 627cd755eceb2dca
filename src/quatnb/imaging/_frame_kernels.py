"""Block cosine transforms of a whole image, by strips of blocks that stay in cache."""

import math

import numpy as np
from numba import prange

from quatnb._kernels.generic import like
from quatnb._kernels.lanes import WIDTH, padded, read, repeat, spread, write
from quatnb._runtime.jit import Kernel, leaf
from quatnb._typing import Array


@leaf
def _transform(strip: Array, waves: Array, width: int, scratch: Array) -> None:
    """Replace each block of (4, size, spare + width) by ``wavesᵀ block waves``."""
    size, zero = len(waves), spread(like(waves[0, 0], 0.0))
    for c in range(4):
        for i in range(size):
            for j in range(0, width, 2 * WIDTH):
                left = right = zero
                for k in range(size):
                    wave = repeat(waves, (k, i))
                    left = left + wave * read(strip, (c, k, j))
                    right = right + wave * read(strip, (c, k, j + WIDTH))
                write(scratch, (i, j), left)
                write(scratch, (i, j + WIDTH), right)
        for i in range(0, size, 2):
            below = min(i + 1, size - 1)
            for start in range(0, width, size):  # each block overwrites what the last one spilt
                for j in range(0, size, WIDTH):
                    upper = lower = zero
                    for k in range(size):
                        row = read(waves, (k, j))
                        upper = upper + repeat(scratch, (i, start + k)) * row
                        lower = lower + repeat(scratch, (below, start + k)) * row
                    write(strip, (c, i, start + j), upper)
                    write(strip, (c, below, start + j), lower)


@leaf
def _mix(strip: Array, sign: float, width: int) -> None:
    """Replace each entry q off a block's diagonal by ``(q + sign · μ qᵀ) / √2``."""
    size = np.uint64(strip.shape[1])
    half, grey = like(strip[0, 0, 0], math.sqrt(0.5)), like(strip[0, 0, 0], sign / math.sqrt(6))
    for start in range(np.uint64(0), np.uint64(width), size):
        for i in range(size):
            for j in range(i):
                p, q = start + j, start + i
                a, b, c, d = strip[0, i, p], strip[1, i, p], strip[2, i, p], strip[3, i, p]
                w, x, y, z = strip[0, j, q], strip[1, j, q], strip[2, j, q], strip[3, j, q]
                strip[0, i, p], strip[0, j, q] = (
                    half * a - grey * (x + y + z),
                    half * w - grey * (b + c + d),
                )
                strip[1, i, p], strip[1, j, q] = (
                    half * b + grey * (w + z - y),
                    half * x + grey * (a + d - c),
                )
                strip[2, i, p], strip[2, j, q] = (
                    half * c + grey * (w + x - z),
                    half * y + grey * (a + b - d),
                )
                strip[3, i, p], strip[3, j, q] = (
                    half * d + grey * (w + y - x),
                    half * z + grey * (a + c - b),
                )


@leaf
def _move(source: Array, target: Array, add: bool) -> None:
    for j in range(min(len(source), len(target))):
        target[j] = target[j] + source[j] if add else source[j]


@Kernel
def analyse(image: Array, waves: Array, offsets: Array, out: Array) -> None:
    """Set `out`, (4, shifts, H', W'). `waves` has a wave in each column, and fills whole lanes."""
    size, width, strips = len(waves), out.shape[3], out.shape[2] // len(waves)
    for task in prange(len(offsets) * strips):
        shift, top = np.int64(task) % len(offsets), np.int64(task) // len(offsets) * size
        strip = np.zeros((5, size, padded(width) + 2 * WIDTH), image.dtype)
        for c in range(4):
            for i in range(size):
                if 0 <= top + i - offsets[shift] < image.shape[1]:
                    _move(image[c, top + i - offsets[shift]], strip[c, i, offsets[shift] :], False)
        _transform(strip, waves, width, strip[4])
        if shift % 2:
            _mix(strip, -1.0, width)
        for c in range(4):
            for i in range(size):
                _move(strip[c, i], out[c, shift, top + i], False)


@Kernel
def synthesize(x: Array, waves: Array, offsets: Array, parity: int, out: Array) -> None:
    """Add every second strip's image to `out`. Neighbours overlap, by their shifts."""
    size, width, strips = len(waves), x.shape[3], x.shape[2] // len(waves)
    for task in prange((strips + 1 - parity) // 2):
        top = (2 * np.int64(task) + parity) * size
        strip = np.zeros((5, size, padded(width) + 2 * WIDTH), x.dtype)
        for shift in range(len(offsets)):
            for c in range(4):
                for i in range(size):
                    _move(x[c, shift, top + i], strip[c, i], False)
            if shift % 2:
                _mix(strip, 1.0, width)
            _transform(strip, waves, width, strip[4])
            for c in range(4):
                for i in range(size):
                    if 0 <= top + i - offsets[shift] < out.shape[1]:
                        _move(strip[c, i, offsets[shift] :], out[c, top + i - offsets[shift]], True)
