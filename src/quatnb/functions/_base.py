"""What the library's functions and sets share."""

import abc
import copy
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quatnb._kernels import vectors
from quatnb._runtime.devices import NoKernelError, to_gpu
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.coerce import real_array
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.functions._cones import Cones, Real
from quatnb.operators._protocol import Map


class Form(NamedTuple):
    """What a function is. Each field that is not None describes the whole of it."""

    #: A and y of ``½‖A q − y‖²``. None is the identity.
    quadratic: tuple[Map | None, Array | None] | None = None
    #: The c of ``⟨c, q⟩``.
    linear: Array | None = None
    #: The bounds on the components.
    bounds: tuple[Any, Any] | None = None
    #: The weights of the sum of the moduli.
    moduli: Array | None = None
    #: The weight of the total variation.
    variation: float | None = None
    #: The radius of a Euclidean ball around zero.
    radius: float | None = None
    #: A simpler h, with the A and b of ``h(A q − b)``.
    composition: tuple["Function", Map, Array | None] | None = None


class Function(abc.ABC):
    """A closed convex function. The private methods work on components, and trust them."""

    #: The shape of the variable, if the function's data decides it.
    _shape: Shape | None = None
    #: The precision of the function's data, if it has any.
    _dtype: np.dtype[Any] | None = None

    #: Whether its prox has a closed form, and whether its value is known not to be negative.
    _has_closed_prox = _is_non_negative = True
    __array_ufunc__ = None  # NumPy's numbers on the left then defer to `__rmul__`

    #: The attributes that move to the GPU with it, or None if it cannot run there.
    _gpu_data: tuple[str, ...] | None = None

    def _on_gpu(self) -> "Function":
        if self._gpu_data is None:
            raise NoKernelError(type(self).__name__)
        twin = copy.copy(self)
        for name in self._gpu_data:
            setattr(twin, name, to_gpu(getattr(self, name)))
        return twin

    @abc.abstractmethod
    def _value(self, x: Array) -> float: ...

    @abc.abstractmethod
    def _prox(self, v: Array, step: Any) -> Array:
        """Return a new array. `step` may vary along the axes that are not `_coupled_axes`."""

    def _coupled_axes(self, ndim: int) -> Shape:
        """Return the axes along which it is not a sum of separate functions."""
        return tuple(range(ndim))

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array | None:
        """Apply the prox's Jacobian to `directions`, which have one more axis, if that is known."""
        return None

    def _conjugate(self, y: Array) -> tuple[Array, float] | None:
        """Return the nearest point to `y` at which the conjugate is finite, and its value there.

        None says that the conjugate is not known.
        """
        return None

    def _dual_norm(self, y: Array) -> float:
        """Return the least t that puts ``y / t`` in the conjugate's domain, if that is a ball."""
        return 0.0

    def _conic(self, cones: Cones, z: Real) -> Real | None:
        """Add the conic form at components `z`. Return a number whose least value is f's.

        A set returns None.
        """
        raise NotImplementedError

    @property
    def _has_conic(self) -> bool:
        return type(self)._conic is not Function._conic

    def _semidefinite_side(self, shape: Shape) -> int:
        """Return the side of the Hermitian matrices in its conic form, if it has any."""
        return 0

    def _form(self, shape: Shape) -> Form:
        """Say what it is, where a solver can make use of that."""
        return Form()

    def _check(self, shape: Shape) -> None:
        """Raise ValueError if the function cannot take a variable of this shape."""
        if self._shape not in (None, shape):
            name = type(self).__name__
            raise ValueError(f"this {name} takes arrays of shape {self._shape}, not {shape}")

    def _components(self, q: QArrayLike) -> Array:
        q = asarray(q)
        self._check(q.shape)
        return q.components

    def __call__(self, q: QArrayLike) -> float:
        """Return the value at `q`."""
        return self._value(self._components(q))

    def prox(self, v: QArrayLike, step: float = 1.0) -> QArray:
        """Return the minimiser of ``step · f(q) + ½‖q − v‖²``, in the precision of `v`."""
        if not 0 <= step < math.inf:
            raise ValueError(f"step must be finite and not negative, not {step!r}")
        point = self._components(v)
        return wrap(self._prox(point, float(step)).astype(point.dtype, copy=False))

    def __mul__(self, factor: float) -> "Function":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        weight = non_negative_number(factor, f"the factor of a {type(self).__name__}")
        if isinstance(self, ConvexSet):
            return self
        return (_SmoothMultiple if hasattr(self, "gradient") else Multiple)(self, weight)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Function":
        return self * (1 / divisor)


class Norm(Function):
    """Its conjugate is zero on the ball of its `_dual_norm`, and infinite outside."""

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        return y - self._prox(y, 1.0), 0.0


class Multiple(Function):
    """A function times a weight. Solvers take the two apart again."""

    def __init__(self, function: Any, weight: float) -> None:
        self.function, self.weight = function, weight
        self._shape, self._dtype, self._check = function._shape, function._dtype, function._check  # type: ignore[method-assign]
        self.device = getattr(function, "device", None)

    def _value(self, x: Array) -> float:
        return self.weight * self.function(wrap(x))

    def _prox(self, v: Array, step: float) -> Array:
        return self.function.prox(wrap(v), self.weight * step).components


class _SmoothMultiple(Multiple):
    def gradient(self, q: QArrayLike) -> QArray:
        return self.weight * self.function.gradient(q)


class ConvexSet(Function):
    """A closed convex set. As a function it is zero within rounding of it, and else infinite."""

    _is_empty = _is_cone = False

    @abc.abstractmethod
    def _project(self, v: Array) -> Array:
        """Return a new array."""

    def project(self, v: QArrayLike) -> QArray:
        """Return the nearest point of the set, in the precision of `v`."""
        return self.prox(v)

    def _prox(self, v: Array, step: float) -> Array:
        return self._project(v)

    def _conjugate(self, y: Array) -> tuple[Array, float] | None:
        """That of a set is its support function, which for a cone is zero on the polar cone."""
        return (y - self._project(y), 0.0) if self._is_cone else None

    def _value(self, x: Array) -> float:
        rounding = 1e-5 if x.dtype == np.float32 else 1e-9
        x = x.astype(np.float64, copy=False)
        inside = vectors.norm(self._project(x) - x) <= rounding * vectors.norm(x)
        return 0.0 if inside else math.inf


def non_negative(value: ArrayLike, name: str) -> Array:
    """Return a checked float64 copy of a real argument."""
    values = real_array(value, name).astype(np.float64)
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"{name} must be finite and not negative")
    return values


def non_negative_number(value: float, name: str) -> float:
    values = non_negative(value, name)
    if values.ndim:
        raise ValueError(f"{name} must be one number, but its shape is {values.shape}")
    return float(values)


def require_broadcast(data: Shape, shape: Shape, name: str) -> None:
    """Check that a function's data broadcasts to the shape of its variable."""
    if len(data) > len(shape) or any(a not in (1, b) for a, b in zip(data[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(f"{name} of shape {data} does not fit a variable of shape {shape}")
