"""Kernels that combine many quaternions into one."""

from numba import prange

from quatnb._kernels.algebra import conjugate, hamilton
from quatnb._kernels.generic import load, store
from quatnb._runtime.jit import Kernel, serial
from quatnb._typing import Array, Quat


def _running_product(q: Array, length: int, out: Array) -> None:
    """Multiply from left to right along each run of `length` entries of the (4, n) array q."""
    for run in prange(q.shape[1] // length):
        first = run * length
        product = load(q, first)
        store(out, first, product)
        for i in range(first + 1, first + length):
            product = hamilton(product, load(q, i))
            store(out, i, product)


running_product = Kernel(_running_product, reorder=False)


@serial
def vdot(p: Array, q: Array) -> Quat:
    """Return pᴴq for (4, n) arrays, summed in float64."""
    w = x = y = z = 0.0
    for i in range(p.shape[1]):
        term = hamilton(conjugate(load(p, i)), load(q, i))
        w, x, y, z = w + term[0], x + term[1], y + term[2], z + term[3]
    return w, x, y, z
