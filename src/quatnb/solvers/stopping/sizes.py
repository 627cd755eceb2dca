"""The sizes that errors are relative to. No row is ever measured against a larger one.

The magnitude of an entry of ``K x − b`` is the size of what is added up in it, ``|K||x| + |b|``.
"""

import functools
import math
from typing import Any

import numpy as np

from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import Stack, moduli, squares

#: Data below this share of its part's largest magnitude is taken for the rounding of a zero.
_NEGLIGIBLE = 1e-12


def dual_magnitudes(stack: Stack, y: Array) -> Array:
    """Return the magnitude of each entry of ``Kᵀy``. A row's components share its size."""
    even = np.empty_like(y)
    even[...] = stack.rows(y, mean=True) ** 2 / 4
    return stack.back_magnitudes(even)


def without_offsets(magnitudes: Any, data: Any) -> Any:
    """Return how much of the magnitudes may count towards an allowance for rounding."""
    most = data * (settings.OF_DATA / settings.EXACT_FIT)
    return np.minimum(magnitudes, np.maximum(most, settings.OFFSET_SHARE * magnitudes))


@serial
def _significant(data: Array, roots: Array, magnitudes: Array, ends: Array, out: Array) -> None:
    """Write the data in the equilibrated units, without what is rounding in both units."""
    for k in range(len(ends) - 1):
        plain = scaled = 0.0
        for i in range(ends[k], ends[k + 1]):
            size = data[i]
            for c in range(4):
                size = max(size, magnitudes[c, i])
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
    magnitudes : ndarray
        Those of ``K x − b``, for every part.
    zero, noise : float
        An objective below the first counts as zero, and the second is lost in evaluating it.
    """

    def __init__(self, scaling: Scaling, data: Data, x: Array, start: float, leeway: float) -> None:
        self._stack = stack = scaling.every
        own = stack.magnitudes(x)
        self.magnitudes, found = own + abs(stack.b), np.empty(stack.size)
        _significant(data.sizes, data.roots, self.magnitudes, stack.ends, found)
        self.largest, is_used = float(found.max(initial=0)), found > 0
        limits, targets = found[is_used & data.is_set], found[is_used & ~data.is_set]
        self.floor = typical = max(scaling.length(x), start) / math.sqrt(x.size / 4 or 1)
        if self.largest:
            least, middle = limits.min(initial=np.inf), targets.size // 2
            least = min(least, np.partition(targets, middle)[middle]) if targets.size else least
            self.floor = float(min(max(typical, 1e-3 * least), least))
        if not targets.size and 0 < (far := settings.FAR * self.largest) < typical:
            # A point that has run far beyond the data must not widen its own tolerances.
            self.magnitudes = own * (far / typical) + abs(stack.b)
        self._problem, self._start = scaling.problem, 0.0 if targets.size else start
        #: The smallest datum in the units of each row.
        self.floors = self.floor / data.roots
        #: The share of its magnitude below which an argument counts as zero.
        self.share = max(settings.exact_fit(scaling.problem.dtype), leeway * settings.EXACT_FIT)
        self.zero = self._objective(self.share)

    def of_entries(self) -> Array:
        """Return each entry's own size. In a semidefinite matrix that follows from the diagonal."""
        stack, own = self._stack, moduli(self.magnitudes)
        sizes = np.maximum(own, self.floors)
        for part, shape, place in zip(stack.parts, stack.shapes, stack.slices, strict=True):
            if part.b is not None and part.term.is_cone and part.term.semidefinite_side(shape):
                given, diagonal, floors = (
                    np.einsum("...ii->...i", v[place].reshape(shape))
                    for v in (abs(stack.b[0]), own, self.floors)
                )
                least = given.min(-1, keepdims=True, where=given > 0, initial=np.inf)
                floors = np.where(given > 0, 0, np.minimum(floors, least))
                roots = np.sqrt(np.maximum(diagonal, floors))
                sizes[place] = (roots[..., :, None] * roots[..., None, :]).ravel()
        return sizes

    def is_zero(self, objective: float, arguments: Array) -> bool:
        """The objective must be small, and also without the allowance of larger rows."""
        if not 0 < objective <= self.zero:
            return objective <= 0
        allowed = 100 * self.share * np.maximum(moduli(self.magnitudes), self.floors)
        beyond = self._stack.split(arguments - arguments.clip(-allowed, allowed))
        parts = zip(self._stack.parts, beyond, strict=True)
        return sum(p.term.value(v) for p, v in parts if p.term.is_ours) <= self.zero / 1e6

    @functools.cached_property
    def noise(self) -> float:
        return self._objective(0.0)

    def _objective(self, share: float) -> float:
        """Return how much it changes when each argument goes from zero to a share of its size."""
        stack, count = self._stack, len(self._problem.blocks)
        total = (share * self._start) ** 2 / 2 * bool(self._problem.quadratics)
        for k, (part, own) in enumerate(zip(stack.parts, stack.slices, strict=True)):
            if part.term.is_ours and not part.term.is_set and own.stop > own.start:
                sizes = self.magnitudes[:, own]
                # A large row's share must not cover the others.
                typical = ((squares(sizes) ** 0.125).sum() / sizes.shape[1]) ** 4
                small = share * without_offsets(np.minimum(sizes, 100 * typical), self.floors[own])
                small = (small + settings.ROUNDING * sizes).reshape(4, *stack.shapes[k])
                base = part.term.value(0 * small) if k < count and part.term.oracle else 0.0
                total += abs(part.term.value(small) - base)
        return total
