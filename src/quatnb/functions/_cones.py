"""The language of conic forms: real affine arrays, and the cones that they are put in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from quatnb._typing import Array, Shape

Kind = Literal["zero", "non-negative", "second-order", "exponential", "semidefinite"]


class Real:
    """An array of real affine functions of numbered variables.

    Each entry is ``constant + Σ factors · variable[numbers]``, with the sum over the last axis.
    """

    __array_ufunc__ = None

    def __init__(self, numbers: Array, factors: Array, constant: Array) -> None:
        self.numbers, self.factors, self.constant = numbers, factors, np.asarray(constant)
        self.shape: Shape = self.constant.shape
        self.ndim, self.size = self.constant.ndim, self.constant.size

    @classmethod
    def of(cls, value: Any) -> Real:
        if isinstance(value, Real):
            return value
        constant = np.asarray(value, np.float64)
        return cls(np.empty((*constant.shape, 0), int), np.empty((*constant.shape, 0)), constant)

    def moved(self, move: Callable[[Array], Any]) -> Real:
        """Rearrange the entries as `move` does those of an array."""
        places, flat = move(np.arange(self.size).reshape(self.shape)), self.reshape(self.size)
        return Real(flat.numbers[places], flat.factors[places], flat.constant[places])

    def __getitem__(self, key: Any) -> Real:
        each = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        return Real(self.numbers[each], self.factors[each], self.constant[key])

    def transpose(self, *axes: Any) -> Real:
        return self.moved(lambda places: places.transpose(*axes))

    def swapaxes(self, first: int, second: int) -> Real:
        return self.moved(lambda places: places.swapaxes(first, second))

    def broadcast(self, shape: Shape) -> Real:
        return self if shape == self.shape else self.moved(lambda p: np.broadcast_to(p, shape))

    def reshape(self, *shape: Any) -> Real:
        constant = self.constant.reshape(*shape)
        whole = *constant.shape, self.numbers.shape[-1]
        return Real(self.numbers.reshape(whole), self.factors.reshape(whole), constant)

    def __add__(self, other: Any) -> Real:
        if not isinstance(other, Real):
            own = self.broadcast((constant := self.constant + other).shape)
            return Real(own.numbers, own.factors, constant)
        constant = self.constant + other.constant
        a, b = self.broadcast(constant.shape), other.broadcast(constant.shape)
        pairs = (a.numbers, b.numbers), (a.factors, b.factors)
        numbers, factors = (np.concatenate(pair, -1) for pair in pairs)
        return Real(numbers, factors, constant)

    def __mul__(self, factor: Any) -> Real:
        factor = np.asarray(factor, np.float64)
        own = self.broadcast((constant := self.constant * factor).shape)
        return Real(own.numbers, own.factors * factor[..., None], constant)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Real:
        return self * -1

    def __sub__(self, other: Any) -> Real:
        return self + (-other if isinstance(other, Real) else -np.asarray(other, np.float64))

    def __rsub__(self, other: Any) -> Real:
        return -self + other

    def __truediv__(self, divisor: Any) -> Real:
        return self * (1 / np.asarray(divisor))

    def sum(self, axis: int | None = None) -> Real:
        own = self.reshape(-1) if axis is None else self.moved(lambda p: np.moveaxis(p, axis, -1))
        whole = *own.shape[:-1], own.shape[-1] * own.numbers.shape[-1]
        return Real(own.numbers.reshape(whole), own.factors.reshape(whole), own.constant.sum(-1))

    @staticmethod
    def concatenate(pieces: Sequence[Any], axis: int = 0) -> Real:
        parts = [Real.of(piece) for piece in pieces]
        axis, width = axis % parts[0].ndim, max(part.numbers.shape[-1] for part in parts)

        def widened(a: Array) -> Array:
            return np.concatenate([a, np.zeros((*a.shape[:-1], width - a.shape[-1]), a.dtype)], -1)

        def joined(arrays: list[Array]) -> Array:
            wide = [a if a.shape[-1] == width else widened(a) for a in arrays]
            return np.concatenate(wide, axis)

        return Real(
            joined([part.numbers for part in parts]),
            joined([part.factors for part in parts]),
            np.concatenate([part.constant for part in parts], axis),
        )

    def through(self, matrix: Any) -> Real:
        """Return the product of a SciPy sparse matrix with the flattened entries."""
        matrix = matrix.tocsr()
        counts = np.diff(matrix.indptr)
        is_used = np.arange(counts.max(initial=0)) < counts[:, None]
        places, factors = np.zeros(is_used.shape, int), np.zeros(is_used.shape)
        places[is_used], factors[is_used] = matrix.indices, matrix.data
        return (self.reshape(-1)[places] * factors).sum(1)

    @property
    def is_zero(self) -> bool:
        return not (self.factors.any() or self.constant.any())


def adjoint(q: Real) -> Real:
    """Return the conjugate transpose of matrices that are given by components."""
    return q.swapaxes(-1, -2) * np.array([1, -1, -1, -1]).reshape(4, *(1,) * (q.ndim - 1))


def components_used(q: Real) -> int:
    """Return 1 if the quaternions are real, 2 if they are complex, and otherwise 4."""
    return 1 if q[1:].is_zero else 2 if q[2:].is_zero else 4


class Block(NamedTuple):
    """Each row of the matrix `rows` lies in one cone of this kind."""

    kind: Kind
    rows: Real


class Cones:
    """Collects the variables and the constraints of conic forms."""

    def __init__(self) -> None:
        self.count = 0
        self.blocks: list[Block] = []
        #: Variables s and vectors e with ``s ≥ ½‖e‖²``. In an objective they need no cone.
        self.squares: list[tuple[Real, Real]] = []

    def variables(self, shape: Shape = ()) -> Real:
        numbers = np.arange(self.count, self.count + math.prod(shape)).reshape(*shape, 1)
        self.count += numbers.size
        return Real(numbers, np.ones(numbers.shape), np.zeros(shape))

    def hermitian(self, shape: Shape, components: int = 4) -> Real:
        """Return Hermitian matrices of `shape`, of which only the first `components` vary."""
        rows, columns = np.indices(shape[-2:])
        larger, smaller = np.maximum(rows, columns), np.minimum(rows, columns)
        count = shape[-1] * (shape[-1] + 1) // 2
        whole = self.variables((4, *shape[:-2], count))[..., larger * (larger + 1) // 2 + smaller]
        signs = np.stack([np.ones(shape), *3 * [np.broadcast_to(np.sign(rows - columns), shape)]])
        signs[components:] = 0
        return whole * signs

    def _add(self, kind: Kind, rows: Real) -> None:
        if rows.size:
            self.blocks.append(Block(kind, rows))

    def zero(self, e: Real) -> None:
        self._add("zero", e.reshape(1, e.size))

    def non_negative(self, e: Real) -> None:
        self._add("non-negative", e.reshape(1, e.size))

    def second_order(self, t: Any, v: Real) -> None:
        """Require ``‖v‖ ≤ t``, where the norm is along the first axis."""
        rows = Real.concatenate([Real.of(t).broadcast(v.shape[1:]).reshape(1, *v.shape[1:]), v])
        self._add("second-order", rows.reshape(rows.shape[0], math.prod(v.shape[1:])).transpose())

    def exponential(self, x: Any, y: Any, z: Any) -> None:
        """Require ``y exp(x / y) ≤ z``, entry by entry."""
        parts = [Real.of(e) for e in (x, y, z)]
        shape = np.broadcast_shapes(*(e.shape for e in parts))
        columns = [e.broadcast(shape).reshape(math.prod(shape), 1) for e in parts]
        self._add("exponential", Real.concatenate(columns, 1))

    def semidefinite(self, q: Real) -> None:
        """Require that the Hermitian parts of matrices have no negative eigenvalue.

        The rows are the upper triangle of the real embedding, a column at a time, with √2 on the
        entries off its diagonal. Its side is n, 2n or 4n: the least that holds q.
        """
        if not q.size:
            return
        n, used = q.shape[-1], components_used(q)
        q = ((q + adjoint(q)) / 2).reshape(4, -1, n, n)
        columns, rows = np.tril_indices(used * n)
        signs = _EMBEDDING_SIGNS[rows // n, columns // n] * np.where(rows == columns, 1, 2**0.5)
        entries = q[(rows // n) ^ (columns // n), :, rows % n, columns % n]
        self._add("semidefinite", entries.transpose() * signs)

    def half_square(self, e: Real) -> Real:
        """Return a variable that is at least ``½‖e‖²``."""
        self.squares.append((self.variables(), e.reshape(e.size)))
        return self.squares[-1][0]


#: Block (r, c) of a quaternion matrix's real form is this sign times its component ``r xor c``.
_EMBEDDING_SIGNS = np.array([[1, -1, -1, -1], [1, 1, -1, 1], [1, 1, 1, -1], [1, -1, 1, 1]])
