"""Real arithmetic on component arrays, for the solvers' inner loops."""

import math

import numpy as np

from quatnb._typing import Array


def dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def norm(a: Array) -> float:
    return math.sqrt(np.vdot(a, a))


def column_dots(a: Array, b: Array) -> Array:
    """Return an inner product for each index of the last axis."""
    count = a.shape[-1]
    if count == 1:
        return np.array([np.vdot(a, b)])
    rows = math.prod(a.shape[:-1])
    return np.einsum("ij,ij->j", a.reshape(rows, count), b.reshape(rows, count))


def column_norms(a: Array) -> Array:
    return np.sqrt(column_dots(a, a))


def ratio(size: float, scale: float) -> float:
    """Return a relative figure: zero is small beside anything, and all else large beside zero."""
    return 0.0 if size == 0 else size / scale if scale != 0 else math.inf


def ratios(sizes: Array, scales: Array) -> Array:
    """Return `ratio` of each pair."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sizes == 0, 0.0, sizes / scales)


def against(factors: Array, x: Array) -> Array:
    """Give `factors` the trailing batch axes of `x`, with length one."""
    return factors.reshape(factors.shape + (1,) * (x.ndim - factors.ndim))


def probe(shape: tuple[int, ...]) -> Array:
    """Return the same Gaussian components on every call, so that estimates repeat exactly."""
    return np.random.default_rng(0).standard_normal((4, *shape))


def require_finite(data: Array, name: str) -> None:
    if not np.isfinite(data).all():
        raise ValueError(f"{name} holds NaN or infinity")
