"""Apply Σₐ Aₐ q^{μₐ} and its adjoint, with the involutions done in registers.

`blocks` is (count, 4, rows, columns) and holds only the blocks that are present. Row b of `signs`
is the sign pattern of block b's involution.
"""

import numpy as np
from numba import prange

from quatnb._kernels.algebra import add, conjugate, flip_signs, hamilton
from quatnb._kernels.generic import like, load, store
from quatnb._kernels.jit import Kernel, helper
from quatnb._kernels.matvec import COLUMN_BLOCK, entry
from quatnb._typing import Array, Quat


@helper
def _row(blocks: Array, signs: Array, i: int, v: Array) -> Quat:
    w = x = y = z = like(v[0, 0], 0.0)
    for b in range(len(blocks)):
        block, flips = blocks[b], load(signs.T, b)
        for j in range(block.shape[2]):
            term = hamilton(entry(block, i, j), flip_signs(load(v, j), flips))
            w, x, y, z = w + term[0], x + term[1], y + term[2], z + term[3]
    return w, x, y, z


@Kernel
def forward(blocks: Array, signs: Array, v: Array, out: Array) -> None:
    for i in prange(blocks.shape[2]):
        store(out, i, _row(blocks, signs, i, v))


@helper
def _columns(blocks: Array, signs: Array, r: Array, start: int, stop: int, out: Array) -> None:
    first, last = np.uint64(start), np.uint64(stop)
    for j in range(first, last):
        out[0, j] = out[1, j] = out[2, j] = out[3, j] = 0
    for b in range(len(blocks)):
        # An involution undoes itself, so turning the totals before and after turns only this term.
        block, flips = blocks[b], load(signs.T, b)
        for j in range(first, last):
            store(out, j, flip_signs(load(out, j), flips))
        for i in range(block.shape[1]):
            factor = load(r, i)
            for j in range(first, last):
                store(out, j, add(load(out, j), hamilton(conjugate(entry(block, i, j)), factor)))
        for j in range(first, last):
            store(out, j, flip_signs(load(out, j), flips))


@Kernel
def adjoint(blocks: Array, signs: Array, r: Array, out: Array) -> None:
    n = blocks.shape[3]
    parts = 2 * ((n + 2 * COLUMN_BLOCK - 1) // (2 * COLUMN_BLOCK))
    for part in prange(parts):
        _columns(blocks, signs, r, part * n // parts, (part + 1) * n // parts, out)
