"""Sets whose projections have a closed form."""

import numpy as np

from quatnb._kernels import elementwise, vectors
from quatnb._runtime.devices import on_device
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.broadcast import apply, broadcast_shape, expand
from quatnb.core.operands import operand
from quatnb.core.qarray import asarray, wrap
from quatnb.functions._base import ConvexSet, non_negative_number, require_broadcast


class NonNegative(ConvexSet):
    """The cone where all four components of every entry are at least zero.

    Examples
    --------
    >>> qn.functions.NonNegative().project(1 - qn.I + qn.J)
    QArray(1+0i+1j+0k)
    """

    _entrywise, _gpu_data = True, ()

    def _project(self, v: Array) -> Array:
        return apply(elementwise.non_negative, [v], v.dtype)


class LorentzCone(ConvexSet):
    """The cone where every entry has ``|Im q| ≤ Re q``, as physical Stokes vectors do.

    Examples
    --------
    >>> qn.functions.LorentzCone().project(2 * qn.I)
    QArray(1+1i+0j+0k)
    """

    _entrywise, _gpu_data = True, ()

    def _project(self, v: Array) -> Array:
        return apply(elementwise.lorentz_cone, [v], v.dtype)


class Pure(ConvexSet):
    """The arrays with no real part.

    Examples
    --------
    >>> qn.functions.Pure()([qn.I]), qn.functions.Pure()([1])
    (0.0, inf)
    """

    _entrywise, _gpu_data = True, ()

    def _project(self, v: Array) -> Array:
        return wrap(v).imag.components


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

    def _project(self, v: Array) -> Array:
        from scipy.linalg import norm  # safe from overflow

        center = expand(self._center, v.shape[1:])
        offset = v - center
        distance = (
            vectors.norm(offset) if on_device(v) else norm(offset.ravel(), check_finite=False)
        )
        return v.copy() if distance <= self._radius else center + offset * (self._radius / distance)


class Box(ConvexSet):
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

    _entrywise, _gpu_data = True, ("_lower", "_upper")

    def __init__(self, lower: QArrayLike = -np.inf, upper: QArrayLike = np.inf) -> None:
        bounds = [operand(bound) for bound in (lower, upper)]
        shape = broadcast_shape(bounds)
        self._lower, self._upper = (
            np.array(np.broadcast_to(expand(bound, shape), (4, *shape)), np.float64, order="C")
            for bound in bounds
        )
        if not np.all(
            (self._lower <= self._upper) & (self._lower < np.inf) & (self._upper > -np.inf)
        ):
            raise ValueError("lower must not exceed upper, and there must be numbers between them")

    def _check(self, shape: Shape) -> None:
        require_broadcast(self._lower.shape[1:], shape, "a bound")

    def _project(self, v: Array) -> Array:
        out = apply(elementwise.at_least, [v, self._lower], v.dtype)
        return apply(elementwise.at_most, [out, self._upper], v.dtype, out)
