"""The fast path: compiled coordinate descent on a growing working set."""

import numpy as np

from quatnb._typing import Array
from quatnb.problems.bpdn import descent, selection
from quatnb.problems.bpdn.certificate import ERROR
from quatnb.problems.bpdn.dictionary import AtomCache
from quatnb.problems.bpdn.state import SLICE_WORK, State


class WorkingSet:
    """One iteration picks atoms, sweeps them, and checks the certificate on the whole dictionary.

    It has no proof of convergence, so a signal leaves once it has cost `budget` multiply-adds.
    """

    def __init__(self, state: State, budget: float) -> None:
        self._state, self._budget = state, budget
        m, count = state.dictionary.m, len(state.y)
        self._cache = AtomCache(state.matrix)
        # m real constraints leave nothing but zero to fewer than m / 4 generic atoms.
        self._smallest = max(16, int(0.7 * m) if state.pure else m // 2)
        self._sweeps_work = descent.SWEEPS * 32.0 * (m + descent.VISIT_ROWS)
        self._control = np.zeros((3, count))
        self._control[descent.PENALTY], self._control[descent.TOLERANCE] = 1, np.inf
        self._largest_set = min(self._smallest, state.dictionary.n)

    def step(self, signals: Array) -> bool:
        """Advance those signals that have budget left, and tell whether there were any."""
        signals = signals[self._control[descent.SPENT][signals] < self._budget]
        work = self._state.pass_work + 2 * self._largest_set * self._sweeps_work
        self._state.in_slices(self._round, signals, work)
        return len(signals) > 0

    def _round(self, signals: Array) -> None:
        state, dictionary, count = self._state, self._state.dictionary, len(signals)
        members = np.empty((count, dictionary.n), np.int64)
        sizes, outside = np.empty(count, np.int64), np.empty(count)
        selection.select(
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
        descent.descend(
            signals,
            members,
            sizes,
            outside,
            *self._cache.load(members, sizes),
            dictionary.norms,
            state.target,
            state.beta,
            state.pure,
            state.limits.tol,
            state.figures[ERROR],
            SLICE_WORK,
            self._control,
            state.x,
            state.fit,
            state.theta,
        )
        state.certify(signals)
        state.iterations[signals] += 1
        self._largest_set = max(self._largest_set, *sizes.tolist())
