"""Sets whose projections have a closed form."""

from typing import Any

import numpy as np

from quatnb._kernels import elementwise, vectors
from quatnb._runtime.devices import on_device
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.broadcast import apply, broadcast_shape, expand
from quatnb.core.operands import operand
from quatnb.core.qarray import asarray, wrap
from quatnb.functions._base import ConvexSet, Form, non_negative_number, require_broadcast
from quatnb.functions._cones import Cones, Real


class _Entrywise(ConvexSet):
    def _coupled_axes(self, ndim: int) -> Shape:
        return ()


class _Bounded(_Entrywise):
    """A set with bounds on each component."""

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        lower, upper = self._form(v.shape[1:]).bounds or (0, 0)
        return directions * ((lower < v) & (v < upper))[..., None]

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        lower, upper = self._form(y.shape[1:]).bounds or (0, 0)
        reached = np.where(y > 0, upper, lower)
        is_finite = np.isfinite(reached)
        return y * is_finite, vectors.dot(y, np.where(is_finite, reached, 0))

    def _conic(self, cones: Cones, z: Real) -> None:
        bounds = self._form(z.shape[1:]).bounds or (0, 0)
        lower, upper = (np.full(z.shape, bound, np.float64) for bound in bounds)
        is_fixed = lower == upper
        cones.zero(z[is_fixed] - lower[is_fixed])
        for sign, bound in (1, lower), (-1, upper):
            if (where := np.isfinite(bound) & ~is_fixed).any():
                cones.non_negative((z[where] - bound[where]) * sign)


class Zero(_Bounded):
    """The array of zeros, which makes an equation of a term."""

    def _project(self, v: Array) -> Array:
        return np.zeros_like(v)

    def _form(self, shape: Shape) -> Form:
        return Form(bounds=(0.0, 0.0), radius=0.0)


class NonNegative(_Bounded):
    """The cone where all four components of every entry are at least zero.

    Examples
    --------
    >>> qn.functions.NonNegative().project(1 - qn.I + qn.J)
    QArray(1+0i+1j+0k)
    """

    _gpu_data = ()

    def _project(self, v: Array) -> Array:
        return apply(elementwise.non_negative, [v], v.dtype)

    def _form(self, shape: Shape) -> Form:
        return Form(bounds=(0.0, np.inf))


class LorentzCone(_Entrywise):
    """The cone where every entry has ``|Im q| ≤ Re q``, as physical Stokes vectors do.

    Examples
    --------
    >>> qn.functions.LorentzCone().project(2 * qn.I)
    QArray(1+1i+0j+0k)
    """

    _gpu_data, _is_cone = (), True

    def _conic(self, cones: Cones, z: Real) -> None:
        cones.second_order(z[0], z[1:])

    def _project(self, v: Array) -> Array:
        return apply(elementwise.lorentz_cone, [v], v.dtype)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        height, length = v[0, ..., None], np.linalg.norm(v[1:], axis=0)[..., None]
        safe = np.where(length > 0, length, 1)
        axis = v[1:, ..., None] / safe
        along = np.sum(axis * directions[1:], axis=0)
        rise = (directions[0] + along) / 2
        across = (1 + height / safe) / 2 * (directions[1:] - axis * along)
        on_the_side = np.concatenate([rise[None], across + axis * rise])
        return np.where(length < height, directions, np.where(length <= -height, 0, on_the_side))


class Pure(_Bounded):
    """The arrays with no real part.

    Examples
    --------
    >>> qn.functions.Pure()([qn.I]), qn.functions.Pure()([1])
    (0.0, inf)
    """

    _gpu_data = ()

    def _project(self, v: Array) -> Array:
        return wrap(v).imag.components

    def _form(self, shape: Shape) -> Form:
        reach = np.array([0, np.inf, np.inf, np.inf]).reshape(4, *(1,) * len(shape))
        return Form(bounds=(-reach, reach))


