"""Project single quaternions onto convex sets. NaN passes through."""

from quatnb._kernels.algebra import modulus
from quatnb._kernels.generic import like
from quatnb._runtime.jit import inline
from quatnb._typing import Quat


@inline
def at_least(q: Quat, bound: Quat) -> Quat:
    return (
        bound[0] if q[0] < bound[0] else q[0],
        bound[1] if q[1] < bound[1] else q[1],
        bound[2] if q[2] < bound[2] else q[2],
        bound[3] if q[3] < bound[3] else q[3],
    )


@inline
def at_most(q: Quat, bound: Quat) -> Quat:
    return (
        bound[0] if q[0] > bound[0] else q[0],
        bound[1] if q[1] > bound[1] else q[1],
        bound[2] if q[2] > bound[2] else q[2],
        bound[3] if q[3] > bound[3] else q[3],
    )


@inline
def non_negative(q: Quat) -> Quat:
    zero = like(q[0], 0.0)
    return at_least(q, (zero, zero, zero, zero))


@inline
def lorentz_cone(q: Quat) -> Quat:
    """Project onto |Im q| ≤ Re q."""
    zero = like(q[0], 0.0)
    length = modulus((zero, q[1], q[2], q[3]))
    if length <= q[0]:
        return q
    if length <= -q[0]:
        return zero, zero, zero, zero
    height = like(zero, 0.5) * (q[0] + length)
    factor = height / length
    return height, q[1] * factor, q[2] * factor, q[3] * factor
