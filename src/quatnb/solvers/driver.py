"""Run a plan: the limits, history, callbacks and the warning at an unsolved end."""

import math
import numbers
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from quatnb.solvers.reporting import Progress
from quatnb.solvers.result import ConvergenceWarning, Iterate, Result, Status

Callback = Callable[[Iterate], Any]


class State(Protocol):
    """A problem's current point, which its methods move. It alone says how the solve ends."""

    def verdict(self) -> Status | None:
        """Return how the solve has ended, or None to go on. It is asked after every step."""

    def record(self) -> dict[str, float]:
        """Return the figures of the last iteration, for the history."""

    def iterate(self, *, final: bool) -> Iterate:
        """Return the current point. Unless it is `final`, it shares no memory with the state."""


class Method(Protocol):
    """A recursion. It sets no status, names no other method, and never decides by the clock."""

    @property
    def name(self) -> str: ...

    def step(self) -> bool | None:
        """Do one iteration, or else return False, to give way to the next method of the plan."""


#: Methods in turn, each with the most iterations that it may take. It is read lazily, so a
#: generator sets a method up only when it is needed, and sees the point that the last one left.
Plan = Iterable[tuple[Method, float]]


class Ended:
    """A state whose outcome was known before the first iteration."""

    def __init__(self, last: Iterate, status: Status) -> None:
        self._last, self._status = last, status

    def verdict(self) -> Status | None:
        return self._status

    def record(self) -> dict[str, float]:
        return {}

    def iterate(self, *, final: bool) -> Iterate:
        return self._last


def positive(value: Any, name: str) -> float:
    if not _is_a(value, numbers.Real) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _is_a(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


class Limits:
    """When to stop, checked and with defaults filled in. The clock starts on creation."""

    def __init__(
        self,
        dtype: np.dtype[Any],
        tol: float | None,
        max_iter: int,
        time_limit: float | None,
        callback: Callback | None,
        progress: bool,
    ) -> None:
        finest = 4 * float(np.finfo(dtype).eps)
        if tol is None:
            tol = 1e-4 if dtype == np.float32 else 1e-6
        if positive(tol, "tol") < finest:
            raise ValueError(f"tol={tol:g} is finer than {dtype} data can meet ({finest:.1e})")
        if not _is_a(max_iter, numbers.Integral) or max_iter < 0:
            raise ValueError(f"max_iter must be a non-negative integer, not {max_iter!r}")
        if time_limit is not None and not (_is_a(time_limit, numbers.Real) and time_limit >= 0):
            raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self.tol, self.max_iter, self.callback = float(tol), int(max_iter), callback
        self.progress = progress
        # The wall clock, since a deadline may travel to another machine.
        self._deadline = math.inf if time_limit is None else time.time() + time_limit

    def expired(self) -> bool:
        """Tell whether the time is up."""
        return time.time() >= self._deadline


def drive(name: str, state: State, limits: Limits, plan: Plan | None = None) -> Result:
    """`run` a solve, and `warn` of a shortfall."""
    return warn(name, run(name, state, limits, plan), limits.tol)


def warn(name: str, result: Result, tol: float) -> Result:
    """Warn of an end that is neither solved nor asked for."""
    if result.status not in (Status.SOLVED, Status.STOPPED):
        warn_caller(_shortfall(name, result.status, result, tol), ConvergenceWarning)
    return result


def warn_caller(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_frames_to_caller())


def run(name: str, state: State, limits: Limits, plan: Plan | None = None) -> Result:
    """Follow the plan until the state has a verdict, or a limit comes first.

    A plan that runs out ends as ``max_iter``. With no plan, the state's own `step` is repeated.
    """
    history: dict[str, list[float]] = defaultdict(list, {key: [] for key in state.record()})
    count, progress = 0, Progress(name, limits.tol) if limits.progress else None
    turns, method = steps_of([(state, math.inf)] if plan is None else plan), ""  # type: ignore[list-item]
    status = state.verdict()
    while status is None:
        if count >= limits.max_iter:
            status = Status.MAX_ITER
        elif limits.expired():
            status = Status.TIME_LIMIT
        elif (turn := next(turns, Status.MAX_ITER)) is Status.MAX_ITER:
            status = state.verdict() or (Status.TIME_LIMIT if limits.expired() else turn)
        elif turn is None:
            status = state.verdict()
        else:
            count, method, figures = count + 1, turn, state.record()
            for key, value in figures.items():
                history[key].append(value)
            if progress is not None:
                progress.show(count, figures)
            status = state.verdict()
            if limits.callback is not None and _asks_to_stop(limits.callback, state):
                status = status or Status.STOPPED

    last = _on_host(state.iterate(final=True))
    if np.all(last.solved):
        status = Status.SOLVED
    if progress is not None:
        progress.show(count, state.record(), status)
    fields: dict[str, Any] = vars(last) | {"method": last.method or method}
    return Result(
        **fields,
        status=status,
        history={key: np.array(values) for key, values in history.items()},
    )


def steps_of(plan: Plan) -> Iterator[str | None]:
    """Yield a method's name after each of its iterations, and None after setting one up."""
    for method, budget in plan:
        yield None
        steps, name = 0, getattr(method, "name", "")
        while steps < budget and method.step() is not False:
            steps += 1
            yield name


def _on_host(step: Iterate) -> Iterate:
    if step.x.device == "cpu":
        return step
    arrays = {name: getattr(step, name) for name in ("x", "dual", "p")}
    return replace(
        step, **{name: q.to_device("cpu") for name, q in arrays.items() if q is not None}
    )


def _asks_to_stop(callback: Callback, state: State) -> bool:
    try:
        answer = callback(_on_host(state.iterate(final=False)))
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _shortfall(name: str, status: Status, last: Iterate, tol: float) -> str:
    figures = {"primal residual": last.primal_residual, "dual residual": last.dual_residual}
    if last.gap is not None:
        figures = {"gap": last.gap} | figures
    measured = ", ".join(f"relative {key} {np.max(value):.2e}" for key, value in figures.items())
    if np.ndim(last.solved):
        unsolved = np.count_nonzero(~last.solved)
        measured = (
            f"{unsolved} of {len(last.solved)} signals are unsolved, with at worst {measured}"
        )
    cause = f"; {last._settings['cause']}" if last._settings.get("cause") else ""
    return (
        f"{name} ended with status '{status}' at iteration {np.max(last.iterations)}: "
        f"{measured}, against tolerance {tol:.2e}{cause}"
    )


def _frames_to_caller() -> int:
    """Return the stack level of the nearest frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("quatnb."):
        frame, level = frame.f_back, level + 1
    return level
