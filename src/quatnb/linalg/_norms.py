"""Norms and ranks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.core.reductions import Axes, component_axes
from quatnb.linalg._spectral import svd


def norm(x: QArrayLike, ord: Any = None, axis: Axes = None, keepdims: bool = False) -> Any:
    """Return a vector or matrix norm. The arguments are those of `numpy.linalg.norm`.

    For matrices, ``ord=2`` is the spectral norm, ``"nuc"`` the nuclear norm, and the default the
    Frobenius norm. No square overflows or underflows.

    Examples
    --------
    >>> a = [[3 * qn.I, 0], [0, 4 * qn.K]]
    >>> [float(qn.linalg.norm(a, ord)) for ord in (None, 2, "nuc")]
    [5.0, 4.0, 7.0]
    """
    q = asarray(x)
    moved = component_axes(q.components, axis)
    axes = tuple(position - 1 for position in moved)
    if ord in (2, -2, "nuc") and len(axes) == 2:
        values = svd(wrap(np.moveaxis(q.components, moved, (-2, -1))), compute_uv=False)
        reduced = (
            values.sum(-1) if ord == "nuc" or not values.size else values[..., min(ord + 1, 0)]
        )
        return np.expand_dims(reduced, axes) if keepdims else reduced[()]
    sizes = np.asarray(abs(q))
    if ord == 0:
        return np.linalg.norm(sizes, ord, axis, keepdims)
    largest = sizes.max(axes, keepdims=True, initial=0)
    unit = np.ldexp(np.ones_like(largest), np.frexp(largest)[1] - 1)
    scaled = np.linalg.norm(sizes / unit, ord, axis, keepdims)
    return (scaled * unit.reshape(np.shape(scaled)))[()]


def cutoff(q: QArray, values: Array, rtol: ArrayLike | None) -> Array:
    """Return the size up to which singular values count as zero."""
    fraction = max(q.shape[-2:]) * np.finfo(q.dtype).eps if rtol is None else np.asarray(rtol)
    return np.expand_dims(fraction, -1) * values.max(axis=-1, keepdims=True, initial=0)


def matrix_rank(
    a: QArrayLike, tol: ArrayLike | None = None, *, rtol: ArrayLike | None = None
) -> Any:
    """Count the singular values above `tol`, or above `rtol` times the largest.

    By default `rtol` is the longer side times the precision.

    Examples
    --------
    >>> int(qn.linalg.matrix_rank([[1, qn.I], [qn.J, -qn.K]]))
    1
    """
    if tol is not None and rtol is not None:
        raise ValueError("pass tol or rtol, not both")
    q = asarray(a)
    q = q.reshape(1, -1) if q.ndim < 2 else q
    values = svd(q, compute_uv=False)
    limit = cutoff(q, values, rtol) if tol is None else np.expand_dims(tol, -1)
    return np.count_nonzero(values > limit, axis=-1)
