"""Elementwise kernels: one loop, specialised for each scalar operation.

A quaternion operand is a (4, n) array or a 4-tuple; a real one is an (n,) array or a number.
Sums are not reordered, so results do not depend on the length, the layout or the threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import prange

from quatnb._kernels import algebra, projections, transcendental
from quatnb._kernels.generic import load, rescaling, store
from quatnb._runtime.jit import Kernel
from quatnb._typing import Array, Real


class Elementwise(NamedTuple):
    """A kernel, with what its caller needs to know about it."""

    kernel: Kernel
    #: The time for one element, in multiply-adds.
    cost: int
    #: The number of components of one result: 4, or 1 for a real.
    width: int
    #: The function of single quaternions, which the GPU compiles too.
    scalar: Any


def _unary(operation: Callable[[Any], Any], cost: int = 16, width: int = 4) -> Elementwise:
    def loop(q: Any, out: Array) -> None:
        for i in prange(out.shape[-1]):
            store(out, i, operation(load(q, i)))

    loop.__name__ = operation.__name__
    return Elementwise(Kernel(loop, reorder=False), cost, width, operation)


def _binary(operation: Callable[[Any, Any], Any], cost: int = 32) -> Elementwise:
    def loop(p: Any, q: Any, out: Array) -> None:
        for i in prange(out.shape[-1]):
            store(out, i, operation(load(p, i), load(q, i)))

    loop.__name__ = operation.__name__
    return Elementwise(Kernel(loop, reorder=False), cost, 4, operation)


add = _binary(algebra.add)
subtract = _binary(algebra.subtract)
multiply = _binary(algebra.hamilton)
divide = _binary(algebra.divide, 96)
scale = _binary(algebra.scale)
divide_by_real = _binary(algebra.divide_by_real)
flip_signs = _binary(algebra.flip_signs)
rotate = _binary(algebra.rotate, 96)
soft_threshold = _binary(algebra.soft_threshold, 48)
real_power = _binary(transcendental.real_power, 200)
power = _binary(transcendental.power, 800)
at_least = _binary(projections.at_least)
at_most = _binary(projections.at_most)

non_negative = _unary(projections.non_negative)
lorentz_cone = _unary(projections.lorentz_cone, 48)
negative = _unary(algebra.negative)
conjugate = _unary(algebra.conjugate)
inverse = _unary(algebra.inverse, 48)
modulus = _unary(algebra.modulus, 24, width=1)
angle = _unary(transcendental.angle, 200, width=1)
axis = _unary(transcendental.axis, 96)
exp = _unary(transcendental.exp, 400)
log = _unary(transcendental.log, 400)
sqrt = _unary(transcendental.sqrt, 200)


def _shrink(q: Array, threshold: Real, out: Array) -> int:
    """`soft_threshold` at half the cost. It counts the entries for which that needs rescaling."""
    limit = rescaling(threshold)[0]
    unsafe = 0 if threshold * limit > 4 else 1  # or entries that underflow might survive
    for i in prange(out.shape[1]):
        value = load(q, i)
        unsafe += 0 if algebra.dot(value, value) < limit * limit else 1
        store(out, i, algebra.shrink(value, threshold))
    return unsafe


shrink = Elementwise(Kernel(_shrink, reorder=False), 32, 4, algebra.shrink)
