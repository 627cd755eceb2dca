"""Run an elementwise kernel over operands of any shape, layout and dtype.

An operand is a (4, ...) array of components or a (1, ...) array of reals.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from quatnb._kernels.elementwise import Elementwise
from quatnb._runtime.devices import cuda, on_device
from quatnb._runtime.jit import PARALLEL_WORK
from quatnb._typing import Array, Shape
from quatnb.core.coerce import operands_hint, widen

#: Elements copied at a time from an operand that a kernel cannot read in place.
_BLOCK = 8192


def broadcast_shape(operands: Sequence[Array]) -> Shape:
    """Return the shape that the operands broadcast to."""
    shapes = [operand.shape[1:] for operand in operands]
    distinct = set(shapes) - {()}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"shapes {' and '.join(map(str, shapes))} do not broadcast{operands_hint(*operands)}"
        ) from None


def expand(operand: Array, shape: Shape) -> Array:
    """Return a view of an operand, broadcast to `shape`."""
    missing = (np.newaxis,) * (len(shape) + 1 - operand.ndim)
    return np.broadcast_to(operand[:, *missing], (len(operand), *shape))


def apply(
    operation: Elementwise,
    operands: Sequence[Array],
    dtype: np.dtype[Any],
    out: Array | None = None,
    *,
    widths: Sequence[int] = (4, 4),
) -> Array:
    """Compute in `dtype`, as if the operands had been copied before `out` is written.

    `widths` says what the kernel takes: a real operand in a place of width 4 is widened.
    """
    shape = broadcast_shape(operands)
    if on_device(out) or any(map(on_device, operands)):
        return cuda("elementwise").apply(operation, operands, shape, dtype, out, widths)
    if out is None:
        out = np.empty((operation.width, *shape), dtype)
    else:
        if broadcast_shape([*operands, out]) != out.shape[1:]:
            raise ValueError(f"a result of shape {shape} does not fit in {out.shape[1:]}")
        if not out.flags.writeable:
            raise ValueError("the output array is read-only")
        operands = [x.copy() if _overlaps(x, out) else x for x in operands]
    size = out.size // len(out)
    if size == 0:
        return out

    arguments = [
        _in_place(operand, width, size, dtype)
        for operand, width in zip(operands, widths, strict=False)
    ]
    target = _rows(out, dtype)
    if target is not None and all(argument is not None for argument in arguments):
        operation.kernel(*arguments, target, work=size * operation.cost)
        return out

    expanded = [expand(operand, out.shape[1:]) for operand in operands]
    for block in _blocks(out.shape[1:]):
        pieces = [
            argument
            if operand.size == len(operand)
            else _rows(_gather(whole[block], width, dtype), dtype)
            for argument, operand, whole, width in zip(
                arguments, operands, expanded, widths, strict=False
            )
        ]
        result = np.empty(out[block].shape, dtype)
        operation.kernel.serial(*pieces, _rows(result, dtype))
        out[block] = result
    return out


def apply_alike(operation: Elementwise, p: Array, q: Any) -> Array | None:
    """The short way for contiguous components, with a float or with others just like them.

    Returns None for any other operands, or if the kernel says that it could not do some.
    """
    shape, dtype = p.shape, p.dtype
    if type(q) is float:
        q = dtype.type(q)
    elif not (shape == q.shape and dtype is q.dtype) or (
        not q.flags.carray and (q := _small_copy(q)) is None
    ):
        return None
    elif len(shape) != 2:
        q = q.reshape(4, -1)
    if not p.flags.carray:
        if (copy := _small_copy(p)) is None:
            return None
        p = copy
    out = np.empty(shape, dtype)
    rows: Array = out
    if len(shape) != 2:
        p, rows = p.reshape(4, -1), out.reshape(4, -1)
    work = rows.shape[1] * operation.cost
    if work < PARALLEL_WORK:
        return None if operation.kernel.serial(p, q, rows) else out
    return None if operation.kernel(p, q, rows, work=work) else out


def _small_copy(operand: Array) -> Array | None:
    """Copying a small view, or a read-only array, costs less than the general way does."""
    return operand.copy() if type(operand) is np.ndarray and operand.size <= _BLOCK else None


def _gather(piece: Array, width: int, dtype: np.dtype[Any]) -> Array:
    return np.array(widen(piece, dtype) if width == 4 else piece, dtype, order="C")


def _rows(operand: Array, dtype: np.dtype[Any]) -> Array | None:
    """Return the (4, n) or (n,) view that a kernel takes, if there is one."""
    if operand.dtype != dtype or not (operand.flags.c_contiguous and operand.flags.aligned):
        return None
    return operand.reshape(4, -1) if len(operand) == 4 else operand.reshape(-1)


def _in_place(operand: Array, width: int, size: int, dtype: np.dtype[Any]) -> Any:
    """Return an operand as a kernel takes it, or None if that needs a copy."""
    if operand.size == len(operand):
        values = tuple(operand.astype(dtype).ravel())
        return values[0] if width == 1 else values + (dtype.type(0),) * (4 - len(values))
    return _rows(operand, dtype) if operand.size == width * size == len(operand) * size else None


def _overlaps(operand: Array, out: Array) -> bool:
    """Tell whether writing one element of `out` could change a different one of the operand."""
    return (
        operand is not out
        and np.may_share_memory(operand, out)
        and operand.__array_interface__ != out.__array_interface__
    )


def _blocks(shape: Shape) -> Iterator[tuple[Any, ...]]:
    """Yield indices that cut an operand of this shape into pieces of at most `_BLOCK` elements."""
    whole, axis = 1, len(shape)
    while axis > 0 and whole * shape[axis - 1] <= _BLOCK:
        axis -= 1
        whole *= shape[axis]
    if axis == 0:
        yield (slice(None),)
        return
    step = _BLOCK // whole
    for outer in np.ndindex(shape[: axis - 1]):
        for start in range(0, shape[axis - 1], step):
            yield (slice(None), *outer, slice(start, start + step))
