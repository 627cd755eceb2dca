"""The CPU's elementwise operations, from the same scalar functions."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from quatnb._cuda.array import DeviceArray
from quatnb._cuda.runtime import Kernel, cuda, device_function
from quatnb._cuda.vectors import read, write
from quatnb._kernels import algebra, projections
from quatnb._kernels.elementwise import Elementwise
from quatnb._runtime.devices import NoKernelError, mixed_devices
from quatnb._typing import Array, Shape

#: The scalar function, which each variant of the loops below fixes.
_operation: Any = None


def _unary(n: int, p: Array, p_step: int, out: Array) -> None:
    for i in range(cuda.grid(1), n, cuda.gridsize(1)):
        write(out, n, i, _operation(read(p, n, i)))


def _to_real(n: int, p: Array, p_step: int, out: Array) -> None:
    for i in range(cuda.grid(1), n, cuda.gridsize(1)):
        out[i] = _operation(read(p, n, i))


def _binary(n: int, p: Array, p_step: int, q: Array, q_step: int, out: Array) -> None:
    for i in range(cuda.grid(1), n, cuda.gridsize(1)):
        left = read(p, n if p_step else 1, i * p_step)
        write(out, n, i, _operation(left, read(q, n if q_step else 1, i * q_step)))


def _with_real(n: int, p: Array, p_step: int, r: Array, r_step: int, out: Array) -> None:
    for i in range(cuda.grid(1), n, cuda.gridsize(1)):
        write(out, n, i, _operation(read(p, n if p_step else 1, i * p_step), r[i * r_step]))


_LOOPS: dict[Any, Any] = {
    (4, 4): _unary,
    (4, 1): _to_real,
    (4, 4, 4): _binary,
    (4, 1, 4): _with_real,
}


@functools.cache
def kernel_for(scalar: Any, widths: tuple[int, ...], result_width: int) -> Kernel:
    """An operand is an array with a step of 1, or of 0 if it has one entry for all."""
    return Kernel(
        _LOOPS[*widths, result_width], scalar.__name__, _operation=device_function(scalar)
    )


def _operand(data: Any, width: int, shape: Shape, dtype: np.dtype[Any]) -> DeviceArray:
    if not isinstance(data, DeviceArray):
        if data.ndim > 1:  # only a single number travels with the call
            raise mixed_devices()
        is_real = len(data) == 1
        data = DeviceArray.full((1,), data[0], dtype) if is_real else DeviceArray.from_host(data)
    if len(data) < width:
        real, data = data, DeviceArray.full((4, *data.shape[1:]), 0, dtype)
        data[:1] = real
    if data.size != len(data):
        data = data[:, *(None,) * (len(shape) + 1 - data.ndim)].broadcast_to((width, *shape))
    return data.astype(dtype, copy=False).packed()


def apply(
    operation: Elementwise,
    operands: Sequence[Any],
    shape: Shape,
    dtype: np.dtype[Any],
    out: Any,
    widths: Sequence[int],
) -> Any:
    if operation.scalar.__module__ not in (algebra.__name__, projections.__name__):
        raise NoKernelError(operation.scalar.__name__)
    if not (out is None or isinstance(out, DeviceArray)):
        raise mixed_devices()
    widths = tuple(widths[: len(operands)])
    held = [_operand(*pair, shape, dtype) for pair in zip(operands, widths, strict=True)]
    result = DeviceArray.empty((operation.width, *shape), dtype)
    arguments = [part for data in held for part in (data.flat, int(data.size > len(data)))]
    count = result.size // len(result)
    kernel_for(operation.scalar, widths, operation.width)(count, count, *arguments, result.flat)
    if out is None:
        return result
    out[...] = result[:, *(None,) * (out.ndim - result.ndim)]
    return out
