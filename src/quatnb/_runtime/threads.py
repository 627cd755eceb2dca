"""The two thread pools, Numba's and BLAS's, and this library's own worker threads.

OpenBLAS has one limit for the whole process, and threadpoolctl gives it to the first thread that
enters `threadpool_limits`. While another thread is inside such a block, a solve therefore runs BLAS
with that thread's limit and not with one, which changes only its speed and its rounding. If that
thread enters during a solve and leaves after it, it restores the one thread that it found.
"""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import threadpoolctl

#: A launch has stalled if it takes this many seconds, and this many more for each multiply-add.
_STALL, _STALL_PER_WORK = 5e-4, 1e-9
#: After two stalls within the first number of seconds, kernels stay serial for the second.
_STALL_WINDOW, _REST = 0.05, 0.25


class _ThisThread(threading.local):
    #: Whether it runs a task, beside which other tasks have filled the cores.
    is_in_task = False


_this_thread = _ThisThread()


class Pools:
    """What this process knows about its two thread pools, Numba's and BLAS's."""

    def __init__(self) -> None:
        self.pool = threading.Lock()
        self.pool_usable = not numba.config.DISABLE_JIT
        self.blas = threading.Lock()
        self.blas_holders = 0
        self.blas_counts: dict[Any, int] = {}
        self.limit: int = numba.config.NUMBA_NUM_THREADS
        self.last_stall = self.rest_until = -math.inf

    def launched(self, start: float, work: float) -> None:
        """Note whether a launch waited for a core, as it does while a user's BLAS threads spin."""
        now = time.perf_counter()
        if now - start > _STALL + _STALL_PER_WORK * work:
            if start - self.last_stall < _STALL_WINDOW:
                self.rest_until = now + _REST
            self.last_stall = now

    def resting(self, now: float) -> bool:
        """Tell whether to leave the pool alone. A solver never does: it has quietened BLAS."""
        return now < self.rest_until and not self.blas_holders

    def after_fork(self) -> None:
        self.pool = threading.Lock()
        self.blas = threading.Lock()
        with contextlib.suppress(ValueError):  # raised if the parent never started the pool
            # GNU OpenMP kills a forked child that uses its parent's pool.
            self.pool_usable &= numba.threading_layer() != "omp"


pools = Pools()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pools.after_fork)


class _Controller(threadpoolctl.LibController):  # type: ignore[misc]
    """Puts this library's threads under ``threadpoolctl.threadpool_limits``."""

    user_api = internal_api = "quatnb"
    # threadpoolctl finds a pool by a loaded library, and this one comes with Numba.
    filename_prefixes = ("_helperlib",)

    def get_num_threads(self) -> int:
        return pools.limit

    def set_num_threads(self, num_threads: int) -> None:
        pools.limit = max(1, min(num_threads, numba.config.NUMBA_NUM_THREADS))

    def get_version(self) -> None:
        return None


threadpoolctl.register(_Controller)


def thread_count() -> int:
    """Return the number of threads that a parallel kernel would use."""
    if _this_thread.is_in_task or not pools.pool_usable:
        return 1
    return min(numba.get_num_threads(), pools.limit)


@functools.cache
def _blas_libraries() -> tuple[list[Any], list[Any], Any]:
    """Return those with one limit for the process, those with one for each thread, and none."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    controller = threadpoolctl.ThreadpoolController()
    libraries = controller.select(user_api="blas").lib_controllers
    local = [
        library
        for library in libraries
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return [x for x in libraries if x not in local], local, controller.select(user_api=[])


def _set_limits(counts: dict[Any, int]) -> dict[Any, int]:
    """Return the limits that changed, as they were."""
    before = {own: was for own, count in counts.items() if (was := own.num_threads) != count}
    if before:
        # The thread that sets OpenBLAS's limit owns it until it leaves its last `with` block.
        # Until then ours has no effect, and that thread's limit is not ours to restore.
        with _blas_libraries()[2].limit():
            for library in before:
                library.set_num_threads(counts[library])
    return {library: was for library, was in before.items() if library.num_threads != was}


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, for a loop that alternates it with ``prange`` kernels.

    Each pool spins while it waits, so alternating the two is some 35 times slower than this.
    Of a limit that is process-wide, the last holder to leave restores it.
    """
    shared, local, _ = _blas_libraries()
    own_counts = _set_limits(dict.fromkeys(local, 1))
    with pools.blas:
        if pools.blas_holders == 0:
            pools.blas_counts = _set_limits(dict.fromkeys(shared, 1))
        pools.blas_holders += 1
    try:
        yield
    finally:
        with pools.blas:
            pools.blas_holders -= 1
            if pools.blas_holders == 0:
                _set_limits(pools.blas_counts)
        _set_limits(own_counts)


@contextlib.contextmanager
def as_task() -> Iterator[None]:
    """Use one core, which also makes the same sums in the same order wherever the task runs."""
    before, _this_thread.is_in_task = _this_thread.is_in_task, True
    try:
        with serial_blas():
            yield
    finally:
        _this_thread.is_in_task = before


@contextlib.contextmanager
def worker_threads() -> Iterator[tuple[ThreadPoolExecutor | None, int]]:
    """Yield threads and their number, or None if the cores are in use already.

    They are for tasks of uneven length that mix kernels and BLAS; both run serially inside.
    After an exception, such as Ctrl-C, no further task starts.
    """
    count = thread_count()
    if count == 1 or not pools.pool.acquire(blocking=False):
        yield None, 1
        return
    try:
        with serial_blas(), ThreadPoolExecutor(count) as executor:
            try:
                yield executor, count
            finally:
                executor.shutdown(cancel_futures=True)
    finally:
        pools.pool.release()


def for_each(task: Callable[[Any], None], items: Sequence[Any]) -> None:
    """Run `task` on every item, on the `worker_threads`."""
    if len(items) == 1:
        return task(items[0])
    with worker_threads() as (threads, _):
        list((map if threads is None else threads.map)(task, items))
