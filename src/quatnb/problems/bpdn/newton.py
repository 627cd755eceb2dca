"""Semismooth Newton on the dual: the finish for coherent and ill-conditioned dictionaries.

The outer loop is the proximal method of multipliers. Its subproblem, around an anchor (x₀, θ₀),
is smooth in θ, with the gradient ``Wθ − y + D S(x₀ + σDᴴθ) + ε(θ − θ₀)``. S is the soft-threshold,
and ε > 0 on the real rows only, where the purity constraint leaves θ without curvature.
With a bound on the residual that is so on all rows, and the residual is one more unknown, whose
prox is the projection on the bound's ball.
"""

import numpy as np

from quatnb._kernels.vectors import norm
from quatnb._typing import Array
from quatnb.core.matmul import UNIT_PRODUCTS
from quatnb.problems.bpdn import newton_kernels as kernels
from quatnb.problems.bpdn.state import State

#: σ grows by the first factor after an easy subproblem, and by the second after a hard one.
_GROWTH, _SLOW_GROWTH = 4.0, 1.5
_EASY_STEPS, _MOST_STEPS = 8, 30
_LARGEST_SIGMA = 1e10
#: The product ε σ.
_MULTIPLIER_DAMPING = 1e-3
#: A subproblem ends when its gradient is below this fraction of the distance from the anchor.
_INEXACTNESS = 0.5
_ATOMS_AT_A_TIME = 512


def workspace_bytes(m: int, n: int) -> float:
    """Return the peak memory of a Newton step."""
    return 3 * 8.0 * 4 * m * min(4 * m, 16 * n)


class Newton:
    """One iteration is one Newton step of each signal, `budget` of them at most."""

    def __init__(self, state: State, budget: int) -> None:
        self._state, self._left = state, budget
        self._solves: dict[int, _SignalNewton] = {}

    def step(self, signals: Array) -> bool:
        """Advance the signals unless the budget is spent, and tell which it was."""
        if self._left == 0:
            return False
        self._left -= 1
        m = self._state.dictionary.m
        self._state.in_slices(self._advance, signals, 2 * self._state.pass_work + 60.0 * m**3)
        return True

    def _advance(self, signals: Array) -> None:
        for signal in signals.tolist():
            if signal not in self._solves:
                self._solves[signal] = _SignalNewton(self._state, signal)
            self._solves[signal].step()


