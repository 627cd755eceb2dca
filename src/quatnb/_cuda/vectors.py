"""Kernels on real numbers: copies, linear combinations and reductions."""

from typing import Any

from quatnb._cuda.runtime import Kernel, cuda, device_function
from quatnb._kernels import generic
from quatnb._typing import Array, Quat, Real

like = device_function(generic.like)
#: The axes that `copy` takes.
AXES = 6


@device_function
def read(source: Array, plane: int, i: int) -> Quat:
    """Return a quaternion whose components are `plane` apart."""
    return source[i], source[plane + i], source[2 * plane + i], source[3 * plane + i]


@device_function
def write(target: Array, plane: int, i: int, q: Quat) -> None:
    target[i], target[plane + i], target[2 * plane + i], target[3 * plane + i] = q


@Kernel
def copy(size: int, shape: Any, source: Array, reads: Any, target: Array, writes: Any) -> None:
    """`reads` and `writes` hold a stride for each axis, and then an offset."""
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        rest, at, to = i, reads[AXES], writes[AXES]
        for axis in range(AXES - 1, -1, -1):
            index = rest % shape[axis]
            rest, at, to = rest // shape[axis], at + index * reads[axis], to + index * writes[axis]
        target[to] = source[at]


@Kernel
def fill(size: int, value: Real, out: Array) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        out[i] = value


@Kernel
def combine(size: int, a: Real, x: Array, b: Real, y: Array, constant: Real, out: Array) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        out[i] = a * x[i] + constant if b == 0 else a * x[i] + b * y[i]


@Kernel
def scale_columns(size: int, columns: int, x: Array, factors: Array, out: Array) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        out[i] = x[i] * factors[i % columns]


@Kernel
def pick_columns(
    size: int, count: int, chosen: Array, columns: int, whole: Array, part: Array, gather: bool
) -> None:
    """Copy `count` columns of `whole` to `part`, or without `gather` the other way."""
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        place = i // count * columns + chosen[i % count]
        if gather:
            part[i] = whole[place]
        else:
            whole[place] = part[i]


@Kernel
def partial_dots(size: int, count: int, x: Array, y: Array, out: Array) -> None:
    """Sum the products whose index is the same modulo `count`, a multiple of the columns."""
    for t in range(cuda.grid(1), count, cuda.gridsize(1)):
        total = like(out[t], 0.0)
        for i in range(t, size, count):
            total += like(total, x[i]) * like(total, y[i])
        out[t] = total


@Kernel
def fold(size: int, count: int, columns: int, maxima: int, x: Array, out: Array) -> None:
    """Sum as `partial_dots` does. The first `maxima` columns take the largest, or NaN, instead."""
    for t in range(cuda.grid(1), count, cuda.gridsize(1)):
        total, is_sum = x[t], t % columns >= maxima
        for i in range(t + count, size, count):
            if is_sum:
                total += x[i]
            elif x[i] > total or x[i] != x[i]:
                total = x[i]
        out[t] = total
