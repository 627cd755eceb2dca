"""Ways to make a `QArray`."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from quatnb._typing import Array, Shape
from quatnb.core.coerce import checked_dtype, component_order, real_array
from quatnb.core.qarray import QArray, Unit, wrap

_BASIS = np.eye(4)
_BASIS.flags.writeable = False
I, J, K = (wrap(row, Unit) for row in _BASIS[1:])  # noqa: E741


def as_shape(shape: int | Shape) -> Shape:
    """Return a shape argument as a tuple."""
    return (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape)


def zeros(shape: int | Shape, *, dtype: DTypeLike = np.float64) -> QArray:
    """Return an array of zeros.

    Parameters
    ----------
    shape : int or tuple of int
    dtype : {float64, float32}

    Examples
    --------
    >>> qn.zeros(2)
    QArray([0+0i+0j+0k, 0+0i+0j+0k])
    """
    return wrap(np.zeros((4, *as_shape(shape)), checked_dtype(dtype)))


def ones(shape: int | Shape, *, dtype: DTypeLike = np.float64) -> QArray:
    """Return an array filled with the real number one.

    Parameters
    ----------
    shape : int or tuple of int
    dtype : {float64, float32}

    Examples
    --------
    >>> qn.ones(2, dtype="float32")
    QArray([1+0i+0j+0k, 1+0i+0j+0k], dtype=float32)
    """
    q = zeros(shape, dtype=dtype)
    q.w = 1
    return q


def eye(N: int, M: int | None = None, *, k: int = 0, dtype: DTypeLike = np.float64) -> QArray:
    """Return a matrix with ones on a diagonal.

    Parameters
    ----------
    N, M : int
        The numbers of rows and of columns. By default it is square.
    k : int
        The diagonal: positive above the main one.
    dtype : {float64, float32}

    Examples
    --------
    >>> qn.eye(2)
    QArray([[1+0i+0j+0k, 0+0i+0j+0k],
            [0+0i+0j+0k, 1+0i+0j+0k]])
    """
    q = zeros((N, N if M is None else M), dtype=dtype)
    q.w = np.eye(N, M, k, dtype=q.dtype)
    return q


def _axis_first(a: ArrayLike, name: str, axis: int, length: int) -> Array:
    array = real_array(a, name)
    if array.ndim == 0 or np.moveaxis(array, axis, 0).shape[0] != length:
        raise ValueError(
            f"axis {axis} of {name} must have length {length}, but the shape is {array.shape}"
        )
    return np.moveaxis(array, axis, 0)


def from_components(a: ArrayLike, axis: int = -1, order: str = "wxyz") -> QArray:
    """Copy a real array that holds the four components along one axis.

    Parameters
    ----------
    a : array_like
    axis : int
        The axis of length 4.
    order : {"wxyz", "xyzw"}
        Scalar first, or scalar last as in SciPy's rotations.

    Examples
    --------
    >>> qn.from_components([[1, 2, 3, 4]], order="xyzw")
    QArray([4+1i+2j+3k])
    """
    source = _axis_first(a, "a", axis, 4)
    components = np.empty(source.shape, source.dtype)
    components[component_order(order)] = source
    return wrap(components)


def pure(v: ArrayLike, axis: int = -1) -> QArray:
    """Copy 3-vectors, such as RGB pixels, into quaternions with no real part.

    Parameters
    ----------
    v : array_like
    axis : int
        The axis of length 3.

    Examples
    --------
    >>> qn.pure([0.5, 0.25, 1.0])
    QArray(0+0.5i+0.25j+1k)
    """
    vectors = _axis_first(v, "v", axis, 3)
    q = zeros(vectors.shape[1:], dtype=vectors.dtype)
    q.components[1:] = vectors
    return q
