"""Anderson extrapolation of a fixed-point iteration, over preallocated float32 history."""

import numpy as np

from quatnb._kernels.lanes import WIDTH, read, spread, total, write
from quatnb._kernels.primitives import larger, smaller
from quatnb._runtime.jit import leaf
from quatnb._typing import Array

MEMORY = 8
_REGULARISATION = 1e-5


@leaf
def extrapolate(count: int, images: Array, steps: Array, gram: Array, out: Array) -> None:
    """Set `out` to the affine combination of past images whose steps cancel best.

    `images` and `steps` are ring buffers of T(z) and T(z) − z, into which `count` entries have
    been written. The upper half of `gram` keeps the steps' inner products between calls, and the
    lower is scratch. `out` is left as it is if the steps are dependent. Vectors fill whole lanes.
    """
    used, newest, scratch = smaller(count, MEMORY), (count - 1) % MEMORY, gram[MEMORY:]
    for a in range(used):
        products = spread(np.float32(0))
        for i in range(0, steps.shape[1], WIDTH):
            products = products + read(steps, (a, i)) * read(steps, (newest, i))
        gram[a, newest] = gram[newest, a] = total(products)
    if used < 2:
        return

    # Solve gram · weights = 1 by elimination; the matrix is positive definite.
    for a in range(MEMORY):
        for b in range(MEMORY):
            scratch[a, b] = gram[a, b] if larger(a, b) < used else 1.0 * (a == b)
        scratch[a, a] *= 1 + _REGULARISATION
        scratch[a, MEMORY] = 1.0 * (a < used)
    for a in range(used):
        if not scratch[a, a] > 0:
            return
        inverse = 1 / scratch[a, a]
        for b in range(used):
            if b != a:
                ratio = scratch[b, a] * inverse
                write(
                    scratch, (b, 0), read(scratch, (b, 0)) - spread(ratio) * read(scratch, (a, 0))
                )
                scratch[b, MEMORY] -= ratio * scratch[a, MEMORY]
    weights = 0.0
    for a in range(used):
        scratch[a, MEMORY] /= scratch[a, a]
        weights += scratch[a, MEMORY]
    if not weights > 0:
        return

    for a in range(used):
        if a != newest:  # differences keep the weights' sum at exactly 1
            weight = spread(np.float32(scratch[a, MEMORY] / weights))
            for i in range(0, len(out), WIDTH):
                change = read(images, (a, i)) - read(images, (newest, i))
                write(out, (i,), read(out, (i,)) + weight * change)
