"""The fast path: compiled coordinate descent on a growing working set."""

from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.problems.bpdn import descent
from quatnb.problems.bpdn.atoms import AtomCache, Atoms, masked
from quatnb.problems.bpdn.certificate import ERROR
from quatnb.problems.bpdn.descent import LENGTH, PENALTY, RADIUS, SOFTNESS, SWEEPS, TOLERANCE
from quatnb.problems.bpdn.selection import select
from quatnb.problems.bpdn.state import SLICE_WORK, State

#: A working set is solved to this fraction of the violation that remains outside it.
_ACCURACY = 0.1
#: The first penalty on Re(D x). With colour patches few directions of a coefficient reach it.
_PENALTY, _PENALTY_FOR_COLOURS = 1.0, 5.0
#: Early rounds are short, since a multiplier runs away on a set that lacks atoms. From this round
#: on they grow longer, and the penalty grows while the multiplier lags.
_LATE_ROUND, _GROWTH, _LARGEST_PENALTY = 6, 1.25, 30.0
_FEWEST_SWEEPS, _MOST_SWEEPS = 10, 80
#: The interpreter's share of a round, in multiply-adds.
_PYTHON_WORK = 1e7
#: The fixed cost of visiting an atom, as a number of rows.
_VISIT_ROWS = 24


class WorkingSet:
    """One iteration picks atoms, sweeps them, and checks the certificate on the whole dictionary.

    It has no proof of convergence, so a signal leaves once it has cost `budget` multiply-adds.
    """

    def __init__(self, state: State, budget: float) -> None:
        self._state, self._budget, dictionary = state, budget, state.matrix
        m, count = dictionary.m, len(state.y)
        whiten = state.pure and state.is_worth(m * m * (4.0 * dictionary.n + 10 * m))
        if ("atoms", whiten) not in dictionary.derived:
            dictionary.derived["atoms", whiten] = AtomCache(dictionary, whiten=whiten)
        self._cache: AtomCache = dictionary.derived["atoms", whiten]
        # m real constraints leave nothing but zero to fewer than m / 4 generic atoms.
        self._smallest = max(16, int(0.75 * m) if state.pure else m // 2)
        penalty = _PENALTY_FOR_COLOURS if state.pure and self._cache.is_anisotropic else _PENALTY
        self._settings, self._spent = np.empty((count, descent.SETTINGS)), np.zeros(count)
        self._settings[:, PENALTY], self._settings[:, TOLERANCE] = penalty, np.inf
        self._settings[:, LENGTH], self._settings[:, SOFTNESS] = state.lengths, 1
        self._settings[:, RADIUS] = -1 if state.radii is None else state.radii / state.lengths
        self._largest_set, self._rounds = min(self._smallest, dictionary.n), 0
        between = 2 * state.pass_work + _PYTHON_WORK / (max(count, 1) * penalty)
        self._sweeps = min(
            max(_FEWEST_SWEEPS, between / self._sweep_work(self._largest_set)), _MOST_SWEEPS
        )
        self._correlations = state.recall_correlations()

    def step(self, signals: Array) -> bool:
        """Advance those signals that have budget left, and tell whether there were any."""
        signals = signals[self._spent[signals] < self._budget]
        work = self._state.pass_work + self._sweeps * self._sweep_work(2 * self._largest_set)
        self._state.in_slices(self._round, signals, work)
        self._rounds += 1
        if self._rounds >= _LATE_ROUND:
            self._sweeps = min(_GROWTH * self._sweeps, _MOST_SWEEPS)
        return len(signals) > 0

    def _sweep_work(self, sizes: Any) -> Any:
        return 32.0 * (sizes + 1) * (self._state.dictionary.m + _VISIT_ROWS)

    def _round(self, signals: Array) -> None:
        state, dictionary, count = self._state, self._state.matrix, len(signals)
        members = np.empty((count, dictionary.n), np.int64)
        sizes, outside = np.empty(count, np.int64), np.empty(count)
        arguments = state.x, self._correlations, state.beta, dictionary.norms, self._smallest
        select(signals, *arguments, members, sizes, outside)
        self._largest_set = max(self._largest_set, largest := int(sizes.max()))
        members, work = np.ascontiguousarray(members[:, :largest]), self._sweep_work(sizes)
        settings = self._settings[signals]
        # Once at the floor, a round that still fails the certificate lowers it.
        floor = 0.3 * np.minimum(state.limits.tol, settings[:, TOLERANCE])
        error = np.minimum(outside, state.figures[ERROR, signals])
        settings[:, TOLERANCE] = np.maximum(_ACCURACY * error, floor)
        settings[:, SWEEPS] = allowed = np.clip(SLICE_WORK // work, 1, int(self._sweeps))
        if state.radii is not None:
            settings[:, SOFTNESS] = state.softness(signals)
        atoms = self._cache.load(members, sizes)
        if state.keep is None:
            self._descend(signals, members, sizes, atoms, settings)
        else:
            for i in range(count):
                own = masked(atoms, members[i, : sizes[i]], state.keep[signals[i], 1], state.pure)
                one = slice(i, i + 1)
                self._descend(signals[one], members[one], sizes[one], own, settings[one])
            state.fit[signals] *= state.keep[signals]
        if state.pure and self._rounds >= _LATE_ROUND:
            lags = (settings[:, SWEEPS] == allowed) & (sizes <= 1.5 * dictionary.m)
            settings[lags, PENALTY] = np.minimum(
                _GROWTH * settings[lags, PENALTY], _LARGEST_PENALTY
            )
        self._settings[signals] = settings
        self._spent[signals] += settings[:, SWEEPS] * work + state.pass_work
        state.certify(signals)
        state.iterations[signals] += 1

    def _descend(
        self, signals: Array, members: Array, sizes: Array, atoms: Atoms, settings: Array
    ) -> None:
        state = self._state
        data: Any = (
            self._cache.whitening,
            state.dictionary.norms,
            state.target,
            state.beta,
            state.pure,
        )
        unknowns = state.x, state.fit, state.theta
        arguments: Any = *atoms, *data, self._correlations, settings, *unknowns
        descent.descend(signals, members, sizes, *arguments)
