"""Q-ADMM for any two functions that are linked by a widely affine constraint."""

import math
import numbers
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.vectors import norm
from quatnb._runtime import devices
from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.functions._protocol import Term, Zero
from quatnb.operators import Identity
from quatnb.operators._protocol import Map, slices
from quatnb.solvers import plan, terms
from quatnb.solvers.driver import Callback, Limits
from quatnb.solvers.methods import updates
from quatnb.solvers.methods.base import Setting
from quatnb.solvers.methods.penalty import check_penalty
from quatnb.solvers.methods.two_blocks import Choices, TwoBlocks
from quatnb.solvers.methods.updates import Solver, Update
from quatnb.solvers.problem import Answer, Composite, Part
from quatnb.solvers.result import Iterate, Result


def admm(
    f: Any,
    g: Any,
    A: Any = None,
    B: Any = None,
    c: QArrayLike | None = None,
    *,
    x0: QArrayLike | None = None,
    rho: float | None = None,
    relaxation: float = 1.6,
    accelerate: bool = True,
    solve_q: Solver | None = None,
    solve_p: Solver | None = None,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    warm_start: Result | QArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str | None = None,
) -> Result:
    """Minimise ``f(q) + g(p)`` subject to ``A q + B p = c``, by Q-ADMM.

    With the scaled multiplier u and the residual ``r = A q + B p − c``, an iteration minimises
    ``f(q) + ρ/2 ‖r + u‖²`` over q, then ``g(p) + ρ/2 ‖r + u‖²`` over p, and adds r to u.

    Parameters
    ----------
    f, g : function, set or None
        Convex, with a prox, a projection or a gradient. None is zero.
    A, B : Operator, matrix or float, optional
        By default 1 and −1. So ``admm(f, g)`` minimises ``f(q) + g(q)``, and ``admm(f, g, A)``
        minimises ``f(q) + g(A q)``.
    c : QArray or array_like, optional
        By default zero.
    x0 : QArray or array_like, optional
        The start, by default zero. It is needed if nothing else gives the shape of q.
    rho : float, optional
        A fixed penalty, for the iteration above. By default the problem is equilibrated, each
        term gets a penalty that adapts, and a method is chosen to suit the maps.
    relaxation : float
        Over-relaxation, between 0 and 2.
    accelerate : bool
        Safeguarded Anderson acceleration. Without it, with a fixed `rho` and with a `relaxation`
        of 1, the iterates are those of the paper. The GPU does without it.
    solve_q, solve_p : callable, optional
        Your own exact updates: ``solve_q(v, rho)`` minimises ``f(q) + rho/2 ‖A q − v‖²``, and
        `solve_p` does so for g and B.
    tol, max_iter, time_limit, warm_start, callback, progress
        As for `bpdn`.
    device : {"cpu", "cuda"}, optional
        Where to iterate; by default where the data is. The result comes back to the host.

    Returns
    -------
    Result
        `x` is q and `p` is p. When the constraint is q = p, `x` is whichever came from the set
        or else the non-smooth term, so that it is exactly feasible or sparse. `dual` is the λ of
        the Lagrangian ``f(q) + g(p) + Re(λᴴr)``. ``solved``, ``infeasible`` and ``diverged``
        each rest on a certificate, which the manual's page on solvers describes.

    Examples
    --------
    >>> from quatnb.functions import L1, Affine
    >>> result = qn.admm(Affine([[1, 2]], [4 * qn.J]), L1())  # the sparsest solution
    >>> print(result.status, np.round(result.x, 4))
    solved [0+0i+0j+0k 0+0i+2j+0k]
    """
    check_penalty(rho, relaxation)
    gpu = devices.solves_on_gpu(device, f, g, A, B, c, x0)
    first, second = Term(f, "f"), Term(g, "g")
    consensus, composite = A is None and B is None and c is None, B is None
    given = [_operator_or_number(A, "A", 1.0), _operator_or_number(B, "B", -1.0)]
    start = None if x0 is None else terms.point(x0, "x0")
    if warm_start is not None:
        expected = first.shape or (second.shape if consensus else None)
        start = terms.point(
            warm_start, "warm_start", expected if start is None else start.shape[1:]
        )
    offset: Any = terms.point(0 if c is None else c, "c")
    known = [first.shape if start is None else start.shape[1:], second.shape]
    shape = _constraint_shape(given, known, offset.shape[1:])
    A, B = (M if isinstance(M, Map) else _multiple(M, shape) for M in given)
    q_shape, p_shape = (M.input_shape + shape[len(M.output_shape) :] for M in (A, B))
    first.check(q_shape)
    second.check(p_shape)
    dtypes = [first.dtype, second.dtype, A.dtype, B.dtype, terms.dtype_of(x0)]
    dtype = terms.common_dtype([*dtypes, terms.dtype_of(c) if offset.ndim > 1 else None])
    limits = Limits(dtype, tol, max_iter, time_limit, callback, progress)

    offset = (
        np.ascontiguousarray(np.broadcast_to(offset.T, (*shape[::-1], 4)).T)
        if offset.any()
        else None
    )
    whole = _OneVariable(first, second, A, B, offset, q_shape, p_shape, dtype)
    q, p, multiplier = np.zeros((4, *q_shape), dtype) if start is None else start, None, None
    if isinstance(warm_start, Iterate):
        if warm_start.p is not None and warm_start.p.shape == p_shape and not consensus:
            p = terms.point(warm_start.p, "warm_start")
        if warm_start.dual is not None and warm_start.dual.shape == shape:
            multiplier = terms.point(warm_start.dual, "warm_start")

    x, is_alone = whole.joined(q, p), not (rho is None and solve_q is None and solve_p is None)
    options = plan.Options(relaxation, accelerate, is_alone=is_alone)
    if not (is_alone or gpu):
        return plan.solve(
            "admm", whole.problem(True), limits, x, warm_start, whole.report, options=options
        )

    with serial_blas(), devices.workspace(gpu), np.errstate(all="ignore"):
        move = devices.to_gpu if gpu else np.asarray
        is_on_host = all(getattr(part, "device", None) != "cuda" for part in (f, g, A, B))
        A, B = (M.on_gpu() if gpu else M for M in (A, B))
        q, offset = (
            move(vectors.fresh(v)) for v in (q, np.zeros((4, *shape)) if offset is None else offset)
        )
        if p is None:
            p = A.apply(q) - offset if composite and start is not None else np.zeros((4, *p_shape))
        sides = (
            updates.choose(Term(f, "f", gpu), A, q, solve_q, "solve_q"),
            updates.choose(Term(g, "g", gpu), B, move(p), solve_p, "solve_p"),
        )
        penalty = rho or terms.carried(warm_start, "rho", None) or _first_rho(sides, offset)
        style = rho is None, relaxation, accelerate and not gpu, limits.tol, dtype
        settings = Choices(penalty, *style, consensus, whole.is_substituted)
        multiplier = move(np.zeros((4, *shape)) if multiplier is None else multiplier)
        blocks = TwoBlocks(
            *sides, offset, multiplier, settings, terms.carried(warm_start, "accuracy", 1.0)
        )
        if gpu and not (is_on_host and first.is_ours and second.is_ours):
            return plan.solve_unseen("admm", blocks, limits)

        def method(setting: Setting) -> TwoBlocks:
            blocks.setting = setting
            return blocks

        options = options._replace(first=method)
        return plan.solve(
            "admm", whole.problem(False), limits, x, warm_start, whole.report, options=options
        )


