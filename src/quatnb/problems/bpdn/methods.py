"""Chain the methods into the algorithm that the driver runs."""

from collections.abc import Iterator
from typing import Protocol

from quatnb._runtime import memory
from quatnb._typing import Array
from quatnb.problems.bpdn import factorisation, newton
from quatnb.problems.bpdn.admm import Admm, Splitting
from quatnb.problems.bpdn.state import State
from quatnb.problems.bpdn.working_set import WorkingSet
from quatnb.solvers.result import Iterate, Status

RELAXATION = 1.7
#: What each fallback typically needs, and what it is allowed before the next one takes over.
_TYPICAL_ADMM, _ADMM_BUDGET = 150, 500
_TYPICAL_NEWTON, _NEWTON_BUDGET = 15, 150
#: The interpreter's share of one iteration, in multiply-adds.
_PYTHON_WORK = 6e5
#: Coordinate descent stays in cache, and does this many multiply-adds in the others' time for one.
_DESCENT_SPEED = 3


class Stage(Protocol):
    """A method, working on the shared state."""

    def step(self, signals: Array) -> bool:
        """Do an iteration on some of the signals, or return False to hand them on."""


def automatic(state: State, relaxation: float) -> Iterator[Stage]:
    """Yield the methods from the cheapest to the surest. The last is Q-ADMM, with no budget.

    Coordinate descent may spend what the next method would typically cost, so a wrong guess
    wastes at most that much. The costs are counts of operations, never times.
    """
    m, n, count = state.dictionary.m, state.dictionary.n, len(state.y)
    admm_fits = factorisation.workspace_bytes(m) <= memory.capacity() / 2
    newton_fits = newton.workspace_bytes(m, n) <= memory.capacity() / 2
    side = min(4 * m, 8 * n)
    newton_cost = _TYPICAL_NEWTON * (3 * state.pass_work + 2.0 * m * side**2 + 2 * _PYTHON_WORK)
    admm_cost = _TYPICAL_ADMM * (2 * state.pass_work + 32.0 * m**2 + _PYTHON_WORK / count)
    admm_cost += (8.0 * m**2 * n + 10.0 * (4 * m) ** 3) / count
    yield WorkingSet(state, _DESCENT_SPEED * min(newton_cost, admm_cost))

    splitting = Splitting(state, equilibrate=True)
    if admm_fits and admm_cost < newton_cost:
        yield Admm(
            state, splitting, rho=None, relaxation=relaxation, warm=True, budget=_ADMM_BUDGET
        )
    while True:
        if newton_fits:
            yield newton.Newton(state, _NEWTON_BUDGET)
        if admm_fits:
            yield Admm(state, splitting, rho=None, relaxation=relaxation, warm=True)
        yield WorkingSet(state, newton_cost)


def paper(state: State, rho: float | None, relaxation: float, warm: bool) -> Iterator[Stage]:
    """Yield Q-ADMM alone."""
    splitting = Splitting(state, equilibrate=rho is None)
    yield Admm(state, splitting, rho=rho, relaxation=relaxation, warm=warm)


class Chain:
    """Runs stages one after another, each on the signals that the one before left unfinished."""

    def __init__(
        self, state: State, stages: Iterator[Stage], *, batch: bool, detailed: bool
    ) -> None:
        self._state, self._stages, self._batch, self._detailed = state, stages, batch, detailed
        self._stage: Stage | None = None
        self._unfinished = state.unfinished()

    def step(self) -> None:
        while self._stage is None or not self._stage.step(self._unfinished):
            self._stage = next(self._stages)
        self._unfinished = self._state.unfinished()

    def verdict(self) -> Status | None:
        return None if len(self._unfinished) else Status.SOLVED

    def record(self) -> dict[str, float]:
        figures = self._state.record()
        if self._detailed and isinstance(self._stage, Admm):
            figures |= self._stage.record()
        return figures

    def iterate(self, *, final: bool) -> Iterate:
        return self._state.iterate(batch=self._batch, final=final)
