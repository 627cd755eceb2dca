"""The complex adjoint matrix."""

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import storage_dtype
from quatnb.core.complex_form import complex_matrix, from_complex_vectors
from quatnb.core.qarray import QArray, wrap
from quatnb.linalg import _stacks


def to_complex_adjoint(a: QArrayLike) -> Array:
    """Return ``[[A, B], [−conj(B), conj(A)]]`` for ``a = A + B j``. It preserves products.

    Examples
    --------
    >>> qn.linalg.to_complex_adjoint(qn.from_components([[[1, 2, 3, 4]]]))
    array([[ 1.+2.j,  3.+4.j],
           [-3.+4.j,  1.-2.j]])
    """
    return complex_matrix(_stacks.matrices(a).components)


def from_complex_adjoint(c: ArrayLike) -> QArray:
    """Return the quaternion matrix whose complex adjoint is `c`.

    Raises
    ------
    ValueError
        If `c` lacks that structure by more than the square root of its precision.

    Examples
    --------
    >>> qn.linalg.from_complex_adjoint([[1 + 2j, 3 + 4j], [-3 + 4j, 1 - 2j]])
    QArray([[1+2i+3j+4k]])
    """
    c = np.asarray(c)
    if c.ndim < 2 or c.shape[-1] % 2 or c.shape[-2] % 2:
        raise ValueError(f"c must have a shape (..., 2m, 2n), not {c.shape}")
    components = from_complex_vectors(c[..., : c.shape[-1] // 2]).astype(storage_dtype(c.dtype))
    allowed = np.sqrt(np.finfo(components.dtype).eps) * np.abs(c).max(initial=0)
    if np.any(np.abs(complex_matrix(components) - c) > allowed):
        raise ValueError("c is not a complex adjoint, of the form [[A, B], [-conj(B), conj(A)]]")
    return wrap(components)
