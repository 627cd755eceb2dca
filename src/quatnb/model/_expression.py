"""Variables, and the widely affine expressions that arithmetic makes of them."""

from __future__ import annotations

import itertools
import math
import numbers
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from quatnb._typing import QArrayLike, Shape
from quatnb.core import maths
from quatnb.core.coerce import operands_hint
from quatnb.core.creation import as_shape
from quatnb.core.operands import operand
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.functions._sets import Zero
from quatnb.model._affine import Affine, Linear, Unknown, new_key
from quatnb.model._constraint import Constraint
from quatnb.operators import Diagonal, Mask, Operator, RealPart, asoperator
from quatnb.operators._base import is_operator
from quatnb.operators._componentwise import Mixing, NeverWrittenOut
from quatnb.operators._door import Map
from quatnb.operators._pick import Pick

_CONJUGATION, _IMAGINARY = np.diag([1.0, -1, -1, -1]), np.diag([0.0, 1, 1, 1])
_LONGEST_TEXT = 120
_numbers = itertools.count(1)


def text_of(thing: Any) -> str:
    """Return how a part of a problem is written in errors."""
    if isinstance(thing, Expression):
        return thing._text
    if isinstance(thing, numbers.Real):
        return f"{thing:g}"
    kind = type(thing).__name__.lstrip("_") if isinstance(thing, Operator) else "constant"
    return f"<{kind}{' ' + '×'.join(map(str, thing.shape)) if getattr(thing, 'shape', ()) else ''}>"


def _constant(value: QArrayLike, text: str) -> QArray:
    if hasattr(value, "_summands") or isinstance(value, Constraint):
        raise TypeError(f"{text}: a term or a constraint cannot be part of an expression")
    q = asarray(value)
    if not np.isfinite(q.components).all():
        raise ValueError(f"{text}: the constant holds NaN or infinity")
    return q


def affine_of(value: Any, text: str) -> Affine:
    if isinstance(value, Expression):
        return value._affine
    q = _constant(value, text)
    is_weak = isinstance(value, int | float | complex) or (isinstance(value, QArray) and not q.ndim)
    data = q.components.copy() if q.components.any() else None
    return Affine(q.shape, {}, data, None if is_weak else q.dtype)


def _broadcast(first: Shape, second: Shape, text: str) -> Shape:
    try:
        return first if first == second or not second else np.broadcast_shapes(first, second)
    except ValueError:
        raise ValueError(f"{text}: the shapes {first} and {second} do not broadcast") from None


