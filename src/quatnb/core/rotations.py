"""The bridge to SciPy's rotations, which does all other work on them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import real_array
from quatnb.core.creation import from_components, pure
from quatnb.core.maths import involution
from quatnb.core.qarray import QArray, asarray


def from_rotation(rotation: Any) -> QArray:
    """Return the unit quaternions of a `scipy.spatial.transform.Rotation`.

    Examples
    --------
    >>> from scipy.spatial.transform import Rotation
    >>> qn.from_rotation(Rotation.identity())
    QArray(1+0i+0j+0k)
    """
    if not hasattr(rotation, "as_quat"):
        raise TypeError(f"rotation must be a SciPy Rotation, not {type(rotation).__name__}")
    return from_components(rotation.as_quat(), order="xyzw")


def rotate(q: QArrayLike, vectors: ArrayLike) -> Array:
    """Rotate 3-vectors, shape (..., 3), by non-zero quaternions that broadcast against them.

    Examples
    --------
    >>> qn.rotate(1 + qn.K, [1, 0, 0]).round(9)
    array([0., 1., 0.])
    """
    return involution(pure(vectors), q).to_components()[..., 1:].copy()


def slerp(p: QArrayLike, q: QArrayLike, t: ArrayLike) -> QArray:
    """Interpolate from the rotation `p` at t = 0 to `q` at t = 1, the shorter way round.

    The result is a unit quaternion, and so may end at −q. The arguments broadcast.

    Examples
    --------
    >>> np.allclose(qn.slerp(1, qn.K, 0.5), (1 + qn.K) / 2**0.5)
    True
    """
    start, end = asarray(p), asarray(q)
    if not (np.all(abs(start) != 0) and np.all(abs(end) != 0)):
        raise ValueError("p and q must not be zero")
    start = start / abs(start)
    turn = start.conj() * (end / abs(end))
    turn = turn * np.where(turn.real < 0, -1, 1).astype(turn.dtype)
    return start * turn ** real_array(t, "t").astype(turn.dtype)
