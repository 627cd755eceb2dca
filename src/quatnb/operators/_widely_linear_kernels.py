"""Apply Σₐ Aₐ q^{μₐ} and its adjoint, with the involutions done in registers.

`blocks` is (count, 4, rows, columns) and holds only the blocks that are present. Row b of `signs`
is the sign pattern of block b's involution.
"""

import numpy as np
from numba import prange

from quatnb._kernels.algebra import add, conjugate, flip_signs, hamilton
from quatnb._kernels.generic import like, load, store
from quatnb._kernels.matvec import entry
from quatnb._runtime.jit import Kernel, helper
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
def _add_rows(block: Array, r: Array, start: int, stop: int, total: Array) -> None:
    """Add Σᵢ block[i, j]* r[i] to total[j]. Two rows at a time halve the traffic to `total`."""
    for i in range(start, stop - 1, 2):
        first, second = load(r, i), load(r, i + 1)
        for j in range(total.shape[1]):
            terms = add(
                hamilton(conjugate(entry(block, i, j)), first),
                hamilton(conjugate(entry(block, i + 1, j)), second),
            )
            store(total, j, add(load(total, j), terms))
    if (stop - start) % 2:
        last = load(r, stop - 1)
        for j in range(total.shape[1]):
            term = hamilton(conjugate(entry(block, stop - 1, j)), last)
            store(total, j, add(load(total, j), term))


@Kernel
def adjoint_terms(blocks: Array, r: Array, totals: Array) -> None:
    """Add to ``totals[part, b]`` the share of Aᵦᴴ r that comes from one part of the rows."""
    parts, count, rows = len(totals), len(blocks), blocks.shape[2]
    for task in prange(parts * count):
        part, b = np.int64(task) // count, np.int64(task) % count
        _add_rows(blocks[b], r, part * rows // parts, (part + 1) * rows // parts, totals[part, b])
