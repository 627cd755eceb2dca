"""Q-ADMM for basis pursuit denoising, with no n×n inverse.

With R the real form of D and v = p − u, the constrained q-update is ``q = v + Rᵀθ / ρ`` where
``θ = ρ (RRᵀ + ρW)⁻¹ (y − R v)``. This θ is the dual point, and R u follows from a recurrence on
vectors of length m. An iteration with its certificate therefore reads D twice: for Dᴴθ and D p.
With a bound on the residual, W is scaled by the τ that puts the residual τθ on the bound.
"""

from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.problems.bpdn import admm_kernels as kernels
from quatnb.problems.bpdn.admm_kernels import DISAGREEMENT, MOVEMENT, P_SIZE, Q_SIZE, U_SIZE
from quatnb.problems.bpdn.certificate import OBJECTIVE
from quatnb.problems.bpdn.dictionary import Dense
from quatnb.problems.bpdn.factorisation import Factorisation
from quatnb.problems.bpdn.matrix_free import MatrixFreeSystem
from quatnb.problems.bpdn.state import State
from quatnb.solvers.methods.penalty import PENALTY_RANGE, balancing_factor
from quatnb.solvers.result import Status


def metric_weights(norms: Array, equilibrate: bool) -> Array:
    """Atom j gets the penalty ``ρ / weights[j]``. Equilibrating is like normalising the atoms."""
    return np.where(norms > 0, norms, 1) ** -2 if equilibrate else np.ones_like(norms)


