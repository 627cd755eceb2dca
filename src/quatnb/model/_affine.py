"""A widely affine function of variables: an operator for each of them, and a constant."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.core.broadcast import expand
from quatnb.operators import Identity, Operator
from quatnb.operators._door import Map
from quatnb.operators._pick import Pick


def new_key() -> str:
    """Return a name that is unique, and that a pickled result still knows."""
    return secrets.token_hex(8)


class Unknown(NamedTuple):
    key: str
    shape: Shape
    #: "pure", "real", "hermitian" or nothing.
    structure: str


class Linear(NamedTuple):
    """A real factor times an operator, which is None for the identity."""

    factor: float
    operator: Operator | None

    def whole(self, shape: Shape) -> Operator:
        operator = Identity(shape) if self.operator is None else self.operator
        return operator if self.factor == 1 else self.factor * operator


class Affine(NamedTuple):
    shape: Shape
    parts: dict[Unknown, Linear]
    #: Components, or None for zero.
    constant: Array | None
    #: The precision of the data that went into it, if any did.
    dtype: np.dtype[Any] | None

    def scaled(self, factor: float) -> "Affine":
        parts = {x: Linear(factor * own.factor, own.operator) for x, own in self.parts.items()}
        return self._replace(
            parts=parts, constant=None if self.constant is None else factor * self.constant
        )

    def through(self, outer: Operator) -> "Affine":
        """Apply an operator. Axes beyond its input's are a batch."""
        parts = {}
        for unknown, (factor, inner) in self.parts.items():
            if inner is None:
                parts[unknown] = Linear(factor, outer)
            else:
                is_short = len(outer.input_shape) > len(inner.output_shape)
                parts[unknown] = Linear(
                    factor, outer @ (inner @ Identity(unknown.shape) if is_short else inner)
                )
        constant, dtype = self.constant, common(self.dtype, outer.dtype)
        if constant is not None:
            constant = Map(outer).apply(constant.astype(dtype or np.float64, copy=False))
        return Affine(
            outer.output_shape + self.shape[len(outer.input_shape) :], parts, constant, dtype
        )

    def places(self) -> Array:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def picked(self, places: Any) -> "Affine":
        return self.through(Pick(np.asarray(places), self.shape))

    def broadcast(self, shape: Shape) -> "Affine":
        if shape == self.shape:
            return self
        if not self.parts:
            return self._replace(
                shape=shape,
                constant=None if self.constant is None else expand(self.constant, shape),
            )
        return self.picked(np.broadcast_to(self.places(), shape))

    def plus(self, other: "Affine") -> "Affine":
        parts = dict(self.parts)
        for unknown, own in other.parts.items():
            if (before := parts.get(unknown)) is None:
                parts[unknown] = own
            elif before.operator is own.operator:
                parts[unknown] = Linear(before.factor + own.factor, own.operator)
            else:
                first, second = (on_whole(part, unknown.shape) for part in (before, own))
                parts[unknown] = Linear(1.0, first + second)
        a, b = self.constant, other.constant
        constant = b if a is None else a if b is None else a + b
        return Affine(self.shape, parts, constant, common(self.dtype, other.dtype))

    def at(self, values: dict[str, Array]) -> Array:
        """Return the value, given each variable's components under its key."""
        images = [Map(own.whole(x.shape)).apply(values[x.key]) for x, own in self.parts.items()]
        return sum(images[1:], images[0]) + (
            0 if self.constant is None else self.constant.astype(images[0].dtype)
        )


def on_whole(linear: Linear, shape: Shape) -> Operator:
    """Return the operator on all of a variable, with no axis left as a batch."""
    operator = linear.whole(shape)
    return operator if operator.input_shape == shape else operator @ Identity(shape)


def common(*dtypes: np.dtype[Any] | None) -> np.dtype[Any] | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    return max(known, key=lambda dtype: dtype.itemsize, default=None)
