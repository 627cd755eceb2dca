"""ADMM for ``min ‖L‖_* + g(S)`` with ``L + S = Y``, where g weighs the moduli or asks for zeros.

    L ← the singular-value threshold of Y − S + U, by 1/ρ
    T ← S + U + α (Y − L − S)
    S ← prox of g/ρ at T,   U ← T − S

The dual is ``max ⟨Y, Z⟩`` over the Z of spectral norm at most 1 at which g's conjugate is zero. ρU
has the latter property, and is scaled to have the former.
"""

import math
from typing import NamedTuple

import numpy as np

from quatnb import linalg
from quatnb._kernels.vectors import norm, ratio
from quatnb._typing import Array
from quatnb.core.qarray import wrap
from quatnb.problems.low_rank import gram, kernels
from quatnb.problems.low_rank.thresholding import Thresholding
from quatnb.solvers.methods.anderson import Anderson
from quatnb.solvers.methods.penalty import balancing_factor

_RELAXATION = 1.8
#: ρ grows by this factor in each iteration, until the relative dual residual is so many times the
#: primal one. They took the fewest iterations on video, photographs and planted matrices.
_GROWTH, _SPLITTING_BALANCE, _COMPLETION_BALANCE = 1.25, 30.0, 3.0
#: From then on it follows how far the dual and S have moved, after at least so many iterations.
_PERIOD = 4
#: Anderson's acceleration saves a quarter of the iterations or more, and holds ten copies or more.
#: Beyond this many numbers and this ratio of the sides, it serves only below this tolerance.
_LARGE, _TALL, _TIGHT = 2**17, 4, 1e-4
#: Quaternions in the sample of rows from which ρ is chosen.
_SAMPLE = 2**16


class Sums(NamedTuple):
    #: Of ``Y − L`` where it is seen: the moduli, and their squares.
    moduli: float
    misses: float
    #: ``⟨Y, U⟩``.
    bound: float
    #: The squared norms of the primal residual, of the dual residual over ρ, and of U.
    primal: float
    dual: float
    size: float


class Figures(NamedTuple):
    objective: float
    gap: float
    #: The relative miss of the entries that L must match.
    miss: float
    #: By how much the spectral norm of ρU exceeds 1, or NaN if that was not measured.
    excess: float


