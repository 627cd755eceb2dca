"""The JIT options and the thread policy of every kernel.

``NUMBA_DISABLE_JIT=1`` is the off switch: kernels then run as plain Python.
"""

import contextlib
import functools
import hashlib
import importlib.resources
import math
import os
import re
import threading
import time
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import threadpoolctl
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

#: Parallel kernels start to pay at about 40 µs of serial work. `work` is counted in
#: multiply-adds, or their equivalent in time, and this is that many of them.
PARALLEL_WORK = 500_000

#: A launch has stalled if it takes this many seconds, and this many more for each multiply-add.
_STALL, _STALL_PER_WORK = 5e-4, 1e-9
#: After two stalls within the first number of seconds, kernels stay serial for the second.
_STALL_WINDOW, _REST = 0.05, 0.25

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

_PACKAGE = importlib.resources.files("quatnb")
_IMPORT = re.compile(rb"^from quatnb\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_COMPILED = re.compile(rb"^(@(inline|helper|section|serial)$|from numba)", re.MULTILINE)


@functools.cache
def _source(module: str) -> bytes:
    """Return the source of a module of this package, or nothing if there is no such file."""
    try:
        return _PACKAGE.joinpath(f"{module.replace('.', '/')}.py").read_bytes()
    except (OSError, KeyError):
        return b""


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a file of kernels together with those that it imports, for the cache files' names.

    Numba itself only notices an edit to a kernel's own file, not to a helper that it inlines.
    """
    source = _source(module)
    for parent, names in _IMPORT.findall(source):
        for path in parent, *(parent + b"." + name for name in re.findall(rb"\w+", names)):
            if _COMPILED.search(_source(path.decode())):
                source += _source_digest(path.decode()).encode()
    return hashlib.sha256(source).hexdigest()[:8]


def inline(function: Function) -> Function:
    """Make a plain function callable from kernels, under the options of the caller."""
    return register_jitable(forceinline=True, no_cpython_wrapper=True)(function)


def helper(function: Function) -> Function:
    """Like `inline`, for a function with loops of its own that is compiled apart."""
    return register_jitable(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def section(function: Function) -> Function:
    """Paste a long function into the one kernel that calls it.

    A `helper` is optimised again at each level that calls it, which is slow for deep nests.
    """
    return numba.njit(inline="always")(function)


def _compile_lazily(function: Any, *, reorder: bool, parallel: bool) -> Any:
    twin = types.FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    twin.__doc__ = function.__doc__
    digest = _source_digest(function.__module__.removeprefix("quatnb."))
    twin.__qualname__ = f"{function.__name__}_{'prange_' * parallel}{digest}"
    options = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "fastmath": _REORDER if reorder else False,
        "parallel": parallel,
    }
    try:
        return numba.njit(cache=True, **options)(twin)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(twin)


def serial(function: Function) -> Function:
    """Compile a kernel that runs on the calling thread and may reorder its sums."""
    return _compile_lazily(function, reorder=True, parallel=False)


class Kernel:
    """A ``prange`` kernel, with a serial twin that never touches the thread pool."""

    __slots__ = ("parallel", "serial")

    def __init__(self, function: Callable[..., Any], *, reorder: bool = True) -> None:
        self.serial = _compile_lazily(function, reorder=reorder, parallel=False)
        self.parallel = _compile_lazily(function, reorder=reorder, parallel=True)

    def __call__(self, *arguments: Any, work: float) -> Any:
        """Run in parallel if `work` is large enough and the pool is free."""
        if work < PARALLEL_WORK or not _threads.pool_usable:
            return self.serial(*arguments)
        allowed, start = numba.get_num_threads(), time.perf_counter()
        count = min(allowed, _threads.limit)
        # One launch at a time: the workqueue layer aborts on concurrent ones, and a caller
        # who brings threads of their own has filled the cores already.
        if count == 1 or _threads.resting(start) or not _threads.pool.acquire(blocking=False):
            return self.serial(*arguments)
        try:
            if count < allowed:
                numba.set_num_threads(count)
            return self.parallel(*arguments)
        finally:
            if count < allowed:
                numba.set_num_threads(allowed)
            _threads.launched(start, work)
            _threads.pool.release()


class _Threads:
    """What this process knows about its two thread pools, Numba's and BLAS's."""

    def __init__(self) -> None:
        self.pool = threading.Lock()
        self.pool_usable = not numba.config.DISABLE_JIT
        self.blas = threading.Lock()
        self.blas_holders = 0
        self.blas_limit: Any = None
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


_threads = _Threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_threads.after_fork)


class _Controller(threadpoolctl.LibController):  # type: ignore[misc]
    """Puts this library's threads under ``threadpoolctl.threadpool_limits``."""

    user_api = internal_api = "quatnb"
    # threadpoolctl finds a pool by a loaded library, and this one comes with Numba.
    filename_prefixes = ("_helperlib",)

    def get_num_threads(self) -> int:
        return _threads.limit

    def set_num_threads(self, num_threads: int) -> None:
        _threads.limit = max(1, min(num_threads, numba.config.NUMBA_NUM_THREADS))

    def get_version(self) -> None:
        return None


threadpoolctl.register(_Controller)


def thread_count() -> int:
    """Return the number of threads that a parallel kernel would use."""
    return min(numba.get_num_threads(), _threads.limit) if _threads.pool_usable else 1


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, for a loop that alternates it with ``prange`` kernels.

    Each pool spins while it waits, so alternating the two is some 35 times slower than this.
    The limit is process-wide: the last holder to leave restores it.
    """
    with _threads.blas:
        if _threads.blas_holders == 0:
            _threads.blas_limit = _blas_libraries().limit(limits=1)
        _threads.blas_holders += 1
    try:
        yield
    finally:
        with _threads.blas:
            _threads.blas_holders -= 1
            if _threads.blas_holders == 0:
                _threads.blas_limit.restore_original_limits()


@contextlib.contextmanager
def worker_threads() -> Iterator[tuple[ThreadPoolExecutor | None, int]]:
    """Yield threads and their number, or None if the cores are in use already.

    They are for tasks of uneven length that mix kernels and BLAS; both run serially inside.
    After an exception, such as Ctrl-C, no further task starts.
    """
    count = thread_count()
    if count == 1 or not _threads.pool.acquire(blocking=False):
        yield None, 1
        return
    try:
        with serial_blas(), ThreadPoolExecutor(count) as executor:
            try:
                yield executor, count
            finally:
                executor.shutdown(cancel_futures=True)
    finally:
        _threads.pool.release()


def for_each(task: Callable[[Any], None], items: Sequence[Any]) -> None:
    """Run `task` on every item, on the `worker_threads`."""
    if len(items) == 1:
        return task(items[0])
    with worker_threads() as (threads, _):
        list((map if threads is None else threads.map)(task, items))
