"""Single quaternions as tuples (w, x, y, z) of floats, for your own ``@njit`` code.

These are the functions that the library's kernels inline. They also run as plain Python.
"""

from quatnb._kernels import algebra
from quatnb._kernels.generic import like
from quatnb._runtime.jit import inline
from quatnb._typing import Quat, Real

__all__ = ["conjugate", "hamilton", "involution", "soft_threshold"]


@inline
def hamilton(p: Quat, q: Quat) -> Quat:
    """Return the product p q.

    Examples
    --------
    >>> qn.scalar.hamilton((0, 1, 0, 0), (0, 0, 1, 0))
    (0, 0, 0, 1)
    """
    return algebra.hamilton(p, q)


@inline
def conjugate(q: Quat) -> Quat:
    """Return q*.

    Examples
    --------
    >>> qn.scalar.conjugate((1, 2, 3, 4))
    (1, -2, -3, -4)
    """
    return algebra.conjugate(q)


@inline
def involution(q: Quat, mu: Quat) -> Quat:
    """Return μ q μ⁻¹, for any non-zero μ. About i, j or k it is exact.

    Examples
    --------
    >>> qn.scalar.involution((1.0, 2.0, 3.0, 4.0), (0, 0, 1, 0))
    (1.0, -2.0, 3.0, -4.0)
    """
    return algebra.rotate(
        q, (like(q[0], mu[0]), like(q[0], mu[1]), like(q[0], mu[2]), like(q[0], mu[3]))
    )


@inline
def soft_threshold(q: Quat, t: Real) -> Quat:
    """Shrink the modulus of q by t, down to zero.

    Examples
    --------
    >>> qn.scalar.soft_threshold((0.0, 3.0, 4.0, 0.0), 2.5)
    (0.0, 1.5, 2.0, 0.0)
    """
    return algebra.soft_threshold(q, like(q[0], t))
