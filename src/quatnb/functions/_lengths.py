"""Functions that depend only on the lengths of groups of entries, so that a prox rescales each."""

import abc
import math
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array, Shape
from quatnb.functions._base import Function, Norm
from quatnb.functions._cones import Cones, Real


@serial
def _simplex_level(sizes: Array, weights: Array, total: float) -> float:
    """Find the t with ``Σ w max(s − t w, 0) = total`` by Newton's method, which rises to it.

    A pass that drops no further size is the last. `weights` may be one for all.
    """
    level, before, stride = 0.0, len(sizes) + 1, int(len(weights) > 1)
    while True:
        paid, costs, count = 0.0, 0.0, 0
        for i in range(len(sizes)):
            weight = weights[i * stride]
            if weight > 0 and sizes[i] > level * weight:
                paid, costs, count = paid + weight * sizes[i], costs + weight**2, count + 1
        if not 0 < count < before:
            return level
        level, before = max(level, (paid - total) / costs), count


def onto_simplex(sizes: Array, weights: Any, total: float) -> Array:
    """Return the nearest numbers that are not negative, with a weighted sum of at most `total`."""
    each = np.array(weights, np.float64, ndmin=1)
    each = each if each.size == 1 else each + np.zeros(sizes.shape)
    level = _simplex_level(np.ravel(sizes).astype(np.float64), each.ravel(), float(total))
    return np.maximum(sizes - level * weights, 0, dtype=sizes.dtype) if level else sizes


def simplex_derivative(sizes: Array, weights: Any, total: float, changes: Array) -> Array:
    """Apply the Jacobian of `onto_simplex` to `changes`, which have one more axis."""
    if np.sum(weights * sizes) < total:
        return changes
    kept = onto_simplex(sizes, weights, total) > 0
    normal = (weights * kept)[..., None]
    along = np.sum(normal * changes, tuple(range(sizes.ndim))) / (np.sum(normal**2) or 1)
    return kept[..., None] * changes - normal * along


class OfLengths(Function):
    """A group is the four components, along `_group_axes`. Lengths keep those axes, as ones."""

    def _group_axes(self, ndim: int) -> Shape:
        return ()

    @abc.abstractmethod
    def _shrunk(self, lengths: Array, step: Any) -> Array:
        """Return the lengths after the prox."""

    @abc.abstractmethod
    def _shrunk_derivative(self, lengths: Array, step: Any, changes: Array) -> Array: ...

    def _summed(self, ndim: int) -> Shape:
        return 0, *[axis + 1 for axis in self._group_axes(ndim)]

    def _lengths(self, x: Array) -> Array:
        axes, unit = self._summed(x.ndim - 1), 1.0
        if not 1e-30 < float(np.vdot(x, x)) < 1e30:  # the squares might overflow or vanish
            largest = float(max(x.max(initial=0), -x.min(initial=0)))
            x = x / (unit := largest if 0 < largest < np.inf else 1.0)
        lengths = np.sqrt(np.add.reduce(x * x, axes, keepdims=True)[0])
        return lengths if unit == 1 else unit * lengths

    def _prox(self, v: Array, step: Any) -> Array:
        lengths = self._lengths(v)
        return self._resized(v, lengths, self._shrunk(lengths, step))

    def _resized(self, v: Array, lengths: Array, new: Array) -> Array:
        return v * np.asarray(new / (lengths + (lengths == 0)), v.dtype)

    def _resize_derivative(
        self, v: Array, directions: Array, resize: Any, derivative: Any
    ) -> Array:
        lengths = self._lengths(v)
        safe = np.where(lengths > 0, lengths, 1)
        axes = (v / safe)[..., None]
        along = np.sum(axes * directions, self._summed(v.ndim - 1), keepdims=True)[0]
        tiny = np.where(lengths > 0, lengths, 1e-150)
        across = np.asarray(resize(tiny) / tiny)[..., None]
        return across * directions + axes * (derivative(lengths, along) - across * along)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        return self._resize_derivative(
            v,
            directions,
            lambda lengths: self._shrunk(lengths, step),
            lambda lengths, changes: self._shrunk_derivative(lengths, step, changes),
        )


class SumOfLengths(OfLengths, Norm):
    _weight: Any

    def _coupled_axes(self, ndim: int) -> Shape:
        return self._group_axes(ndim)

    def _value(self, x: Array) -> float:
        return float((self._weight * self._lengths(x)).sum(dtype=np.float64))

    def _shrunk(self, lengths: Array, step: Any) -> Array:
        return np.maximum(lengths - step * self._weight, 0)

    def _shrunk_derivative(self, lengths: Array, step: Any, changes: Array) -> Array:
        return changes * np.asarray(lengths >= step * self._weight)[..., None]

    def _dual_norm(self, y: Array) -> float:
        weights = np.where(self._weight > 0, self._weight, np.inf)
        return float((self._lengths(y) / weights).max(initial=0))

    def _conic(self, cones: Cones, z: Real) -> Real:
        summed = self._summed(z.ndim - 1)
        z = z.moved(lambda places: np.moveaxis(places, summed, range(len(summed))))
        weights = np.broadcast_to(self._weight, z.shape[len(summed) :]).ravel()
        groups = z.reshape(math.prod(z.shape[: len(summed)]), len(weights))[:, weights > 0]
        lengths = cones.variables(groups.shape[1:])
        cones.second_order(lengths, groups)
        return (lengths * weights[weights > 0]).sum()

    def _onto_ball(self, v: Array, radius: float) -> Array:
        lengths = self._lengths(v)
        return self._resized(v, lengths, onto_simplex(lengths, self._weight, radius))

    def _ball_derivative(self, v: Array, radius: float, directions: Array) -> Array:
        return self._resize_derivative(
            v,
            directions,
            lambda lengths: onto_simplex(lengths, self._weight, radius),
            lambda lengths, changes: simplex_derivative(lengths, self._weight, radius, changes),
        )
