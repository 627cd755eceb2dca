"""The form into which every general problem is put: ``min Σ hᵢ(Kᵢ x − bᵢ)`` with ``fⱼ(x) ≤ 0``."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.vectors import dot
from quatnb._typing import Array, Shape
from quatnb.functions._protocol import HalfSquare, Oracle, Term
from quatnb.operators import Diagonal, Identity
from quatnb.operators._protocol import Map
from quatnb.solvers.uneven_rows import heavy_fits


class Part(NamedTuple):
    """The term ``h(K x − b)``. A K of None is the identity, and a b of None is zero."""

    term: Term
    K: Map | None = None
    b: Array | None = None

    def forward(self, x: Array) -> Array:
        """Return ``K x``, which may be `x` itself."""
        return x if self.K is None else self.K.apply(x)

    def argument(self, x: Array) -> Array:
        return self.forward(x) if self.b is None else self.forward(x) - self.b

    def back(self, r: Array) -> Array:
        return r if self.K is None else self.K.apply_adjoint(r)

    def shape(self, variable: Shape) -> Shape:
        K = self.K
        return variable if K is None else K.output_shape + variable[len(K.input_shape) :]

    def inside(
        self, term: Term, outer: Map | None, offset: Array | None, variable: Shape
    ) -> "Part":
        """Return ``term(outer(K x − b) − offset)``."""
        b = self.b if self.b is None or outer is None else outer.apply(self.b)
        b = offset if b is None else b if offset is None else b + offset
        if outer is None or self.K is None:
            return Part(term, outer or self.K, b)
        is_short = len(outer.input_shape) > len(self.K.output_shape)
        return Part(
            term, outer.after(self.K.after(Map(Identity(variable))) if is_short else self.K), b
        )


class Point(NamedTuple):
    """An x, and on the `Stack` of the blocks a z near their argument with a multiplier y.

    If it `is_paired`, y is a subgradient at z.
    """

    x: Array
    z: Array
    y: Array
    nu: Array
    is_paired: bool = True


class Answer(NamedTuple):
    """A `Point` block by block."""

    x: Array
    z: list[Array]
    multipliers: list[Array]
    nu: Array


class Composite:
    """Sorts its parts by what a solver can do with them.

    Attributes
    ----------
    quadratics : list of Part
        Each is half the squared norm of its argument, times its term's weight.
    smooth : list of Part
        Those with a gradient and no closed prox.
    blocks : list of Part
        The rest, which are reached through a prox. With `lower`, a term such as total variation is
        here as a simpler one of a longer map. Quadratics with heavy rows come last.
    core : tuple of int
        The leading axes of x, on which the maps act. Any others are a batch.
    shift : float
        What the caller adds to the objective. Beside a linear cost it holds that cost's offset.
    """

    def __init__(
        self,
        shape: Shape,
        parts: Sequence[Part],
        dtype: np.dtype[Any],
        inequalities: Sequence[Oracle] = (),
        *,
        lower: bool = True,
        shift: float = 0.0,
    ) -> None:
        self.shape, self.given, self.dtype = shape, list(parts), dtype
        self.inequalities, self.size = list(inequalities), 4 * math.prod(shape)
        self.quadratics: list[Part] = []
        self.smooth: list[Part] = []
        self.blocks: list[Part] = []
        self.linear: Array | None = None
        self.constant, self.is_lowered = 0.0, lower
        #: For each given part that is a block, its number and the map that lowering put in front.
        self._places: dict[int, tuple[int, Map | None]] = {}
        #: Sets that the reported point is projected on, though their blocks have another form.
        self._exact_sets: list[Part] = []
        for number, part in enumerate(parts):
            self._sort(number, part, lower)
        # Beside other terms a ridge is mostly negligible, and counts only where tests would fail.
        ridge = 1e4 if self.blocks or self.smooth else 1
        fits = [(f.weight * (1 if K or b is not None else ridge), K) for f, K, b in self.quadratics]
        is_heavy = heavy_fits(fits, self.size // 4)
        self.has_heavy_fit = any(is_heavy)
        self.blocks += itertools.compress(self.quadratics, is_heavy)
        self.quadratics[:] = itertools.compress(self.quadratics, np.logical_not(is_heavy))
        self.shift = 0.0 if self.linear is None else shift
        every = self.quadratics + self.smooth + self.blocks
        self.core = max((p.K.input_shape for p in every if p.K), key=len, default=shape)
        for group in self.quadratics, self.smooth, self.blocks:
            group[:] = [self._on_core(part) for part in group]
        self.is_non_negative = all(part.term.is_non_negative for part in parts)
        self.is_empty = any(part.term.is_empty for part in parts)
        self.is_ours = all(part.term.is_ours for part in parts) and not self.inequalities
        #: The Gram matrices, and the work of sparse factors, that several linear systems share.
        self.factor_works: dict[tuple[Any, ...], float] = {}
        self.grams: dict[tuple[Map, bool, bool], Array] = {}

    @functools.cached_property
    def _zeros(self) -> dict[int, Array]:
        """For each block that holds components of x at zero, which those are."""
        found = {}
        for i, part in enumerate(self.blocks):
            shape = part.shape(self.shape)
            if _picks(part) and part.b is None and (bounds := part.term.form(shape).bounds):
                is_zero = np.equal(bounds[0], 0) & np.equal(bounds[1], 0)
                if is_zero.any():
                    found[i] = part.back(np.zeros((4, *shape), np.float32) + is_zero) > 0
        return found

    @functools.cached_property
    def free(self) -> Array | None:
        """Which components of x are not held at zero, as a real variable's last three are."""
        return ~np.any(list(self._zeros.values()), axis=0) if self._zeros else None

    def on_free(self, v: Array) -> Array:
        return v if self.free is None else v * self.free

    def without_held(self, i: int, multiplier: Array) -> Array:
        """Return a block's multiplier, with zeros for the components that it holds at zero."""
        if i not in self._zeros:
            return multiplier
        return multiplier * (self.blocks[i].forward(self._zeros[i].astype(np.float32)) == 0)

    @property
    def unknowns(self) -> int:
        return self.size if self.free is None else int(np.count_nonzero(self.free))

    def balanced(self, point: Answer) -> Answer:
        """Give the components that are held at zero the multipliers that stationarity asks for."""
        if not self._zeros:
            return point
        x, multipliers = point.x.astype(np.float64, copy=False), list(point.multipliers)
        gradient = self.differentiable(x)[1]
        gradient += sum(part.back(m) for part, m in zip(self.blocks, multipliers, strict=True))
        gradient += sum(nu * f(x)[1] for nu, f in zip(point.nu, self.inequalities, strict=True))
        for i, is_held in self._zeros.items():
            multipliers[i] = multipliers[i] - self.blocks[i].forward(gradient * is_held)
            gradient *= ~is_held
        return point._replace(multipliers=multipliers)

    def _sort(self, number: int, part: Part, lower: bool) -> None:
        term, form = part.term, part.term.form(part.shape(self.shape))
        is_void = form.variation == 0 or (form.moduli is not None and not form.moduli.any())
        if term.is_zero or is_void or not (term.weight or term.is_set):
            return
        if form.quadratic is not None:
            square = Term(HalfSquare(), term.name).times(term.weight)
            self.quadratics.append(part.inside(square, *form.quadratic, self.shape))
        elif form.linear is not None:
            c = term.weight * np.array(form.linear, order="C")
            self.linear = part.back(c) + (0 if self.linear is None else self.linear)
            self.constant -= 0.0 if part.b is None else dot(c, part.b)
        elif term.oracle and not term.has_closed_prox:
            self.smooth.append(part)
        elif lower and form.composition is not None:
            simpler, outer, offset = form.composition
            self._places[number] = len(self.blocks), outer
            self.blocks.append(
                part.inside(Term(simpler, term.name).times(term.weight), outer, offset, self.shape)
            )
            self._exact_sets += [part] * (term.is_set and _picks(part) and term.has_closed_prox)
        else:
            self._places[number] = len(self.blocks), None
            self.blocks.append(part)

    def rescale(self, i: int, factors: Array) -> None:
        """Multiply a block's argument by factors that keep it in its cone."""
        part, outer = self.blocks[i], Map(Diagonal(factors))
        scaled = part.inside(part.term.times(1), outer, None, self.shape)
        self.blocks[i] = self._on_core(scaled)
        before = self._places[number := self.numbers[i]][1]
        self._places[number] = i, outer.after(before) if before else outer

    def write_out(self) -> None:
        """Give small maps the products of their real matrices, which spend far less on Python."""
        for group in self.quadratics, self.smooth, self.blocks:
            group[:] = [Part(term, K and K.written_out(), b) for term, K, b in group]

    def _on_core(self, part: Part) -> Part:
        if part.K is None or part.K.input_shape == self.core:
            return part
        return part._replace(K=part.K.after(Map(Identity(self.core))))

    @property
    def numbers(self) -> list[int]:
        """For each block, the given part that it is."""
        return list(self._places)

    def magnitude(self, objective: float) -> float:
        """Return what a gap is relative to. A `shift` may make the test stricter, never looser."""
        return min(abs(objective), abs(objective + self.shift))

    def block_of(self, number: int) -> int | None:
        return self._places.get(number, (None,))[0]

    def subgradient(self, number: int, point: Answer) -> Array:
        """Return the multiplier of a given part: a subgradient of its term at its argument."""
        part = self.given[number]
        if number in self._places:
            block, outer = self._places[number]
            multiplier = point.multipliers[block]
            return multiplier if outer is None else outer.apply_adjoint(multiplier)
        argument = part.argument(point.x.astype(np.float64, copy=False))
        return part.term.oracle(argument)[1] if part.term.oracle else np.zeros_like(argument)

    def smooth_part(self, x: Array) -> tuple[float, Array]:
        """Return the value and gradient of the linear and the smooth terms."""
        gradient = np.zeros_like(x) if self.linear is None else self.linear.copy()
        value = self.constant + (0.0 if self.linear is None else dot(self.linear, x))
        for part in self.smooth:
            own_value, own_gradient = part.term.smooth_oracle()(part.argument(x))
            value += own_value
            gradient += part.back(own_gradient)
        return value, gradient

    def differentiable(self, x: Array) -> tuple[float, Array]:
        """Return the value and gradient of all but the blocks."""
        value, gradient = self.smooth_part(x)
        for part in self.quadratics:
            residual = part.argument(x)
            value += part.term.weight * dot(residual, residual) / 2
            gradient += part.term.weight * part.back(residual)
        return value, gradient

    def value(self, x: Array) -> float:
        """Return the objective, whether or not x is in the sets."""
        return self.differentiable(x)[0] + sum(
            part.term.value(part.argument(x)) for part in self.blocks
        )

    def reported(self, x: Array, zs: list[Array]) -> Array:
        """Return x with the zeros that proxes gave its entries, and exactly in their sets."""
        x, is_touched = x.astype(np.float64, copy=False), False
        pairs = [(part, z) for part, z in zip(self.blocks, zs, strict=True) if _picks(part)]
        chosen = sorted(
            (pair for pair in pairs if not pair[0].term.oracle), key=lambda p: p[0].term.is_set
        )
        for part, z in [*chosen, *((part, None) for part in self._exact_sets if not self.is_empty)]:
            assert part.term.prox is not None
            if z is None or (is_touched and part.term.is_set):
                z = part.term.prox(part.argument(x), 1.0)
            z = z.astype(np.float64, copy=False) if part.b is None else z + part.b
            x = z if part.K is None else x - part.back(part.forward(x)) + part.back(z)
            is_touched = True
        return x


def _picks(part: Part) -> bool:
    return part.K is None or part.K.picks