def _operator_or_number(M: Any, name: str, default: float) -> Map | float:
    if M is not None and not isinstance(M, numbers.Real):
        return Map.checked(M, name)
    number = default if M is None else float(M)
    if not 0 < abs(number) < math.inf:
        raise ValueError(f"{name} must be finite and not zero, not {M!r}")
    return number


def _multiple(factor: float, shape: Shape) -> Map:
    return Map(Identity(shape) if factor == 1 else factor * Identity(shape))


def _is_multiple(M: Map, factor: float) -> bool:
    said = M.symbol if M.input_shape == M.output_shape else None
    return said is not None and said.basis == "any" and said.values == factor


def _constraint_shape(maps: list[Map | float], known: list[Shape | None], c: Shape) -> Shape:
    """Return the shape of c, from all that is known about q, p and c."""
    shapes = {"c": c} if c else {}
    for M, shape, name, variable in zip(
        maps, known, "AB", ("q (from x0, warm_start or f)", "p"), strict=True
    ):
        if shape is not None and isinstance(M, Map):
            if shape[: len(M.input_shape)] != M.input_shape:
                raise ValueError(f"{name} takes shape {M.input_shape}, but {variable} has {shape}")
            shape = M.output_shape + shape[len(M.input_shape) :]
        if shape is not None:
            shapes["A q" if name == "A" else "B p"] = shape
    outputs = {n: M.output_shape for M, n in zip(maps, "AB", strict=True) if isinstance(M, Map)}
    if not shapes and not outputs:
        raise ValueError("nothing gives the shape of the variable: pass x0")
    shape = max((shapes or outputs).values(), key=len)
    if len(set(shapes.values())) > 1 or any(shape[: len(s)] != s for s in outputs.values()):
        found = ", ".join(f"{name} gives {value}" for name, value in (outputs | shapes).items())
        raise ValueError(f"the shapes in A q + B p = c disagree: {found}")
    return shape


