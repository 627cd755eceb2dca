"""What an expression is: a linear map of variables, one of convex atoms, and a constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.core.broadcast import expand
from quatnb.functions._protocol import HalfSquare, Term
from quatnb.model import _graph
from quatnb.model._graph import Node, Unknown
from quatnb.model._steps import REAL, Gather, Multiply, Step, Total, components_of


def common(*dtypes: np.dtype[Any] | None) -> np.dtype[Any] | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    return max(known, key=lambda dtype: dtype.itemsize, default=None)


def positions(shape: Shape) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


class Combination(NamedTuple):
    """``linear + curved + constant``, where None is zero. It knows nothing of convexity."""

    shape: Shape
    #: Its leaves are unknowns.
    linear: Node | None = None
    #: Its leaves are atoms.
    curved: Node | None = None
    #: Contiguous components.
    constant: Array | None = None
    #: The precision of the data that went into it, if any did.
    dtype: np.dtype[Any] | None = None
    #: For a sum with atoms, a node that only lists what was added, in order.
    summands: Node | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.linear, self.curved) if node is not None]

    @property
    def roots(self) -> list[Node]:
        """A walk from these meets the variables in the order in which they were written."""
        return self.nodes if self.summands is None else [self.summands]

    @property
    def components(self) -> int:
        """Those that it can have. Zero counts as real."""
        bits = 0 if self.constant is None else components_of(self.constant)
        for node in self.nodes:
            bits |= node.components
        return bits or REAL

    def scaled(self, factor: float) -> Combination:
        if factor == 1:
            return self
        shape, linear, curved, constant, dtype, summands = self
        return Combination(
            shape,
            linear and _graph.scaled(linear, factor),
            curved and _graph.scaled(curved, factor),
            None if constant is None else factor * constant,
            dtype,
            summands,
        )

    def through(self, step: Step) -> Combination:
        _, linear, curved, constant, dtype, _ = self
        dtype = dtype if step.dtype is None else common(dtype, step.dtype)
        if constant is not None:
            # One number may be an objective's offset, whose digits the gap needs.
            precision = dtype if dtype and math.prod(step.shape) > 1 else np.float64
            constant = step.apply(constant.astype(precision, copy=False))
        return Combination(
            step.shape,
            linear and _graph.image(step, linear),
            curved and _graph.image(step, curved),
            None if constant is None else np.ascontiguousarray(constant),
            dtype,
        )

    def picked(self, places: Any, *, has_gaps: bool = False) -> Combination:
        return self.through(Gather(np.asarray(places), self.shape, has_gaps=has_gaps))

    def reshaped(self, *shape: int) -> Combination:
        return self if shape == self.shape else self.picked(positions(self.shape).reshape(shape))

    def broadcast(self, shape: Shape) -> Combination:
        if shape == self.shape:
            return self
        if self.nodes:
            return self.picked(np.broadcast_to(positions(self.shape), shape))
        constant = None if self.constant is None else expand(self.constant, shape).copy()
        return Combination(shape, None, None, constant, self.dtype)

    def weighted(self, weights: Any) -> Combination:
        """Multiply by real numbers, which broadcast to its shape and leave its precision."""
        if isinstance(weights, float) or not np.ndim(weights):
            return self.scaled(float(weights))
        return self.through(Multiply(np.broadcast_to(weights, self.shape)[None], None))

    def total(self) -> Combination:
        return self.through(Total(self.shape, tuple(range(len(self.shape))), ()))

    def plus(self, other: Combination) -> Combination:
        a, b = self.constant, other.constant
        return Combination(
            self.shape,
            _graph.added(self.linear, other.linear),
            _graph.added(self.curved, other.curved),
            b if a is None else a if b is None else a + b,
            self.dtype if other.dtype is None else common(self.dtype, other.dtype),
            (self.curved or other.curved) and _graph.Join(self.roots + other.roots),
        )

    def minus(self, other: Combination) -> Combination:
        return self.plus(other.scaled(-1))

    def every_node(self) -> list[Node]:
        """Return all that it refers to, from the leaves up."""
        return _graph.ordered(self.roots + self.nodes, into_atoms)

    def at(self, known: Mapping[str, Array]) -> Array:
        """Return its components, given those of each unknown under its key."""
        values: dict[Node, Array] = {}
        for node in _graph.ordered(self.nodes, _needed):
            if isinstance(node, Unknown):
                values[node] = known[node.key]
            elif isinstance(node, Atom):
                values[node] = node.of(node.argument._total(values))
            else:
                values[node] = node.value([values[own] for own in node.inputs])
        return self._total(values)

    def _total(self, values: dict[Node, Array]) -> Array:
        parts = [values[node] for node in self.nodes]
        total = np.zeros((4, *self.shape), parts[0].dtype if parts else self.dtype)
        for part in parts if self.constant is None else [*parts, self.constant]:
            total += part
        return total


def of_node(node: Node) -> Combination:
    return Combination(node.shape, node)


def of_reals(values: Any, shape: Shape) -> Combination:
    constant = np.zeros((4, *shape))
    constant[0] = values
    return Combination(shape, constant=constant)


def joined(parts: Sequence[Combination]) -> Combination:
    """Return the entries of all the parts, in one vector."""
    sizes = [part.size for part in parts]

    def join(nodes: list[Node | None]) -> Node | None:
        present = [node for node in nodes if node is not None]
        if len(present) in (0, len(nodes)):
            return _graph.joined(present) if present else None
        is_filled, whole = np.repeat([n is not None for n in nodes], sizes), _graph.joined(present)
        places = np.where(is_filled, np.cumsum(is_filled) - 1, -1)
        return _graph.image(Gather(places, whole.shape, has_gaps=True), whole)

    constant, start = None, 0
    for part, size in zip(parts, sizes, strict=True):
        if part.constant is not None:
            constant = np.zeros((4, sum(sizes))) if constant is None else constant
            constant[:, start : start + size] = part.constant.reshape(4, size)
        start += size
    return Combination(
        (start,),
        join([part.linear for part in parts]),
        join([part.curved for part in parts]),
        constant,
        common(*(part.dtype for part in parts)),
    )


SQUARES = 2 * HalfSquare()
#: The atoms that act on each entry, with their values.
ENTRYWISE: dict[str, Callable[[Array], Array]] = {
    "abs": lambda x: np.hypot(np.hypot(x[0], x[1]), np.hypot(x[2], x[3])),
    "square": lambda x: np.sum(x * x, axis=0),
    "pos": lambda x: np.maximum(x[0], 0),
    "logistic": lambda x: np.logaddexp(0, x[0]),
}


class Atom(Node):
    """A convex function of a combination: one of `ENTRYWISE`, or a `term` with one value.

    It is a leaf. Where it cannot be handed to a solver as it is, it becomes an unknown that bounds
    the function from above.
    """

    components = REAL

    def __init__(
        self,
        kind: str,
        argument: Combination,
        text: str,
        function: Any = None,
        parameter: Any = None,
    ) -> None:
        self.kind, self.argument, self.text, self.function = kind, argument, text, function
        #: Huber's M, the axes of a group norm, or the weights of an ℓ₁ norm.
        self.parameter = parameter
        self.shape = argument.shape if kind in ENTRYWISE else ()

    def of(self, x: Array) -> Array:
        """Return its components, given those of its argument."""
        out = np.zeros((4, *self.shape), x.dtype)
        out[0] = ENTRYWISE[self.kind](x) if self.function is None else self.term.value(x)
        return out

    @property
    def is_set(self) -> bool:
        return hasattr(self.function, "project")

    @property
    def term(self) -> Term:
        return Term(self.function, self.text)


def _needed(node: Node) -> Sequence[Node]:
    return node.argument.nodes if isinstance(node, Atom) else node.inputs


def into_atoms(node: Node) -> Sequence[Node]:
    """For a walk that goes on into the arguments of atoms."""
    return node.argument.roots + node.argument.nodes if isinstance(node, Atom) else node.inputs
