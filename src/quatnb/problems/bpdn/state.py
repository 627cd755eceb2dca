"""A batch of problems with their current points and certificates, shared by all methods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._runtime.threads import for_each, thread_count
from quatnb._typing import Array, Shape
from quatnb.core.qarray import QArray, wrap
from quatnb.problems.bpdn import certificate
from quatnb.problems.bpdn.certificate import DUAL_EXCESS, ERROR, GAP, OBJECTIVE, REAL_PART
from quatnb.problems.bpdn.dictionary import Dictionary
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.solvers.driver import Limits
from quatnb.solvers.result import Iterate

#: Multiply-adds between two chances to notice Ctrl-C or the time limit: a fraction of a second.
SLICE_WORK = 1e9
#: Entries of x in a slice, so that its temporaries stay in cache.
_SLICE_ENTRIES = 2**15
#: Multiply-adds that repay starting threads.
_THREADED_WORK = 2e7


class State:
    """The data and the current point of N problems, in float64 and with the signal first.

    Attributes
    ----------
    y, target, fit, theta : ndarray, shape (N, 4, m)
        The signals; the part of them that D x may match; D x; and the dual point, not yet
        scaled into the feasible set.
    x : ndarray, shape (N, 4, n)
        With float32 input a signal is rounded before it counts as solved, so that the
        certificate is about exactly what is returned.
    beta : ndarray, shape (1, n) or (N, n)
    """

    def __init__(
        self,
        dictionary: Dictionary | OperatorDictionary,
        y: Array,
        beta: Array,
        pure: bool,
        dtype: np.dtype[Any],
        limits: Limits,
        guess: tuple[Array, Array] | None = None,
    ) -> None:
        self.dictionary, self.y, self.beta, self.pure = dictionary, y, beta, pure
        self.dtype, self._single, self.limits = dtype, dtype == np.float32, limits
        self._rounding = certificate.rounding(dtype)
        count = len(y)
        self.target = y.copy()
        if pure:
            self.target[:, 0] = 0
        self.x = np.zeros((count, 4, dictionary.n))
        self.fit, self.theta = np.zeros_like(y), self.target.copy()
        self.pressure = np.empty((count, dictionary.n))
        self.figures = np.empty((certificate.FIGURE_COUNT, count))
        self.iterations = np.zeros(count, np.int64)
        self.pass_work = 16.0 * dictionary.m * dictionary.n
        if guess is not None:
            self.x[...], self.theta[...] = guess
            self.fit[...] = dictionary.synthesize(self.x)
        self.in_slices(self.certify, np.arange(count), self.pass_work, interruptible=False)

    @property
    def matrix(self) -> Dictionary:
        """The dictionary, for the methods that read its entries."""
        assert isinstance(self.dictionary, Dictionary)
        return self.dictionary

    def start_from(self, x: Array, theta: Array | None) -> None:
        """Move the signals that zero does not solve to a given point."""

        def move(signals: Array) -> None:
            self.x[signals] = x[signals].astype(self.dtype) * (self.dictionary.norms > 0)
            self.fit[signals] = self.dictionary.synthesize(self.x[signals])
            self.theta[signals] = (
                self.target[signals] - self.fit[signals] if theta is None else theta[signals]
            )
            self.certify(signals)

        self.in_slices(move, self.unfinished(), 2 * self.pass_work, interruptible=False)

    def unfinished(self) -> Array:
        """Return the numbers of the signals that need more work."""
        return (self.figures[ERROR] > self.limits.tol).nonzero()[0]

    def in_slices(
        self,
        task: Callable[[Array], None],
        items: Array,
        work: float,
        *,
        interruptible: bool = True,
    ) -> None:
        """Run `task` over slices of `items`, each of which costs up to `work` multiply-adds."""
        if len(items) <= 1:
            if len(items):
                task(items)
            return
        size = max(1, int(min(SLICE_WORK / (work + 1), _SLICE_ENTRIES / (self.dictionary.n + 1))))
        if len(items) * work > _THREADED_WORK:
            size = min(size, -(-len(items) // thread_count()))

        def unless_expired(piece: Array) -> None:
            if not (interruptible and self.limits.expired()):
                task(piece)

        for_each(unless_expired, [items[i : i + size] for i in range(0, len(items), size)])

    def certify(self, signals: Array, correlations: Array | None = None) -> None:
        """Bring the figures of some signals up to date. `correlations` is Dᴴθ, if known."""
        if correlations is None:
            correlations = self.dictionary.correlate(self.theta[signals])
        self._measure(signals, correlations)
        if self._single:
            done = np.maximum(*self.figures[[GAP, REAL_PART]][:, signals]) <= self.limits.tol
            if done.any():
                self._round(signals[done], correlations[done])

    def _round(self, signals: Array, correlations: Array | None = None) -> None:
        if correlations is None:
            correlations = self.dictionary.correlate(self.theta[signals])
        self.x[signals] = self.x[signals].astype(self.dtype)
        self.fit[signals] = self.dictionary.synthesize(self.x[signals])
        self._measure(signals, correlations)

    def _measure(self, signals: Array, correlations: Array) -> None:
        certificate.certify(
            signals,
            self.y,
            self.beta,
            self.dictionary.norms,
            self.pure,
            self._rounding,
            self.x,
            self.fit,
            self.theta,
            correlations,
            self.pressure,
            self.figures,
        )

    def record(self) -> dict[str, float]:
        """Return the batch's total objective and worst figures."""
        if len(self.y) == 1:  # reductions would be a visible part of a small solve
            worst = self.figures.ravel().tolist()
        else:
            worst = self.figures.max(axis=1, initial=0).tolist()
            worst[OBJECTIVE] = float(self.figures[OBJECTIVE].sum())
        return {
            "objective": worst[OBJECTIVE],
            "gap": worst[GAP],
            "primal_residual": worst[REAL_PART],
            "dual_residual": worst[DUAL_EXCESS],
        }

    def iterate(self, *, batch: bool, final: bool) -> Iterate:
        """Return the current point in the caller's layout and precision."""
        if final and self._single:
            self.in_slices(self._round, self.unfinished(), 2 * self.pass_work, interruptible=False)
        x, iterations = self.x.astype(self.dtype, copy=not final), self.iterations.copy()
        figures = self.figures.copy()
        return report(self.dictionary, x, self.theta, figures, iterations, self.limits.tol, batch)


def report(
    dictionary: Any,
    x: Array,
    theta: Array,
    figures: Array,
    iterations: Array,
    tol: float,
    batch: bool,
) -> Iterate:
    """Return blocks that have the signal first, with their figures, as the caller gets them."""
    dual = theta / (1 + figures[DUAL_EXCESS, :, None, None])

    def figure(values: Array) -> Any:
        return values if batch else values[0].item()

    def array(block: Array, shape: Shape) -> QArray:
        return wrap(block.transpose(1, 2, 0).reshape(4, *shape, *block.shape[: int(batch)]))

    return Iterate(
        x=array(x, dictionary.input_shape),
        dual=array(dual.astype(x.dtype), dictionary.output_shape),
        objective=figure(figures[OBJECTIVE]),
        primal_residual=figure(figures[REAL_PART]),
        dual_residual=figure(figures[DUAL_EXCESS]),
        gap=figure(figures[GAP]),
        iterations=figure(iterations),
        solved=figure(np.maximum(figures[GAP], figures[REAL_PART]) <= tol),
    )
