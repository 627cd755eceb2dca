"""Turn other people's data into component arrays."""

import sys
from typing import Any

import numpy as np

from quatnb._runtime.devices import cuda, on_device
from quatnb._typing import Array, Shape

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
#: DLPack's numbers for CUDA's own and its managed memory.
_DLPACK_GPUS = 2, 13


def storage_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the native float32 or float64 that holds numbers of `dtype`."""
    narrow = {"f": 4, "c": 8}.get(dtype.kind, 0)
    return FLOAT32 if dtype.itemsize <= narrow else FLOAT64


def checked_dtype(dtype: Any) -> np.dtype[Any]:
    """Return a user's `dtype` argument, if quaternions can be stored in it."""
    if np.dtype(dtype) not in (FLOAT32, FLOAT64):
        raise TypeError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def _plain_array(x: Any) -> Array:
    if type(x) is np.ndarray or on_device(x):
        return x
    place = x.__dlpack_device__()[0] if hasattr(x, "__dlpack_device__") else None
    interface = getattr(x, "__cuda_array_interface__", None)
    # Before its version 3 the interface names no stream to wait for, and DLPack does.
    if interface is not None and ("stream" in interface or place not in _DLPACK_GPUS):
        return cuda("array").DeviceArray.from_interface(x)
    if place in _DLPACK_GPUS:
        return cuda("array").DeviceArray.from_dlpack(x)
    if place is not None and not hasattr(x, "__array__"):
        return np.from_dlpack(x)
    if isinstance(x, np.ndarray) and hasattr(x, "mask"):
        raise TypeError("masked arrays are not supported: fill or drop the masked entries first")
    return np.asarray(x)


def real_array(x: Any, name: str) -> Array:
    """Return `x` as native floats, without a copy if it is that already."""
    array = _plain_array(x)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(storage_dtype(array.dtype), copy=False)


def is_quaternionic(x: Any) -> bool:
    """Tell whether `x` is an array of the quaternionic package."""
    return any(base.__module__.startswith("quaternionic.") for base in type(x).__mro__)


def foreign_operand(x: Any) -> Array:
    """Return anything but a QArray as (4, ...) components, or as (1, ...) if it is real.

    Real data keeps its dtype, so that NumPy's promotion rules can see it.
    """
    array = _plain_array(x)
    if array.dtype.kind == "O" and isinstance(x, int):
        array = np.asarray(float(x))
    if array.dtype.kind == "c":
        components = np.zeros((4, *array.shape), storage_dtype(array.dtype))
        components[0], components[1] = array.real, array.imag
        return components
    if array.dtype.name == "quaternion":
        array = sys.modules["quaternion"].as_float_array(array)
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"cannot make quaternions from {type(x).__name__} of dtype {array.dtype}")
    elif not is_quaternionic(x):
        return array[np.newaxis]
    return np.array(np.moveaxis(array, -1, 0), storage_dtype(array.dtype), order="C")


def widen(operand: Array, dtype: np.dtype[Any]) -> Array:
    """Return an operand as four components of `dtype`."""
    if len(operand) == 4:
        return operand.astype(dtype, copy=False)
    components = np.zeros_like(operand, dtype, order="C", shape=(4, *operand.shape[1:]))
    components[0] = operand[0]
    return components


def components_hint(*shapes: Shape) -> str:
    """Return advice to add to a shape error, if a real array of such a shape may be components."""
    if any(4 in shape[:1] + shape[-1:] for shape in shapes):
        return "; if an axis of length 4 holds w, x, y, z, convert with quatnb.from_components"
    if any(shape[-1:] == (3,) for shape in shapes):
        return "; if the last axis holds 3-vectors, convert with quatnb.pure"
    return ""


def operands_hint(*operands: Array) -> str:
    """Return `components_hint` for those of the operands that are real."""
    return components_hint(*(operand.shape[1:] for operand in operands if len(operand) == 1))


def component_order(order: str) -> list[int]:
    """Return, for each position of `order`, the component that it holds."""
    if order not in ("wxyz", "xyzw"):
        raise ValueError(f"order must be 'wxyz' or 'xyzw', not {order!r}")
    return ["wxyz".index(letter) for letter in order]
