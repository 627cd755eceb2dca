"""Run independent tasks on this process's threads, or on a caller's executor."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from quatnb._runtime.threads import serial_blas, worker_threads

#: Tasks that a caller's executor holds at a time. Their data is in memory together.
_IN_FLIGHT = 64


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with serial_blas():  # the same sums in the same order, wherever the task runs
        return function(*arguments)


def in_order(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Generator[Any, None, None]:
    """Yield ``function(*task)`` for each task, making tasks only a little ahead of need."""
    if executor is not None:
        yield from _windowed(function, tasks, executor, _IN_FLIGHT)
        return
    with worker_threads() as (threads, count):
        if threads is None:
            yield from (_run(function, *task) for task in tasks)
        else:
            yield from _windowed(function, tasks, threads, 3 * count)


def _windowed(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], executor: Executor, window: int
) -> Iterator[Any]:
    pending: deque[Future[Any]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(_run, function, *task))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
