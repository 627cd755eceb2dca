"""From an objective and constraints to pieces, each a function or a set of an affine argument.

An atom that is added to the objective is a piece as it stands, and so is one that alone is bounded.
Any other becomes an unknown that is at least its value. The rule of convexity makes sure that
lowering such an unknown never does harm, so the optimum is the same.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quatnb import functions
from quatnb._typing import Array, Shape
from quatnb.core.qarray import wrap
from quatnb.functions._protocol import (
    Epigraph,
    Hermitian,
    LogisticEpigraph,
    NormEpigraph,
    RotatedCone,
    SecondOrderCone,
    SemidefinitePart,
    Term,
)
from quatnb.model import _graph
from quatnb.model._combination import (
    ENTRYWISE,
    SQUARES,
    Atom,
    Combination,
    into_atoms,
    joined,
    of_node,
    of_reals,
)
from quatnb.model._constraint import Constraint
from quatnb.model._graph import Node, Unknown
from quatnb.model._pieces import FEW, SMALL, Normals, Piece
from quatnb.model._rewriting import (
    UNIT,
    Substitution,
    columns,
    gradient,
    level,
    sole_atom,
    substitutions,
    weights_of,
)
from quatnb.model._steps import ALL, MEMBERS, PURE, REAL

#: Returns a constraint's multiplier, given those of the pieces.
Reader = Callable[[Normals], Array]

_CONE = SecondOrderCone()
_NORMS = "norm1", "norm2", "norm_inf", "group_norm", "tv", "norm_nuc", "sigma_max"
#: For each set of components, the bounds that hold those at zero and leave the others free.
_FIXED = [
    tuple(np.where(np.isin(range(4), own), 0, side) for side in (-np.inf, np.inf))
    for own in MEMBERS
]
_NOT_POSITIVE = _FIXED[0][0], _FIXED[REAL][1]


class Lowering:
    """Collects the pieces of a model.

    Attributes
    ----------
    variables, kept, auxiliaries : list of Node
        The model's own unknowns, as they first appear; those of them that none of the
        `substitutions` removes; and those that were added.
    cost : dict
        The gradient of the objective's linear part, for each unknown that has one.
    terms, sets : list of Piece
    readers : dict
        For each constraint's key.
    """

    def __init__(self, objective: Combination, constraints: Sequence[Constraint]) -> None:
        roots = [*objective.roots, *(node for own in constraints for node in own.argument.roots)]
        self.variables = [x for x in _graph.ordered(roots, into_atoms) if isinstance(x, Unknown)]
        self.auxiliaries: list[Node] = []
        self.terms: list[Piece] = []
        self.sets: list[Piece] = []
        self.cost = gradient(objective.linear)
        self._seen: set[Node] = set()
        self._waiting: list[Atom] = []
        #: About the most that an atom can be, if it is in a sum that a constant bounds.
        self._ceilings: dict[Atom, float] = {}
        self._hermitian = {x for x in self.variables if x.is_hermitian}
        self._has_many = (
            sum(own.relation == "in" or own.argument.curved is not None for own in constraints)
            > FEW
        )
        self.substitutions = substitutions(objective, self.cost, constraints)
        replaced = {own.unknown for own in self.substitutions.values()}
        self.kept = [x for x in self.variables if x not in replaced]
        self.constant = 0.0 if objective.constant is None else float(objective.constant[0].item())
        for x in self.kept:
            self._restrict(x)
        self._minimise(weights_of(objective.curved))
        self.readers = {own.key: self._constrain(own) for own in constraints}
        while self._waiting:
            atom = self._waiting.pop()
            self._bound(atom, of_node(atom))
        for x in self.variables:
            if x in self._hermitian:
                self._set("matrices", of_node(x), "hermitian", Hermitian())

    # Pieces

    def _set(self, kind: str, e: Combination, text: str, f: Any = None, data: Any = None) -> Reader:
        if not e.size:
            return lambda normals: np.zeros((4, *e.shape))
        self.sets.append(piece := Piece(kind, e, text, f, data))
        return lambda normals: normals[piece]

    def _restrict(self, x: Node) -> None:
        if x.components != ALL:
            region = functions.Pure() if x.components == PURE else None
            self._set("bounds", of_node(x), "a variable", region, _FIXED[ALL & ~x.components])

    def _unknown(self, node: Node) -> Combination:
        self.auxiliaries.append(node)
        self._restrict(node)
        return of_node(node)

    def _affine(self, e: Combination) -> Combination:
        """Return it with an unknown in the place of each atom."""
        if e.curved is None:
            return e
        for node in _graph.ordered([e.curved], lambda own: () if own in self._seen else own.inputs):
            if isinstance(node, Atom) and node not in self._seen:
                self._unknown(node)
                self._waiting.append(node)
            self._seen.add(node)
        return Combination(e.shape, _graph.added(e.linear, e.curved), None, e.constant, e.dtype)

    def _not_positive(self, e: Combination, text: str) -> Reader:
        normal = self._set("bounds", e, text, data=_NOT_POSITIVE)
        return lambda normals: normal(normals)[0]

    def _cones(self, t: Combination, groups: Combination, text: str) -> Reader:
        """Bound the length of each column by an entry of t. Return the whole normal."""
        whole = joined([t, groups]).reshaped(1 + groups.size // max(t.size, 1), t.size)
        return self._set("columns", whole, text, _CONE)

    # The objective

    def _minimise(self, weights: dict[Atom, Any]) -> None:
        odd = [own for own in weights if own.kind in ("norm_inf", "group_norm", "tv")]
        bounded = {own for own in odd if own.argument.size <= SMALL} if len(odd) > FEW else set()
        for atom, weight in weights.items():
            if atom in bounded:  # since cones can be merged, and these cannot
                self._affine(Combination((), None, atom))
                self.cost[atom] = weight * UNIT
            elif atom.argument.size and (not isinstance(weight, float) or weight or atom.is_set):
                self.terms.append(self._term(atom, weight))

    def _term(self, atom: Atom, weights: Any) -> Piece:
        kind, e, text = atom.kind, self._affine(atom.argument), atom.text
        weight, data = (weights, 1.0) if isinstance(weights, float) else (1.0, weights)
        if kind in ("square", "sum_squares"):
            return Piece("squares", e.weighted(data**0.5), text, SQUARES, None, weight, 2)
        if kind in ENTRYWISE or kind == "norm1":
            if atom.parameter is not None:  # merging reads the weights, and not the function
                data = data * atom.parameter
            kind = "abs" if kind == "norm1" else kind
            return Piece(kind, e, text, atom.function, data, weight, int(kind == "abs"))
        knee = float(atom.parameter) if kind == "huber" else None
        group = {"norm2": "norm2", "huber": "entries"}.get(kind, "other")
        return Piece(group, e, text, atom.function, knee, weight, int(kind in _NORMS))

    def _substitute(self, own: Substitution, shape: Shape) -> Reader:
        prices = self.cost.pop(own.unknown)[0].reshape(own.atom.shape) / own.gain
        self.constant += float(np.sum(prices * own.offset))
        self.terms.append(piece := self._term(own.atom, level(prices * own.weights)))
        if not own.is_largest:
            return lambda normals: prices.reshape(shape)
        piece.degree, piece.is_watched = 0, True

        def shares(normals: Normals) -> Array:
            """The price is shared as the subgradient is, and evenly where that is zero."""
            found = abs(wrap(normals[piece])) / own.weights
            return found + max(prices - found.sum(), 0) / found.size

        return shares

    # Constraints

    def _constrain(self, constraint: Constraint) -> Reader:
        e, text = constraint.argument, constraint.text
        if constraint.key in self.substitutions:
            return self._substitute(self.substitutions[constraint.key], e.shape)
        if constraint.relation == "==":
            return self._set("equation", e, text, data=_FIXED[e.components])
        if constraint.relation == "<=":
            return self._inequality(e, text)
        if constraint.relation == "in":
            return self._membership(e, constraint.region, text)
        x = e.linear and _graph.without_factor(e.linear)
        region: Any = SemidefinitePart()
        if x and x[0] and isinstance(x[1], Unknown) and x[1].is_hermitian:
            region = functions.PositiveSemidefinite()  # which also keeps the variable Hermitian
            self._hermitian.discard(x[1])
            e = e if e.constant is None else e._replace(constant=_graph.hermitian_part(e.constant))
        normal = self._membership(e, region, text)
        return lambda normals: -_graph.hermitian_part(normal(normals))

    def _membership(self, e: Combination, region: Any, text: str) -> Reader:
        form, kind = Term(region, text).form(e.shape), "other"
        if form.bounds is not None and form.radius is None:
            bounds = [
                np.full(4, own) if np.size(own) == 1 else np.broadcast_to(own, (4, *own.shape[1:]))
                for own in form.bounds
            ]
            return self._set("bounds", e, text, region, bounds)
        if form.radius and self._has_many and 0 < e.size <= SMALL:
            normal = self._cones(of_reals(form.radius, ()), e, text)
            return lambda normals: normal(normals)[:, 1:].reshape(4, *e.shape)
        if type(region) is functions.PositiveSemidefinite and e.constant is None:
            self._hermitian.discard(e.linear)
        if type(region) in (functions.PositiveSemidefinite, SemidefinitePart):
            kind = "matrices"
        return self._set(
            "entries" if type(region) is functions.LorentzCone else kind, e, text, region
        )

    def _inequality(self, excess: Combination, text: str) -> Reader:
        if (sole := sole_atom(excess, text)) is None:
            if excess.size == 1 and excess.linear is None and excess.constant is not None:
                room = abs(excess.constant[0].item())
                for own, weight in weights_of(excess.curved).items():
                    if (largest := float(np.max(weight))) > 0:
                        self._ceilings[own] = min(room / largest, self._ceilings.get(own, math.inf))
            return self._not_positive(self._affine(excess), text)
        atom, weights = sole
        bound = excess._replace(curved=None).weighted(-1 / weights).reshaped(*atom.shape)
        reader = self._ball(atom, bound, text) or self._bound(atom, bound, text)
        return lambda normals: np.reshape(reader(normals), excess.shape) / weights

    def _ball(self, atom: Atom, bound: Combination, text: str) -> Reader | None:
        """Bound a norm by a constant, if its ball has a projection."""
        kind, f = atom.kind, atom.function
        radius = np.zeros(bound.shape) if bound.constant is None else bound.constant[0]
        is_merged = self._has_many and atom.argument.size <= SMALL and np.all(radius > 0)
        if bound.nodes or np.any(radius < 0) or not atom.argument.size:
            return None
        if kind == "abs" and atom.argument.components != REAL:
            if np.ndim(radius := level(radius)) and not np.all(radius):
                return None
            scales, radius = (1 / radius, 1.0) if np.ndim(radius) or is_merged else (1.0, radius)
            e = self._affine(atom.argument).weighted(scales)
            moduli = self._set(
                "entries", e, text, functions.NormBall(functions.NormInf(), radius), radius
            )
            return lambda normals: abs(wrap(moduli(normals))) * scales
        if is_merged or kind not in (*_NORMS, "sum_squares"):
            return None
        e, radius = self._affine(atom.argument), float(radius)
        if kind == "sum_squares":
            ball = self._set("other", e, text, functions.Ball(root := math.sqrt(radius)))
            return lambda normals: (
                np.linalg.norm(ball(normals).ravel()) / (2 * root) if root else np.array(np.inf)
            )
        if kind == "tv":
            e, f = self._affine(columns(atom)), functions.GroupNorm(0)
        normal = self._set("other", e, text, functions.NormBall(f, radius))
        return lambda normals: np.array(Term(f, text).dual_norm(normal(normals)))

    def _bound(self, atom: Atom, t: Combination, text: str = "") -> Reader:
        """Require ``atom ≤ t``, entry by entry, for a real affine t of the atom's shape."""
        kind, e, text = atom.kind, self._affine(atom.argument), text or atom.text
        if not e.size:
            return self._not_positive(t.scaled(-1), text)
        if kind == "pos" or (kind == "abs" and e.components == REAL):
            other = Combination(e.shape) if kind == "pos" else e.scaled(-1)
            both = self._not_positive(joined([e.minus(t), other.minus(t)]), text)
            return lambda normals: both(normals).reshape(2, *t.shape).sum(0)
        if kind in ("abs", "norm2"):
            return _head(self._cones(t, e, text), t)
        if kind in ("square", "sum_squares"):
            return self._squares(e, t, text, self._ceilings.get(atom, math.inf))
        if kind == "logistic":
            rows = joined([t, e]).reshaped(2, t.size)
            return _head(self._set("columns", rows, text, LogisticEpigraph()), t)
        is_merged = self._has_many and e.size <= SMALL  # as cones can be
        if kind == "norm_inf" and is_merged:
            each = self._bound(Atom("abs", e, text), t.broadcast(e.shape))
            return lambda normals: each(normals).sum()
        is_sum = kind in ("norm1", "group_norm", "tv")
        if kind == "huber" or (is_sum and is_merged):
            return self._not_positive(self._as_sum(atom, e).minus(t), text)
        if atom.is_set:
            self._set("other", e, text, atom.function)
            return self._not_positive(t.scaled(-1), text)
        f: Any = atom.function
        if is_sum:
            e, f = self._affine(columns(atom)), functions.GroupNorm(0)
        f = f if atom.term.prox else functions.Smooth(f, f.gradient)
        region = (Epigraph if kind == "term" else NormEpigraph)(f, text, e.shape)
        return _head(self._set("other", joined([t, e]), text, region), t)

    def _squares(self, e: Combination, t: Combination, text: str, ceiling: float) -> Reader:
        """``‖e‖² ≤ t`` is ``‖√(2c) e‖² ≤ 2 t c``, which is best scaled where c is near t."""
        count, guess = t.size, np.zeros(t.size)
        if t.constant is not None:
            guess = abs(t.constant[0]).ravel()
        if e.constant is not None and t.nodes:
            # The unknowns may cancel a large offset or not, and c may miss t by 10⁶ either way.
            squares = np.sum(e.constant.reshape(-1, count) ** 2, axis=0)
            guess = np.maximum(guess, np.minimum(squares / np.clip(squares / 1e4, 1, 1e6), ceiling))
        guess = np.where(guess > 0, guess, 1)
        c, e = of_reals(guess.reshape(t.shape), t.shape), e.reshaped(-1, count)
        rows = joined([t, c, e.weighted(level(np.sqrt(2 * guess)))]).reshaped(-1, count)
        return _head(self._set("columns", rows, text, RotatedCone()), t)

    def _as_sum(self, atom: Atom, e: Combination) -> Combination:
        """Return a sum of new unknowns, whose least value is the atom's."""
        text = atom.text
        if atom.kind == "huber":  # the least ‖s‖² + 2M‖e − s‖₁
            s = self._unknown(Unknown(e.shape, ["real"] * (e.components == REAL)))
            squares = Combination((), None, Atom("sum_squares", s, text, SQUARES))
            moduli = Combination(e.shape, None, Atom("abs", e.minus(s), text)).total()
            return self._affine(squares.plus(moduli.scaled(2 * float(atom.parameter))))
        groups = self._affine(columns(atom))
        lengths = self._unknown(Unknown(groups.shape[1:], ["real"]))
        self._cones(lengths, groups, text)
        return lengths.total()


def _head(normal: Reader, t: Combination) -> Reader:
    """The bound is the first row of an epigraph's argument."""
    return lambda normals: -normal(normals)[0, 0].reshape(t.shape)
