"""Eight float64 numbers as one value, for short loops that run millions of times.

LLVM's own vectoriser guards each such loop with dozens of overlap checks and a scalar remainder,
which cost more than the arithmetic. These values have ``+``, ``-`` and ``*``, so the algebra of
single quaternions works on them as it is. LLVM maps them to whatever registers the processor has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from quatnb._kernels.jit import inline
from quatnb._typing import Array, Real

WIDTH = 8
_VECTOR, _PLACES = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


def spread(value: Real) -> Any:
    """Return `value` in every lane."""
    return np.full(WIDTH, value)


def total(lanes: Any) -> Real:
    """Return the sum of the lanes."""
    return lanes.sum()


def read(array: Array, index: tuple[int, ...]) -> Any:
    """Return the entries of a C-contiguous array from `index` on, along its last axis."""
    return array[index[:-1]][index[-1] : index[-1] + WIDTH].copy()


def write(array: Array, index: tuple[int, ...], lanes: Any) -> None:
    """Set what `read` returns."""
    array[index[:-1]][index[-1] : index[-1] + WIDTH] = lanes


@inline
def padded(length: int) -> int:
    """Round up to whole lanes."""
    return -(-length // WIDTH) * WIDTH


@inline
def aligned(size: int) -> Array:
    """Return an empty array that starts a cache line, which makes reads faster."""
    memory = np.empty(size + WIDTH)
    start = -(np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[start : start + size]


class LanesType(types.Type):  # type: ignore[misc]
    """Numba's type for these values. In plain Python they are arrays."""


_LANES = LanesType("Lanes")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_PLACES, places))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[0], cgutils.unpack_tuple(builder, values[1])
    if kind.dtype != types.float64 or kind.layout != "C":
        raise TypeError(f"lanes need a contiguous float64 array, not {kind}")
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        last = [*index[:-1], builder.add(index[-1], cgutils.intp_t(WIDTH - 1))]
        cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _emit_spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), values[0], cgutils.int32_t(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _emit_total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    sums = values[0]
    for half in 4, 2, 1:
        sums = builder.fadd(sums, _shuffle(builder, sums, [i ^ half for i in range(WIDTH)]))
    return builder.extract_element(sums, cgutils.int32_t(0))


def _emit_read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _emit_write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _define(function: Any, arguments: tuple[Any, ...], result: Any, emit: Any) -> None:
    """Tell Numba that `function` on these classes of types gives `result`, by calling `emit`."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, keywords: Any) -> Any:
            given = list(map(types.unliteral, given))
            fits = len(given) == len(arguments) and all(map(isinstance, given, arguments))
            return result(*given) if fits else None

    infer_global(function)(Template)
    lower_builtin(function, *arguments)(emit)


def _instruction(name: str) -> Any:
    return lambda context, builder, signature, values: getattr(builder, name)(*values)


_define(spread, (types.Float,), _LANES, _emit_spread)
_define(total, (LanesType,), types.float64, _emit_total)
_define(read, (types.Array, types.UniTuple), _LANES, _emit_read)
_define(write, (types.Array, types.UniTuple, LanesType), types.void, _emit_write)
_define(operator.neg, (LanesType,), _LANES, _instruction("fneg"))
for _operator in operator.add, operator.sub, operator.mul:
    _define(_operator, (LanesType, LanesType), _LANES, _instruction(f"f{_operator.__name__}"))
