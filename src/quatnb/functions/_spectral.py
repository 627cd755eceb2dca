"""Functions of a matrix's singular values or eigenvalues. A stack counts matrix by matrix."""

from collections.abc import Callable

import numpy as np

from quatnb import linalg
from quatnb._typing import Array, Shape
from quatnb.core.complex_form import complex_matrix
from quatnb.core.qarray import wrap
from quatnb.functions._base import ConvexSet, Norm, non_negative_number
from quatnb.functions._cones import Cones, Real, adjoint, components_used
from quatnb.functions._hermitian import Hermitian
from quatnb.functions._lengths import onto_simplex

#: From this many entries on, the quaternion decompositions beat LAPACK's of twice the side.
_LARGE = 1500


def _is_large(v: Array) -> bool:
    return v.size >= 4 * _LARGE and bool(v[1:].any())


def _embedded(v: Array) -> tuple[Array, int]:
    """Return real matrices as they are, and others as complex ones, with each value's repeats.

    A function of the spectrum needs no quaternion singular vectors, and LAPACK is called once.
    """
    if not np.isfinite(v).all():
        raise np.linalg.LinAlgError("the matrix holds NaN or infinity")
    return (complex_matrix(v), 2) if v[1:].any() else (v[0], 1)


def _components(matrix: Array, like: Array) -> Array:
    """Undo `_embedded`."""
    out, (m, n) = np.zeros_like(like, order="C"), like.shape[-2:]
    if not np.iscomplexobj(matrix):
        out[0] = matrix
        return out
    first, second = matrix[..., :m, :n], matrix[..., :m, n:]
    out[0], out[1], out[2], out[3] = first.real, first.imag, second.real, second.imag
    return out


def singular_values(v: Array) -> Array:
    if _is_large(v):
        return linalg.svd(wrap(v), compute_uv=False)
    matrix, repeats = _embedded(v)
    return np.linalg.svd(matrix, compute_uv=False)[..., ::repeats]


class Nuclear(Norm):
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
        return self._weight * float(singular_values(x).sum())

    def _prox(self, v: Array, step: float) -> Array:
        return self._with_sizes(v, lambda values: np.maximum(values - step * self._weight, 0))

    def _dual_norm(self, y: Array) -> float:
        largest = singular_values(y).max(initial=0)
        return float(largest) / (self._weight or np.inf)

    def _conic(self, cones: Cones, z: Real) -> Real:
        """It is the least ``(tr U + tr V) / 2`` for which ``[[U, Z], [Zᴴ, V]]`` is semidefinite."""
        *stack, m, n = z.shape[1:]
        U, V = (cones.hermitian((*stack, side, side), components_used(z)) for side in (m, n))
        top, bottom = Real.concatenate([U, z], -1), Real.concatenate([adjoint(z), V], -1)
        whole, diagonal = Real.concatenate([top, bottom], -2), np.arange(m + n)
        cones.semidefinite(whole)
        return self._weight / 2 * whole[0][..., diagonal, diagonal].sum()

    def _semidefinite_side(self, shape: Shape) -> int:
        return shape[-2] + shape[-1]

    def _with_sizes(self, v: Array, change: Callable[[Array], Array]) -> Array:
        is_large = _is_large(v)
        matrix, repeats = (wrap(v), 1) if is_large else _embedded(v)
        U, values, Vh = (linalg if is_large else np.linalg).svd(matrix, full_matrices=False)
        shrunk = change(values[..., ::repeats]).repeat(repeats, axis=-1)
        rank = np.count_nonzero(shrunk, axis=-1).max(initial=0)
        product = (U[..., :rank] * shrunk[..., None, :rank]) @ Vh[..., :rank, :]
        return product.components if is_large else _components(product, v)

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

    _is_cone = True

    def _conic(self, cones: Cones, z: Real) -> None:
        Hermitian()._conic(cones, z)
        cones.semidefinite(z)

    def _semidefinite_side(self, shape: Shape) -> int:
        return shape[-1]

    def _check(self, shape: Shape) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"PositiveSemidefinite takes square matrices, not shape {shape}")

    def _project(self, v: Array) -> Array:
        if _is_large(v):
            values, basis = linalg.eigh(wrap(Hermitian()._project(v)))
            half = basis * np.sqrt(np.maximum(values, 0))[..., None, :]
            return Hermitian()._project((half @ half.H).components)
        matrix = _embedded(v)[0]
        values, vectors = np.linalg.eigh(matrix + matrix.conj().swapaxes(-1, -2))
        top = vectors[..., : v.shape[-1], :]  # the other rows of a complex form repeat these
        nearest = (top * np.maximum(values / 2, 0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        return Hermitian()._project(_components(nearest, v))
