"""Matrix products, of one matrix or of the blocks of a widely linear map.

Both kernels compute ``Σᵦ outer(Aᵦ inner(x))``, where the involutions about the units `inner` and
`outer` are packed two bits to a block. An operand's layout is its steps between blocks,
components, rows and columns, then its offset, and then 1 to conjugate it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from quatnb._cuda.arithmetic import column_totals, lanes
from quatnb._cuda.array import DeviceArray
from quatnb._cuda.runtime import WARP, Kernel, cuda, device_function, whole_warps
from quatnb._cuda.vectors import read, write
from quatnb._kernels import algebra, generic
from quatnb._runtime.devices import mixed_devices
from quatnb._typing import Array, Quat

add, conjugate, hamilton, scale, like = map(
    device_function, (algebra.add, algebra.conjugate, algebra.hamilton, algebra.scale, generic.like)
)
#: A block of 16×16 threads makes 32×32 entries, from slabs of this depth in shared memory.
_SIDE, _TILE, _DEPTH = 16, 32, 8
_SLAB = _TILE * _DEPTH
#: The gap between a slab's rows is odd, which spreads them over the memory banks.
_PITCH = _TILE + 1
_PLANE = _PITCH * _DEPTH
_SHARED = 4 * _PLANE
#: Below this many columns, a pass over the matrix for each beats the tiled product.
_TILED_COLUMNS = 4
#: Terms of a row's sum that one thread adds, at least.
_TERMS = 8
#: The type of shared memory, which each variant of `_matrix_matrix` fixes.
_DTYPE: Any = None


@device_function
def _turned(q: Quat, units: int, block: int) -> Quat:
    unit = (units >> 2 * block) & 3
    return (
        q[0],
        q[1] if unit < 2 else -q[1],
        q[2] if unit == 0 or unit == 2 else -q[2],
        q[3] if unit == 0 or unit == 3 else -q[3],
    )


@device_function
def _entry(data: Array, layout: Any, block: int, i: int, j: int, zero: Any) -> Quat:
    """Return an entry in the precision of `zero`."""
    q = read(data, layout[1], layout[4] + block * layout[0] + i * layout[2] + j * layout[3])
    q = like(zero, q[0]), like(zero, q[1]), like(zero, q[2]), like(zero, q[3])
    return conjugate(q) if layout[5] else q


@Kernel
def matrix_vector(
    sizes: Any, A: Array, a: Any, x: Array, b: Any, inner: int, outer: int, out: Array
) -> None:
    """Several lanes share each row's sum, laid out so that neighbouring threads read neighbours."""
    blocks, rows, length, count = sizes
    zero = like(out[0], 0.0)
    for t in range(cuda.grid(1), rows * count, cuda.gridsize(1)):
        i, lane = (t // count, t % count) if a[3] == 1 else (t % rows, t // rows)
        total = zero, zero, zero, zero
        for block in range(blocks):
            own = zero, zero, zero, zero
            for j in range(lane, length, count):
                factor = _turned(_entry(x, b, 0, j, 0, zero), inner, block)
                own = add(own, hamilton(_entry(A, a, block, i, j, zero), factor))
            total = add(total, _turned(own, outer, block))
        write(out, rows, 4 * rows * lane + i, total)


def _matrix_matrix(
    sizes: Any,
    A: Array,
    a: Any,
    X: Array,
    b: Any,
    inner: int,
    outer: int,
    weights: Array,
    out: Array,
) -> None:
    """Term j may be scaled by its `weights`."""
    blocks, rows, length, columns, weighted = sizes
    left = cuda.shared.array(_SHARED, _DTYPE)
    right = cuda.shared.array(_SHARED, _DTYPE)
    zero, t = like(out[0], 0.0), cuda.threadIdx.x
    nothing = zero, zero, zero, zero
    across, y, x = (columns + _TILE - 1) // _TILE, t // _SIDE, t % _SIDE
    for tile in range(cuda.blockIdx.x, across * ((rows + _TILE - 1) // _TILE), cuda.gridDim.x):
        top, first = tile // across * _TILE, tile % across * _TILE
        c00 = c01 = c10 = c11 = nothing
        for block in range(blocks):
            # An involution undoes itself, so turning the sums twice turns only this term.
            c00, c01 = _turned(c00, outer, block), _turned(c01, outer, block)
            c10, c11 = _turned(c10, outer, block), _turned(c11, outer, block)
            for start in range(0, length, _DEPTH):
                i, k = (t // _DEPTH, t % _DEPTH) if a[3] == 1 else (t % _TILE, t // _TILE)
                value = nothing
                if top + i < rows and start + k < length:
                    value = _entry(A, a, block, top + i, start + k, zero)
                    if weighted:
                        value = scale(value, weights[start + k])
                write(left, _PLANE, k * _PITCH + i, value)
                j, k = (t % _TILE, t // _TILE) if b[3] == 1 else (t // _DEPTH, t % _DEPTH)
                value = nothing
                if first + j < columns and start + k < length:
                    value = _turned(_entry(X, b, 0, start + k, first + j, zero), inner, block)
                write(right, _PLANE, k * _PITCH + j, value)
                cuda.syncthreads()
                for row in range(0, _PLANE, _PITCH):
                    p0, p1 = read(left, _PLANE, row + y), read(left, _PLANE, row + y + _SIDE)
                    q0, q1 = read(right, _PLANE, row + x), read(right, _PLANE, row + x + _SIDE)
                    c00, c01 = add(c00, hamilton(p0, q0)), add(c01, hamilton(p0, q1))
                    c10, c11 = add(c10, hamilton(p1, q0)), add(c11, hamilton(p1, q1))
                cuda.syncthreads()
            c00, c01 = _turned(c00, outer, block), _turned(c01, outer, block)
            c10, c11 = _turned(c10, outer, block), _turned(c11, outer, block)
        _store(out, rows, columns, top + y, first + x, c00)
        _store(out, rows, columns, top + y, first + x + _SIDE, c01)
        _store(out, rows, columns, top + y + _SIDE, first + x, c10)
        _store(out, rows, columns, top + y + _SIDE, first + x + _SIDE, c11)


@functools.cache
def tiled_product(dtype: Any) -> Kernel:
    return Kernel(_matrix_matrix, f"matrix_matrix_{dtype.__name__}", _DTYPE=dtype)


@device_function
def _store(out: Array, rows: int, columns: int, i: int, j: int, q: Quat) -> None:
    if i < rows and j < columns:
        write(out, rows * columns, i * columns + j, q)


def multiply(
    blocks: Any,
    x: Any,
    *,
    conjugated: tuple[bool, bool] = (False, False),
    inner: Sequence[int] = (),
    outer: Sequence[int] = (),
    weights: DeviceArray | None = None,
    dtype: Any = None,
) -> Any:
    """Multiply blocks (count, 4, rows, length) by (4, length, columns), by default in x's dtype."""
    if not (isinstance(blocks, DeviceArray) and isinstance(x, DeviceArray)):
        raise mixed_devices()
    (count, _, rows, length), columns, dtype = blocks.shape, x.shape[2], np.dtype(dtype or x.dtype)
    units = [sum(unit << 2 * b for b, unit in enumerate(side)) for side in (inner, outer)]
    left = blocks.lease.buffer, (*blocks.steps, blocks.offset, int(conjugated[0]))

    def right(part: DeviceArray) -> tuple[Any, ...]:
        return part.lease.buffer, (0, *part.steps, part.offset, int(conjugated[1]))

    out = DeviceArray.empty((4, rows, columns), dtype)
    if not out.size:
        return out
    if columns >= _TILED_COLUMNS or weights is not None:
        sizes = count, rows, length, columns, int(weights is not None)
        tiles, factors = (
            -(-rows // _TILE) * -(-columns // _TILE),
            out if weights is None else weights,
        )
        arguments = sizes, *left, *right(x), *units, factors.flat, out.flat
        tiled_product(dtype.type).launch(tiles, _SLAB, *arguments)
        return out
    shared = lanes(length, rows, _TERMS)
    if blocks.steps[3] == 1 and length >= WARP:
        shared = whole_warps(shared)
    for column in range(columns):
        sums = DeviceArray.empty((shared, 4 * rows), dtype)
        arguments = (count, rows, length, shared), *left, *right(x[..., column:]), *units, sums.flat
        matrix_vector(shared * rows, *arguments)
        total = (sums if shared == 1 else column_totals(sums)).reshape(4, rows, 1)
        if columns == 1:
            return total
        out[..., column : column + 1] = total
    return out
