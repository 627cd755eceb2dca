"""Q-ADMM for least squares over a convex set, with a ρ and an end for each signal.

The projection leaves λ = ρu normal to the set at p. So p is optimal as far as ∇f(p) + λ is zero.
"""

from collections.abc import Callable

import numpy as np

from quatnb._kernels.vectors import column_norms, fresh, ratios
from quatnb._typing import Array
from quatnb.problems.least_squares.batch import EVERY, Batch
from quatnb.problems.least_squares.q_updates import Explicit, Iterative
from quatnb.solvers.methods.penalty import worthwhile_factor

_RHO_RANGE = 1e-10, 1e4


class Constrained:
    """Starts from the batch's points and multipliers, and drops each signal as it is solved."""

    def __init__(
        self,
        batch: Batch,
        update: Explicit | Iterative,
        project: Callable[[Array], Array],
        *,
        rho: Array,
        relaxation: float,
    ) -> None:
        self._batch, self._update, self._project, self._tol = batch, update, project, batch.tol
        self._relaxation, self._all_rho, self._rho = relaxation, rho, rho.copy()
        self._signals, self._head_start = np.arange(len(rho)), int(batch.iterations.max(initial=0))
        self._u: Array
        batch.learnt["signal_rho"] = rho
        warm = batch.dual is not None
        if batch.dual is None:
            batch.dual = -batch.evaluate(batch.x, EVERY)[1]
        self._dual, start = batch.dual, batch.x.copy()
        self.second_update(batch.x + batch.dual / rho)
        self.certify(0)
        if not warm:  # that step was only to see whether the start is optimal
            self._p, self._u = start[..., self._signals], np.zeros_like(self._u)

    def first_update(self) -> Array:
        p, u = self._p, self._u
        self._last = self._signals, self._update.solve(p - u, self._rho), p
        return p + u + self._relaxation * (self._last[1] - p)

    def second_update(self, point: Array) -> None:
        self._p = self._project(point)
        self._u = point - self._p

    def fixed_point(self) -> Array | None:
        is_wanted = self._update.suits_anderson and len(self._signals) == 1
        return self._p + self._u if is_wanted else None

    def certify(self, count: int) -> None:
        batch, signals, p, multiplier = self._batch, self._signals, self._p, self._rho * self._u
        where = EVERY if len(signals) == len(batch.solved) else signals
        batch.x[..., where], self._dual[..., where] = p, multiplier
        batch.iterations[where] = self._head_start + count
        estimate = self._update.estimate(p, signals)
        misfit, gradient = estimate or batch.evaluate(p, where)
        errors = batch.grade(misfit, gradient + multiplier, where)
        done = errors <= self._tol
        if done.any() and not self._update.has_gaps:
            done = errors <= batch.level
        if done.any():
            done[done] = self._certify(signals[done])
        if done.any():
            kept = ~done
            self._signals, self._rho = signals[kept], self._rho[kept]
            self._p, self._u = self._p[..., kept], self._u[..., kept]
            self._update.keep(kept)

    def _certify(self, signals: Array) -> Array:
        batch = self._batch
        misfit, gradient = batch.evaluate(fresh(batch.x[..., signals]), signals)
        imbalance = gradient + self._dual[..., signals]
        passed = batch.grade(misfit, imbalance, signals) <= batch.level
        if self._update.has_gaps:
            gaps = self._update.gaps(imbalance)
            if batch.gap is None:
                batch.gap = np.full_like(batch.residual, np.inf)
            objective, zero = batch.objective[signals], batch.zero[signals] ** 2 / 2
            batch.gap[signals] = ratios(np.minimum(gaps, objective), objective) * (objective > zero)
            passed = np.maximum(batch.gap[signals], batch.residual[signals]) <= self._tol
        batch.solved[signals] = passed
        return passed

    def review(self, adapt: bool) -> bool:
        kept = np.isin(self._last[0], self._signals)
        return (
            adapt
            and bool(kept.any())
            and self._balance(self._last[1][..., kept], self._last[2][..., kept])
        )

    def _balance(self, q: Array, before: Array) -> bool:
        p = self._p
        primal = ratios(column_norms(q - p), np.maximum(column_norms(p), column_norms(q)))
        dual = ratios(column_norms(p - before), column_norms(self._u))
        limits = (limit * self._batch.gain**2 for limit in _RHO_RANGE)
        rho = np.clip(self._rho * worthwhile_factor(primal, dual), *limits)
        has_changed = bool(np.any(rho != self._rho))
        self._u, self._rho = self._u * (self._rho / rho), rho
        self._all_rho[self._signals] = rho
        return has_changed
