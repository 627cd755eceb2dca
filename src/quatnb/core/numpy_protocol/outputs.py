"""NumPy's `out` and `dtype` arguments."""

from collections.abc import Callable
from typing import Any

from quatnb.core.qarray import QArray

Override = Callable[..., Any]


def deliver(result: Any, out: Any) -> Any:
    """Return `result`, or `out` filled with it."""
    if out is None:
        return result
    if isinstance(result, QArray) and not isinstance(out, QArray):
        raise TypeError(f"a quaternion result needs a QArray as output, not {type(out).__name__}")
    if out.shape != result.shape:
        raise ValueError(f"a result of shape {result.shape} does not fit in {out.shape}")
    out[...] = result
    return out
