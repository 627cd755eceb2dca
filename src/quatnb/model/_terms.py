"""Convex terms of expressions, and the objectives that they add up to."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple, NoReturn

import numpy as np

from quatnb import functions
from quatnb._kernels.vectors import dot, norm
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.qarray import asarray, wrap
from quatnb.functions._door import Term
from quatnb.functions._squared_error import HalfSquare
from quatnb.model._affine import Affine, common
from quatnb.model._constraint import Constraint
from quatnb.model._expression import Expression, affine_of, text_of
from quatnb.operators import Difference


class Summand(NamedTuple):
    weight: float
    function: Any
    argument: Affine
    text: str
    #: The power of |t| by which it grows when its argument is multiplied by t, or 0 if none.
    degree: int


class Objective:
    """A number plus non-negative multiples of terms."""

    __array_ufunc__ = None

    def __init__(self, summands: tuple[Summand, ...], constant: float = 0.0) -> None:
        self._summands, self._constant = summands, constant

    def __repr__(self) -> str:
        texts = [s.text if s.weight == 1 else f"{s.weight:g} * {s.text}" for s in self._summands]
        return " + ".join(texts + [f"{self._constant:g}"] * bool(self._constant or not texts))

    def _number(self, value: Any, role: str) -> float:
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, Objective | Expression):
            raise TypeError(
                f"{role} {self} must be a number, not {value}, or it need not be convex"
            )
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{role} {self} must be a real number, not {type(value).__name__}")
        if not math.isfinite(value):
            raise ValueError(f"{role} {self} is NaN or infinite")
        return float(value)

    def __add__(self, other: Any) -> Objective:
        if isinstance(other, Objective):
            return Objective(self._summands + other._summands, self._constant + other._constant)
        if isinstance(other, Expression):
            raise TypeError(
                f"{text_of(other)} is not a real term; for a linear cost write inner(c, e)"
            )
        return Objective(self._summands, self._constant + self._number(other, "what is added to"))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Objective:
        weight, summands = self._number(factor, "the factor of"), []
        for own in self._summands:
            if weight < 0 and not isinstance(own.function, functions.Linear):
                raise ValueError(
                    f"{weight:g} * {own.text} is a negative multiple of a term, so not convex"
                )
            own = own._replace(argument=own.argument.scaled(-1)) if weight < 0 else own
            summands.append(own._replace(weight=abs(weight) * own.weight))
        return Objective(tuple(summands), weight * self._constant)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Objective:
        return self * (1 / self._number(divisor, "the divisor of"))

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Any) -> Objective:
        return self + -other

    def __rsub__(self, other: Any) -> Objective:
        return -self + other

    def __pow__(self, exponent: Any) -> NoReturn:
        raise TypeError(
            f"({self}) ** {exponent} is not a term; for a squared norm write sum_squares"
        )

    def __le__(self, bound: Any) -> Constraint:
        limit = self._number(bound, "the bound on") - self._constant
        text = f"{self} <= {float(bound):g}"
        if len(self._summands) != 1 or not (self._summands[0].degree and self._summands[0].weight):
            raise TypeError(f"{text}: only one norm, or sum_squares, can be bounded")
        if limit < 0:
            raise ValueError(f"{text} can never hold, since it is not negative")
        weight, f, argument, _, degree = self._summands[0]
        if degree == 2:
            radius = math.sqrt(limit / weight)
            return Constraint(
                functions.Ball(radius),
                argument,
                text,
                lambda m: norm(m) / (2 * weight * radius) if radius else math.inf,
            )
        if isinstance(f, functions.TotalVariation):
            axes = (0,) * (len(argument.shape) != 1)
            f, argument = functions.GroupNorm(axes), argument.through(Difference(argument.shape))
        return Constraint(
            functions.NormBall(f, limit / weight),
            argument,
            text,
            lambda m: _dual_norm(f, m) / weight,
        )

    def __ge__(self, bound: Any) -> NoReturn:
        raise TypeError(f"bounding {self} from below is not a convex constraint")

    def __lt__(self, bound: Any) -> NoReturn:
        raise TypeError(f"a bound on {self} must be written with <=")

    __gt__ = __lt__

    def __eq__(self, other: Any) -> NoReturn:
        raise TypeError(f"{self} == {other} is not a convex constraint; bound it with <=")

    __hash__ = object.__hash__


def _dual_norm(f: Any, multiplier: Array) -> float:
    """Return the largest inner product with a point of f's unit ball."""
    far = wrap(np.float64(1e8 / (norm(multiplier) or 1)) * multiplier)
    nearest = functions.NormBall(f).project(far)
    return dot(multiplier, nearest.components) / (f(nearest) or 1)


