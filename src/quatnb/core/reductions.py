"""Sums and ordered products along the axes of a component array."""

import math

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from quatnb._kernels import reductions
from quatnb._typing import Array

Axes = int | tuple[int, ...] | None


def component_axes(components: Array, axis: Axes) -> tuple[int, ...]:
    """Translate axes of a quaternion array into axes of its components."""
    ndim = components.ndim - 1
    return tuple(a + 1 for a in (range(ndim) if axis is None else normalize_axis_tuple(axis, ndim)))


def along(components: Array, axis: int | None) -> tuple[Array, int]:
    """Return components and one of their axes, flattening first if `axis` is None."""
    if axis is None:
        return components.reshape(4, -1), 1
    return components, normalize_axis_index(axis, components.ndim - 1) + 1


def cumulative_product(components: Array, axis: int) -> Array:
    """Return the running products, taken from left to right along an axis of the components."""
    runs = np.require(np.moveaxis(components, axis, -1), requirements=("C", "A"))
    out = np.empty_like(runs)
    if runs.size:
        work = 16 * runs.size if runs.size > 4 * runs.shape[-1] else 0
        reductions.running_product(
            runs.reshape(4, -1), runs.shape[-1], out.reshape(4, -1), work=work
        )
    return np.ascontiguousarray(np.moveaxis(out, -1, axis))


def product(components: Array, axis: Axes, keepdims: bool) -> Array:
    """Return the product over some axes, taking their entries in C order."""
    axes = tuple(sorted(component_axes(components, axis)))
    kept = [size for a, size in enumerate(components.shape) if a not in axes]
    length = math.prod(components.shape[a] for a in axes)
    runs = np.moveaxis(components, axes, range(-len(axes), 0)).reshape(*kept, length)
    if length:
        out = cumulative_product(runs, -1)[..., -1].copy()
    else:
        out = np.zeros(kept, components.dtype)
        out[0] = 1
    return np.expand_dims(out, axes) if keepdims else out
