"""Compiled coordinate descent on a growing working set."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.problems.bpdn import descent
from quatnb.problems.bpdn.atoms import AtomCache, mask
from quatnb.problems.bpdn.certificate import DUAL_EXCESS, ERROR
from quatnb.problems.bpdn.descent import BOOST, LENGTH, PENALTY, RADIUS, SIZE, TAU, TOLERANCE, WORK
from quatnb.problems.bpdn.selection import select
from quatnb.problems.bpdn.state import SLICE_WORK, State

#: Early rounds are short, since a multiplier runs away on a set that lacks atoms. From this round
#: on they grow longer, and the penalty grows while the multiplier lags.
_LATE_ROUND, _GROWTH = 8, 1.25
_FEWEST_SWEEPS, _MOST_SWEEPS = 13, 80
#: The interpreter's share of a round, in multiply-adds.
PYTHON_WORK = 4e6
#: The fixed cost of visiting an atom, as a number of rows of a quaternion one.
_VISIT_ROWS = 24
#: A tighter bound than this share of ‖y‖ is met by its multiplier, and not by a smaller τ.
_SMALLEST_RADIUS = 0.1
_FIRST_SETTINGS = np.zeros((1, descent.SETTINGS))
_FIRST_SETTINGS[0, [PENALTY, BOOST, TAU, TOLERANCE, RADIUS]] = 1, 1, 1, np.inf, -1


def sweep_work(state: State, sizes: Any) -> Any:
    """Return the multiply-adds of a sweep over so many atoms."""
    rows = state.dictionary.m / (4 if state.matrix.depth == 1 else 1)
    return 32.0 * (sizes + 1) * (rows + _VISIT_ROWS)


class CoordinateDescent:
    """One iteration picks atoms, sweeps them, and checks the certificate on the whole dictionary.

    It has no proof of convergence. A signal stays while the function `stays` says so. It gets the
    numbers of some signals, the multiply-adds that each has cost, and their working sets' sizes.
    """

    name = "coordinate descent"

    def __init__(
        self, state: State, stays: Callable[[Array, Array, Array], Array], *, whiten: bool
    ) -> None:
        self._state, self._stays, dictionary = state, stays, state.matrix
        m, count = dictionary.m, len(state.y)
        self._cache = dictionary.derived(
            ("atoms", whiten), lambda: AtomCache(dictionary, whiten=whiten)
        )
        # m real constraints leave nothing but zero to fewer than m / 4 generic atoms.
        self._smallest = max(16, int(0.9 * m) if state.is_constrained else min(m // 2, 128))
        # Where the interpreter is most of a round, a larger set costs little and saves rounds.
        self._visit = sweep_work(state, 0)
        spare = PYTHON_WORK / max(count, 1) / (_FEWEST_SWEEPS * self._visit)
        self._smallest = max(
            self._smallest, min(int(spare), 2 * m if not state.is_constrained else m)
        )
        self._rounds, size = 0, min(self._smallest, dictionary.n)
        self._settings = settings = _FIRST_SETTINGS.repeat(count, 0)
        settings[:, LENGTH], settings[:, SIZE] = state.lengths, size
        if state.radii is not None:
            settings[:, RADIUS] = state.radii / state.lengths
        between = 2 * state.pass_work + PYTHON_WORK / (
            max(count, 1) * (3 if state.is_constrained else 1)
        )
        self._sweeps = min(max(_FEWEST_SWEEPS, between / (self._visit * (size + 1))), _MOST_SWEEPS)
        self._correlations = state.recall_correlations()

    def step(self) -> bool:
        """Advance those signals that stay, and tell whether there were any."""
        state, signals, settings = self._state, self._state.unfinished(), self._settings
        sizes = settings[:, SIZE][signals]
        if self._rounds > state.is_constrained:  # the multiplier needs a round to form
            signals = signals[self._stays(signals, settings[signals, WORK], sizes)]
        if not len(signals):
            return False
        is_late, visit = self._rounds >= _LATE_ROUND, self._visit
        other = state.pass_work + PYTHON_WORK / len(signals)
        growth = _GROWTH if is_late and state.is_constrained else 1.0
        this = descent.Round(
            state.limits.tol, float(self._sweeps), SLICE_WORK, visit, other, growth
        )
        work = state.pass_work + self._sweeps * visit * 2 * sizes[sizes.argmax()]
        state.in_slices(functools.partial(self._round, this), signals, work)
        self._rounds += 1
        if self._rounds >= _LATE_ROUND:
            self._sweeps = min(_GROWTH * self._sweeps, _MOST_SWEEPS)
        return True

    def _tau(self, signals: Array) -> Array:
        """Return the scale τ of the bound's ADMM step: half the β that has the same solution."""
        state = self._state
        assert state.radii is not None
        sizes = np.linalg.norm(state.theta[signals, int(state.pure) :], axis=(1, 2)).clip(1e-150)
        radii = np.maximum(state.radii, _SMALLEST_RADIUS * state.lengths)[signals]
        return radii * (1 + state.figures[DUAL_EXCESS, signals]) / sizes / 2

    def _round(self, this: descent.Round, signals: Array) -> None:
        state, norms, count = self._state, self._state.dictionary.norms, len(signals)
        members, sizes = np.empty((count, len(norms)), np.int64), np.empty(count, np.int64)
        chosen: Any = members, sizes, np.empty(count)
        select(signals, state.x, self._correlations, state.beta, norms, self._smallest, *chosen)
        if state.radii is not None:
            self._settings[signals, TAU] = self._tau(signals)
        atoms, errors = self._cache.load(state.matrix, members, sizes), state.figures[ERROR]
        data = self._cache.whitening, norms, state.target, state.beta, state.is_constrained
        rest: Any = *data, self._correlations, self._settings, state.x, state.fit, state.theta
        if state.keep is None:
            arguments: Any = signals, *chosen, errors, this, *atoms, *rest
            descent.descend(*arguments)
        else:
            swept, grams = np.empty_like(atoms.swept), np.empty_like(atoms.grams)
            own = atoms._replace(swept=swept, grams=grams)
            seen = np.zeros((count, atoms.exact.shape[2]), np.float32)
            seen[:, : state.dictionary.m] = state.keep[signals, 1]
            for i, size in enumerate(sizes.tolist()):
                options = atoms.slot_of, seen[i], state.is_constrained, swept, grams
                mask(atoms.swept, members[i, :size], *options)
                one: Any = [array[i : i + 1] for array in (signals, *chosen)]
                arguments = *one, errors, this, *own, *rest
                descent.descend(*arguments)
            state.fit[signals] *= state.keep[signals]
        state.certify(signals)
        state.iterations[state.where(signals)] += 1
