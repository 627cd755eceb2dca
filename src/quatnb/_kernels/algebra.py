"""The algebra of single quaternions, held as 4-tuples. Every kernel inlines it from here."""

import math

from quatnb._kernels.generic import like, rescaling
from quatnb._runtime.jit import inline
from quatnb._typing import Quat, Real


@inline
def hamilton(p: Quat, q: Quat) -> Quat:
    """Return p q. The terms are paired so that those of q q* cancel exactly."""
    a, b, c, d = p
    w, x, y, z = q
    return (
        (a * w - b * x) - (c * y + d * z),
        (a * x + b * w) + (c * z - d * y),
        (a * y + c * w) + (d * x - b * z),
        (a * z + d * w) + (b * y - c * x),
    )


@inline
def add(p: Quat, q: Quat) -> Quat:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@inline
def subtract(p: Quat, q: Quat) -> Quat:
    return p[0] - q[0], p[1] - q[1], p[2] - q[2], p[3] - q[3]


@inline
def negative(q: Quat) -> Quat:
    return -q[0], -q[1], -q[2], -q[3]


@inline
def conjugate(q: Quat) -> Quat:
    return q[0], -q[1], -q[2], -q[3]


@inline
def scale(q: Quat, factor: Real) -> Quat:
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@inline
def divide_by_real(q: Quat, divisor: Real) -> Quat:
    return q[0] / divisor, q[1] / divisor, q[2] / divisor, q[3] / divisor


@inline
def flip_signs(q: Quat, signs: Quat) -> Quat:
    """Multiply component by component: the involutions about i, j and k are sign patterns."""
    return q[0] * signs[0], q[1] * signs[1], q[2] * signs[2], q[3] * signs[3]


@inline
def dot(p: Quat, q: Quat) -> Real:
    """Return Re(p* q)."""
    return (p[0] * q[0] + p[1] * q[1]) + (p[2] * q[2] + p[3] * q[3])


@inline
def safe_factors(q: Quat) -> tuple[Real, Real]:
    """Return a power of two that makes q safe to square, and its reciprocal."""
    size = (abs(q[0]) + abs(q[1])) + (abs(q[2]) + abs(q[3]))
    limit, factor = rescaling(size)
    one = like(size, 1.0)
    if size > limit:
        return one / factor, factor
    if size < one / limit:
        return factor, one / factor
    return one, one


@inline
def modulus(q: Quat) -> Real:
    factor, undo = safe_factors(q)
    safe = scale(q, factor)
    return math.sqrt(dot(safe, safe)) * undo


@inline
def inverse(q: Quat) -> Quat:
    factor, _ = safe_factors(q)
    safe = scale(q, factor)
    return scale(divide_by_real(conjugate(safe), dot(safe, safe)), factor)


@inline
def divide(p: Quat, q: Quat) -> Quat:
    """Return p q⁻¹."""
    p_factor, p_undo = safe_factors(p)
    q_factor, _ = safe_factors(q)
    safe = scale(q, q_factor)
    quotient = divide_by_real(hamilton(scale(p, p_factor), conjugate(safe)), dot(safe, safe))
    if p_factor == q_factor:  # they cancel, and one after the other they could overflow
        p_undo = q_factor = like(p_undo, 1.0)
    return scale(scale(quotient, p_undo), q_factor)


@inline
def rotate(q: Quat, mu: Quat) -> Quat:
    """Return μ q μ⁻¹, with the real part kept exactly."""
    safe = scale(mu, safe_factors(mu)[0])
    vector = (like(q[0], 0.0), q[1], q[2], q[3])
    turned = hamilton(hamilton(safe, vector), divide_by_real(conjugate(safe), dot(safe, safe)))
    return q[0], turned[1], turned[2], turned[3]


@inline
def soft_threshold(q: Quat, threshold: Real) -> Quat:
    """Return max(0, 1 − threshold / |q|) q."""
    size = modulus(q)
    return scale(q, like(size, 0.0) if size <= threshold else like(size, 1.0) - threshold / size)


@inline
def shrink(q: Quat, threshold: Real) -> Quat:
    """`soft_threshold` for solvers, whose input is known to be safe to square."""
    size = math.sqrt(dot(q, q))
    return scale(q, like(size, 0.0) if size <= threshold else like(size, 1.0) - threshold / size)