def _first_rho(sides: tuple[Update, Update], c: Array) -> float:
    """Guess ρ in a way that follows any rescaling of the problem."""
    for side in sides:
        if side.term.oracle and (curve := terms.curvature(side.term.oracle, side.x)):
            return 0.3 * curve / side.gain**2
    # With no curvature, compare the values with the square of a natural length.
    length = max(norm(c), *(norm(side.image) for side in sides))
    for side in sides:
        if side.term.is_set and side.term.prox and not side.term.is_empty:
            length = max(length, norm(side.M.apply(side.term.prox(side.x, 1.0))))
    length, total = length or 1.0, 0.0
    for side in sides:
        direction = vectors.probe_like(side.x)
        value = abs(side.term.value(direction * (length / side.gain / (norm(direction) or 1))))
        total += value if math.isfinite(value) else 0
    return total / length**2 or 1.0


class _OneVariable:
    """The problem in one variable: q if B is −1, so that p is ``A q − c``, and otherwise both."""

    def __init__(
        self,
        f: Term,
        g: Term,
        A: Map,
        B: Map,
        c: Array | None,
        q_shape: Shape,
        p_shape: Shape,
        dtype: np.dtype[Any],
    ) -> None:
        self.is_substituted, self._dtype, self._p_shape = _is_multiple(B, -1), dtype, p_shape
        if self.is_substituted:
            self._shape = q_shape
            self._parts = [Part(f), Part(g, None if _is_multiple(A, 1) else A, c)]
            return
        first, second = slices([q_shape, p_shape])
        equation = Map(A.operator @ first + B.operator @ second)
        self._parts = [
            Part(f, Map(first)),
            Part(g, Map(second)),
            Part(Term(Zero(), "A q + B p = c"), equation, c),
        ]
        self._shape = first.input_shape

    def problem(self, lower: bool) -> Composite:
        return Composite(self._shape, self._parts, self._dtype, lower=lower)

    def joined(self, q: Array, p: Array | None) -> Array:
        if self.is_substituted:
            return q
        p = np.zeros((4, *self._p_shape)) if p is None else p
        return np.concatenate([q.reshape(4, -1), p.reshape(4, -1)], axis=1)

    def report(self, problem: Composite, point: Answer) -> dict[str, Any]:
        f, g = self._parts[:2]
        block, p = problem.block_of(1), g.argument(point.x)
        if block is not None and point.z and problem.blocks[block].term is g.term and g.K:
            p = point.z[block]  # which is exactly sparse or feasible
        return {
            "x": f.argument(point.x),
            "p": p,
            "dual": problem.subgradient(len(self._parts) - 1, point),
        }