class _SignalNewton:
    def __init__(self, state: State, signal: int) -> None:
        self._state, self._signal, self._dictionary = state, signal, state.matrix
        self._beta = state.beta[signal if len(state.beta) > 1 else 0]
        self._y = state.target[signal].ravel()
        self._real = state.dictionary.m if state.pure else 0
        self._keep = np.ones_like(self._y) if state.keep is None else state.keep[signal].ravel()
        self._radius = 0.0 if state.radii is None else state.radii[signal]
        self._constrained = self._real if state.radii is None else len(self._y)
        #: θ and β are scaled by this, to the size that they have with no bound.
        self._softness = 1.0 if state.radii is None else state.softness(np.array([signal]))[0]
        self._beta = self._beta * self._softness
        norms = state.dictionary.norms
        self._weights = np.where(norms > 0, norms, np.inf) ** -2
        paid = self._beta > 0
        self._sigma = float(np.linalg.norm(self._y) * np.max(norms[paid] / self._beta[paid]))
        self._sigma = self._sigma or 1.0
        self._theta = self._softness * state.theta[signal].ravel()
        self._allowed = np.zeros_like(self._y)
        self._correlations = self._correlate(self._theta)
        self._x, self._point = state.x[signal].copy(), np.empty_like(state.x[signal])
        self._move_anchor()

    def _correlate(self, theta: Array) -> Array:
        return self._dictionary.correlate(theta.reshape(1, 4, -1))[0]

    def _move_anchor(self) -> None:
        self._anchor, self._theta_anchor = self._x.copy(), self._theta.copy()
        self._theta_anchor[self._constrained :] = 0
        self._steps = self._sigma * self._weights
        self._diagonal = np.ones_like(self._y)
        self._diagonal[: self._constrained] = _MULTIPLIER_DAMPING / self._sigma
        self._inner_steps, self._allowed_anchor = 0, self._allowed
        self._evaluate()

    def _evaluate(self) -> None:
        kernels.proximal_point(
            self._anchor, self._correlations, self._steps, self._beta, self._point, self._x
        )
        self._fit = self._dictionary.synthesize(self._x[None])[0]
        self._fit *= self._keep.reshape(4, -1)
        self._reach = self._allowed_anchor + self._sigma * self._theta
        self._reach[: self._real] = 0
        self._share = self._radius and self._radius / max(norm(self._reach), self._radius)
        self._allowed = self._share * self._reach
        self._gradient = (
            self._allowed + self._diagonal * (self._theta - self._theta_anchor) - self._y
        )
        self._gradient += self._fit.ravel()

    def step(self) -> None:
        direction = self._direction()
        along = self._correlate(direction)
        v, d = self._reach[self._real :], direction[self._real :]
        length = kernels.line_search(
            self._point,
            along,
            self._steps,
            self._beta,
            self._x,
            self._gradient @ direction,
            direction @ (self._diagonal * direction),
            np.array([self._radius, self._sigma, v @ v, v @ d, d @ d]),
        )
        if np.isfinite(length):
            self._theta += length * direction
        self._correlations = self._correlate(self._theta)
        self._evaluate()
        self._publish()
        self._inner_steps += 1
        if self._inner_steps >= _MOST_STEPS or self._subproblem_is_solved():
            growth = _GROWTH if self._inner_steps < _EASY_STEPS else _SLOW_GROWTH
            self._sigma = min(growth * self._sigma, max(self._sigma, _LARGEST_SIGMA))
            self._move_anchor()

    def _publish(self) -> None:
        state, signal = self._state, self._signal
        state.x[signal], state.fit[signal] = self._x, self._fit
        state.theta[signal] = self._theta.reshape(4, -1) / self._softness
        state.certify(np.array([signal]), self._correlations[None] / self._softness)
        state.iterations[signal] += 1

    def _subproblem_is_solved(self) -> bool:
        moved = ((self._x - self._anchor) * self._dictionary.norms).ravel()
        turned = (self._theta - self._theta_anchor)[: self._constrained]
        eased = norm(self._allowed - self._allowed_anchor)
        distance = (
            moved @ moved + eased**2 + _MULTIPLIER_DAMPING * (turned @ turned)
        ) / self._sigma
        return self._gradient @ self._gradient <= _INEXACTNESS**2 * distance

    def _jacobian_rows(self, active: Array) -> Array:
        """Return rows B such that BᵀB is the derivative of D x in θ.

        The soft-threshold's Jacobian is 1 along the coefficient and ``1 − threshold / modulus``
        across it. The coefficient's direction times 1, i, j and k is a basis with those axes.
        """
        point, steps = self._point[:, active], self._steps[active]
        sizes = np.linalg.norm(point, axis=0)
        basis = (point.T @ UNIT_PRODUCTS.reshape(4, 16)).reshape(-1, 4, 4)
        basis *= (np.sqrt(steps) / sizes)[:, None, None]
        basis[:, 1:] *= np.sqrt((1 - steps * self._beta[active] / sizes).clip(0))[:, None, None]
        blocks = self._dictionary.blocks(active).reshape(len(active), 4, len(self._y))
        rows = (basis @ blocks).reshape(-1, len(self._y))
        return rows if self._state.keep is None else rows * self._keep

    def _direction(self) -> Array:
        active, m = np.flatnonzero(self._x.any(axis=0)), self._dictionary.m
        if m > 32 and 4 * len(active) < m and not self._radius:
            return -self._solve_in_range(self._jacobian_rows(active)) * self._keep
        hessian, diagonal = np.zeros((4 * m, 4 * m)), self._diagonal.copy()
        for start in range(0, len(active), _ATOMS_AT_A_TIME):
            rows = self._jacobian_rows(active[start : start + _ATOMS_AT_A_TIME])
            hessian += rows.T @ rows
        diagonal[self._real :] += self._sigma * self._share
        if 0 < self._share < 1:
            hessian -= np.outer(self._allowed, self._sigma * self._reach / norm(self._reach) ** 2)
        return -_solve_shifted(hessian, diagonal, self._gradient) * self._keep

    def _solve_in_range(self, rows: Array) -> Array:
        """Solve with few atoms: off the range of their rows, the Hessian is its diagonal.

        The real and the other rows get a basis each, since the diagonal differs between them.
        Woodbury's identity would be cheaper, but it cancels badly where the diagonal is tiny.
        """
        m, size = self._dictionary.m, len(rows)
        solution = self._gradient / self._diagonal
        if size == 0:
            return solution
        basis = np.zeros((4 * m, 2 * size))
        basis[:m, :size], real = np.linalg.qr(rows[:, :m].T)
        basis[m:, size:], other = np.linalg.qr(rows[:, m:].T)
        reduced, coordinates = np.vstack([real, other]), self._gradient @ basis
        diagonal = np.repeat(self._diagonal[[0, -1]], size)
        inside = _solve_shifted(reduced @ reduced.T, diagonal, coordinates)
        outside = (self._gradient - basis @ coordinates) / self._diagonal
        return basis @ (inside - outside @ basis) + outside


def _solve_shifted(gram: Array, diagonal: Array, right_side: Array) -> Array:
    """Solve ``(gram + diag(diagonal)) z = right_side``, damped if rounding makes it indefinite."""
    from scipy.linalg.lapack import dposv

    on_diagonal = gram.reshape(-1)[:: len(gram) + 1]
    damping = 1e-15 * abs(on_diagonal).max()
    on_diagonal += diagonal
    for _ in range(8):
        on_diagonal += damping
        _, solution, failed = dposv(gram.T, right_side)
        if not failed:
            return solution
        damping *= 30
    return right_side / on_diagonal
