"""The fast path: compiled coordinate descent on a growing working set."""

import numpy as np

from quatnb._kernels import descent, working_set
from quatnb._kernels.certificate import ERROR
from quatnb._typing import Array
from quatnb.problems.bpdn.dictionary import AtomCache
from quatnb.problems.bpdn.state import SLICE_WORK, State

_SWEEPS = 50
#: A working set is solved to this fraction of the violation that remains outside it.
_ACCURACY = 0.1
#: The penalty on Re(D x) grows by this factor, up to the largest, after a round that stalls.
_PENALTY_GROWTH, _LARGEST_PENALTY = 3.0, 9.0
#: The fixed cost of visiting an atom, as a number of rows.
_VISIT_ROWS = 24


class WorkingSet:
    """One iteration picks atoms, sweeps them, and checks the certificate on the whole dictionary.

    It has no proof of convergence, so a signal leaves once it has cost `budget` multiply-adds.
    """

    def __init__(self, state: State, budget: float) -> None:
        self._state, self._budget = state, budget
        m, count = state.dictionary.m, len(state.y)
        self._cache = AtomCache(state.dictionary)
        # m real constraints leave nothing but zero to fewer than m / 4 generic atoms.
        self._smallest = max(16, int(0.7 * m) if state.pure else m // 2)
        self._visit_work = 32.0 * (m + _VISIT_ROWS)
        self._spent = np.zeros(count)
        self._penalty = np.ones(count)
        self._tolerance = np.full(count, np.inf)
        self._largest_set = min(self._smallest, state.dictionary.n)

    def step(self, signals: Array) -> bool:
        """Advance those signals that have budget left, and tell whether there were any."""
        signals = signals[self._spent[signals] < self._budget]
        work = self._state.pass_work + _SWEEPS * 2 * self._largest_set * self._visit_work
        self._state.in_slices(self._round, signals, work)
        return len(signals) > 0

    def _round(self, signals: Array) -> None:
        state, dictionary, count = self._state, self._state.dictionary, len(signals)
        members = np.empty((count, dictionary.n), np.int64)
        sizes, outside = np.empty(count, np.int64), np.empty(count)
        working_set.select(
            signals,
            state.x,
            state.pressure,
            dictionary.norms,
            self._smallest,
            np.empty(dictionary.n),
            members,
            sizes,
            outside,
        )
        tolerances = _ACCURACY * np.minimum(outside, state.figures[ERROR, signals])
        # Once at the floor, a round that still fails the certificate lowers it.
        floor = np.minimum(0.3 * state.limits.tol, 0.3 * self._tolerance[signals])
        self._tolerance[signals] = tolerances = np.maximum(tolerances, floor)
        sweep_work = (sizes + 1) * self._visit_work
        allowed = np.clip(SLICE_WORK // sweep_work, 1, _SWEEPS).astype(np.int64)
        sweeps, penalties = allowed.copy(), self._penalty[signals]
        descent.descend(
            signals,
            members,
            sizes,
            *self._cache.load(members, sizes),
            dictionary.norms,
            state.target,
            state.beta,
            state.pure,
            state.single,
            penalties,
            tolerances,
            sweeps,
            state.x,
            state.fit,
            state.theta,
        )
        state.certify(signals)
        state.iterations[signals] += 1
        self._spent[signals] += sweeps * sweep_work + state.pass_work
        self._largest_set = max(self._largest_set, int(sizes.max()))
        if state.pure:
            # With few atoms for the number of constraints, it is the multiplier that lags.
            stalled = signals[(sweeps == allowed) & (sizes <= 1.5 * dictionary.m)]
            self._penalty[stalled] = np.minimum(
                _PENALTY_GROWTH * self._penalty[stalled], _LARGEST_PENALTY
            )