def _term(name: str, f: Any, e: Any, degree: int) -> Objective:
    inside = text_of(e)
    is_wrapped = inside[0] + inside[-1] == "()" and inside.count("(") == 1
    text = name + (inside if is_wrapped else f"({inside})")
    argument, door = affine_of(e, text), Term(f, text)
    door.check(argument.shape)
    if not argument.parts:
        zero = np.zeros((4, *argument.shape))
        return Objective(
            (),
            door.value(zero if argument.constant is None else argument.constant)
            * (2 if degree == 2 else 1),
        )
    return Objective(
        (
            Summand(
                1.0, f, argument._replace(dtype=common(argument.dtype, door.dtype)), text, degree
            ),
        )
    )


def sum_squares(e: Expression) -> Objective:
    """The sum of the squared moduli, with no ½.

    Examples
    --------
    >>> qn.model.sum_squares(qn.model.Variable(2, name="x") - 1) / 2
    0.5 * sum_squares(x - 1)
    """
    return _term("sum_squares", HalfSquare(), e, 2)


def norm1(e: Expression) -> Objective:
    """The sum of the moduli.

    Examples
    --------
    >>> qn.model.norm1(qn.model.Variable(2, name="x")) <= 3
    norm1(x) <= 3
    """
    return _term("norm1", functions.L1(), e, 1)


def norm2(e: Expression) -> Objective:
    """The Euclidean norm over all entries.

    Examples
    --------
    >>> qn.model.norm2(qn.model.Variable((2, 2), name="X"))
    norm2(X)
    """
    return _term("norm2", functions.Norm2(), e, 1)


def norm_inf(e: Expression) -> Objective:
    """The largest modulus.

    Examples
    --------
    >>> qn.model.norm_inf(qn.model.Variable(2, name="x"))
    norm_inf(x)
    """
    return _term("norm_inf", functions.NormInf(), e, 1)


def group_norm(e: Expression, axis: int | Shape) -> Objective:
    """The sum of the Euclidean norms along `axis`. For a matrix, 1 makes each row a group.

    Examples
    --------
    >>> qn.model.group_norm(qn.model.Variable((5, 2), name="X"), 1)
    group_norm(X)
    """
    return _term("group_norm", functions.GroupNorm(axis), e, 1)


def norm_nuc(e: Expression) -> Objective:
    """The sum of a matrix's singular values.

    Examples
    --------
    >>> qn.model.norm_nuc(qn.model.Variable((5, 2), name="X"))
    norm_nuc(X)
    """
    return _term("norm_nuc", functions.Nuclear(), e, 1)


def tv(e: Expression) -> Objective:
    """The isotropic total variation, over all axes and components together.

    Examples
    --------
    >>> 0.1 * qn.model.tv(qn.model.Variable((8, 8), name="image"))
    0.1 * tv(image)
    """
    return _term("tv", functions.TotalVariation(), e, 1)


def huber(e: Expression, M: float = 1.0) -> Objective:
    """The sum over the entries of ``|q|²`` up to the modulus M, and ``2M|q| − M²`` beyond it.

    Examples
    --------
    >>> qn.model.huber(qn.model.Variable(2, name="x"), 0.5)
    huber(x)
    """
    return _term("huber", functions.Huber(M), e, 0)


def inner(c: QArrayLike, e: Expression) -> Objective:
    """The linear cost ``Re(cᴴe)``. Being linear, it alone may be negated.

    Examples
    --------
    >>> qn.model.inner([1, qn.J], qn.model.Variable(2, name="x"))
    inner(x)
    """
    c, e = (e, c) if isinstance(c, Expression) else (c, e)
    text = f"inner({text_of(c)}, {text_of(e)})"
    if isinstance(c, Expression):
        raise TypeError(f"{text}: a product of two variables is not linear; see sum_squares")
    dtype, (summand, *_) = (
        affine_of(c, text).dtype,
        _term("inner", functions.Linear(asarray(c)), e, 0)._summands,
    )
    argument = summand.argument._replace(dtype=common(summand.argument.dtype, dtype))
    return Objective((summand._replace(argument=argument),))


def term(f: Any, e: Expression) -> Objective:
    """Any convex function with a prox or a gradient, as `quatnb.functions` describes them.

    Examples
    --------
    >>> qn.model.term(qn.functions.L1([1, 2]), qn.model.Variable(2, name="x"))
    L1(x)
    """
    return _term(type(f).__name__.lstrip("_"), f, e, 0)
