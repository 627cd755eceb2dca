"""How far a matrix is from being singular: determinants and condition numbers."""

from typing import Any

import numpy as np

from quatnb._typing import Array, QArrayLike
from quatnb.linalg import _stacks
from quatnb.linalg._norms import norm
from quatnb.linalg._solve import inv
from quatnb.linalg._spectral import svd
from quatnb.linalg._triangular import lu


def pivots(a: QArrayLike) -> Array:
    """Return the moduli of the pivots in float64, whose product is the determinant."""
    U: Any = lu(_stacks.matrices(a, square=True).astype(np.float64, copy=False))[2]
    return abs(np.diagonal(U, 0, -2, -1))


def det(a: QArrayLike) -> Any:
    """Return Dieudonné's determinant: the product of the singular values.

    It is real and not negative, so for a real matrix it is the usual one without its sign.

    Examples
    --------
    >>> float(qn.linalg.det([[1, qn.I], [qn.J, qn.K]]))
    2.0
    """
    fractions, exponents = np.frexp(pivots(a))
    product, exponent = np.ones(fractions.shape[:-1]), exponents.sum(axis=-1)
    for start in range(0, fractions.shape[-1], 512):  # no partial product leaves the range
        product, carry = np.frexp(product * fractions[..., start : start + 512].prod(axis=-1))
        exponent = exponent + carry
    return np.ldexp(product, exponent).astype(_stacks.matrices(a).dtype)[()]


def cond(x: QArrayLike, p: Any = None) -> Any:
    """Return the condition number in the norm `p`, as `numpy.linalg.cond` does.

    By default it is the largest singular value over the smallest.

    Examples
    --------
    >>> float(qn.linalg.cond([[qn.I, 0], [0, 4 * qn.J]]))
    4.0
    """
    q = _stacks.matrices(x, square=p not in (None, 2, -2))
    if 0 in q.shape[-2:]:
        raise np.linalg.LinAlgError("an empty matrix has no condition number")
    wide, out = q.astype(np.float64, copy=False), np.full(q.shape[:-2], np.inf)
    _stacks.require_finite(wide.components)
    if p in (None, 2, -2):
        values = svd(wide, compute_uv=False)[..., :: -1 if p == -2 else 1]
        np.divide(values[..., 0], values[..., -1], out=out, where=values[..., -1] > 0)
    else:
        for index in np.ndindex(out.shape):
            size = norm(wide[index], p)
            try:
                out[index] = size * norm(inv(wide[index]), p)
            except np.linalg.LinAlgError:
                continue
    with np.errstate(over="ignore"):
        return out.astype(q.dtype)[()]
