"""Functions of a matrix's singular values or eigenvalues. A stack counts matrix by matrix."""

from collections.abc import Callable

import numpy as np

from quatnb import linalg
from quatnb._typing import Array, Shape
from quatnb.core.qarray import wrap
from quatnb.functions._base import ConvexSet, Function, non_negative_number
from quatnb.functions._lengths import onto_simplex


class Nuclear(Function):
    """The sum of the singular values, times `weight`. Its prox soft-thresholds them.

    Examples
    --------
    >>> f = qn.functions.Nuclear(2)
    >>> a = [[3 * qn.I, 0], [0, qn.J]]
    >>> f(a), np.allclose(f.prox(a, 1), [[qn.I, 0], [0, 0]])
    (8.0, True)
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = non_negative_number(weight, "weight")

    def _check(self, shape: Shape) -> None:
        if len(shape) < 2:
            raise ValueError(f"Nuclear takes matrices, not arrays of shape {shape}")

    def _value(self, x: Array) -> float:
        return self._weight * float(linalg.svd(wrap(x), compute_uv=False).sum())

    def _prox(self, v: Array, step: float) -> Array:
        return self._with_sizes(v, lambda values: np.maximum(values - step * self._weight, 0))

    def _with_sizes(self, v: Array, change: Callable[[Array], Array]) -> Array:
        U, values, Vh = linalg.svd(wrap(v), full_matrices=False)
        shrunk = change(values)
        rank = np.count_nonzero(shrunk, axis=-1).max(initial=0)
        return ((U[..., :rank] * shrunk[..., None, :rank]) @ Vh[..., :rank, :]).components

    def _onto_ball(self, v: Array, radius: float) -> Array:
        return self._with_sizes(v, lambda values: onto_simplex(values, self._weight, radius))


class PositiveSemidefinite(ConvexSet):
    """The Hermitian matrices with no negative eigenvalue.

    Examples
    --------
    >>> nearest = qn.functions.PositiveSemidefinite().project([[0, -2 * qn.J], [2 * qn.J, 0]])
    >>> np.allclose(nearest, [[1, -qn.J], [qn.J, 1]])
    True
    """

    def _check(self, shape: Shape) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"PositiveSemidefinite takes square matrices, not shape {shape}")

    def _project(self, v: Array) -> Array:
        values, vectors = linalg.eigh((wrap(v) + wrap(v).H) / 2)
        nearest = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.H
        return ((nearest + nearest.H) / 2).components
