"""Q-ADMM for basis pursuit denoising, with no n×n inverse.

With R the real form of D and v = p − u, the constrained q-update is ``q = v + Rᵀθ / ρ`` where
``θ = ρ (RRᵀ + ρW)⁻¹ (y − R v)``. This θ is the dual point, and R u follows from a recurrence on
vectors of length m. An iteration with its certificate therefore reads D twice: for Dᴴθ and D p.
"""

import functools

import numpy as np

from quatnb._typing import Array
from quatnb.problems.bpdn import admm_kernels
from quatnb.problems.bpdn.admm_kernels import DISAGREEMENT, MOVEMENT, P_SIZE, Q_SIZE, U_SIZE
from quatnb.problems.bpdn.certificate import OBJECTIVE
from quatnb.problems.bpdn.factorisation import Factorisation
from quatnb.problems.bpdn.matrix_free import ConjugateGradients, OperatorDictionary
from quatnb.problems.bpdn.state import State
from quatnb.solvers.penalty import BalanceSchedule, balancing_factor


def metric_weights(norms: Array, equilibrate: bool) -> Array:
    """Atom j gets the penalty ``ρ / weights[j]``. Equilibrating is like normalising the atoms."""
    return np.where(norms > 0, norms, 1) ** -2 if equilibrate else np.ones_like(norms)


def first_rho(y: Array, beta: Array, norms: Array, weights: Array) -> Array:
    """Guess the ratio of the dual's size to the primal's, for each signal."""
    used = norms > 0
    typical = np.exp(np.log(beta[:, used] * np.sqrt(weights[used])).sum(axis=1) / used.sum())
    return typical * np.sqrt(used.sum()) / np.linalg.norm(y, axis=(1, 2))


class Splitting:
    """The metric of the splitting and its factorisation, which is made on first use."""

    def __init__(self, state: State, *, equilibrate: bool) -> None:
        self._state = state
        self.weights = metric_weights(state.dictionary.norms, equilibrate)

    @functools.cached_property
    def system(self) -> Factorisation | ConjugateGradients:
        dictionary, pure = self._state.dictionary, self._state.pure
        if isinstance(dictionary, OperatorDictionary):
            return ConjugateGradients(dictionary, self.weights[0], pure)
        return Factorisation(dictionary, self.weights, pure)


class Admm:
    """Runs on the signals that are unfinished when it is made. `rho=None` adapts ρ for each.

    With `warm` the scaled dual u starts from the state's θ, and otherwise from zero.
    """

    def __init__(
        self,
        state: State,
        splitting: Splitting,
        *,
        rho: float | None,
        relaxation: float,
        warm: bool,
        budget: float = np.inf,
    ) -> None:
        self._state, self._weights, self._relaxation = state, splitting.weights, relaxation
        self._budget, self._count = budget, 0
        self._signals = signals = state.unfinished()
        self._schedule = BalanceSchedule() if rho is None else None
        self._rho = self._first_rho() if rho is None else np.full(len(signals), float(rho))
        self._rho_range = 1e-9 * self._rho, 1e9 * self._rho
        self._u = np.zeros((len(signals), 4, state.dictionary.n))
        self._u_fit = np.zeros((len(signals), 4, state.dictionary.m))
        self._squares = np.zeros((len(signals), admm_kernels.NORM_COUNT))
        self._split_objective = state.figures[OBJECTIVE].copy()
        self._system = splitting.system
        if warm:
            state.in_slices(self._recover_dual, np.arange(len(signals)), 2 * state.pass_work)

    def _first_rho(self) -> Array:
        state = self._state
        beta = state.beta[self._signals] if len(state.beta) > 1 else state.beta
        return first_rho(state.y[self._signals], beta, state.dictionary.norms, self._weights)

    def _recover_dual(self, rows: Array) -> None:
        state, signals = self._state, self._signals[rows]
        u = state.dictionary.correlate(state.theta[signals])
        beta = state.beta[signals] if len(state.beta) > 1 else state.beta
        u *= (beta / np.maximum(np.linalg.norm(u, axis=1), beta) * self._weights)[:, None]
        self._u[rows] = u = u / self._rho[rows, None, None]
        self._u_fit[rows] = state.dictionary.synthesize(u)

    def step(self, signals: Array) -> bool:
        """Advance the signals unless the budget of iterations is spent, and tell which it was."""
        if self._count >= self._budget:
            return False
        self._count += 1
        rows = np.searchsorted(self._signals, signals)
        self._state.in_slices(self._update, rows, 2 * self._state.pass_work)
        if self._schedule is not None and self._schedule.is_due(self._count):
            self._balance(rows)
        return True

    def _update(self, rows: Array) -> None:
        state, signals, relaxation = self._state, self._signals[rows], self._relaxation
        target, old_fit, u_fit = state.target[signals], state.fit[signals], self._u_fit[rows]
        right_sides, rho, q_fit = target - old_fit + u_fit, self._rho[rows], target
        if isinstance(self._system, Factorisation):
            theta = self._system.dual_point(right_sides, rho)
        else:
            theta, residual = self._system.dual_point(right_sides, rho, state.theta[signals])
            q_fit -= residual
        correlations = state.dictionary.correlate(theta)
        admm_kernels.shrink_and_ascend(
            signals,
            rows,
            correlations,
            state.beta,
            self._weights,
            self._rho,
            relaxation,
            state.x,
            self._u,
            self._squares,
        )
        fit = state.dictionary.synthesize(state.x[signals])
        q_fit[:, int(state.pure) :] -= theta[:, int(state.pure) :]
        self._u_fit[rows] = u_fit + relaxation * (q_fit - old_fit) + (old_fit - fit)
        state.theta[signals], state.fit[signals] = theta, fit
        state.certify(signals, correlations)
        state.iterations[signals] += 1
        excess = np.einsum("sci,sci->s", fit - q_fit, 2 * state.y[signals] - q_fit - fit) / 2
        self._split_objective[signals] = state.figures[OBJECTIVE, signals] + excess

    def _balance(self, rows: Array) -> None:
        norms = np.sqrt(self._squares[rows]).T
        factor = balancing_factor(
            norms[DISAGREEMENT],
            np.maximum(norms[P_SIZE], norms[Q_SIZE]),
            norms[MOVEMENT],
            norms[U_SIZE],
        )
        rho = np.clip(self._rho[rows] * factor, *(limit[rows] for limit in self._rho_range))
        rescaling = np.ones((len(self._rho), 1, 1))
        rescaling[rows, 0, 0] = self._rho[rows] / rho
        self._u *= rescaling
        self._u_fit *= rescaling
        self._rho[rows] = rho

    def record(self) -> dict[str, float]:
        """Return the figures that the paper plots."""
        primal, dual = np.sqrt(self._squares[:, [DISAGREEMENT, MOVEMENT]]).T
        return {
            "admm_objective": float(self._split_objective.sum()),
            "admm_primal_residual": float(primal.max()),
            "admm_dual_residual": float((self._rho * dual).max()),
            "rho": float(self._rho.max()),
        }
