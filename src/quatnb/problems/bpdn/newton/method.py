"""Newton's method on a batch: on all atoms if their Gram matrix pays, or else on working sets."""

from typing import Any

import numpy as np

from quatnb._kernels.lanes import padded
from quatnb._typing import Array
from quatnb.problems.bpdn import whitening
from quatnb.problems.bpdn.newton import iteration
from quatnb.problems.bpdn.newton.iteration import ENERGY, LENGTH, RADIUS, REMAINDER, STEPS, TAU
from quatnb.problems.bpdn.selection import select
from quatnb.problems.bpdn.state import SLICE_WORK, State

#: The steps between two certificates, at most.
_MOST_STEPS = 12
#: A tighter bound than this share of ‖y‖ is met by the proximal method of multipliers.
_TIGHT = 1e-3
#: Its proximal term as a share of ‖y‖: at first, the factor on it in each iteration, and at least.
_FIRST_PROXIMAL, _FALL, _LAST_PROXIMAL = 1e-2, 0.1, 1e-7


def step_work(used: Any, constraints: int, n: Any) -> Any:
    """Return the multiply-adds of a step, with so many atoms in use among n."""
    return (4.0 * used + (constraints + 32)) ** 3 / 6 + 100.0 * n * (used + (constraints / 4 + 8))


