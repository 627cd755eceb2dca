"""The signals of a least-squares problem, with their current points and figures."""

import functools
from typing import Any

import numpy as np

from quatnb._kernels.vectors import column_norms
from quatnb._runtime.devices import on_device
from quatnb._typing import Array
from quatnb.core.qarray import QArray, wrap
from quatnb.operators import Diagonal
from quatnb.operators._protocol import Map
from quatnb.problems.least_squares import products
from quatnb.solvers import settings
from quatnb.solvers.result import Iterate, Status

#: Columns are scaled to one size if their squared norms differ by more than this factor.
_UNEVEN = 30.0
EVERY = slice(None)


def _column_units(P: Map) -> Array | None:
    """Return factors, shaped to multiply a batch of points, that even out the columns of P."""
    energies = P.column_energies()
    used = energies[energies > 0]
    if not used.size or used.max() <= _UNEVEN * used.min():
        return None
    # Powers of two scale exactly, so a projected point stays in the set.
    return (
        2.0 ** np.round(-np.log2(np.where(energies > 0, energies, used.max())) / 2)[None, ..., None]
    )


class Batch:
    """The driver's `State`. Arrays have the signal last, and `x` times `unit` is the caller's."""

    def __init__(
        self,
        P: Map,
        y: Array,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        tol: float,
        *,
        scalable: bool,
    ) -> None:
        unit = None if on_device(y) else _column_units(P)
        self.original, self.y, self._shape, self._dtype = P, y, shape, dtype
        self.unit = unit if unit is not None and scalable else np.ones(())
        self.P = P = Map(P.operator @ Diagonal(self.unit[0, ..., 0])) if self.unit.ndim else P
        #: What evens out the columns for the certificate, where the method cannot be scaled.
        self._metric = None if self.unit.ndim else unit
        count, self.tol = y.shape[-1], tol
        self.residual = np.full(count, np.inf)
        self.gain, self.lengths = P.typical_gain**0.5, column_norms(y)
        self._certified_gain = self.gain if self._metric is None else 1.0
        self.x = np.zeros_like(y, order="C", shape=(4, *P.input_shape, count))
        self.dual: Array | None = None
        self.gap: Array | None = None
        self.objective = self.lengths**2 / 2
        self.iterations, self.solved = np.zeros(count, np.int64), np.zeros(count, bool)
        #: The residual that passes where there is no gap. A looser one would miss flat valleys.
        self.level = settings.STATIONARY * tol
        #: What a method has learnt for a warm start, and whether the set is empty.
        self.learnt: dict[str, Any] = {}
        self.is_empty = False
        #: The general plan's method, once that has taken over.
        self.method = ""
        typical = self.lengths
        if not on_device(y) and y.size:  # a large row's share must not cover the others
            roots = abs(y.reshape(4, -1, count)).max(axis=0) ** 0.25
            typical = np.minimum(typical, 100 * len(roots) ** 0.5 * roots.mean(axis=0) ** 4)
        self.zero = settings.exact_fit(dtype) * typical + settings.ROUNDING * self.lengths

    @functools.cached_property
    def rounded(self) -> products.Rounded | None:
        return products.rounded(self.P, self.gain)

    def evaluate(self, x: Array, signals: Any) -> tuple[Array, Array]:
        """Return the norms of the residuals, and the gradients."""
        residual = self.P.apply(x) - self.y[..., signals]
        return column_norms(residual), self.P.apply_adjoint(residual)

    def grade(
        self, misfit: Array, imbalance: Array, signals: Any, *, direct: bool = False
    ) -> Array:
        """Record and return relative residuals, given misfits and the Lagrangian's gradients.

        Only a `direct` solve is forgiven the rounding of a long x, which could hide a valley.
        """
        metric, gain, x = self._metric, self._certified_gain or 1.0, self.x[..., signals]
        size = gain * column_norms(x if metric is None else x / metric)
        size *= 1 if direct else settings.STATIONARY
        slope = column_norms(imbalance if metric is None else imbalance * metric) / gain
        slope = np.maximum(slope - settings.ROUNDING * np.maximum(size, self.lengths[signals]), 0)
        self.objective[signals] = misfit**2 / 2
        zero = self.zero[signals] + 25 * settings.ROUNDING * size
        self.residual[signals] = errors = slope / np.where(misfit <= zero, np.inf, misfit)
        return errors

    def take(self, signal: int, last: Iterate) -> None:
        """Store another solver's answer for one signal."""
        unit = self.unit[..., 0] if self.unit.ndim else 1
        self.x[..., signal] = last.x.components / unit
        if self.dual is not None and last.dual is not None:
            self.dual[..., signal] = last.dual.components * unit
        self.objective[signal], self.residual[signal] = last.objective, last.dual_residual
        self.solved[signal], self.method = last.solved, last.method
        if self.gap is None and last.certified:
            self.gap = np.full_like(self.residual, np.inf)
        if self.gap is not None:
            self.gap[signal] = last.gap if last.certified else np.inf

    def verdict(self) -> Status | None:
        if self.is_empty or not np.isfinite(self.objective).all():
            return Status.INFEASIBLE if self.is_empty else Status.DIVERGED
        if not self.solved.all():
            return None
        return Status.MAX_ITER if self.lost_to_rounding().any() else Status.SOLVED

    def lost_to_rounding(self) -> Array:
        """Tell for which signals rounding x to the caller's precision would spoil the objective."""
        if self._dtype == np.float64 or on_device(self.x):
            return np.zeros_like(self.solved)
        rounded = self.x.astype(self._dtype).astype(np.float64)
        misfit = column_norms(self.P.apply(rounded) - self.y)
        is_inexact = self.objective > (1e-6 * self.lengths) ** 2
        return is_inexact & (misfit**2 / 2 > (1 + 50 * self.tol) * self.objective)

    def record(self) -> dict[str, float]:
        worst = float(self.residual.max(initial=0))
        return {"objective": float(self.objective.sum()), "dual_residual": worst}

    def iterate(self, *, final: bool) -> Iterate:
        def figure(values: Array) -> Any:
            return values.copy() if len(self._shape) > len(self.P.input_shape) else values[0].item()

        def array(values: Array) -> QArray:
            return wrap(values.reshape(4, *self._shape).astype(self._dtype, order="C"))

        lost = self.lost_to_rounding()
        cause = (
            "float32 cannot hold the solution closely enough"
            if lost.any()
            else "P is probably ill-conditioned"
        )
        is_done = np.all(self.solved & ~lost) or self.is_empty
        learnt = {name: value.copy() for name, value in self.learnt.items()}
        return Iterate(
            x=array(self.x * self.unit),
            dual=None if self.dual is None else array(self.dual / self.unit),
            objective=figure(self.objective),
            primal_residual=figure(np.full_like(self.residual, np.inf if self.is_empty else 0)),
            dual_residual=figure(self.residual),
            gap=None if self.gap is None else figure(self.gap),
            iterations=figure(self.iterations),
            solved=figure(self.solved & ~lost),
            certified=self.gap is not None and bool(np.isfinite(self.gap).all()),
            method=self.method,
            _settings=learnt if is_done else learnt | {"cause": cause},
        )
