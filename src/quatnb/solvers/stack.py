"""Parts side by side as one term ``h(K x − b)``, so that a recursion or a test is written once.

Its arrays are components (4, size), and a figure for each entry is a vector of that size. A row is
an entry, or all entries that a term ties together.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array, Shape
from quatnb.solvers.problem import Part


@serial
def _squares(v: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = v[0, i] ** 2 + v[1, i] ** 2 + v[2, i] ** 2 + v[3, i] ** 2


@serial
def _dots(a: Array, b: Array, ends: Array, out: Array) -> None:
    for k in range(len(out)):
        total = 0.0
        for c in range(len(a)):
            p, q = a[c, ends[k] : ends[k + 1]], b[c, ends[k] : ends[k + 1]]
            for i in range(len(p)):
                total += p[i] * q[i]
        out[k] = total


def squares(v: Array) -> Array:
    """Return each entry's squared modulus in float64."""
    out = np.empty(v.shape[1:])
    _squares(np.ascontiguousarray(v, np.float64).reshape(4, out.size), out.reshape(-1))
    return out


def moduli(v: Array) -> Array:
    return np.sqrt(squares(v))


class Stack:
    """Each part comes with the `weights` of its rows: a number, or one for each entry.

    Attributes
    ----------
    w : ndarray
        The weight of each entry.
    ends : ndarray
        Where each part starts, and where the last one ends.
    """

    def __init__(self, parts: Sequence[Part], weights: Sequence[Any], variable: Shape) -> None:
        self.parts, self.weights, self._variable = parts, weights, variable
        self.shapes = [part.shape(variable) for part in parts]
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        self.size, self.ends = ends[-1], np.array(ends)
        self.slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.w = self.filled(weights)

    def subset(self, numbers: Sequence[int]) -> "Stack":
        if len(numbers) == len(self.parts):
            return self
        parts, weights = ([own[i] for i in numbers] for own in (self.parts, self.weights))
        return Stack(parts, weights, self._variable)

    def split(self, v: Array) -> list[Array]:
        """Return each part's share of components, or of a vector, in that part's shape."""
        return [
            np.ascontiguousarray(v[..., own]).reshape(v.shape[:-1] + shape)
            for own, shape in zip(self.slices, self.shapes, strict=True)
        ]

    def joined(self, pieces: Sequence[Array]) -> Array:
        """Undo `split` of components. A sole piece is not copied."""
        if len(pieces) == 1:
            return np.ascontiguousarray(pieces[0]).reshape(4, self.size)
        flat = [piece.reshape(4, piece.size // 4) for piece in pieces]
        out = np.empty((4, self.size), pieces[0].dtype if pieces else np.float64)
        return np.concatenate(flat, 1, out) if pieces else out

    def filled(self, values: Sequence[Any], front: Shape = (), dtype: Any = np.float64) -> Array:
        """Join values that broadcast against each part's entries, or with `front` components."""
        out = np.empty((*front, self.size), dtype)
        for own, shape, value in zip(self.slices, self.shapes, values, strict=True):
            out[..., own].reshape(front + shape)[...] = value
        return out

    @functools.cached_property
    def b(self) -> Array:
        return self.filled([0.0 if part.b is None else part.b for part in self.parts], (4,))

    @functools.cached_property
    def bounds(self) -> list[tuple[Any, Any] | None]:
        """Those of each part that only bounds components."""
        return [p.term.form(shape).bounds for p, shape in zip(self.parts, self.shapes, strict=True)]

    @functools.cached_property
    def is_bounds(self) -> Array:
        return self.filled([own is not None for own in self.bounds], dtype=bool)

    def forward(self, x: Array) -> Array:
        """Return ``K x``, which may be a view of `x`."""
        return self.joined([part.forward(x) for part in self.parts])

    def argument(self, x: Array) -> Array:
        return self.forward(x) - self.b

    def back(self, y: Array, onto: Array) -> Array:
        """Return ``onto + Kᵀy``, as a new array."""
        for part, own in zip(self.parts, self.split(y), strict=True):
            onto = onto + part.back(own)
        return onto if self.parts else onto.copy()

    def magnitudes(self, x: Array) -> Array:
        """Return for each component of ``K x`` the norm of the products that are added up in it."""
        x = x * x
        return np.sqrt(self.joined([x if p.K is None else p.K.squared(x) for p in self.parts]))

    def back_magnitudes(self, squared: Array) -> Array:
        """Return the same for each entry of ``Kᵀy``, given the squares of y."""
        total = np.zeros((4, *self._variable))
        for part, own in zip(self.parts, self.split(squared), strict=True):
            total += own if part.K is None else part.K.squared(own, back=True)
        return np.sqrt(total.sum(axis=0))

    @functools.cached_property
    def _ties(self) -> list[tuple[slice, Shape, Shape]]:
        axes = [p.term.coupled_axes(len(s)) for p, s in zip(self.parts, self.shapes, strict=True)]
        return [own for own in zip(self.slices, self.shapes, axes, strict=True) if own[2]]

    @property
    def has_ties(self) -> bool:
        return bool(self._ties)

    def _summed_over_rows(self, values: Array, mean: bool) -> Array:
        for own, shape, axes in self._ties:
            view = values[own].reshape(shape)
            total = view.sum(axes, keepdims=True)
            view[...] = total * (total.size / max(view.size, 1)) if mean else total
        return values

    def rows(self, v: Array, *, mean: bool = False) -> Array:
        """Return for each entry the norm of its row, or the root of the `mean` square there."""
        return np.sqrt(out := self._summed_over_rows(squares(v), mean), out=out)

    def row_dots(self, a: Array, b: Array) -> Array:
        """Return each part's sum of the moduli of its rows' inner products."""
        out = self._summed_over_rows(np.einsum("ci,ci->i", a, b), True)
        return self.dots(out, np.sign(out))

    def dots(self, a: Array, b: Array) -> Array:
        """Return each part's share of an inner product of components, or of vectors."""
        out, shape = np.empty(len(self.parts)), (4 if a.ndim == 2 else 1, self.size)
        _dots(a.reshape(shape), b.reshape(shape), self.ends, out)
        return out

    def dual_norms(self, y: Array) -> Array:
        """Return the norm of each part's multiplier, in the equilibrated units."""
        return np.sqrt(self.dots(y, y / self.w))

    def prox(self, v: Array, steps: Sequence[Any]) -> Array:
        triples = zip(self.parts, self.split(v), steps, strict=True)
        nearest = [part.term.prox(own, step) for part, own, step in triples]  # type: ignore[misc]
        return self.joined([own.astype(v.dtype, copy=False) for own in nearest])

    def conjugate(self, y: Array, *, reflect: bool = False) -> tuple[Array, list[float | None]]:
        """Put each multiplier where its conjugate is finite, and return the values that are known.

        A reflection ends the search for a point of two sets sooner than a projection does (Motzkin
        and Schoenberg's relaxation).
        """
        pieces, values = self.split(y), list[float | None]()
        for k, (part, own) in enumerate(zip(self.parts, pieces, strict=True)):
            known = part.term.conjugate(own)
            if known and reflect and known[0] is not own and (known[0] != own).any():
                known = part.term.conjugate(2 * known[0] - own)
            pieces[k] = known[0] if known else own
            values.append(known and known[1])
        return self.joined(pieces), values
