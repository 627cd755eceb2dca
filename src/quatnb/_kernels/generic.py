"""Helpers that are resolved by type at compile time, so that one loop serves many layouts."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from quatnb._typing import Array, Index, Real

_OPTIONS = {"forceinline": True, "no_cpython_wrapper": True}
# Per width: the size beyond which squares are at risk, and a power of two that brings it back.
_RESCALING = {32: (2.0**40, 2.0**90), 64: (2.0**400, 2.0**600)}


def load(source: Any, i: Index) -> Any:
    """Return entry `i` of a (4, n) or (n,) array. A tuple or a number broadcasts."""
    if not isinstance(source, np.ndarray):
        return source
    return tuple(source[:, i]) if source.ndim == 2 else source[i]


def store(target: Array, i: Index, value: Any) -> None:
    """Set entry `i` of a (4, n) or (n,) array."""
    target[..., i] = value


def like(example: Real, constant: float) -> Real:
    """Return `constant` in the precision of `example`: a bare literal would promote float32."""
    return type(example)(constant)


def rescaling(example: Real) -> tuple[Real, Real]:
    """Return the limit and the factor for overflow-safe squares in the precision of `example`."""
    limit, factor = _RESCALING[32 if isinstance(example, np.float32) else 64]
    return type(example)(limit), type(example)(factor)


def _load(source: Any, i: Any) -> Any:
    if not isinstance(source, types.Array):
        return lambda source, i: source
    if source.ndim == 1:
        return lambda source, i: source[i]
    return lambda source, i: (source[0, i], source[1, i], source[2, i], source[3, i])


def _store(target: Any, i: Any, value: Any) -> Any:
    def store_real(target: Array, i: Index, value: Any) -> None:
        target[i] = value

    def store_quaternion(target: Array, i: Index, value: Any) -> None:
        target[0, i], target[1, i], target[2, i], target[3, i] = value

    return store_real if target.ndim == 1 else store_quaternion


def _like(example: Any, constant: Any) -> Any:
    cast = np.float32 if example.bitwidth == 32 else np.float64
    return lambda example, constant: cast(constant)


def _rescaling(example: Any) -> Any:
    cast = np.float32 if example.bitwidth == 32 else np.float64
    limit, factor = map(cast, _RESCALING[example.bitwidth])
    return lambda example: (limit, factor)


BY_TYPE: dict[Any, Any] = {load: _load, store: _store, like: _like, rescaling: _rescaling}
# Not strict, because Numba would take differing annotations for differing signatures.
for _function, _compiled in BY_TYPE.items():
    overload(_function, jit_options=_OPTIONS, strict=False)(_compiled)
