"""Elementwise functions and inner products."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels import elementwise, reductions
from quatnb._runtime.devices import on_device
from quatnb._typing import Array, QArrayLike
from quatnb.core.broadcast import apply, apply_alike
from quatnb.core.coerce import operands_hint, real_array, widen
from quatnb.core.operands import promote
from quatnb.core.qarray import QArray, asarray, unary, wrap


def exp(q: QArrayLike) -> QArray:
    """Return the exponential of each quaternion.

    Parameters
    ----------
    q : QArray or array_like

    Examples
    --------
    >>> print(f"{qn.exp(np.pi / 3 * qn.J):.3f}")
    0.500+0.000i+0.866j+0.000k
    """
    return unary(elementwise.exp, q)


def log(q: QArrayLike) -> QArray:
    """Return the principal logarithm of each quaternion.

    Parameters
    ----------
    q : QArray or array_like
        A negative real number has a logarithm along every axis. The one along i is returned.

    Examples
    --------
    >>> qn.log(-1)
    QArray(0+3.1415927i+0j+0k)
    """
    return unary(elementwise.log, q)


def sqrt(q: QArrayLike) -> QArray:
    """Return the square root of each quaternion whose real part is not negative.

    Parameters
    ----------
    q : QArray or array_like
        A negative real number has a root along every axis. The one along i is returned.

    Examples
    --------
    >>> qn.sqrt(-4)
    QArray(0+2i+0j+0k)
    """
    return unary(elementwise.sqrt, q)


def inverse(q: QArrayLike) -> QArray:
    """Return the inverse of each quaternion. That of zero is NaN.

    Parameters
    ----------
    q : QArray or array_like

    Examples
    --------
    >>> qn.inverse(2 * qn.K)
    QArray(0+0i+0j-0.5k)
    """
    return unary(elementwise.inverse, q)


def polar(q: QArrayLike) -> tuple[Array, QArray, Array]:
    """Write each quaternion as ``modulus * exp(axis * angle)``.

    Parameters
    ----------
    q : QArray or array_like

    Returns
    -------
    modulus : ndarray
    axis : QArray
        Pure unit quaternions; i where `q` is real.
    angle : ndarray
        In [0, π].

    Examples
    --------
    >>> modulus, axis, angle = qn.polar(2 * qn.J)
    >>> print(modulus, axis, np.degrees(angle))
    2.0 0+0i+1j+0k 90.0
    """
    q = asarray(q)
    return abs(q), unary(elementwise.axis, q), apply(elementwise.angle, [q.components], q.dtype)[0]


def involution(q: QArrayLike, mu: QArrayLike) -> QArray:
    """Return ``μ q μ⁻¹``.

    For a pure μ this is an involution. In general it rotates the imaginary part about the axis
    of μ, by twice the angle of μ.

    Parameters
    ----------
    q : QArray or array_like
        It sets the dtype of the result.
    mu : QArray or array_like
        Non-zero quaternions, broadcast against `q`.

    Examples
    --------
    >>> qn.involution(qn.from_components([1, 2, 3, 4]), qn.I)
    QArray(1+2i-3j-4k)
    >>> qn.involution(qn.I, 1 + qn.K)  # a quarter turn about k
    QArray(0+0i+1j+0k)
    """
    q, by = asarray(q), asarray(mu).components
    if not by.any(axis=0).all():
        raise ValueError("mu must not be zero")
    if by.ndim == 1 and np.count_nonzero(by) == 1 and np.isfinite(by).all():
        signs = np.where((by != 0) | (by[0] != 0), 1.0, -1.0)
        signs[0] = 1
        return wrap(apply(elementwise.flip_signs, [q.components, signs], q.dtype))
    if by.dtype.itemsize > q.dtype.itemsize:  # only its direction matters, and that always fits
        by = by / np.abs(by).max(axis=0)
    return wrap(apply(elementwise.rotate, [q.components, by], q.dtype))


def soft_threshold(q: QArrayLike, t: ArrayLike) -> QArray:
    """Shrink the modulus of each quaternion by `t`, down to zero: the prox of ``t ‖q‖₁``.

    Parameters
    ----------
    q : QArray or array_like
        It sets the dtype of the result.
    t : float or array_like
        Non-negative thresholds, broadcast against `q`.

    Examples
    --------
    >>> qn.soft_threshold(qn.pure([[3, 4, 0], [1, 0, 0]]), 2.5)
    QArray([0+1.5i+2j+0k, 0+0i+0j+0k])
    """
    if type(q) is QArray and type(t) is float and t >= 0:
        out = apply_alike(elementwise.shrink, q._data, t)
        if out is not None:
            return wrap(out)
    q, threshold = asarray(q), real_array(t, "t")
    if not on_device(threshold) and threshold.size and np.fmin.reduce(threshold, axis=None) < 0:
        raise ValueError("t must not be negative")
    operands = [q.components, threshold[np.newaxis]]
    return wrap(apply(elementwise.soft_threshold, operands, q.dtype, widths=(4, 1)))


def _flat_pair(p: QArrayLike, q: QArrayLike) -> tuple[Array, Array]:
    (left, right), dtype = promote(p, q)
    if left[0].size != right[0].size:
        raise ValueError(
            f"p and q must have the same size, but their shapes are {left.shape[1:]} and "
            f"{right.shape[1:]}{operands_hint(left, right)}"
        )
    return widen(left, dtype).reshape(4, -1), widen(right, dtype).reshape(4, -1)


def vdot(p: QArrayLike, q: QArrayLike) -> QArray:
    """Return the quaternion ``pᴴq``.

    Parameters
    ----------
    p, q : QArray or array_like
        Of equal size. Both are flattened.

    Examples
    --------
    >>> qn.vdot([qn.I, 2], [qn.J, 3])
    QArray(6+0i+0j-1k)
    """
    left, right = _flat_pair(p, q)
    if on_device(left) or on_device(right):
        return wrap(left).H @ wrap(right)
    return wrap(np.array(reductions.vdot(left, right), left.dtype))


def inner(p: QArrayLike, q: QArrayLike) -> np.floating[Any]:
    """Return the real inner product ``Re(pᴴq)``.

    Parameters
    ----------
    p, q : QArray or array_like
        Of equal size. Both are flattened.

    Examples
    --------
    >>> float(qn.inner([qn.I, 2], [qn.J, 3]))
    6.0
    """
    return vdot(p, q).components[0]
