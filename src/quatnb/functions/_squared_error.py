"""Half the squared norm of a widely affine map."""

import functools
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._runtime.devices import on_device, to_gpu
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.functions._base import Form, Function
from quatnb.functions._cones import Cones, Real
from quatnb.operators import Identity
from quatnb.operators._protocol import Map, conjugate_gradients, dense

_MOST_STEPS = 20_000


class SquaredError(Function):
    """The function ``½‖A q − y‖²``.

    Its prox factorises the smaller Gram matrix, and keeps that for the last step that it was
    given. For a large or matrix-free A it runs conjugate gradients.

    Parameters
    ----------
    A : Operator, matrix or None
        None is the identity.
    y : QArray or array_like

    Examples
    --------
    >>> f = qn.functions.SquaredError([[qn.I]], [2 * qn.K])
    >>> f([0]), f.gradient([0]), f.prox([0], 1)
    (2.0, QArray([0+0i-2j+0k]), QArray([0+0i+1j+0k]))
    """

    def __init__(self, A: Any, y: QArrayLike) -> None:
        self._operator = Map.checked(Identity(asarray(y).shape) if A is None else A, "A")
        self._y, self._shape, self._dtype = self._operator.right_side(y, "y")
        self.device = "cuda" if on_device(self._y) else "cpu"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What was derived is derived again, so that a pickle does not depend on its layout.
        derived = "_pull", "_diagonal", "_ridge"
        vars(self).update({name: value for name, value in state.items() if name not in derived})
        self._operator = Map.restored(state["_operator"])

    def _on_gpu(self) -> Function:
        twin = SquaredError(self._operator.on_gpu().operator, wrap(to_gpu(self._y)))
        twin._dtype = self._dtype
        return twin

    def gradient(self, q: QArrayLike) -> QArray:
        """Return ``A.adjoint @ (A @ q − y)``, in the precision of `q`."""
        x = self._components(q)
        return wrap(self._value_and_gradient(x)[1].astype(x.dtype, copy=False))

    def _residual(self, x: Array) -> Array:
        return self._operator.apply(x.astype(np.float64, copy=False)) - self._y

    def _value(self, x: Array) -> float:
        return vectors.norm(self._residual(x)) ** 2 / 2

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = self._residual(x)
        return vectors.dot(residual, residual) / 2, self._operator.apply_adjoint(residual)

    @functools.cached_property
    def _pull(self) -> Array:
        return self._operator.apply_adjoint(vectors.fresh(self._y))

    @functools.cached_property
    def _diagonal(self) -> Array | None:
        """The Hessian, if it is diagonal."""
        diagonal = None if on_device(self._y) else self._operator.gram_diagonal
        return None if diagonal is None else vectors.against(diagonal, self._pull)

    @functools.cached_property
    def _ridge(self) -> dense.Ridge | None:
        if on_device(self._y) or not dense.suits_factorisation(self._operator):
            return None
        return dense.Ridge(dense.DenseForm(self._operator), vectors.fresh(self._y))

    def _form(self, shape: Shape) -> Form:
        is_identity = isinstance(self._operator.operator, Identity)
        return Form(quadratic=(None if is_identity else self._operator, self._y))

    @property
    def _has_conic(self) -> bool:
        return self._operator.nonzeros < np.inf

    def _conic(self, cones: Cones, z: Real) -> Real:
        return cones.half_square(z.through(self._operator.sparse_on(z.shape[1:])) - self._y.ravel())

    @property
    def _has_closed_prox(self) -> bool:  # type: ignore[override]
        return self._diagonal is not None or self._ridge is not None

    def _prox(self, v: Array, step: float) -> Array:
        A, x = self._operator, vectors.fresh(v)
        if step == 0:
            return x
        if self._diagonal is not None:
            return (x + step * self._pull) / (1 + step * self._diagonal)
        if self._ridge is not None:
            return self._ridge.solve(x, 1 / step)
        residual = -step * self._value_and_gradient(x)[1]
        allowed = 1e-12 * vectors.norm(residual)
        conjugate_gradients(
            lambda d: d + step * A.apply_adjoint(A.apply(d)),
            x[..., None],
            residual[..., None],
            allowed,
            _MOST_STEPS,
        )
        if vectors.norm(residual) > allowed:
            raise np.linalg.LinAlgError("conjugate gradients did not converge; try a smaller step")
        return x


class HalfSquare(Function):
    """``½‖q‖²`` of any shape, for a model's `sum_squares`."""

    def gradient(self, q: QArrayLike) -> QArray:
        return asarray(q).copy()

    def _form(self, shape: Shape) -> Form:
        return Form(quadratic=(None, None))

    def _coupled_axes(self, ndim: int) -> Shape:
        return ()

    def _value(self, x: Array) -> float:
        return vectors.dot(x, x) / 2

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self._value(x), x.copy()

    def _prox(self, v: Array, step: Any) -> Array:
        return v / (1 + step)

    def _prox_derivative(self, v: Array, step: Any, directions: Array) -> Array:
        return directions / (1 + np.asarray(step)[..., None])

    def _conjugate(self, y: Array) -> tuple[Array, float]:
        return y, self._value(y)

    def _conic(self, cones: Cones, z: Real) -> Real:
        return cones.half_square(z)
