"""ADMM with a block for each term, and its primal-dual form for maps with no cheap inverse.

The x-update minimises the quadratics and the blocks' penalties together. The state is each block's
``v = K x − b + u``, from which z and the scaled dual u follow by a prox. Where the update's matrix
cannot be inverted, a diagonal bound on it takes its place, which is Chambolle and Pock's method.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.vectors import dot, norm, ratio
from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.functions._protocol import QuasiNewton
from quatnb.operators._protocol import conjugate_gradients
from quatnb.solvers import settings
from quatnb.solvers.methods.admm import Admm
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.methods.penalty import PENALTY_RANGE, is_worthwhile, towards_ratios
from quatnb.solvers.problem import Point
from quatnb.solvers.systems import NormalSystem, Summand, largest_eigenvalue

#: The weight of ‖x − x₀‖², which settles the directions that no term sees. It is a share of the
#: first penalties, and must stay above the rounding of the largest.
_DAMPING, _ROUNDING = 1e-10, 1e-13
#: From this many numbers on, float32 data iterates in float32.
_LARGE = 2**17
_INNER_STEPS = 200
#: The factorisations that a solve usually takes, as its penalties change.
_FACTORISATIONS = 3
#: From this share of components that are held at zero, a factorisation leaves them out.
_HELD = 0.2
#: Below this error it solves for the change of x, so that a factor's rounding sets no floor.
_REFINED = 1e-7
#: The errors that a test finds are about this many times the relative length of a step.
_CAUTION = 3.0


@serial
def _aim(v: Array, z: Array, b: Array, rho: Array, out: Array) -> None:
    """Write ``ρ (z − u + b)``, where ``u = v − z``."""
    for c in range(4):
        for i in range(len(rho)):
            out[c, i] = rho[i] * (z[c, i] - (v[c, i] - z[c, i]) + b[c, i])


@serial
def _advance(
    image: Array, v: Array, z: Array, b: Array, roots: Array, relaxation: float, out: Array
) -> tuple[float, float, float]:
    """Write the next v times `roots`. Return the squares of ``K x − b − z``, z and u, likewise."""
    misses = primal = dual = 0.0
    for c in range(4):
        for i in range(len(roots)):
            miss = roots[i] * (image[c, i] - (z[c, i] + b[c, i]))
            out[c, i] = roots[i] * v[c, i] + relaxation * miss
            misses += miss**2
            primal += (roots[i] * z[c, i]) ** 2
            dual += (roots[i] * (v[c, i] - z[c, i])) ** 2
    return misses, primal, dual


class Blocks(Recursion):
    """A `Splitting` for the ADMM loop. `penalties` are those of an earlier solve, if any."""

    penalties: Array

    def __init__(
        self,
        setting: Setting,
        start: Point,
        penalties: Array | None,
        relaxation: float,
        accelerate: bool,
    ) -> None:
        self.problem, self.scaling = problem, scaling = setting.problem, setting.scaling
        self._blocks, natural = scaling.blocks, np.full(len(problem.blocks), setting.penalty)
        penalties = natural if penalties is None else penalties.clip(natural / 1e3, natural * 1e3)
        self.penalties, self._first_penalties = penalties, penalties.copy()
        self._loop = Admm(self, adapt=True, accelerate=accelerate)
        every = zip(scaling.every.parts, scaling.every.weights, strict=True)
        summands = [*(Summand(part.K, w) for part, w in every), Summand(None, scaling.columns)]
        free = problem.free if problem.unknowns <= (1 - _HELD) * problem.size else None
        self.system = NormalSystem(summands, problem, free)
        if free is not None and (problem.smooth or self.system.kind in ("spectral", "opaque")):
            self.system = NormalSystem(summands, problem)
            free = None
        self._on_free = (lambda v: v) if free is None else problem.on_free
        is_opaque = self.system.kind == "opaque"
        has_opaque_fit = any(part.K and part.K.gram_diagonal is None for part in problem.quadratics)
        self._update: Callable[[Array], Array] = self._exact_update
        self.name, self._is_linearised = f"Q-ADMM with a {self.system.kind} update", False
        products, self._exact_name = self.system.products_per_factor, self.name
        #: The products that conjugate gradients may take, before a factorisation is the cheaper.
        self._products = math.inf if is_opaque else _FACTORISATIONS * products
        is_iterative = has_opaque_fit if is_opaque else products > settings.FREE_PRODUCTS
        if problem.smooth:
            self._update, self.name = self._smooth_update, "Q-ADMM with L-BFGS updates"
        elif is_iterative:
            self._update, self.name = self._krylov_update, "Q-ADMM with conjugate gradients"
        elif is_opaque:
            self._update, self.name = self._bounded_update, "primal-dual steps"
            self._is_linearised = True
        self._relaxation = 1.0 if self._is_linearised else relaxation
        is_direct = self.system.kind in ("diagonal", "spectral") and not problem.smooth
        is_single = (
            problem.size >= _LARGE and setting.tol >= 1e-5 and (is_direct or self._is_linearised)
        )
        self._dtype = cast = problem.dtype if is_single else np.dtype(np.float64)
        pull = np.zeros(start.x.shape) if problem.linear is None else -problem.linear
        for part in problem.quadratics:
            if part.b is not None:
                pull = pull + part.term.weight * part.back(vectors.fresh(part.b))
        self._pull, self._b = (own.astype(cast, copy=False) for own in (pull, self._blocks.b))
        self._x, self._z = (own.astype(cast, copy=False) for own in (start.x, start.z))
        self._anchor, self._aim, self._objective = start, np.empty_like(self._z), math.nan
        self._figures: dict[str, float] = {}
        self._squares, self._is_inaccurate = (0.0, 0.0, 0.0), False
        self._restart(start)

    def _restart(self, point: Point) -> None:
        """Take up the current penalties. The matrix is factorised only once a step needs it."""
        blocks, cast, penalties = self._blocks, self._dtype, self.penalties.tolist()
        weights = [rho * w for rho, w in zip(penalties, blocks.weights, strict=True)]
        self._rho = blocks.filled(weights, dtype=cast)
        self._roots = np.sqrt(self._rho)
        self._steps = [1 / (w if isinstance(w, float) else w.astype(cast)) for w in weights]
        self._damping = max(_DAMPING * self._first_penalties.mean(), _ROUNDING * max(penalties))
        self._factors = [*penalties, *[1.0] * len(self.problem.quadratics), self._damping]
        self._v = (point.z + point.y / self._rho).astype(cast, copy=False)
        self._state: Array | None = None
        self._point: Point | None = point
        self._typical = sum(penalties) / len(penalties)

    def step(self) -> bool:
        if is_finite := sum(self._squares) < settings.RUNAWAY**2:
            self._loop.step()
        return is_finite

    @property
    def point(self) -> Point:  # type: ignore[override]
        if self._point is None:
            self._point = Point(self._x, self._z, self._rho * (self._v - self._z), self._anchor.nu)
        return self._point

    def _diagonal_bound(self) -> Any:
        columns, known = self.scaling.columns, self.system.diagonal(self._factors)

        def rest(v: Array) -> Array:
            v = v / columns**0.5
            return (self.system.apply(self._factors, v) - known * v) / columns**0.5

        bound = known + columns * largest_eigenvalue(rest, vectors.probe(self.problem.shape))
        return bound.astype(self._dtype) if np.ndim(bound) else bound

    def _with_x(self, state: Array) -> Array:
        """The linearised iteration depends on x too."""
        if not self._is_linearised:
            return state
        return np.concatenate([state, (self._x * self._bound**0.5).reshape(4, -1)], axis=1)

    def first_update(self) -> Array:
        if self._products < 0:
            self._update, self.name, self._products = self._exact_update, self._exact_name, math.inf
            self._solve = self.system.solver(self._factors)
        if self._state is None:
            if self._is_linearised:
                self._bound = self._diagonal_bound()
            elif self._update == self._exact_update:
                self._solve = self.system.solver(self._factors)
            self._state = self._with_x(self._v * self._roots)
        self._before = x, v, z, _ = self._x, self._v, self._z, self._rho
        _aim(v, z, self._b, self._rho, self._aim)
        side = self._blocks.back(self._aim, self._pull + self._damping * self.scaling.columns * x)
        self._x, state = self._update(side).astype(self._dtype, copy=False), np.empty_like(v)
        image = self._blocks.forward(self._x)
        self._squares = _advance(image, v, z, self._b, self._roots, self._relaxation, state)
        return self._with_x(state)

    def second_update(self, point: Array) -> None:
        self._state, self._point, size = point, None, self._blocks.size
        if self._is_linearised:
            self._x = point[:, size:].reshape(self._x.shape) / self._bound**0.5
            point = point[:, :size]
        self._v = point / self._roots
        self._z = self._blocks.prox(self._v, self._steps)

    def fixed_point(self) -> Array | None:
        assert self._state is not None
        return self._state if 0 < self._state.size <= 2**20 and self._dtype == np.float64 else None

    def _exact_update(self, side: Array) -> Array:
        is_refined = self._is_inaccurate or self.error <= _REFINED
        if not is_refined or self.system.kind in ("diagonal", "spectral"):
            return self._solve(side)
        return self._x + self._solve(side - self.system.apply(self._factors, self._x))

    def _bounded_update(self, side: Array) -> Array:
        return self._x + (side - self.system.apply(self._factors, self._x)) / self._bound

    def _krylov_update(self, side: Array) -> Array:
        x = self._on_free(self._x).copy()
        residual = self._on_free(side - self.system.apply(self._factors, x))
        columns = np.asarray(self.scaling.columns + self.system.diagonal(self._factors))[..., None]

        def apply(d: Array) -> Array:
            self._products -= 1
            return self._on_free(self.system.apply(self._factors, d[..., 0]))[..., None]

        conjugate_gradients(
            apply,
            x[..., None],
            residual[..., None],
            max((0.03 if self.problem.blocks else 1e-3) * norm(residual), 1e-15 * norm(side)),
            _INNER_STEPS,
            precondition=(lambda r: r / columns) if columns.size > 1 else None,
        )
        return x

    def _smooth_update(self, side: Array) -> Array:
        start, unit = self._x, self.scaling.columns**-0.5
        residual = self.system.apply(self._factors, start) - side

        def oracle(move: Array) -> tuple[float, Array]:
            d = unit * move
            image = self.system.apply(self._factors, d)
            value, gradient = dot(d, residual + image / 2), residual + image
            for part in self.problem.smooth:
                own_value, own_gradient = part.term.smooth_oracle()(part.argument(start + d))
                value, gradient = value + own_value, gradient + part.back(own_gradient)
            return value, unit * gradient

        descent = QuasiNewton(oracle, np.zeros_like(start), first_size=1.0)
        allowed = 0.03 * norm(descent.residual)
        for _ in range(_INNER_STEPS):
            before = descent.x
            descent.step()
            if descent.x is before or not norm(descent.residual) > allowed:
                break
        return start + unit * descent.x

    @property
    def trend(self) -> tuple[Array, Array]:  # type: ignore[override]
        x, v, z, rho = self._before
        return self._x - x, self.point.y - rho * (v - z)

    def certify(self, count: int) -> None:
        """Estimate the errors from the miss, which is the primal residual and bounds the dual."""
        miss, primal, dual = map(math.sqrt, self._squares)
        if self._is_linearised or self._update != self._exact_update:
            miss = math.hypot(
                miss, self.scaling.length(self._x - self._before[0]) * self._typical**0.5
            )
        if count & (count - 1) == 0:  # the objective costs as much as a step
            value = self.problem.value(self._x.astype(np.float64, copy=False))
            self._objective = value if math.isfinite(value) else self._objective
        self.error = _CAUTION * ratio(miss, math.hypot(primal, dual))
        self.error = self.error if self.error >= 0 else math.inf
        self._figures = {
            "objective": self._objective,
            "gap": ratio(miss * (primal + dual), abs(self._objective)),
            "primal_residual": ratio(miss, primal or dual),
            "dual_residual": ratio(miss, dual or primal),
        }

    def learn(self, primal: float, error: float) -> None:
        """An error far above its own estimate may be the factor's."""
        self._is_inaccurate |= max(30 * self.error, primal) < error < 1e-2

    def record(self) -> dict[str, float]:
        return self._figures | {"rho": self._typical}

    def review(self, adapt: bool) -> bool:
        point, anchor, self._anchor, blocks = self.point, self._anchor, self.point, self._blocks
        moved, grown = vectors.fresh(point.z - anchor.z), vectors.fresh(point.y - anchor.y)
        wanted = vectors.ratios(blocks.dual_norms(grown), blocks.dual_norms(moved * blocks.w))
        # An inexact update needs the penalties near each other.
        span = 1e4 if self._update == self._exact_update else 1.0 if self._is_linearised else 3.0
        spread = 1e6 if self._is_linearised else PENALTY_RANGE
        new = towards_ratios(self.penalties, wanted, self._first_penalties, spread, span)
        if not is_worthwhile(new / self.penalties).any():
            return False
        self.penalties = new
        self._restart(point)
        return True
