"""The signals of a least-squares problem, with their current points and figures."""

from typing import Any

import numpy as np

from quatnb._kernels.vectors import column_norms, ratios
from quatnb._typing import Array
from quatnb.core.qarray import QArray, wrap
from quatnb.operators._door import Map
from quatnb.solvers.result import Iterate

#: An exact fit is judged as if this fraction of ‖y‖ were left over.
EXACT_FIT = 1e-3
EVERY = slice(None)


class Batch:
    """Arrays have the signal last. `x` is in the units of `P`: times `unit` it is the caller's."""

    def __init__(
        self, P: Map, y: Array, unit: Array, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self.P, self.y, self.unit, self._shape, self._dtype = P, y, unit, shape, dtype
        count = y.shape[-1]
        self.gain, self.lengths = P.typical_gain**0.5, column_norms(y)
        self.x = np.zeros_like(y, order="C", shape=(4, *P.input_shape, count))
        self.dual: Array | None = None
        self.gap: Array | None = None
        self.objective, self.error = self.lengths**2 / 2, np.full(count, np.inf)
        self.iterations, self.solved = np.zeros(count, np.int64), np.zeros(count, bool)

    def evaluate(self, x: Array, signals: Any) -> tuple[Array, Array]:
        """Return the norms of the residuals, and the gradients."""
        residual = self.P.apply(x) - self.y[..., signals]
        return column_norms(residual), self.P.apply_adjoint(residual)

    def grade(self, misfit: Array, imbalance: Array, signals: Any) -> Array:
        """Record and return the errors, given residual norms and the Lagrangian's gradients."""
        scale = self.gain * np.maximum(misfit, EXACT_FIT * self.lengths[signals])
        self.objective[signals] = misfit**2 / 2
        self.error[signals] = errors = ratios(column_norms(imbalance), scale)
        return errors

    def record(self) -> dict[str, float]:
        worst = float(self.error.max(initial=0))
        return {"objective": float(self.objective.sum()), "dual_residual": worst}

    def iterate(self, settings: dict[str, Any], *, feasible: bool = True) -> Iterate:
        def figure(values: Array) -> Any:
            return values.copy() if len(self._shape) > len(self.P.input_shape) else values[0].item()

        def array(values: Array) -> QArray:
            return wrap(values.reshape(4, *self._shape).astype(self._dtype, order="C"))

        return Iterate(
            x=array(self.x * self.unit),
            dual=None if self.dual is None else array(self.dual / self.unit),
            objective=figure(self.objective),
            primal_residual=figure(np.full_like(self.error, 0 if feasible else np.inf)),
            dual_residual=figure(self.error),
            gap=None if self.gap is None else figure(self.gap),
            iterations=figure(self.iterations),
            solved=figure(self.solved),
            _settings=settings,
        )
