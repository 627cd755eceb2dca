"""A batch of problems with their current points and certificates, shared by all methods."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from quatnb._runtime.threads import for_each, thread_count
from quatnb._typing import Array, Shape
from quatnb.core.qarray import QArray, wrap
from quatnb.problems.bpdn import certificate
from quatnb.problems.bpdn.certificate import DUAL_EXCESS, ERROR, GAP, OBJECTIVE, VIOLATION
from quatnb.problems.bpdn.dictionary import Dense, RealDictionary
from quatnb.problems.bpdn.free_atoms import FreeAtoms
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.solvers.driver import Limits
from quatnb.solvers.result import Iterate, Status

#: Multiply-adds between two chances to notice Ctrl-C or the time limit: a fraction of a second.
SLICE_WORK = 1e9
#: Entries of x in a slice, so that its temporaries stay in cache.
_SLICE_ENTRIES = 2**15
#: Multiply-adds that repay starting threads.
_THREADED_WORK = 2e7
#: With free atoms a fit can be exact, and is then judged as if this share of ‖y‖² were left.
_EXACT_FIT = 1e-8


class Signals(NamedTuple):
    """What belongs to each of N problems, in float64 and with the signal first."""

    #: Of shape (N, 4, m), and zero where it is not seen.
    y: Array
    #: Of shape (1, n) or (N, n).
    beta: Array
    #: Booleans of shape (N, m).
    seen: Array | None = None
    #: The bounds on the residuals. With them β is 1.
    bounds: Array | None = None
    #: Where x and θ start.
    x: Array | None = None
    theta: Array | None = None


class State:
    """The data and the current point of N problems.

    Attributes
    ----------
    target, fit, theta : ndarray, shape (N, 4, m)
        The part of y that D x may match; D x; and the dual point, not yet scaled into the
        feasible set. All are zero where `keep` is.
    x : ndarray, shape (N, 4, n)
        With float32 input a signal is rounded before it counts as solved, so that the
        certificate is about exactly what is returned.
    radii : ndarray or None
        What the bounds leave for the `target`'s residual.
    uses : int
        The number of problems that share the dictionary, in this batch and others.
    """

    def __init__(
        self,
        dictionary: Dense | OperatorDictionary,
        signals: Signals,
        pure: bool,
        dtype: np.dtype[Any],
        limits: Limits,
        uses: int,
        is_batch: bool,
        guess: tuple[Array, Array] | None = None,
    ) -> None:
        self.dictionary, self.y, self.beta, self.pure = dictionary, signals.y, signals.beta, pure
        self.dtype, self._single, self.limits = dtype, dtype == np.float32, limits
        self._rounding, self.uses = certificate.rounding(dtype), uses
        #: Whether the methods must impose Re(D x) = 0, or get it from `target` alone.
        self.is_constrained = pure and (
            not isinstance(dictionary, Dense) or dictionary.is_purity_binding
        )
        #: Further figures for the history.
        self.details: Callable[[], dict[str, float]] = dict
        self._is_batch, count, every = is_batch, len(self.y), np.arange(len(self.y))
        has_real_part = pure and np.count_nonzero(self.y[:, 0])
        self.target = self.y * np.array([0, 1, 1, 1])[:, None] if has_real_part else self.y
        self.lengths = np.maximum(
            np.sqrt(np.einsum("sci,sci->s", self.target, self.target)), 1e-300
        )
        self.keep, self._seen = None, np.empty((0, 0))
        if signals.seen is not None:
            self._seen = signals.seen.astype(np.float64)
            self.keep = np.maximum(self._seen[:, None], np.array([pure, 0, 0, 0])[:, None])
        self.x = np.zeros((count, 4, dictionary.n))
        #: Dᴴθ, for the method that starts from it.
        self.correlations = np.empty_like(self.x) if isinstance(dictionary, Dense) else None
        self.figures = np.empty((certificate.FIGURE_COUNT, count))
        self.iterations, self.infeasible = np.zeros(count, np.int64), np.zeros(count, bool)
        self.pass_work = 16.0 * dictionary.m * dictionary.n
        has_free_atoms = np.count_nonzero(self.beta) < self.beta.size
        self._free = FreeAtoms(dictionary, self.beta, self.keep) if has_free_atoms else None
        self.radii = None if signals.bounds is None else self._radii(signals.bounds)
        self.fit, self.theta = np.zeros(self.y.shape), self._first_theta(every)
        self._outside: Array | None = None
        self.is_warm = guess is not None
        if guess is not None:
            self.x[...], self.theta[...] = guess
            self.fit[...] = self.synthesize(every)
        self.in_slices(self.certify, every, self.pass_work, interruptible=False)
        if signals.x is not None:
            self.start_from(signals.x, signals.theta)

    def _radii(self, bounds: Array) -> Array:
        squares = bounds**2 - self.pure * np.einsum("si,si->s", self.y[:, 0], self.y[:, 0])
        self.infeasible = squares < -1e-14 * bounds**2
        return np.sqrt(squares.clip(0))

    def _first_theta(self, signals: Array) -> Array:
        """Return y, scaled into the dual's feasible set if there is a bound."""
        theta = self.target[signals]
        if self.radii is not None:
            largest = np.linalg.norm(self.dictionary.correlate(theta), axis=1).max(1, initial=0)
            is_open = self.radii[signals] < self.lengths[signals]
            theta *= (is_open / np.where(largest > 1e-150, largest, 1))[:, None, None]
        return theta

    def where(self, signals: Array) -> Any:
        """Return an index that makes no copy if these rising numbers have no gaps."""
        if len(signals) == len(self.y):
            return slice(None)
        if len(signals) and signals[-1] - signals[0] == len(signals) - 1:
            return slice(signals[0], signals[-1] + 1)
        return signals

    def synthesize(self, signals: Array, x: Array | None = None) -> Array:
        fit = self.dictionary.synthesize(self.x[self.where(signals)] if x is None else x)
        return fit if self.keep is None else fit * self.keep[signals]

    def recall_correlations(self) -> Array:
        """Return Dᴴθ, and keep it up to date from now on."""
        if self.correlations is None:
            self.correlations = self.dictionary.correlate(self.theta)
        return self.correlations

    @property
    def matrix(self) -> Dense:
        """The dictionary, for the methods that read its entries."""
        assert isinstance(self.dictionary, Dense)
        return self.dictionary

    def start_from(self, x: Array, theta: Array | None) -> None:
        """Move the signals that zero does not solve to a given point."""
        self.is_warm = True

        def move(signals: Array) -> None:
            self.x[signals] = x[signals].astype(self.dtype) * (self.dictionary.norms > 0)
            if self.pure and isinstance(self.dictionary, RealDictionary):
                self.x[signals, 0] = 0
            self.fit[signals] = self.synthesize(signals)
            if theta is not None:
                self.theta[signals] = theta[signals] * (
                    1 if self.keep is None else self.keep[signals]
                )
            elif self.radii is None:
                self.theta[signals] = self.target[signals] - self.fit[signals]
            if self.pure and not self.is_constrained:
                self.theta[signals, 0] = 0
            self.certify(signals)

        self.in_slices(move, self.unfinished(), 2 * self.pass_work, interruptible=False)

    def restart(self, signals: Array) -> None:
        """Take some signals back to the point that a cold solve starts from."""
        if len(signals):
            self.x[signals] = self.fit[signals] = 0
            self.theta[signals] = self._first_theta(signals)
            self.certify(signals)

    def unfinished(self) -> Array:
        """Return the numbers of the signals that need more work."""
        is_open = self.figures[ERROR] > self.limits.tol
        return (is_open if self.radii is None else is_open & ~self.infeasible).nonzero()[0]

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

    def certify(self, signals: Array, *, final: bool = False) -> None:
        """Bring the figures of some signals up to date."""
        if self._free is not None and (self._free.is_cheap or final):
            self._free.project(self.theta, signals)
        where = self.where(signals)
        if self.correlations is not None and isinstance(where, slice):
            correlations = self.matrix.correlate(self.theta[where], self.correlations[where])
        else:
            correlations = self.dictionary.correlate(self.theta[where])
            if self.correlations is not None:
                self.correlations[signals] = correlations
        self.conclude(signals, self._atom_figures(signals, correlations), final=final)

    def add_unused_atoms(self, ratios: Array, sensitivities: Array) -> None:
        """Count further atoms, which are zero in x and have these `measure_atoms` at this θ."""
        self._outside = np.zeros((len(self.y), 3))
        self._outside[:, 1], self._outside[:, 2] = ratios, sensitivities
        self.certify(np.arange(len(self.y)))

    def conclude(self, signals: Array, atom_figures: Array, *, final: bool = False) -> None:
        """Finish `certify` from what `measure_atoms` gives."""
        self._measure(signals, atom_figures)
        if not (self._single or self._free):
            return
        done = np.maximum(*self.figures[[GAP, VIOLATION]][:, signals]) <= self.limits.tol
        if self._free and not (final or self._free.is_cheap):
            if done.any():
                self.certify(signals[done], final=True)
        elif self._single and (final or done.any()):
            done |= final
            signals, atom_figures = signals[done], atom_figures[done]
            self.x[signals] = x = self.x[signals].astype(self.dtype).astype(np.float64)
            self.fit[signals] = self.synthesize(signals, x)
            costs = np.linalg.norm(x, axis=1) * self.beta[signals % len(self.beta)]
            atom_figures[:, 0] = costs.sum(axis=1)
            self._measure(signals, atom_figures)

    def _atom_figures(self, signals: Array, correlations: Array) -> Array:
        out, norms = np.empty((len(signals), 3)), self.dictionary.norms
        certificate.measure_atoms(signals, self.x, correlations, self.beta, norms, out)
        return out

    def _measure(self, signals: Array, atom_figures: Array) -> None:
        data = self.y, self._seen, np.empty(0) if self.radii is None else self.radii, self.pure
        margins = self._rounding, 0.0 if self._free is None else _EXACT_FIT
        if self._outside is not None:
            atom_figures = np.maximum(atom_figures, self._outside[signals])
        points = atom_figures, self.fit, self.theta
        certificate.certify(signals, *data, *margins, *points, self.figures)

    @property
    def has_free_atoms(self) -> bool:
        return self._free is not None

    @property
    def is_plain(self) -> bool:
        """Whether y is seen in full, and every atom has a β."""
        return self.keep is None and self.radii is None and self._free is None

    @property
    def is_infeasible(self) -> bool:
        return bool(np.count_nonzero(self.infeasible))

    def verdict(self) -> Status | None:
        if len(self.unfinished()):
            return None
        return Status.INFEASIBLE if self.is_infeasible else Status.SOLVED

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
            "primal_residual": worst[VIOLATION],
            "dual_residual": worst[DUAL_EXCESS],
        } | self.details()

    def iterate(self, *, final: bool) -> Iterate:
        """Return the current point in the caller's layout and precision."""
        if final and (self._single or self._free):
            finish = functools.partial(self.certify, final=True)
            self.in_slices(finish, self.unfinished(), 2 * self.pass_work, interruptible=False)
        x, iterations = self.x.astype(self.dtype, copy=not final), self.iterations.copy()
        figures = self.figures.copy()
        if self.is_infeasible:
            figures[GAP, self.infeasible], figures[DUAL_EXCESS, self.infeasible] = np.inf, 0
        tol = self.limits.tol
        return report(self.dictionary, x, self.theta, figures, iterations, tol, self._is_batch)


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

    own: Any = figures if batch else figures[:, 0].tolist()
    solved = (own[GAP] <= tol) & (own[VIOLATION] <= tol)

    def array(block: Array, shape: Shape) -> QArray:
        return wrap(block.transpose(1, 2, 0).reshape(4, *shape, *block.shape[: int(batch)]))

    return Iterate(
        x=array(x, dictionary.input_shape),
        dual=array(dual.astype(x.dtype, copy=False), dictionary.output_shape),
        objective=own[OBJECTIVE],
        primal_residual=own[VIOLATION],
        dual_residual=own[DUAL_EXCESS],
        gap=own[GAP],
        iterations=iterations if batch else int(iterations[0]),
        solved=solved,
        certified=True,
    )
