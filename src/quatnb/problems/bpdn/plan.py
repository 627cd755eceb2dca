"""Choose the methods and when each hands over. Costs are counts of multiply-adds, never times."""

import functools
import math

import numpy as np

from quatnb._runtime import memory
from quatnb._typing import Array
from quatnb.problems.bpdn import factorisation, structure
from quatnb.problems.bpdn.admm import BpdnSplitting
from quatnb.problems.bpdn.certificate import ERROR
from quatnb.problems.bpdn.convolutional import FilterAdmm
from quatnb.problems.bpdn.infeasibility import mark_infeasible
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.problems.bpdn.newton.method import Newton, step_work
from quatnb.problems.bpdn.orthogonal import ClosedForm
from quatnb.problems.bpdn.state import State
from quatnb.problems.bpdn.working_set import PYTHON_WORK, CoordinateDescent, sweep_work
from quatnb.solvers.driver import Plan
from quatnb.solvers.methods.admm import Admm

RELAXATION = 1.7
#: Coordinate descent hands a signal over once its work so far, times the digits still missing, is
#: that of this many Newton steps: with no constraint, and under it. The second is from
#: counts of operations on patches, where half or twice as much costs at most 15 % more.
_PATIENCE, _PATIENCE_UNDER_CONSTRAINT = 5.0, 14.0
#: The steps that Newton's method may take with float32 factors, and then with float64 ones.
_SINGLE_STEPS, _DOUBLE_STEPS = 24, 100
#: The sweeps of a typical solve with no constraint, beside its eight passes over D in float64.
_TYPICAL_SWEEPS = 50
#: On coherent atoms Newton's method goes first, as long as so many steps cost less than that.
_CHEAP_STEPS = 14
#: What it costs to allocate and lay out a number of a Gram matrix. For few rows that is most.
_ENTRY_WORK = 750
#: The size of the largest Gram matrix to keep, in entries, if that is more than D has.
_GRAM_ENTRIES = 2**24
#: With so few numbers in D, times the signals, no look at its structure repays itself.
_FEW_ENTRIES = 2**12
#: A point with a larger relative error is a worse start than zero.
_DIVERGED = 100.0
#: A kept dictionary counts as serving this many signals.
_MANY = 10**6


def position(method: str) -> int:
    """Return a method's place in the plans. Q-ADMM, in any form, is last."""
    early = ["", ClosedForm.name, CoordinateDescent.name, Newton.name]
    return early.index(method) if method in early else len(early)


