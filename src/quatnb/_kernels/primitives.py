"""Operations that are one instruction, and that Numba would compile a function for.

Each such function costs a first call 0.05 to 0.5 s. These are emitted in place.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from quatnb._typing import Index, Real

_TWINS = {types.float64: types.int64, types.float32: types.int32}
_TWINS |= {integer: real for real, integer in _TWINS.items()}


def reinterpret(value: Real | Index) -> Any:
    """Return the integer with a float's bits, or the float with an integer's."""
    number = np.asarray(value)
    return number.view(f"{'i' if number.dtype.kind == 'f' else 'f'}{number.itemsize}")[()]


def larger(a: Any, b: Any) -> Any:
    """Python's `max` of two numbers: `a`, unless `b` is greater."""
    return b if b > a else a


def smaller(a: Any, b: Any) -> Any:
    """Python's `min` of two numbers: `a`, unless `b` is less."""
    return b if b < a else a


@infer_global(reinterpret)
class _Reinterpret(AbstractTemplate):  # type: ignore[misc]
    def generic(self, given: Any, keywords: Any) -> Any:
        return _TWINS[types.unliteral(given[0])](types.unliteral(given[0]))


def _emit_reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


def _define_choice(function: Any, comparison: str) -> None:
    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, keywords: Any) -> Any:
            common = self.context.unify_types(*map(types.unliteral, given))
            return common(common, common)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, (a, b) = signature.return_type, values
        if isinstance(kind, types.Float):
            return builder.select(builder.fcmp_ordered(comparison, b, a), b, a)
        compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
        return builder.select(compare(comparison, b, a), b, a)

    infer_global(function)(Template)
    lower_builtin(function, types.Number, types.Number)(emit)


lower_builtin(reinterpret, types.Number)(_emit_reinterpret)
_define_choice(larger, ">")
_define_choice(smaller, "<")