class Ball(ConvexSet):
    """The arrays within `radius` of `center`, in the Euclidean norm over all entries.

    Examples
    --------
    >>> qn.functions.Ball(1).project([3, 4 * qn.K])
    QArray([0.6+0i+0j+0k, 0+0i+0j+0.8k])
    """

    _gpu_data = ("_center",)

    def __init__(self, radius: float = 1.0, *, center: QArrayLike = 0) -> None:
        self._radius = non_negative_number(radius, "radius")
        self._center = asarray(center).astype(np.float64).components
        vectors.require_finite(self._center, "center")

    def _check(self, shape: Shape) -> None:
        require_broadcast(self._center.shape[1:], shape, "center")

    def _center_for(self, v: Array) -> Array:
        return self._center.reshape(
            (4,) + (1,) * (v.ndim - self._center.ndim) + self._center.shape[1:]
        )

    def _project(self, v: Array) -> Array:
        center = self._center_for(v)
        distance = vectors.norm(offset := v - center)
        return v.copy() if distance <= self._radius else center + offset * (self._radius / distance)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        offset = v - self._center_for(v)
        if (distance := vectors.norm(offset)) < self._radius or not distance:
            return directions * (self._radius > 0)
        along = np.tensordot(offset / distance, directions, offset.ndim)
        return self._radius / distance * (directions - offset[..., None] / distance * along)

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        center = expand(self._center, y.shape[1:])
        return y, self._radius * vectors.norm(y) + vectors.dot(y, center)

    def _conic(self, cones: Cones, z: Real) -> None:
        offset = (z - expand(self._center, z.shape[1:])).reshape(z.size)
        if self._radius:
            cones.second_order(self._radius, offset)
        else:
            cones.zero(offset)

    def _coupled_axes(self, ndim: int) -> Shape:
        return tuple(range(ndim)) if self._radius else ()

    def _form(self, shape: Shape) -> Form:
        return Form() if self._center.any() else Form(radius=self._radius)


class Box(_Bounded):
    """The arrays whose components all lie between bounds.

    Parameters
    ----------
    lower, upper : float, array_like or QArray
        Real bounds hold for all four components, and quaternion bounds give one for each.
        They are broadcast against the variable, and may be infinite.

    Examples
    --------
    >>> qn.functions.Box(0, 1).project(2 - qn.I + qn.J / 2)
    QArray(1+0i+0.5j+0k)
    >>> qn.functions.Box(0, qn.pure([1, 1, 1])).project(2 + 2 * qn.I)  # the RGB cube
    QArray(0+1i+0j+0k)
    """

    _gpu_data = ("_lower", "_upper")

    def __init__(self, lower: QArrayLike = -np.inf, upper: QArrayLike = np.inf) -> None:
        bounds = [operand(bound) for bound in (lower, upper)]
        self._are_real = [len(bound) == 1 for bound in bounds]
        shape = broadcast_shape(bounds)
        self._lower, self._upper = (
            np.array(np.broadcast_to(expand(bound, shape), (4, *shape)), np.float64, order="C")
            for bound in bounds
        )
        if not np.all(
            (self._lower <= self._upper) & (self._lower < np.inf) & (self._upper > -np.inf)
        ):
            raise ValueError("lower must not exceed upper, and there must be numbers between them")

    def _limiting(self, components: Array) -> "Box":
        """Return the box in which real bounds hold only for these components."""
        bounds, others = [self._lower.copy(), self._upper.copy()], np.delete(range(4), components)
        # A pickle of an earlier release does not say how its bounds were given.
        are_real = vars(self).get("_are_real") or [np.all(own == own[0]) for own in bounds]
        for bound, is_real, none in zip(bounds, are_real, (-np.inf, np.inf), strict=True):
            bound[others] = none if is_real else bound[others]
        return Box(*map(wrap, bounds))

    def _check(self, shape: Shape) -> None:
        require_broadcast(self._lower.shape[1:], shape, "a bound")

    def _project(self, v: Array) -> Array:
        if not on_device(v):
            lower, upper = self._bounds(v.ndim)
            out = np.maximum(v, lower, out=np.empty_like(v))
            return np.minimum(out, upper, out=out)
        out = apply(elementwise.at_least, [v, self._lower], v.dtype)
        return apply(elementwise.at_most, [out, self._upper], v.dtype, out)

    def _bounds(self, ndim: int) -> tuple[Array, Array]:
        if ndim == self._lower.ndim:
            return self._lower, self._upper
        missing = (np.newaxis,) * (ndim - self._lower.ndim)
        return self._lower[:, *missing], self._upper[:, *missing]

    def _form(self, shape: Shape) -> Form:
        return Form(bounds=self._bounds(len(shape) + 1))