class Splitting:
    """`y` is tall, with a largest entry of about 1, and zero where it is not `seen`.

    `seen` may have just one row. An infinite `weight` asks for zeros. It takes over its arrays.
    """

    name = "ADMM"

    def __init__(
        self, y: Array, weight: float, seen: Array, tol: float, start: tuple[Array, Array] | None
    ) -> None:
        self._y, self._weight, self._seen, self._tol = y, weight, seen, tol
        self._cast, self.count = y.dtype.type, 0
        # The dual's error is about ε over the square of the resolution.
        resolution = min(max(math.sqrt(1e-14 / tol), 1e-5), 0.1)
        self._threshold = Thresholding(y.shape[1], y.shape[2], resolution)
        self.low, self._point = np.zeros(y.shape, y.dtype), np.zeros(y.shape, y.dtype)
        self._sizes: Array = np.zeros(0)
        self.rho = 1.0
        self._advance(0.0)
        self._length = math.sqrt(self._sums.misses)
        typical = ratio(self._sums.moduli, float(np.broadcast_to(seen, y.shape[1:]).sum()))
        self.rho = self._first_rho = 1 / ((typical or 1) * math.sqrt(max(y.shape[1], 1)))
        self._is_growing, self._review = True, 0
        if start is not None:
            self._resume(*start)
        self._rows = slice(None, None, max(1, y[0].size // _SAMPLE))
        self._anderson: Anderson | None = None
        self._leverage, self._due = 0.0, 0
        self.figures = self.measured()

    def _resume(self, low: Array, dual: Array) -> None:
        self.low, self._point = low, dual / self._cast(self.rho)
        self._point += (self._y - low) * (~self._seen if self._weight == math.inf else True)
        ignored = np.zeros((1, low.shape[2]))
        self._sizes = gram.spectrum(low[:, None], ignored, 1e-3)[0][0] if low.size else ignored
        self._advance(0.0)

    @property
    def _radius(self) -> np.floating:
        return self._cast(min(self._weight / self.rho, float(np.finfo(self._cast).max)))

    def _advance(self, relaxation: float) -> None:
        given = self._y, self._seen, self.low, self._radius, self._cast(relaxation)
        sums = gram.on_blocks(
            lambda rows: kernels.advance(*given, rows.start, rows.stop, self._point), self._y
        )
        self._sums = Sums._make(np.sum(sums, axis=0).tolist())

    def step(self) -> None:
        factor = self._penalty_factor()
        given = self._y, self._seen, self._radius, self._cast(1 / factor)
        gram.on_blocks(
            lambda rows: kernels.reflect(*given, rows.start, rows.stop, self._point, self.low),
            self._y,
        )
        self.rho, self.count = self.rho * factor, self.count + 1
        if self._anderson is not None and factor != 1:
            self._anderson.reset()
        before = None if self._anderson is None else self._point.copy()
        self._threshold.apply(self.low, 1 / self.rho)
        self._sizes = self._threshold.sizes
        self._advance(_RELAXATION)
        self._judge()
        if self._anderson is not None and before is not None and not self.is_solved:
            plain = self.count >= self._review
            self._point = self._anderson.next(before, self._point, plain=plain).astype(self._cast)

    def _penalty_factor(self) -> float:
        sums = self._sums
        if not self.count:
            return 1.0
        if self._is_growing:
            primal = ratio(math.sqrt(sums.primal), self._length)
            dual = math.sqrt(ratio(sums.dual, sums.size))
            balance = _COMPLETION_BALANCE if self._weight == math.inf else _SPLITTING_BALANCE
            if balance * primal > dual and self.rho < 1e6 * self._first_rho:
                return _GROWTH
            self._is_growing, self._anchor = False, self._sample()
            self._review = self.count + _PERIOD
            _, m, n = self._y.shape
            if self._y.size <= _LARGE or m <= _TALL * n or self._tol < _TIGHT:
                self._anderson = Anderson(self._y.size)
        if self.count < self._review:
            return 1.0
        self._review = self.count + max(_PERIOD, self.count // 4)
        before, self._anchor = self._anchor, self._sample()
        of_dual, of_s = (norm(a - b) for a, b in zip(self._anchor, before, strict=True))
        factor = float(balancing_factor(of_dual, self.rho, of_s, 1.0))
        if 0.6 < factor < 1.6 or not 1e-6 < factor * self.rho / self._first_rho < 1e6:
            return 1.0
        return factor

    def _sample(self) -> tuple[Array, Array]:
        """Return some rows of the dual and of S."""
        point, seen = (
            np.ascontiguousarray(a[..., self._rows, :]) for a in (self._point, self._seen)
        )
        kernels.project(point, seen, self._radius, self._cast(1), 0, u := np.empty_like(point))
        return self.rho * u, point - u

    def _figures(self, bound: float, excess: float) -> Figures:
        objective, miss = float(self._sizes.sum()), 0.0
        if self._weight == math.inf:
            miss = ratio(math.sqrt(self._sums.misses), self._length)
        else:
            objective += self._weight * self._sums.moduli
        return Figures(objective, ratio(abs(objective - bound), objective), miss, excess)

    def _judge(self) -> None:
        """The spectral norm costs a decomposition, so it waits until it is likely to pass."""
        imbalance = self.rho * math.sqrt(self._sums.dual)
        bound = self.rho * self._sums.bound / (1 + self._leverage * imbalance)
        self.figures = self._figures(bound, math.nan)
        if max(self.figures.gap, self.figures.miss) <= self._tol and self.count >= self._due:
            self.figures, self._due = self.measured(), self.count + 2
            self._leverage = min(0.8 * ratio(self.figures.excess, imbalance), 1.0)
            if self.figures.excess > 2 * imbalance:  # the subspace has missed a direction
                self._threshold.forget()

    @property
    def is_solved(self) -> bool:
        _, gap, miss, excess = self.figures
        return max(gap, miss) <= self._tol and not math.isnan(excess)

    def _dual(self, rows: slice, out: Array | None = None) -> Array:
        out = np.empty_like(self._point[:, rows], order="C") if out is None else out
        numbers = self._radius, self._cast(self.rho), rows.start
        kernels.project(self._point, self._seen, *numbers, out)
        return out

    def measured(self) -> Figures:
        """Return the figures of L and the dual, in float64."""

        def task(rows: slice) -> tuple[Array, float]:
            z = self._dual(rows).astype(np.float64, copy=False)
            return gram.gram(z).components, float(np.vdot(self._y[:, rows], z))

        if not self._sums.size:
            return self._figures(0.0, 0.0)
        grams, bounds = zip(*gram.on_blocks(task, self._y), strict=True)
        square = linalg.svd(wrap(np.asarray(sum(grams))), compute_uv=False)[0]
        spectral = max(1.0, math.sqrt(square) * (1 + 1e-14))
        return self._figures(sum(bounds) / spectral, spectral - 1)

    def dual(self, excess: float, *, final: bool) -> Array:
        """Return the feasible dual. A `final` one takes the place of the state."""
        out = self._dual(slice(0, None), self._point if final else None)
        out /= self._cast(1 + excess)
        if final:
            del self._y, self._point, self._anderson
        return out
