"""Kernels for matrix products: a direct one for small matrices, and the additions around GEMM."""

from numba import prange

from quatnb._kernels.algebra import add, hamilton
from quatnb._kernels.generic import like, load, store
from quatnb._kernels.matvec import entry
from quatnb._runtime.jit import Kernel, serial
from quatnb._typing import Array


@Kernel
def stacked_product(
    left: Array, right: Array, left_index: Array, right_index: Array, rows: int, out: Array
) -> None:
    """Multiply pairs of small matrices, chosen from two stacks by index.

    Each stack has its matrices one below the other: `left` is (4, count·rows, inner), `right`
    is (4, count·inner, columns) and `out` is (4, pairs·rows, columns), filled with zeros.
    """
    inner = left.shape[2]
    for pair in prange(len(left_index)):
        for i in range(rows):
            row = pair * rows + i
            for k in range(inner):
                factor = entry(left, left_index[pair] * rows + i, k)
                source = right_index[pair] * inner + k
                for j in range(out.shape[2]):
                    total = add(entry(out, row, j), hamilton(factor, entry(right, source, j)))
                    out[0, row, j], out[1, row, j], out[2, row, j], out[3, row, j] = total


@serial
def mix_products(planes: Array) -> None:
    """Turn the first four of the eight real products, (4, n), into their shares of the result.

    It is serial because it runs between calls of threaded BLAS.
    """
    for i in range(planes.shape[1]):
        a, b, c, d = load(planes, i)
        total = a + b + c
        shared = like(a, 0.5) * (total + d)
        store(planes, i, (shared - a, shared - total, shared - b, shared - c))
