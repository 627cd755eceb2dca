"""Notice an assignment into a copy that nothing else refers to, such as ``q.imag[0] = 0``.

Such a copy is known by its reference counts. A doubtful case passes in silence.
"""

import opcode
import sys
import warnings
from typing import Any

import numpy as np

from quatnb._typing import Array

_STORES = {opcode.opmap.get(name) for name in ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR")}


class _Probe:
    count = 0

    def __setitem__(self, key: Any, value: Any) -> None:
        _Probe.count = sys.getrefcount(self)


_Probe()[0] = None
#: What `sys.getrefcount` gives, inside a method, for an operand that has no name.
UNNAMED = _Probe.count


def _has_one_holder(holder: Any, name: str, also: int) -> bool:
    """Tell whether only `holder` leads to its attribute's memory, but for one view of `also`."""
    while isinstance(getattr(holder, name), np.ndarray):
        if sys.getrefcount(getattr(holder, name)) > 2 + (id(getattr(holder, name)) == also):
            return False
        holder, name = getattr(holder, name), "base"
    return getattr(holder, name) is None


def check_assignment(target: Any, count: int, value: Any, value_count: int) -> None:
    """Warn if the statement that called the caller is lost. The counts are the caller's own."""
    # In ``copy[0] += 1`` the value is a view of the target, and goes with it.
    viewed = id(getattr(getattr(value, "_data", value), "base", None)) * (value_count <= UNNAMED)
    if viewed and isinstance(value, Watched) and not isinstance(target, Watched):
        viewed = id(getattr(value.base, "base", None))
    if count > UNNAMED + (id(target) == viewed):
        return
    if not _has_one_holder(target, "base" if isinstance(target, np.ndarray) else "_data", viewed):
        return
    frame = sys._getframe(2)
    # From Python 3.14 on, a local variable is lent without being counted.
    is_local = sys.version_info >= (3, 14) and any(v is target for v in frame.f_locals.values())
    if frame.f_code.co_code[frame.f_lasti] in _STORES and not is_local:
        warnings.warn(
            "this assignment has no effect, because it goes into a temporary copy; assign to the "
            "array itself in one step, as in q[0] = q[0].real, q.x[0] = 0 or q.imag = 0",
            stacklevel=3,
        )


class Watched(np.ndarray):
    """Components of a temporary copy, as in ``q.imag.x``. What is computed from them is plain."""

    def __setitem__(self, key: Any, value: Any) -> None:
        counts = sys.getrefcount(self), sys.getrefcount(value)
        check_assignment(self, counts[0], value, counts[1])
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def watched(plain: Any) -> Any:
    """Return a property like `plain`, which is `Watched` if a user takes it from a temporary."""

    def get(self: Any) -> Array:
        is_unnamed, data = sys.getrefcount(self) <= UNNAMED, plain.fget(self)
        is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith("quatnb.")
        return (
            data.view(Watched) if is_unnamed and not is_ours and type(data) is np.ndarray else data
        )

    return property(get, plain.fset, doc=plain.__doc__)