def automatic(state: State, relaxation: float) -> Plan:
    """Yield the methods from the cheapest to the surest.

    The last is Q-ADMM, with no budget. If its factorisation does not fit in memory, Newton's method
    and coordinate descent take turns in its place.
    """
    dictionary, costs = state.matrix, _Costs(state)
    if not np.count_nonzero(dictionary.norms):  # the other methods start from an atom
        yield from paper(state, None, relaxation, warm=False)
    # Under the constraint the closed form is only a start, and a warm one is likely better.
    is_useful = state.is_plain and not (state.is_warm and state.is_constrained)
    if is_useful and structure.has_orthogonal_atoms(dictionary):
        by_gram = dictionary.depth < 16 and costs.uses > 2 * dictionary.n
        yield ClosedForm(state, by_gram=by_gram), 1
    if cheap := costs.largest_cheap_system():
        yield Newton(state, np.float32, _SINGLE_STEPS, cheap, is_whole=True), math.inf
    yield CoordinateDescent(state, costs.stays_with_descent, whiten=costs.whitens()), math.inf

    # Newton's matrix may take an eighth of the memory.
    newton = functools.partial(
        Newton,
        largest=math.isqrt(int(min(memory.capacity(), 2**50)) // 64),
        is_whole=costs.is_whole,
    )
    yield newton(state, np.float32, _SINGLE_STEPS), math.inf
    mark_infeasible(state)
    while True:
        yield newton(state, np.float64, _DOUBLE_STEPS), math.inf
        unsolved = state.unfinished()
        state.restart(unsolved[state.figures[ERROR, unsolved] > _DIVERGED])
        if factorisation.workspace_bytes(dictionary.m) <= memory.capacity() / 2:
            yield _Admm(state, None, relaxation, warm=True), math.inf
        costs.patience *= 4
        yield CoordinateDescent(state, costs.stays_with_descent, whiten=costs.whitens()), math.inf


class _Costs:
    """What the methods would cost, in multiply-adds of float32. One of float64 counts twice."""

    def __init__(self, state: State) -> None:
        self._state, dictionary = state, state.matrix
        m, n = dictionary.m, dictionary.n
        self.uses = _MANY if dictionary.is_kept else state.uses
        self._is_tiny = dictionary.components.size * self.uses <= _FEW_ENTRIES
        self._constraints = min(m, 4 * n) * state.is_constrained
        self.patience = _PATIENCE_UNDER_CONSTRAINT if self._constraints else _PATIENCE
        #: The cost of an entry of a Gram matrix.
        self._pair = m * {1: 1, 4: 16, 16: 64}[dictionary.depth]
        most = max(_GRAM_ENTRIES, dictionary.components.size)
        self._gram_fits = state.keep is None and n * n * dictionary.depth <= most
        #: Whether one Gram matrix of all atoms is cheaper than two working sets' for each signal.
        typical_set = max(128, 1.5 * self._constraints)
        self.is_whole = self._gram_fits and n * n <= 2 * self.uses * typical_set**2

    def largest_cheap_system(self) -> int:
        """Return the size of system up to which Newton's method should go first, or 0."""
        state, n = self._state, self._state.dictionary.n
        if self._constraints or self._is_tiny or not self._gram_fits:
            return 0
        descent = _TYPICAL_SWEEPS * sweep_work(state, min(n, 48)) + 16 * state.pass_work
        gram = n * n * (self._pair + _ENTRY_WORK * state.matrix.depth)
        if gram > self.uses * descent or not structure.has_coherent_atoms(state.matrix):
            return 0
        return int((6 * descent / _CHEAP_STEPS) ** (1 / 3))

    def whitens(self) -> bool:
        """Rows that look orthogonal already gain little, so only a batch pays for those."""
        dictionary = self._state.matrix
        if self._is_tiny:
            return False
        is_cheap = 4 * dictionary.n + 10 * dictionary.m < 640 * self.uses
        return self._state.is_constrained and (
            is_cheap or structure.has_correlated_real_rows(dictionary)
        )

    def stays_with_descent(self, signals: Array, spent: Array, sizes: Array) -> Array:
        """Tell which signals stay with coordinate descent."""
        state = self._state
        atoms = state.dictionary.n if self.is_whole else sizes
        newton = self.patience * step_work(0.7 * sizes, self._constraints, atoms)
        if not self.is_whole:
            newton += 2 * self._pair * sizes**2 + 4 * PYTHON_WORK
        digits = np.log10(state.figures[ERROR, signals] / state.limits.tol)
        return spent * np.maximum(digits, 0.5) < newton


def paper(state: State, rho: float | None, relaxation: float, warm: bool) -> Plan:
    """Yield Q-ADMM alone, with the figures that the paper plots."""
    mark_infeasible(state)
    filters = state.dictionary.filters if isinstance(state.dictionary, OperatorDictionary) else None
    if filters is not None and state.is_plain and rho is None:
        yield FilterAdmm(state, filters, relaxation), math.inf
    method = _Admm(state, rho, relaxation, warm=warm)
    state.details = lambda: method.splitting.record() if method.splitting else {}
    yield method, math.inf


class _Admm:
    """The ADMM loop. It is set up by its first step, which a verdict may forestall."""

    name = "Q-ADMM"

    def __init__(self, state: State, rho: float | None, relaxation: float, *, warm: bool) -> None:
        self._make = functools.partial(
            BpdnSplitting, state, rho=rho, relaxation=relaxation, warm=warm
        )
        self._adapt = rho is None
        self.splitting: BpdnSplitting | None = None

    def step(self) -> None:
        if self.splitting is None:
            self.splitting = self._make()
            self._loop = Admm(self.splitting, adapt=self._adapt)
        self._loop.step()
