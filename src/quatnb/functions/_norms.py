"""The Euclidean norm, sums of such norms, and the largest modulus."""

import functools
import operator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from quatnb._typing import Array, Shape
from quatnb.functions._base import Norm, non_negative_number
from quatnb.functions._cones import Cones, Real
from quatnb.functions._lengths import OfLengths, SumOfLengths, onto_simplex, simplex_derivative

_checked_axes = functools.cache(normalize_axis_tuple)


class Norm2(SumOfLengths):
    """The Euclidean norm over all entries, times `weight`.

    Examples
    --------
    >>> f = qn.functions.Norm2()
    >>> f([3, 4 * qn.K]), f.prox([3, 4 * qn.K], 2.5)
    (5.0, QArray([1.5+0i+0j+0k, 0+0i+0j+2k]))
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = non_negative_number(weight, "weight")

    def _group_axes(self, ndim: int) -> Shape:
        return tuple(range(ndim))


class GroupNorm(SumOfLengths):
    """The sum of the Euclidean norms along `axis`, times `weight`. Its prox zeroes whole groups.

    Parameters
    ----------
    axis : int or tuple of int
        Each norm is taken along these. For a matrix, 1 makes each row a group.
    weight : float

    Examples
    --------
    >>> qn.functions.GroupNorm(1)([[3, 4 * qn.K], [qn.I, 0]])
    6.0
    """

    def __init__(self, axis: int | Shape, weight: float = 1.0) -> None:
        self._axis = tuple(map(operator.index, np.atleast_1d(axis).tolist()))
        self._weight = non_negative_number(weight, "weight")

    def _check(self, shape: Shape) -> None:
        self._group_axes(len(shape))

    def _group_axes(self, ndim: int) -> Shape:
        return _checked_axes(self._axis, ndim, "the axis of a group norm")


class NormInf(OfLengths, Norm):
    """The largest modulus, times `weight`.

    Examples
    --------
    >>> f = qn.functions.NormInf()
    >>> f([3, 4 * qn.K]), f.prox([3, 4 * qn.K], 3)
    (4.0, QArray([2+0i+0j+0k, 0+0i+0j+2k]))
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = non_negative_number(weight, "weight")

    def _value(self, x: Array) -> float:
        return self._weight * float(self._lengths(x).max(initial=0))

    def _dual_norm(self, y: Array) -> float:
        return float(self._lengths(y).sum()) / (self._weight or np.inf)

    def _conic(self, cones: Cones, z: Real) -> Real:
        largest = cones.variables()
        cones.second_order(largest, z)
        return self._weight * largest

    def _shrunk(self, lengths: Array, step: Any) -> Array:
        return lengths - onto_simplex(lengths, 1.0, float(np.asarray(step).max()) * self._weight)

    def _shrunk_derivative(self, lengths: Array, step: Any, changes: Array) -> Array:
        total = float(np.asarray(step).max()) * self._weight
        return changes - simplex_derivative(lengths, 1.0, total, changes)

    def _onto_ball(self, v: Array, radius: float) -> Array:
        lengths = self._lengths(v)
        return self._resized(v, lengths, np.minimum(lengths, self._reach(radius)))

    def _reach(self, radius: float) -> float:
        return radius / self._weight if self._weight else np.inf

    def _ball_derivative(self, v: Array, radius: float, directions: Array) -> Array:
        reach = self._reach(radius)
        return self._resize_derivative(
            v,
            directions,
            lambda lengths: np.minimum(lengths, reach),
            lambda lengths, changes: changes * np.asarray(lengths < reach)[..., None],
        )
