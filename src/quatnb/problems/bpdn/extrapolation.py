"""Anderson extrapolation of a fixed-point iteration, over preallocated history."""

from quatnb._kernels.lanes import WIDTH, read, spread, total, write
from quatnb._runtime.jit import helper
from quatnb._typing import Array

_REGULARISATION = 1e-8


@helper
def extrapolate(
    count: int, images: Array, steps: Array, gram: Array, scratch: Array, out: Array
) -> None:
    """Set `out` to the affine combination of past images whose steps cancel best.

    `images` and `steps` are ring buffers of T(z) and T(z) − z, into which `count` entries have
    been written. `gram` keeps the steps' inner products between calls, and `scratch` has one
    more column than it. `out` is left as it is if the steps are dependent.
    Each vector must fill whole lanes.
    """
    memory = len(gram)
    used, newest = min(count, memory), (count - 1) % memory
    for a in range(used):
        products = spread(0.0)
        for i in range(0, steps.shape[1], WIDTH):
            products = products + read(steps, (a, i)) * read(steps, (newest, i))
        gram[a, newest] = gram[newest, a] = total(products)
    if used < 2:
        return

    # Solve gram · weights = 1 by elimination; the matrix is positive definite.
    for a in range(used):
        for b in range(used):
            scratch[a, b] = gram[a, b]
        scratch[a, a] *= 1 + _REGULARISATION
        scratch[a, used] = 1.0
    for a in range(used):
        if not scratch[a, a] > 0:
            return
        for b in range(a + 1, used):
            ratio = scratch[b, a] / scratch[a, a]
            for c in range(a + 1, used + 1):
                scratch[b, c] -= ratio * scratch[a, c]
    weights = 0.0
    for a in range(used - 1, -1, -1):
        for b in range(a + 1, used):
            scratch[a, used] -= scratch[a, b] * scratch[b, used]
        scratch[a, used] /= scratch[a, a]
        weights += scratch[a, used]
    if not weights > 0:
        return

    for a in range(used):
        scratch[a, used] /= weights
    for i in range(0, len(out), WIDTH):
        mixed = spread(0.0)
        for a in range(used):
            mixed = mixed + spread(scratch[a, used]) * read(images, (a, i))
        write(out, (i,), mixed)