def first_rho(y: Array, beta: Array, norms: Array, weights: Array) -> Array:
    """Guess the ratio of the dual's size to the primal's, for each signal."""
    sample = slice(None, None, 1 + len(norms) // 4096)
    scaled = (beta[:, sample] * np.sqrt(weights[sample])) * (norms[sample] > 0)
    logs = np.log(np.where(scaled > 0, scaled, 1)).sum(axis=1)
    typical = np.exp(logs / np.count_nonzero(scaled, axis=1).clip(1))
    return typical * np.sqrt(np.count_nonzero(norms)) / np.linalg.norm(y, axis=(1, 2))


def _compact(values: Array) -> Any:
    """Drop a long last axis along which nothing changes, so that kernels need not read it."""
    is_level = values.shape[-1] > 2**14 and not np.ptp(values, axis=-1).any()
    return values[..., 0].copy()[()] if is_level else values


class BpdnSplitting:
    """Runs on the signals that are unfinished when it is made. `rho=None` guesses ρ for each.

    With `warm` the scaled dual u starts from the state's θ, and otherwise from zero.
    """

    def __init__(self, state: State, *, rho: float | None, relaxation: float, warm: bool) -> None:
        dictionary, signals = state.dictionary, state.unfinished()
        self._state, self._relaxation, state.correlations = state, relaxation, None
        self._signals = self._active = signals
        weights = metric_weights(dictionary.norms, rho is None)
        self._system: Factorisation | MatrixFreeSystem
        if isinstance(dictionary, Dense) and state.keep is None:
            self._system = dictionary.derived(
                ("factorisation", rho is None, state.pure),
                lambda: Factorisation(dictionary, weights, state.pure),
            )
        else:
            self._system = MatrixFreeSystem(dictionary, weights, state.pure)
        beta = state.beta[signals] if len(state.beta) > 1 else state.beta
        # A frame's gap is almost all dual infeasibility, which a smaller ρ cuts sooner.
        self._bias = 3 if not isinstance(dictionary, Dense) and dictionary.is_onto else 1
        self._rho = first_rho(state.y[signals], beta, dictionary.norms, weights) / self._bias
        self._rho = self._rho if rho is None else np.full(len(signals), float(rho))
        self._rho_range = self._rho / PENALTY_RANGE, self._rho * PENALTY_RANGE
        self._weights, self._beta = _compact(weights), _compact(state.beta)
        sensitivities = dictionary.norms / np.where(state.beta > 0, state.beta, np.inf)
        self._sensitivities = sensitivities.max(axis=1, initial=0) ** 2
        self._u = np.zeros((len(signals), 4, dictionary.n))
        self._theta, self._sides = state.theta[signals], state.target[signals] - state.fit[signals]
        self._sums = np.zeros((len(signals), kernels.SUM_COUNT))
        self._excess = np.zeros(len(state.y))
        if warm:
            u = dictionary.correlate(self._theta)
            sizes = np.maximum(np.linalg.norm(u, axis=1), beta).clip(1e-300)
            self._u[...] = u * (beta / sizes * weights / self._rho[:, None])[:, None]
            self._sides += state.synthesize(signals, self._u)

    def first_update(self) -> Array:
        state, signals = self._state, self._active
        self._rows = rows = np.searchsorted(self._signals, signals)
        own, where = slice(None) if len(rows) == len(self._rho) else rows, state.where(signals)
        radii, keep = (None if a is None else a[where] for a in (state.radii, state.keep))
        theta, self._misses = self._system.dual_point(
            self._sides[own], self._rho[own], self._theta[own], radii, keep
        )
        self._theta[own] = state.theta[where] = theta
        return state.dictionary.correlate(theta)

    def second_update(self, correlations: Array) -> None:
        state, signals, rows = self._state, self._active, self._rows
        own = slice(None) if len(rows) == len(self._rho) else rows
        sums = np.empty((len(rows), -(-state.dictionary.n // kernels.PIECE), kernels.SUM_COUNT))
        settings = self._beta, self._weights, self._rho, self._relaxation
        kernels.shrink_and_ascend(
            signals,
            rows,
            correlations,
            *settings,
            state.x,
            self._u,
            sums,
            work=30 * correlations.size,
        )
        self._sums[own] = sums.sum(axis=1)
        self._sums[own, kernels.PRESSURE] = sums[..., kernels.PRESSURE].max(axis=1, initial=0)
        blocks = (
            state.y,
            state.target,
            np.ascontiguousarray(self._misses),
            state.synthesize(signals),
            state.fit,
            self._sides,
        )
        flat: Any = [block.reshape(len(block), -1) for block in blocks]
        kernels.follow_fit(signals, rows, self._relaxation, self._excess, *flat)

    def fixed_point(self) -> None:
        return None

    def certify(self, count: int) -> None:
        state, signals = self._state, self._active
        if state.has_free_atoms:
            state.certify(signals)
        else:
            sensitivities = self._sensitivities[signals % len(self._sensitivities)]
            state.conclude(signals, np.column_stack([self._sums[self._rows, :2], sensitivities]))
        state.iterations[signals] += 1
        self._active = state.unfinished()

    def review(self, adapt: bool) -> bool:
        if adapt := adapt and self.verdict() is None:
            rows = self._rows
            norms = np.sqrt(self._sums[rows]).T
            size = np.maximum(norms[P_SIZE], norms[Q_SIZE])
            factor = balancing_factor(
                norms[DISAGREEMENT], size, self._bias * norms[MOVEMENT], norms[U_SIZE]
            )
            rho = np.clip(self._rho[rows] * factor, *(limit[rows] for limit in self._rho_range))
            rescaling = np.ones((len(self._rho), 1, 1))
            rescaling[rows, 0, 0] = self._rho[rows] / rho
            self._u *= rescaling
            plain = self._state.target[self._signals] - self._state.fit[self._signals]
            self._sides = plain + rescaling * (self._sides - plain)
            self._rho[rows] = rho
        return adapt

    def verdict(self) -> Status | None:
        return None if len(self._active) else Status.SOLVED

    def record(self) -> dict[str, float]:
        """Return the figures that the paper plots."""
        excess = self._excess.sum() if self._state.radii is None else 0
        primal, dual = np.sqrt(self._sums[:, [DISAGREEMENT, MOVEMENT]]).T
        return {
            "admm_objective": float(self._state.figures[OBJECTIVE].sum() + excess),
            "admm_primal_residual": float(primal.max()),
            "admm_dual_residual": float((self._rho * dual).max()),
            "rho": float(self._rho.max()),
        }
