"""Exponential, logarithm and powers of single quaternions.

Each works in the complex plane spanned by 1 and the quaternion's axis. A real number has no
axis of its own and is given i, as in complex arithmetic.
"""

import numpy as np

from quatnb._kernels.algebra import divide_by_real, hamilton, inverse, modulus, safe_factors, scale
from quatnb._kernels.generic import like
from quatnb._runtime.jit import inline
from quatnb._typing import Quat, Real

# Up to here whole powers are repeated products, which are exact on small integers.
_LARGEST_MULTIPLIED_POWER = 64


@inline
def vector_length(q: Quat) -> Real:
    return modulus((like(q[0], 0.0), q[1], q[2], q[3]))


@inline
def axis(q: Quat) -> Quat:
    """Return the pure unit quaternion along Im q."""
    zero = like(q[0], 0.0)
    if q[1] == 0 and q[2] == 0 and q[3] == 0:
        return zero, like(zero, 1.0), zero, zero
    vector = (zero, q[1], q[2], q[3])
    safe = scale(vector, safe_factors(vector)[0])
    return divide_by_real(safe, modulus(safe))


@inline
def angle(q: Quat) -> Real:
    """Return the argument of q, in [0, π]."""
    return np.arctan2(vector_length(q), q[0])


@inline
def _in_plane_of(q: Quat, real: Real, imaginary: Real) -> Quat:
    _, x, y, z = axis(q)
    # A zero stays zero beside an infinite factor.
    return (
        real,
        x if x == 0 else x * imaginary,
        y if y == 0 else y * imaginary,
        z if z == 0 else z * imaginary,
    )


@inline
def _from_polar(q: Quat, radius: Real, turn: Real) -> Quat:
    return _in_plane_of(q, radius * np.cos(turn), turn if turn == 0 else radius * np.sin(turn))


@inline
def exp(q: Quat) -> Quat:
    return _from_polar(q, np.exp(q[0]), vector_length(q))


@inline
def log(q: Quat) -> Quat:
    return _in_plane_of(q, np.log(modulus(q)), angle(q))


@inline
def sqrt(q: Quat) -> Quat:
    half = like(q[0], 0.5)
    larger = np.sqrt(half * modulus(q) + half * abs(q[0]))
    smaller = larger if larger == 0 else half * vector_length(q) / larger
    if q[0] >= 0:
        return _in_plane_of(q, larger, smaller)
    return _in_plane_of(q, smaller, larger)


@inline
def real_power(q: Quat, exponent: Real) -> Quat:
    zero = like(q[0], 0.0)
    if exponent == 0:
        return like(zero, 1.0), zero, zero, zero
    if exponent == 0.5:
        return sqrt(q)
    if abs(exponent) <= _LARGEST_MULTIPLIED_POWER and exponent == np.floor(exponent):
        base = inverse(q) if exponent < 0 else q
        result = square = base
        remaining = int(abs(exponent)) - 1
        while remaining:
            if remaining & 1:
                result = hamilton(result, square)
            remaining >>= 1
            if remaining:
                square = hamilton(square, square)
        return result
    return _from_polar(q, modulus(q) ** exponent, angle(q) * exponent)


@inline
def power(q: Quat, exponent: Quat) -> Quat:
    """Return exp(log(q) exponent)."""
    if exponent[1] == 0 and exponent[2] == 0 and exponent[3] == 0:
        return real_power(q, exponent[0])
    if exponent[0] > 0 and modulus(q) == 0:
        return q
    return exp(hamilton(log(q), exponent))
