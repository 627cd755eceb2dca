"""Kernels for matrix products: a direct one for small matrices, and the additions around GEMM."""

from numba import prange

from quatnb._kernels.algebra import add, hamilton
from quatnb._kernels.generic import like, load, store
from quatnb._kernels.jit import Kernel, serial
from quatnb._kernels.matvec import entry, signed_entry
from quatnb._typing import Array, Real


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


# The eight-product form is from T. D. Howell and J.-C. Lafon, "The complexity of the quaternion
# product". Its kernels are serial because they alternate with threaded BLAS.


@serial
def left_combinations(matrix: Array, sign: Real, out: Array) -> None:
    """Fill the eight left factors. `sign` is −1 to conjugate the matrix."""
    for i in range(matrix.shape[1]):
        for j in range(matrix.shape[2]):
            w, x, y, z = signed_entry(matrix, i, j, sign)
            out[0, i, j], out[1, i, j], out[2, i, j], out[3, i, j] = z + x, w - y, w + y, z - x
        for j in range(matrix.shape[2]):
            w, x, y, z = signed_entry(matrix, i, j, sign)
            out[4, i, j], out[5, i, j], out[6, i, j], out[7, i, j] = z - y, x + w, w - x, z + y


@serial
def right_combinations(matrix: Array, sign: Real, out: Array) -> None:
    """Fill the eight right factors. `sign` is −1 to conjugate the matrix."""
    for i in range(matrix.shape[1]):
        for j in range(matrix.shape[2]):
            w, x, y, z = signed_entry(matrix, i, j, sign)
            out[0, i, j], out[1, i, j], out[2, i, j], out[3, i, j] = x + y, w + z, w - z, x - y
        for j in range(matrix.shape[2]):
            w, x, y, z = signed_entry(matrix, i, j, sign)
            out[4, i, j], out[5, i, j], out[6, i, j], out[7, i, j] = y - z, x + w, y + z, w - x


@serial
def combine_products(first: Array, out: Array) -> None:
    """Finish the product: `first` holds real products 0 to 3, and `out` 4 to 7, both (4, n)."""
    for i in range(out.shape[1]):
        a, b, c, d = load(first, i)
        total = a + b + c
        shared = like(a, 0.5) * (total + d)
        store(out, i, add(load(out, i), (shared - a, shared - total, shared - b, shared - c)))
