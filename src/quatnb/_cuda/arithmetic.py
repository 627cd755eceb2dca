"""NumPy's functions on real arrays on the GPU."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from quatnb._cuda import vectors
from quatnb._cuda.array import NUMPY_OVERRIDES, DeviceArray
from quatnb._cuda.runtime import MOST_THREADS
from quatnb._runtime.devices import NoKernelError, mixed_devices
from quatnb._typing import Array

#: Rows that one thread of a reduction adds.
_FAN_IN = 32


def lanes(rows: int, columns: int, fan_in: int = _FAN_IN) -> int:
    """Return how many threads share the sum over one column."""
    return max(1, min(-(-rows // fan_in), MOST_THREADS // max(columns, 1)))


def column_totals(x: DeviceArray, maxima: int = 0) -> DeviceArray:
    """Reduce a packed (rows, columns) array, in the same order on every run."""
    rows, columns = x.shape
    if rows == 0:
        return DeviceArray.full((columns,), 0, x.dtype)
    while True:
        out = DeviceArray.empty((lanes(len(x), columns), columns), x.dtype)
        vectors.fold(out.size, x.size, out.size, columns, maxima, x.flat, out.flat)
        if len(x := out) == 1:
            return out[0]


def column_dots(a: DeviceArray, b: DeviceArray, columns: int) -> Array:
    """Return on the host the inner product, in float64, of each of so many last indices."""
    a, b = _resident(a).packed(), _resident(b).packed()
    if not a.size:
        return np.zeros(columns)
    out = DeviceArray.empty((lanes(a.size // columns, columns), columns))
    vectors.partial_dots(out.size, a.size, out.size, a.flat, b.flat, out.flat)
    return (out[0] if len(out) == 1 else column_totals(out)).to_device("cpu")


def _resident(x: Any) -> DeviceArray:
    if not isinstance(x, DeviceArray):
        raise mixed_devices()
    return x


def _combination(a: Any, x: DeviceArray, b: float = 0, y: Any = 0) -> DeviceArray:
    """Return a x + b y. From the host, `a` may have a number for each column, and `y` just one."""
    constant = 0
    if isinstance(y, DeviceArray) or np.ndim(y):
        shape, dtype = np.broadcast_shapes(x.shape, y.shape), np.promote_types(x.dtype, y.dtype)
        x, y = (_resident(v).astype(dtype, copy=False).broadcast_to(shape).packed() for v in (x, y))
    else:
        constant, b = b * y, 0
        x = y = x.packed()
    out, cast = DeviceArray.empty(x.shape, x.dtype), x.dtype.type
    if np.size(a) == 1:
        terms = cast(np.ravel(a)[0]), x.flat, cast(b), y.flat, cast(constant)
        vectors.combine(out.size, out.size, *terms, out.flat)
    elif np.shape(a) == x.shape[-1:] and x.ndim > 1:
        factors = DeviceArray.from_host(np.asarray(a, x.dtype))
        vectors.scale_columns(out.size, out.size, len(a), x.flat, factors.flat, out.flat)
    else:
        raise mixed_devices()
    return out


def _ufunc(function: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name = function.__name__ if method == "__call__" and "where" not in options else ""
    x, y = inputs[0], inputs[-1]
    if any(hasattr(v, "components") for v in inputs if not isinstance(v, DeviceArray)):
        return NotImplemented
    is_left, is_right = (isinstance(v, DeviceArray) for v in (x, y))
    if name == "negative":
        result = _combination(-1, x)
    elif name in ("add", "subtract"):
        sign = 1 if name == "add" else -1
        result = _combination(1, x, sign, y) if is_left else _combination(sign, y, 1, x)
    elif name == "multiply" and is_left != is_right:
        result = _combination(y, x) if is_left else _combination(x, y)
    elif name == "divide" and not is_right:
        result = _combination(1 / np.asarray(y), x)
    else:
        raise NoKernelError(f"numpy.{function.__name__} of real arrays")
    if "out" not in options:
        return result
    _resident(options["out"][0])[...] = result
    return options["out"][0]


def _sum(x: DeviceArray, axis: Any = None, keepdims: bool = False) -> DeviceArray:
    axes = tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)
    kept = [a for a in range(x.ndim) if a not in axes]
    table = x.transpose(*axes, *kept).reshape(
        [math.prod(x.shape[a] for a in g) for g in (axes, kept)]
    )
    shape = [1 if a in axes else x.shape[a] for a in (range(x.ndim) if keepdims else kept)]
    return column_totals(table).reshape(shape)


def _moveaxis(x: DeviceArray, source: int, destination: int) -> DeviceArray:
    order = list(range(x.ndim))
    order.insert(destination % x.ndim, order.pop(source))
    return x.transpose(*order)


def _stack(parts: list[DeviceArray], axis: int = 0) -> DeviceArray:
    out = DeviceArray.empty((len(parts), *parts[0].shape), parts[0].dtype)
    for i, part in enumerate(parts):
        out[i] = _resident(part)
    return _moveaxis(out, 0, axis)


_OVERRIDES: dict[Any, Callable[..., Any]] = {
    np.ufunc: _ufunc,
    np.vdot: lambda a, b: column_dots(a, b, 1)[0],
    np.sum: _sum,
    np.zeros_like: lambda x, dtype=None, shape=None, **_: DeviceArray.full(
        x.shape if shape is None else shape, 0, dtype or x.dtype
    ),
    np.broadcast_to: DeviceArray.broadcast_to,
    np.moveaxis: _moveaxis,
    np.stack: _stack,
    np.may_share_memory: lambda a, b: isinstance(a, DeviceArray) and a.may_overlap(b),
    np.ndim: lambda x: x.ndim,
}
NUMPY_OVERRIDES.update(_OVERRIDES)
