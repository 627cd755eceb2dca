"""What each row is small beside. No row is ever measured against a larger one."""

import functools
import math
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack, moduli, squares

#: Data below this share of its part's largest terms is taken for the rounding of a zero.
_NEGLIGIBLE = 1e-12


def dual_terms(stack: Stack, y: Array) -> Array:
    """Return the size of the terms in each entry of ``Kᵀy``. A row's components share its size."""
    even = np.empty_like(y)
    even[...] = stack.rows(y, mean=True) ** 2 / 4
    return stack.back_terms(even)


def without_offsets(terms: Any, data: Any) -> Any:
    """Return how much of the terms may count towards an allowance for rounding."""
    most = data * (settings.OF_DATA / settings.EXACT_FIT)
    return np.minimum(terms, np.maximum(most, settings.OFFSET_SHARE * terms))


@serial
def _significant(data: Array, roots: Array, terms: Array, ends: Array, out: Array) -> None:
    """Write the data in the equilibrated units, without what is rounding in both units."""
    for k in range(len(ends) - 1):
        plain = scaled = 0.0
        for i in range(ends[k], ends[k + 1]):
            size = max(data[i], terms[0, i], terms[1, i], terms[2, i], terms[3, i])
            plain, scaled = max(plain, size), max(scaled, size * roots[i])
        for i in range(ends[k], ends[k + 1]):
            own = data[i] * roots[i]
            out[i] = own if data[i] > _NEGLIGIBLE * plain or own > _NEGLIGIBLE * scaled else 0


class Data:
    """The size of the data in each entry of every part.

    Attributes
    ----------
    offsets : ndarray
        That of b in its row.
    sizes : ndarray
        For a set, its bounds or radius, or else its offset. For any other term, its entry of b.
    """

    def __init__(self, stack: Stack) -> None:
        self.roots, self.offsets = np.sqrt(stack.w), stack.rows(stack.b)
        self.is_set = stack.filled([part.term.is_set for part in stack.parts], dtype=bool)
        own: list[Array | float] = []
        for part, shape, bounds in zip(stack.parts, stack.shapes, stack.bounds, strict=True):
            if bounds is None:
                own.append(part.term.form(shape).radius or 0.0)
            else:
                lower, upper = (np.where(np.isfinite(side), abs(side), 0) for side in bounds)
                own.append(moduli(np.maximum(lower, upper) + np.zeros((4,) + (1,) * len(shape))))
        given = stack.filled(own)
        given = np.where((given > 0) & (given < np.inf), given, self.offsets)
        self.sizes = np.where(self.is_set, given, moduli(stack.b))


class Sizes:
    """The sizes near a point `x`.

    Attributes
    ----------
    floor, largest : float
        The smallest and the largest datum, in the equilibrated units.
    terms : ndarray
        Those of ``K x − b``, for every part.
    zero, noise : float
        An objective below the first counts as zero, and the second is lost in evaluating it.
    """

    def __init__(self, scaling: Scaling, data: Data, x: Array, start: float, leeway: float) -> None:
        self._stack = stack = scaling.every
        own = stack.terms(x)
        self.terms, found = own + abs(stack.b), np.empty(stack.size)
        _significant(data.sizes, data.roots, self.terms, stack.ends, found)
        self.largest, is_used = float(found.max(initial=0)), found > 0
        limits, targets = found[is_used & data.is_set], found[is_used & ~data.is_set]
        self.floor = typical = max(scaling.length(x), start) / math.sqrt(x.size / 4 or 1)
        if self.largest:
            least, middle = limits.min(initial=np.inf), targets.size // 2
            least = min(least, np.partition(targets, middle)[middle]) if targets.size else least
            self.floor = float(min(max(typical, 1e-3 * least), least))
        if not targets.size and 0 < (far := settings.FAR * self.largest) < typical:
            self.terms = own * (far / typical) + abs(stack.b)  # a far point excuses nothing
        self._problem, self._start = scaling.problem, 0.0 if targets.size else start
        #: The smallest datum in the units of each row.
        self.floors = self.floor / data.roots
        exact = settings.exact_fit(scaling.problem.dtype)
        self.zero = self._objective(max(exact, leeway * settings.EXACT_FIT))

    @functools.cached_property
    def noise(self) -> float:
        return self._objective(0.0)

    def _objective(self, share: float) -> float:
        """Return how much it changes when each argument goes from zero to a share of its terms."""
        stack, count = self._stack, len(self._problem.blocks)
        total = (share * self._start) ** 2 / 2 * bool(self._problem.quadratics)
        for k, (part, own) in enumerate(zip(stack.parts, stack.slices, strict=True)):
            if part.term.is_ours and not part.term.is_set and (terms := self.terms[:, own]).size:
                # A large row's share must not cover the others.
                typical = ((squares(terms) ** 0.125).sum() / terms.shape[1]) ** 4
                small = share * without_offsets(np.minimum(terms, 100 * typical), self.floors[own])
                small = (small + settings.ROUNDING * terms).reshape(4, *stack.shapes[k])
                base = part.term.value(0 * small) if k < count and part.term.oracle else 0.0
                total += abs(part.term.value(small) - base)
        return total
