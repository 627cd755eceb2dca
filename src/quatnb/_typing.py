"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
#: Whatever `quatnb.asarray` takes.
QArrayLike: TypeAlias = Any
#: A float32 or float64 inside a kernel.
Real: TypeAlias = Any
#: An integer of any width or sign inside a kernel.
Index: TypeAlias = Any
#: One quaternion inside a kernel: w, x, y, z.
Quat: TypeAlias = tuple[Real, Real, Real, Real]
