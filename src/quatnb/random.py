"""Seeded random quaternion arrays."""

import numpy as np
from numpy.typing import DTypeLike

from quatnb._typing import Shape
from quatnb.core import creation
from quatnb.core.qarray import QArray

__all__ = ["normal", "pure", "unit"]

_Seed = int | np.random.Generator | np.random.SeedSequence | None


def normal(shape: int | Shape = (), *, rng: _Seed = None, dtype: DTypeLike = np.float64) -> QArray:
    """Draw quaternions whose four components are independent standard normals.

    Parameters
    ----------
    shape : int or tuple of int
    rng : int or numpy.random.Generator, optional
        A seed, or the generator to draw from.
    dtype : {float64, float32}
        One seed gives the same numbers in both, up to rounding.

    Examples
    --------
    >>> qn.random.normal((2, 3), rng=0).shape
    (2, 3)
    """
    draws = np.random.default_rng(rng).standard_normal((4, *creation.as_shape(shape)))
    return QArray(draws).astype(dtype, copy=False)


def pure(shape: int | Shape = (), *, rng: _Seed = None, dtype: DTypeLike = np.float64) -> QArray:
    """Draw pure quaternions whose three components are independent standard normals.

    Parameters
    ----------
    shape, rng, dtype
        As for `normal`.

    Examples
    --------
    >>> qn.random.pure(2, rng=0).real
    array([0., 0.])
    """
    draws = np.random.default_rng(rng).standard_normal((3, *creation.as_shape(shape)))
    return creation.pure(draws, axis=0).astype(dtype, copy=False)


def unit(shape: int | Shape = (), *, rng: _Seed = None, dtype: DTypeLike = np.float64) -> QArray:
    """Draw uniformly from the quaternions of modulus one.

    Parameters
    ----------
    shape, rng, dtype
        As for `normal`.

    Examples
    --------
    >>> abs(qn.random.unit(2, rng=0))
    array([1., 1.])
    """
    q = normal(shape, rng=rng)
    return (q / abs(q)).astype(dtype, copy=False)