class Newton:
    """One iteration is some steps on each signal, and then the certificate.

    Parameters
    ----------
    precision : dtype
        That of the factorisations.
    steps, largest : int
        A signal leaves after so many steps, or when its system would have more unknowns.
    is_whole : bool
        Whether to use the Gram matrix of the whole dictionary.
    """

    name = "Newton"

    def __init__(
        self, state: State, precision: Any, steps: int, largest: int, *, is_whole: bool
    ) -> None:
        self._state, self._largest, self._is_whole = state, largest, is_whole
        self._precision, self._budget, count = np.empty(0, precision), steps, len(state.y)
        self._settings = settings = np.zeros((count, iteration.SETTINGS))
        settings[:, TAU], settings[:, LENGTH] = 1, state.lengths
        settings[:, RADIUS], settings[:, STEPS] = -1, steps
        self._proximal = np.zeros(count)
        if state.radii is not None:
            shares = state.radii / state.lengths
            self._proximal[shares < _TIGHT] = _FIRST_PROXIMAL
            settings[:, RADIUS] = np.where(shares < _TIGHT, -1, shares)
        self._remainders = np.zeros(state.x.shape)
        self._moduli = np.zeros((count, state.dictionary.n))
        self._constraints = min(state.dictionary.m, 4 * state.dictionary.n) * state.is_constrained

    def step(self) -> bool:
        """Advance those signals that have steps left, and tell whether there were any."""
        state, signals = self._state, self._state.unfinished()
        if not len(signals := signals[self._settings[signals, STEPS] > 0]):
            return False
        used, sample = 16, signals[:: 1 + len(signals) // 8]
        if state.dictionary.n > 2 * used:
            used = max(int(state.x[sample].any(axis=1).sum(axis=1).max()), used)
        work = step_work(used, self._constraints, state.dictionary.n if self._is_whole else used)
        self._steps = int(min(max(SLICE_WORK / work, 1), _MOST_STEPS))
        state.in_slices(self._advance, signals, self._steps * work / 2 + 3 * state.pass_work)
        return True

    def _residual(self, signals: Array, shift: Array | None) -> Array:
        """Return ``y − D x`` where it is seen, with the remainders in x and `shift` added to y."""
        state, where = self._state, self._state.where(signals)
        residual = state.target[where] - state.fit[where]
        if len(some := self._settings[signals, REMAINDER].nonzero()[0]):
            residual[some] -= state.synthesize(signals[some], self._remainders[signals[some]])
        if state.keep is not None:
            residual[:, 0] *= state.keep[signals, 1]
        return residual if shift is None else residual + shift

    def _set_tau(self, signals: Array) -> Array | None:
        """Make τθ as long as the residual, and return the proximal term's shift of y."""
        state, settings, proximal = self._state, self._settings, self._proximal[signals]
        if state.radii is None:
            return None
        theta = state.theta[signals]
        theta[:, : state.pure] = 0
        sizes = np.linalg.norm(theta, axis=(1, 2)).clip(1e-150)
        reset = (settings[signals, STEPS] == self._budget) | (proximal > 0)
        misfits = np.linalg.norm(state.target[signals] - state.fit[signals], axis=(1, 2))
        radii = np.where(
            proximal > 0, state.radii[signals], np.maximum(state.radii[signals], misfits)
        )
        tau = (radii + proximal * state.lengths[signals]) / sizes
        settings[signals[reset], TAU] = tau[reset]
        self._proximal[signals] = np.maximum(_FALL * proximal, _LAST_PROXIMAL * (proximal > 0))
        return (proximal * state.lengths[signals] / sizes)[:, None, None] * theta

    @np.errstate(all="ignore")  # θ has no bound where ε cannot be met
    def _advance(self, signals: Array) -> None:
        """τθ is the residual, plus the constraint's multiplier on its real rows."""
        state, dictionary, where = self._state, self._state.matrix, self._state.where(signals)
        shift, settings, lengths = self._set_tau(signals), self._settings, state.lengths[where]
        scaled = self._residual(signals, shift)
        settings[where, ENERGY] = np.einsum("sci,sci->s", scaled, scaled) / lengths**2
        multipliers = np.zeros((len(signals), padded(self._constraints)))
        if state.is_constrained:
            white = whitening.of_dictionary(dictionary)
            real = settings[where, TAU, None] * state.theta[where, 0]
            multiplier, scaled[:, 0] = real - scaled[:, 0], real
            before = multiplier @ white.multiplier.T / lengths[:, None]
            multipliers[:, : self._constraints] = before
        if state.correlations is not None and (scaled == state.theta[where]).all():
            c = state.correlations[where]
        else:
            c = dictionary.correlate(scaled)

        if self._is_whole:
            gram = dictionary.derived("gram", lambda: dictionary.unit_gram(None, None))
            self._iterate(signals, np.arange(dictionary.n), gram, c, multipliers)
        for i in range(0 if self._is_whole else len(signals)):
            one, signal = slice(i, i + 1), signals[i]
            atoms = self._working_set(signal, c[one])
            seen = None if state.keep is None else state.keep[signal, 1] > 0
            gram = dictionary.unit_gram(atoms, seen)
            self._iterate(signals[one], atoms, gram, c[one], multipliers[one])

        is_pure = state.pure and dictionary.depth == 1
        if is_pure:  # rounding alone gave x a real part
            state.x[where, 0] = 0
        state.fit[where] = state.synthesize(signals)
        scaled = self._residual(signals, shift)
        if is_pure:
            scaled[:, 0] = 0
        if state.is_constrained:
            change = (multipliers[:, : self._constraints] - before) @ white.forward
            scaled[:, 0] += multiplier + change * lengths[:, None]
        state.theta[where] = scaled if shift is None else scaled / settings[where, TAU, None, None]
        state.certify(signals)
        state.iterations[where] += 1

    def _working_set(self, signal: int, c: Array) -> Array:
        state, n = self._state, self._state.dictionary.n
        x = state.x[signal, None] + self._remainders[signal]
        limits = state.beta[signal % len(state.beta), None] * self._settings[signal, TAU]
        used = int(np.count_nonzero(x.any(axis=1)))
        size = min(2 * max(used, self._constraints) + 32, max(self._largest // 2, used + 1))
        members, sizes, outside = np.empty((1, n), np.int64), np.empty(1, np.int64), np.empty(1)
        select(
            np.zeros(1, np.int64), x, c, limits, state.matrix.norms, size, members, sizes, outside
        )
        return members[0, : sizes[0]] if sizes[0] else np.zeros(1, np.int64)

    def _iterate(
        self, signals: Array, atoms: Array, gram: Array, c: Array, multipliers: Array
    ) -> None:
        state, rows = self._state, np.empty((len(atoms), 4, 0))
        if state.is_constrained:
            rows = whitening.unit_rows(state.matrix, None if self._is_whole else atoms)
        problem = atoms, gram, rows, state.dictionary.norms, state.beta
        options = 0.9 * state.limits.tol, self._steps, self._largest, self._precision
        unknowns = c, multipliers, self._settings, state.x, self._remainders, self._moduli
        iteration.iterate(signals, *problem, *options, *unknowns)
