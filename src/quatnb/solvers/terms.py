"""Check a function or set that a solver is given, and call it on float64 components."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.vectors import norm
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.qarray import QArray, asarray
from quatnb.functions._base import Function
from quatnb.functions._quasi_newton import Oracle
from quatnb.functions._smooth import real_number
from quatnb.operators._elementary import call_on_components, read_only
from quatnb.solvers.result import Iterate


class Term:
    """One term of an objective. `prox` and `oracle` are None where it has none; None is zero."""

    def __init__(self, f: Any, name: str, gpu: bool = False) -> None:
        self.name, self.is_zero = name, f is None
        if isinstance(f, type):
            raise TypeError(f"{name} must be an instance: write {f.__name__}(...)")
        # A user's subclass may have changed the public methods, so only those are trusted.
        is_ours = isinstance(f, Function) and type(f).__module__.startswith("quatnb.")
        f = f._on_gpu() if gpu and is_ours else f
        self.own: Any = f if is_ours else None
        self._f, self.is_set = f, hasattr(f, "project")
        self.shape: Shape | None = getattr(f, "_shape", None) if isinstance(f, Function) else None
        self.dtype = f._dtype if isinstance(f, Function) else None
        self.is_empty = getattr(self.own, "_is_empty", False)
        self.prox: Callable[[Array, float], Array] | None = None
        self.oracle: Oracle | None = None
        if f is None:
            self.prox, self.oracle = lambda v, step: v.copy(), lambda x: (0.0, np.zeros_like(x))
        elif is_ours:
            self.prox, self.oracle = f._prox, getattr(f, "_value_and_gradient", None)
        else:
            if self.is_set or hasattr(f, "prox"):
                self.prox = self._users_prox
            if hasattr(f, "gradient"):
                self.oracle = lambda x: (self.value(x), self._call(f.gradient, "gradient", x))
            if not (self.is_set or (callable(f) and (self.prox or self.oracle))):
                raise TypeError(
                    f"{name} must be a set with project(v), or callable and have prox(v, step) or "
                    "gradient(q); quatnb.functions.Smooth wraps a pair of plain functions"
                )

    def _call(self, method: Callable[[QArray], QArrayLike], label: str, x: Array) -> Array:
        image = call_on_components(method, f"{self.name}.{label}", x, x.shape[1:])
        return vectors.fresh(image)

    def _users_prox(self, v: Array, step: float) -> Array:
        if self.is_set:
            return self._call(self._f.project, "project", v)
        return self._call(lambda q: self._f.prox(q, step), "prox", v)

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
        return self.own._value(x) if self.own else real_number(self._f(read_only(x)), self.name)


def curvature(oracle: Oracle, x: Array) -> float:
    """Estimate a typical second derivative near `x`, from one difference of gradients."""
    (value, gradient), direction = oracle(x), vectors.probe_like(x)
    if not direction.size:
        return 0.0
    length = norm(x) or vectors.ratio(abs(value), norm(gradient))
    spacing = 1e-5 * (length if 0 < length < math.inf else 1)
    estimate = norm(oracle(x + spacing / norm(direction) * direction)[1] - gradient) / spacing
    return estimate if math.isfinite(estimate) else 0.0


def gradient_scale(curve: float, value: float, length: float) -> float:
    """Return what a gradient is small beside, at a point of norm `length` with this curvature.

    That is the smaller of the gradients that would change the value, or the point, by its own
    size. The floor is for a value that tends to zero.
    """
    return max(min(math.sqrt(2 * curve * abs(value)), curve * length), 1e-4 * curve * length)


def point(x: QArrayLike, name: str, shape: Shape | None = None) -> Array:
    """Return on the host a checked float64 copy of a point, or of the `x` of a result."""
    q = asarray(x.x if isinstance(x, Iterate) else x).to_device("cpu")
    if shape is not None and q.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {q.shape}")
    vectors.require_finite(q.components, name)
    return np.array(q.components, np.float64, order="C")


def dtype_of(x: QArrayLike | None) -> np.dtype[Any] | None:
    return None if x is None else asarray(x.x if isinstance(x, Iterate) else x).dtype


def common_dtype(dtypes: Iterable[np.dtype[Any] | None]) -> np.dtype[Any]:
    known = [dtype for dtype in dtypes if dtype is not None]
    return np.result_type(*known) if known else np.dtype(np.float64)


def carried(warm_start: Any, name: str, default: Any) -> Any:
    """Return a setting that an earlier solve had learnt."""
    return warm_start._settings.get(name, default) if isinstance(warm_start, Iterate) else default
