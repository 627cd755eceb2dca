"""A function or a set as solvers see it, whether it is ours or a user's."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.qarray import QArray
from quatnb.functions._base import Form, Function, Multiple
from quatnb.functions._cones import Cones, Real
from quatnb.functions._quasi_newton import Oracle
from quatnb.functions._smooth import Smooth, real_number
from quatnb.operators._protocol import call_on_components, read_only


class Term:
    """`weight` times a function, on components that it trusts. None is zero.

    Attributes
    ----------
    prox, oracle : callable or None
        ``prox(v, step)``, and a function that returns the value and the gradient.
    is_ours : bool
        Whether it is one of the library's own, so that it is finite everywhere or else a set.
    is_non_negative : bool
        Whether its value is known not to be negative.
    shape, dtype
        Those of its variable, if its data decides them.
    """

    def __init__(self, f: Any, name: str, gpu: bool = False) -> None:
        self.name, self.is_zero, self.weight = name, f is None, 1.0
        if isinstance(f, type):
            raise TypeError(f"{name} must be an instance: write {f.__name__}(...)")
        while isinstance(f, Multiple):
            f, self.weight = f.function, self.weight * f.weight
        # A user's subclass may have changed the public methods, so only those are trusted.
        self._is_trusted = isinstance(f, Function) and type(f).__module__.startswith("quatnb.")
        self._f = f = f._on_gpu() if gpu and self._is_trusted else f
        self.is_ours = self.is_zero or (self._is_trusted and not isinstance(f, Smooth))
        self.is_set = hasattr(f, "project")
        self.is_non_negative = self.is_set or f is None or (self.is_ours and f._is_non_negative)
        self.shape: Shape | None = f._shape if isinstance(f, Function) else None
        self.dtype = f._dtype if isinstance(f, Function) else None
        self._has_prox = f is None or self.is_set or hasattr(f, "prox")
        self._has_gradient = f is None or hasattr(f, "gradient")
        if not (f is None or self.is_set or (callable(f) and (self.prox or self.oracle))):
            raise TypeError(
                f"{name} must be a set with project(v), or callable and have prox(v, step) or "
                "gradient(q); quatnb.functions.Smooth wraps a pair of plain functions"
            )

    def times(self, factor: float) -> "Term":
        twin = copy.copy(self)
        twin.weight *= factor
        return twin

    @property
    def prox(self) -> Callable[[Array, Any], Array] | None:
        return self._prox if self._has_prox else None

    @property
    def oracle(self) -> Oracle | None:
        return self._oracle if self._has_gradient else None

    @property
    def is_empty(self) -> bool:
        return self._is_trusted and self.is_set and self._f._is_empty

    @property
    def is_cone(self) -> bool:
        return self._is_trusted and self.is_set and self._f._is_cone

    @property
    def has_closed_prox(self) -> bool:
        return self._f._has_closed_prox if self._is_trusted else self._has_prox

    def form(self, shape: Shape) -> Form:
        """Say what the function is, apart from the `weight`."""
        return self._f._form(shape) if self._is_trusted else Form()

    def coupled_axes(self, ndim: int) -> Shape:
        """Return the axes along which the step of the prox must not vary."""
        return self._f._coupled_axes(ndim) if self._is_trusted else tuple(range(ndim))

    @property
    def has_conic(self) -> bool:
        return self.is_zero or (self._is_trusted and self._f._has_conic)

    def semidefinite_side(self, shape: Shape) -> int:
        return self._f._semidefinite_side(shape) if self._is_trusted else 0

    def conic(self, cones: Cones, z: Real) -> Real:
        """Add the conic form at components `z`, and return a number whose least value is its."""
        value = None if self.is_zero else self._f._conic(cones, z)
        return Real.of(0) if value is None else value * self.weight

    def conjugate(self, y: Array) -> tuple[Array, float] | None:
        """Return the nearest point to `y` where the conjugate is finite, and its value, if known.

        That of a set is its support function.
        """
        if self.is_zero or not (self.weight or self.is_set):
            return np.zeros_like(y), 0.0
        if not self._is_trusted or self.is_set or self.weight == 1:
            return self._f._conjugate(y) if self._is_trusted else None
        known = self._f._conjugate(y / self.weight)
        return known and (self.weight * known[0], self.weight * known[1])

    def dual_norm(self, y: Array) -> float:
        """Return the least t that puts ``y / t`` in the conjugate's domain, if that is a ball."""
        return self._f._dual_norm(y) / self.weight if self._is_trusted and self.weight else 0.0

    def check(self, shape: Shape) -> None:
        if isinstance(self._f, Function):
            try:
                self._f._check(shape)
            except ValueError as error:
                raise ValueError(f"{self.name}: {error}") from None

    def smooth_oracle(self) -> Oracle:
        if self.oracle is None:
            raise TypeError(f"{self.name} must be smooth, with a gradient method")
        return self.oracle

    def value(self, x: Array) -> float:
        """Return the value, which for a set is zero: residuals say how far `x` is from it."""
        if self.is_set or self.is_zero:
            return 0.0
        if self._is_trusted:
            return self.weight * self._f._value(x)
        return self.weight * real_number(self._f(read_only(x)), self.name)

    def prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        """Apply the prox's Jacobian to `directions`, by differences if it has no formula."""
        known = (
            self._f._prox_derivative(v, self.weight * step, directions)
            if self._is_trusted
            else None
        )
        if known is not None:
            return known
        here, out = self._prox(v, step), np.zeros_like(directions)
        spacing = max(1e-6 * min(vectors.norm(v - here), vectors.norm(v)), 1e-9 * vectors.norm(v))
        for k, direction in enumerate(np.moveaxis(directions, -1, 0)):
            if length := vectors.norm(direction):
                h = (spacing or 1e-30) / length
                out[..., k] = (self._prox(v + h * direction, step) - here) / h
        return out

    def _call(self, method: Callable[[QArray], QArrayLike], label: str, x: Array) -> Array:
        return vectors.fresh(call_on_components(method, f"{self.name}.{label}", x, x.shape[1:]))

    def _prox(self, v: Array, step: Any) -> Array:
        if self.is_zero:
            return v.copy()
        if self._is_trusted:
            return self._f._prox(v, self.weight * step)
        if self.is_set:
            return self._call(self._f.project, "project", v)
        return self._call(lambda q: self._f.prox(q, self.weight * step), "prox", v)

    def _oracle(self, x: Array) -> tuple[float, Array]:
        if self.is_zero:
            return 0.0, np.zeros_like(x)
        if self._is_trusted:
            value, gradient = self._f._value_and_gradient(x)
            value *= self.weight
        else:
            value, gradient = self.value(x), self._call(self._f.gradient, "gradient", x)
        return value, gradient if self.weight == 1 else self.weight * gradient
