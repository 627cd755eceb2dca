"""The augmented real and augmented quaternion forms of a vector.

Each stacks four blocks along the first axis: the components w, x, y, z; or q and its involutions
about i, j and k. Any further axes are carried along.
"""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from quatnb._typing import Array, QArrayLike
from quatnb.core import maths
from quatnb.core.coerce import checked_dtype, real_array
from quatnb.core.qarray import QArray, asarray, wrap

__all__ = ["J", "from_quaternion", "from_real", "inner", "to_quaternion", "to_real"]

#: Row a holds the signs that the involution about the unit a gives the four components.
INVOLUTION_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], np.int8)


def _block_shape(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    if not shape or shape[0] % 4:
        raise ValueError(f"{name} must stack four equal blocks, but its shape is {shape}")
    return (shape[0] // 4, *shape[1:])


def to_real(q: QArrayLike) -> Array:
    """Return the augmented real form of `q`, as a new array of shape (4n, ...).

    Examples
    --------
    >>> qn.augmented.to_real([1 + 2 * qn.I, qn.K])
    array([1., 0., 2., 0., 0., 0., 0., 1.])
    """
    data = asarray(q).components
    return np.concatenate(data) if data.ndim > 1 else data.copy()


def from_real(q_R: ArrayLike) -> QArray:
    """Return the quaternions whose augmented real form is `q_R`.

    Examples
    --------
    >>> qn.augmented.from_real([1, 2, 3, 4])
    QArray([1+2i+3j+4k])
    """
    data = real_array(q_R, "q_R")
    return wrap(data.reshape(4, *_block_shape(data.shape, "q_R")).copy())


def to_quaternion(q: QArrayLike) -> QArray:
    """Return the augmented quaternion form of `q`, of shape (4n, ...).

    Examples
    --------
    >>> qn.augmented.to_quaternion([qn.I])
    QArray([0+1i+0j+0k, 0+1i+0j+0k, 0-1i+0j+0k, 0-1i+0j+0k])
    """
    data = asarray(q).components
    data = data if data.ndim > 1 else data[:, None]
    return wrap(np.concatenate([(data.T * signs).T for signs in INVOLUTION_SIGNS], axis=1))


def from_quaternion(q_H: QArrayLike) -> QArray:
    """Return the quaternions whose augmented quaternion form is `q_H`.

    Raises
    ------
    ValueError
        If the blocks are not the involutions of the first, to within rounding.

    Examples
    --------
    >>> qn.augmented.from_quaternion([qn.I, qn.I, -qn.I, -qn.I])
    QArray([0+1i+0j+0k])
    """
    stacked = asarray(q_H)
    q = stacked[: _block_shape(stacked.shape, "q_H")[0]].copy()
    allowed = np.sqrt(np.finfo(q.dtype).eps) * abs(stacked).max(initial=0)
    if np.any(abs(to_quaternion(q) - stacked) > allowed):
        raise ValueError(
            "q_H is not an augmented vector: its blocks are not involutions of the first"
        )
    return q


def J(n: int, *, dtype: DTypeLike = np.float64) -> QArray:
    """Return the 4n×4n matrix Jₙ that takes the real form to the quaternion form.

    Its inverse is ``Jₙᴴ / 4``.

    Examples
    --------
    >>> qn.augmented.J(1)[1]
    QArray([1+0i+0j+0k, 0+1i+0j+0k, 0+0i-1j+0k, 0+0i+0j-1k])
    """
    blocks = INVOLUTION_SIGNS * np.eye(4)[:, None]
    return wrap(np.kron(blocks, np.eye(n)).astype(checked_dtype(dtype)))


def inner(p_H: QArrayLike, q_H: QArrayLike) -> float:
    """Return the inner product ``p_Hᴴ q_H / 4`` of two augmented quaternion vectors.

    It equals ``quatnb.inner(p, q)``, and the dot product of the real forms.

    Examples
    --------
    >>> q_H = qn.augmented.to_quaternion([1 + qn.I])
    >>> qn.augmented.inner(q_H, q_H)
    2.0
    """
    return float(maths.inner(p_H, q_H)) / 4
