"""Eight float32 or float64 numbers as one value, for short loops that run millions of times.

LLVM's own vectoriser guards each such loop with dozens of overlap checks and a scalar remainder,
which cost more than the arithmetic. These values have ``+``, ``-``, ``*`` and ``/``, so the algebra
of single quaternions works on them as it is. LLVM maps them to the processor's registers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from quatnb._runtime.jit import inline
from quatnb._typing import Array, Real

WIDTH = 8
_CACHE_LINE = 64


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


def repeat(array: Array, index: tuple[int, ...]) -> Any:
    """Return one entry in every lane, without the cost of allowing for a negative index."""
    return np.full(WIDTH, array[index])


def prefetch(array: Array, index: tuple[int, ...]) -> None:
    """Start to fetch the cache line of an entry."""


def if_greater(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane. NaN is not greater."""
    return np.where(a > b, then, otherwise)


def root(lanes: Any) -> Any:
    """Return the square roots."""
    return np.sqrt(lanes)


def transpose_block(source: Array, corner: tuple[int, int], target: Array) -> None:
    """Copy the 8×8 block at `corner` to its place in the transposed matrix."""
    rows, columns = (slice(start, start + WIDTH) for start in corner)
    target[columns, rows] = source[rows, columns].T


@inline
def padded(length: int, multiple: int = WIDTH) -> int:
    """Round up to whole lanes."""
    return -(-length // multiple) * multiple


@inline
def aligned(size: int, dtype: Any = np.float64) -> Array:
    """Return zeros that start a cache line, which makes reads faster."""
    memory = np.zeros(size + _CACHE_LINE // 4, dtype)
    start = -np.int64(memory.ctypes.data) % _CACHE_LINE // memory.itemsize
    return memory[start : start + size]


class LanesType(types.Type):  # type: ignore[misc]
    """Numba's type for these values. In plain Python they are arrays."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), WIDTH)


register_model(LanesType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind.dtype))
)


def _shuffle(builder: Any, vector: Any, places: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), places)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _entry(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    kind, index = signature.args[0], cgutils.unpack_tuple(builder, values[1])
    if count > 1 and kind.layout != "C":
        raise TypeError(f"lanes need a contiguous array, not {kind}")
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        for reach in 0, count - 1:
            last = [*index[:-1], builder.add(index[-1], cgutils.intp_t(reach))]
            cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _entry(context, builder, signature, values, WIDTH)
    return builder.bitcast(first, _vector(signature.args[0].dtype).as_pointer())


def _emit_spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    empty = ir.Constant(_vector(signature.return_type.dtype), None)
    return _shuffle(
        builder, builder.insert_element(empty, values[0], cgutils.int32_t(0)), [0] * WIDTH
    )


def _emit_repeat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = builder.load(_entry(context, builder, signature, values, 1))
    return _emit_spread(context, builder, signature, [value])


def _emit_total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    sums = values[0]
    for half in 4, 2, 1:
        sums = builder.fadd(sums, _shuffle(builder, sums, [i ^ half for i in range(WIDTH)]))
    return builder.extract_element(sums, cgutils.int32_t(0))


def _emit_read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


def _emit_write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


def _emit_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.bitcast(_entry(context, builder, signature, values, 1), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *3 * [cgutils.int32_t]])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
    return context.get_dummy_value()


def _emit_choice(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])


def _emit_root(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, name = values[0].type, f"llvm.sqrt.v{WIDTH}f{signature.return_type.dtype.bitwidth}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
    return builder.call(function, values)


def _emit_transpose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row, column = cgutils.unpack_tuple(builder, values[1])

    def place(array: int, first: Any, offset: int, second: Any) -> Any:
        index = [builder.add(first, cgutils.intp_t(offset)), second]
        arguments = [values[array], context.make_tuple(builder, signature.args[1], index)]
        return _address(context, builder, types.void(signature.args[array]), arguments)

    rows = [builder.load(place(0, row, i, column), align=4) for i in range(WIDTH)]
    for bit in 1, 2, 4:  # swap that bit of the row's number with the lane's
        lower = [WIDTH + (n ^ bit) if n & bit else n for n in range(WIDTH)]
        upper = [WIDTH + n if n & bit else n ^ bit for n in range(WIDTH)]
        rows = [
            _shuffle(builder, rows[i & ~bit], upper if i & bit else lower, rows[i | bit])
            for i in range(WIDTH)
        ]
    for i, lanes in enumerate(rows):
        builder.store(lanes, place(2, column, i, row), align=4)
    return context.get_dummy_value()


def _define(
    function: Any, arguments: tuple[Any, ...], result: Callable[[Any], Any], emit: Any
) -> None:
    """Tell Numba that `function` takes these classes of types, all of one precision."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, keywords: Any) -> Any:
            given = list(map(types.unliteral, given))
            if len(given) != len(arguments) or not all(map(isinstance, given, arguments)):
                return None
            dtypes = {getattr(x, "dtype", x) for x in given if not isinstance(x, types.UniTuple)}
            fits = dtypes in ({types.float32}, {types.float64})
            return result(*dtypes)(*given) if fits else None

    infer_global(function)(Template)
    lower_builtin(function, *arguments)(emit)


def _instruction(name: str) -> Any:
    return lambda context, builder, signature, values: getattr(builder, name)(*values)


_define(spread, (types.Float,), LanesType, _emit_spread)
_define(total, (LanesType,), lambda dtype: dtype, _emit_total)
_define(read, (types.Array, types.UniTuple), LanesType, _emit_read)
_define(prefetch, (types.Array, types.UniTuple), lambda _: types.void, _emit_prefetch)
_define(repeat, (types.Array, types.UniTuple), LanesType, _emit_repeat)
_define(write, (types.Array, types.UniTuple, LanesType), lambda _: types.void, _emit_write)
_define(
    transpose_block,
    (types.Array, types.UniTuple, types.Array),
    lambda _: types.void,
    _emit_transpose,
)
_define(if_greater, (LanesType,) * 4, LanesType, _emit_choice)
_define(root, (LanesType,), LanesType, _emit_root)
_define(operator.neg, (LanesType,), LanesType, _instruction("fneg"))
for _name, _operator in {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv"}.items():
    _define(getattr(operator, _operator), (LanesType,) * 2, LanesType, _instruction(f"f{_name}"))