class Expression:
    """A widely affine function of variables. It follows `QArray`'s arithmetic and indexing."""

    __array_ufunc__ = None  # arrays on the left then defer to the reflected methods
    __hash__ = object.__hash__

    def __init__(self, affine: Affine, text: str) -> None:
        self._affine = affine
        self._text = text if len(text) <= _LONGEST_TEXT else f"{text[:55]} … {text[-55:]}"

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self._affine.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of quaternions."""
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"<expression {self._text} of shape {self.shape}>"

    def _sum(self, other: Any, sign: float, text: str) -> Affine:
        theirs = affine_of(other, text)
        shape = _broadcast(self.shape, theirs.shape, text)
        return self._affine.broadcast(shape).plus(theirs.scaled(sign).broadcast(shape))

    def __add__(self, other: Any) -> Expression:
        text = f"({self._text} + {text_of(other)})"
        return Expression(self._sum(other, 1, text), text)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        text = f"({self._text} - {text_of(other)})"
        return Expression(self._sum(other, -1, text), text)

    def __rsub__(self, other: Any) -> Expression:
        text = f"({text_of(other)} - {self._text})"
        return Expression((-self)._sum(other, 1, text), text)

    def __neg__(self) -> Expression:
        return Expression(self._affine.scaled(-1), f"-{self._text}")

    def __pos__(self) -> Expression:
        return self

    def _times(self, other: Any, text: str, *, on_the_left: bool) -> Expression:
        _refuse_product(other, text)
        if isinstance(other, Operator):
            raise TypeError(f"{text}: apply an operator with @")
        if isinstance(other, numbers.Real) and math.isfinite(other):
            return Expression(self._affine.scaled(float(other)), text)
        factor = _constant(other, text)
        affine = self._affine.broadcast(shape := _broadcast(self.shape, factor.shape, text))
        if not factor.ndim:
            units = QArray(np.eye(4))
            matrix = (factor * units if on_the_left else units * factor).components
            return Expression(affine.through(Mixing(matrix, shape)), text)
        if not isinstance(other, QArray) and np.asarray(other).dtype == bool:  # no precision
            return Expression(affine.through(Mask(np.broadcast_to(other, shape))), text)
        factor = np.broadcast_to(factor, shape)  # type: ignore[assignment]
        if on_the_left or not factor.components[1:].any():
            return Expression(affine.through(Diagonal(factor)), text)
        flip = Mixing(_CONJUGATION, shape)
        return Expression(affine.through(flip @ Diagonal(factor.conj()) @ flip), text)

    def __mul__(self, other: Any) -> Expression:
        return self._times(other, f"{self._text} * {text_of(other)}", on_the_left=False)

    def __rmul__(self, other: Any) -> Expression:
        return self._times(other, f"{text_of(other)} * {self._text}", on_the_left=True)

    def __truediv__(self, other: Any) -> Expression:
        text = f"{self._text} / {text_of(other)}"
        _refuse_product(other, text)
        if not np.all(divisor := _constant(other, text)):
            raise ZeroDivisionError(f"{text}: the divisor holds a zero")
        inverse = 1 / float(other) if isinstance(other, numbers.Real) else maths.inverse(divisor)
        return self._times(inverse, text, on_the_left=False)

    def _applied(self, other: Any, text: str, *, adjoint: bool = False) -> Expression:
        _refuse_product(other, text)
        is_vector = False
        if is_operator(other):
            checked = Map.checked(other, f"the operator in {text}")
            operator = checked.operator if checked.is_known else NeverWrittenOut(checked.operator)
            operator = operator.adjoint if adjoint else operator
        else:
            matrix = _constant(other, text)
            if matrix.ndim not in (1, 2) or self.ndim not in (1, 2):
                raise ValueError(
                    f"{text}: @ takes vectors and matrices, not {matrix.shape} and {self.shape}"
                )
            is_vector, matrix = matrix.ndim == 1, matrix.H if adjoint else matrix
            operator = asoperator(matrix[None] if is_vector else matrix)
        if self.shape[: len(operator.input_shape)] != operator.input_shape:
            hint = "" if is_operator(other) else operands_hint(operand(other))
            raise ValueError(
                f"{text}: the shapes disagree, since {text_of(other)} takes {operator.input_shape} "
                f"and is given {self.shape}{hint}"
            )
        product = Expression(self._affine.through(operator), text)
        return Expression(product[0]._affine, text) if is_vector else product

    def __rmatmul__(self, other: Any) -> Expression:
        return self._applied(other, f"{text_of(other)} @ {self._text}")

    def __matmul__(self, other: Any) -> Expression:
        text = f"{self._text} @ {text_of(other)}"
        return Expression(self.H._applied(other, text, adjoint=True).H._affine, text)

    def _rearranged(self, rearrange: Any, text: str) -> Expression:
        try:
            return Expression(self._affine.picked(rearrange(self._affine.places())), text)
        except (IndexError, ValueError) as error:
            raise type(error)(f"{text}: {error}") from None

    def __getitem__(self, key: Any) -> Expression:
        return self._rearranged(lambda places: places[key], f"{self._text}[…]")

    def reshape(self, *shape: Any) -> Expression:
        """Return the same entries, in C order, with a new shape."""
        return self._rearranged(
            lambda places: places.reshape(*shape), f"{self._text}.reshape{shape}"
        )

    def sum(self, axis: int | Shape | None = None, *, keepdims: bool = False) -> Expression:
        """Return the sum over the given axes; by default, all."""
        axes = range(self.ndim) if axis is None else normalize_axis_tuple(axis, self.ndim)
        kept = tuple(1 if a in axes else side for a, side in enumerate(self.shape))
        shape = kept if keepdims else tuple(side for a, side in enumerate(kept) if a not in axes)
        spread = Pick(np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape), shape)
        return Expression(self._affine.through(spread.adjoint), f"{self._text}.sum()")

    @property
    def T(self) -> Expression:
        """The axes reversed."""
        return self._rearranged(np.transpose, f"{self._text}.T") if self.ndim > 1 else self

    @property
    def H(self) -> Expression:
        """The conjugate transpose, of each matrix in a stack."""
        turned = self._rearranged(lambda p: p.swapaxes(-1, -2), "") if self.ndim > 1 else self
        return Expression(turned.conj()._affine, f"{self._text}.H")

    def conj(self) -> Expression:
        """Return the conjugate of each entry."""
        return Expression(
            self._affine.through(Mixing(_CONJUGATION, self.shape)), f"{self._text}.conj()"
        )

    @property
    def real(self) -> Expression:
        """The real part, as quaternions."""
        return Expression(self._affine.through(RealPart(self.shape)), f"{self._text}.real")

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return Expression(
            self._affine.through(Mixing(_IMAGINARY, self.shape)), f"{self._text}.imag"
        )

    def within(self, region: Any) -> Constraint:
        """Return the constraint that it lies in a set of `quatnb.functions`, or one of your own."""
        text = f"{self._text}.within({type(region).__name__})"
        if isinstance(region, type) or not hasattr(region, "project"):
            raise TypeError(f"{text} takes an instance of a set, with a project method")
        return Constraint(region, self._affine, text)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        text = f"{self._text} == {text_of(other)}"
        return Constraint(Zero(), self._sum(other, -1, text), text)

    def __ne__(self, other: Any) -> NoReturn:
        raise TypeError(f"{self._text} != {text_of(other)} is not a convex constraint")

    def __le__(self, other: Any) -> NoReturn:
        raise TypeError(
            f"{self._text} cannot be compared: quaternions have no order. Bound a norm of it, "
            "or write .within(Box(lower, upper)) or .within(NonNegative())"
        )

    __ge__ = __lt__ = __gt__ = __le__

    def __pow__(self, exponent: Any) -> NoReturn:
        raise TypeError(f"{self._text} ** {text_of(exponent)} is not affine; see sum_squares")

    def __abs__(self) -> NoReturn:
        raise TypeError(f"abs({self._text}) is not affine; see norm1 and norm_inf")

    def __bool__(self) -> NoReturn:
        raise TypeError(f"{self._text} has no truth value; its value is in the result of solve")


def _refuse_product(other: Any, text: str) -> None:
    if isinstance(other, Expression):
        raise TypeError(f"{text}: a product of two variables is not affine")


class Variable(Expression):
    """An array of unknown quaternions. Its value is in the result of `solve`, as ``result[x]``.

    Parameters
    ----------
    shape : int or tuple of int
    pure, real, hermitian : bool
        At most one: its real part is zero, its imaginary part is, or it equals its ``.H``.
    name : str, optional
        What errors call it.

    Examples
    --------
    >>> x = qn.model.Variable(3, name="x")
    >>> (qn.ones((2, 3)) @ x.conj()).real
    <expression <constant 2×3> @ x.conj().real of shape (2,)>
    """

    def __init__(
        self,
        shape: int | Shape = (),
        *,
        pure: bool = False,
        real: bool = False,
        hermitian: bool = False,
        name: str | None = None,
    ) -> None:
        shape, flags = as_shape(shape), {"pure": pure, "real": real, "hermitian": hermitian}
        chosen = [key for key, is_set in flags.items() if is_set]
        if len(chosen) > 1:
            raise ValueError(f"a variable cannot be both {' and '.join(chosen)}; add a constraint")
        if min(shape, default=1) < 1:
            raise ValueError(f"a variable needs at least one entry, not the shape {shape}")
        if hermitian and (len(shape) < 2 or shape[-1] != shape[-2]):
            raise ValueError(f"a Hermitian variable must be square, not of shape {shape}")
        parts = {Unknown(new_key(), shape, "".join(chosen)): Linear(1.0, None)}
        super().__init__(Affine(shape, parts, None, None), name or f"x{next(_numbers)}")


def involution(e: Expression, mu: QArrayLike) -> Expression:
    """Return ``μ e μ⁻¹`` for one quaternion μ.

    Examples
    --------
    >>> qn.model.involution(qn.model.Variable(2, name="x"), qn.J)
    <expression involution(x) of shape (2,)>
    """
    text = f"involution({text_of(e)})"
    if (axis := _constant(mu, text)).ndim or not axis:
        raise ValueError(f"{text}: mu must be one quaternion, and not zero")
    affine, matrix = affine_of(e, text), maths.involution(wrap(np.eye(4)), axis).components
    return Expression(affine.through(Mixing(matrix, affine.shape)), text)


def trace(e: Expression) -> Expression:
    """Return the sum of a matrix's diagonal.

    Examples
    --------
    >>> qn.model.trace(qn.model.Variable((2, 2), name="X"))
    <expression trace(X) of shape ()>
    """
    text = f"trace({text_of(e)})"
    if len((affine := affine_of(e, text)).shape) != 2:
        raise ValueError(f"{text} takes a matrix, not shape {affine.shape}")
    return Expression(
        Expression(affine.picked(affine.places().diagonal()), text).sum()._affine, text
    )
