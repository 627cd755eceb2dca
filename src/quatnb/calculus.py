"""Generalised HR (GHR) derivatives of real functions of quaternion arrays.

Everywhere else in the library, the *gradient* is the real gradient packed as a quaternion,
``∂f/∂w + i ∂f/∂x + j ∂f/∂y + k ∂f/∂z``. It is four times the conjugate GHR gradient ``∇_{q*} f``.
"""

from typing import Any

import numpy as np

from quatnb import augmented
from quatnb._kernels import vectors
from quatnb._typing import Array, QArrayLike
from quatnb.core.maths import involution
from quatnb.core.qarray import QArray, asarray, wrap

__all__ = ["augmented_gradient", "check_gradient", "derivative", "from_ghr", "to_ghr"]

#: Above this many quaternions, `check_gradient` tries random directions instead of all of them.
_LARGEST_CHECKED_WHOLE = 64
_DIRECTIONS = 16


def to_ghr(gradient: QArrayLike, mu: QArrayLike = 1, *, conjugate: bool = False) -> QArray:
    """Convert a packed real gradient to ``∂f/∂q^μ``, or with `conjugate` to ``∂f/∂q^{μ*}``.

    Examples
    --------
    >>> qn.calculus.to_ghr(4 + 8 * qn.I)
    QArray(1-2i+0j+0k)
    """
    rotated = involution(gradient, mu) / 4
    return rotated if conjugate else rotated.conj()


def from_ghr(derivative: QArrayLike, mu: QArrayLike = 1, *, conjugate: bool = False) -> QArray:
    """Convert a GHR derivative to the packed real gradient. This undoes `to_ghr`.

    Examples
    --------
    >>> qn.calculus.from_ghr(1 - 2 * qn.I)
    QArray(4+8i+0j+0k)
    """
    given = asarray(derivative)
    return involution(given if conjugate else given.conj(), asarray(mu).conj()) * 4


def derivative(f: Any, q: QArrayLike, mu: QArrayLike = 1, *, conjugate: bool = False) -> QArray:
    """Return ``∂f/∂q^μ`` at each entry of `q`, or with `conjugate` ``∂f/∂q^{μ*}``.

    Parameters
    ----------
    f : callable
        A real function. Its ``gradient`` method is used if it has one. Otherwise it is
        differentiated numerically, which takes eight calls for each entry.
    q : QArray or array_like
    mu : QArray or array_like
        Any non-zero quaternion.
    conjugate : bool

    Examples
    --------
    >>> print(f"{qn.calculus.derivative(lambda q: abs(q) ** 2, 2 + 4 * qn.K):.3f}")
    1.000+0.000i+0.000j-2.000k
    """
    q = asarray(q)
    if hasattr(f, "gradient"):
        return to_ghr(f.gradient(q), mu, conjugate=conjugate)
    slopes = [_slope(f, q, unit, 1e-5) for unit in _units(q)]
    return to_ghr(wrap(np.reshape(slopes, (4, *q.shape)).astype(q.dtype)), mu, conjugate=conjugate)


def augmented_gradient(f: Any, q: QArrayLike, *, conjugate: bool = False) -> QArray:
    """Return ``∇_H f``, or with `conjugate` ``∇_{H*} f``: the derivatives for μ = 1, i, j, k.

    Examples
    --------
    >>> f = qn.functions.SquaredError(qn.eye(1), [0])
    >>> qn.calculus.augmented_gradient(f, [4 * qn.I], conjugate=True)
    QArray([0+1i+0j+0k, 0+1i+0j+0k, 0-1i+0j+0k, 0-1i+0j+0k])
    """
    return augmented.to_quaternion(derivative(f, q, conjugate=conjugate))


def check_gradient(f: Any, q: QArrayLike, *, tol: float = 1e-5) -> float:
    """Compare ``f.gradient(q)`` with central differences of `f`.

    Parameters
    ----------
    f : callable with a ``gradient`` method
    q : QArray or array_like
        A point where the gradient is not zero.
    tol : float
        The largest relative error that passes.

    Returns
    -------
    float
        The relative error.

    Raises
    ------
    ValueError
        If it is above `tol`.

    Examples
    --------
    >>> f = qn.functions.Smooth(lambda q: qn.inner(q, q), lambda q: 2 * q)
    >>> qn.calculus.check_gradient(f, [1 + qn.J]) < 1e-8
    True
    """
    q = asarray(q, dtype=np.float64)
    gradient = asarray(f.gradient(q))
    if gradient.shape != q.shape:
        raise ValueError(f"the gradient has shape {gradient.shape}, and q has shape {q.shape}")
    errors = []
    for spacing in 1e-5, 1e-7, 1e-3:  # no one spacing suits every function
        pairs = [
            (_slope(f, q, direction, spacing), vectors.dot(gradient.components, direction))
            for direction in (_units(q) if q.size <= _LARGEST_CHECKED_WHOLE else _directions(q))
        ]
        measured, claimed = np.reshape(pairs, (-1, 2)).T
        errors.append(vectors.ratio(vectors.norm(measured - claimed), vectors.norm(measured)))
        if errors[-1] <= tol:
            return errors[-1]
    hint = "; it is a quarter of the real gradient, so convert it with from_ghr"
    quarter = np.allclose(4 * claimed, measured, rtol=0, atol=1e-3 * np.abs(measured).max())
    raise ValueError(f"the gradient is wrong by a relative {min(errors):.1e}{hint * quarter}")


def _units(q: QArray) -> Any:
    return (np.eye(1, 4 * q.size, k).reshape(4, *q.shape) for k in range(4 * q.size))


def _directions(q: QArray) -> Any:
    rng = np.random.default_rng(0)
    return (rng.standard_normal((4, *q.shape)) for _ in range(_DIRECTIONS))


def _slope(f: Any, q: QArray, direction: Array, spacing: float) -> float:
    point = q.components.astype(np.float64)
    step = spacing * (float(np.abs(point).max()) or 1)
    ahead, behind = (np.asarray(f(wrap(point + s * direction))).item() for s in (step, -step))
    return (ahead - behind) / (2 * step)
