"""The one module that imports CUDA: compiling, launching, memory and transfers."""

import contextlib
import functools
import importlib
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from quatnb._kernels import generic
from quatnb._runtime import extras
from quatnb._typing import Array

extras.require("numba_cuda", "cuda")
cuda = extras.require("numba.cuda", "cuda")
IS_SIMULATED = cuda.is_available.__module__.startswith("numba.cuda.simulator")

BLOCK = 256
#: Threads that fill a large GPU, and the least work that is worth one of them.
MOST_THREADS, _ITEMS_PER_THREAD = 2**17, 8
#: Every kernel by name.
KERNELS: dict[str, "Kernel"] = {}


@functools.cache
def require_gpu() -> None:
    try:
        if cuda.is_available():
            return
    except Exception as error:  # the bindings have errors of their own for a missing driver
        raise RuntimeError(f"no CUDA GPU can be used: {str(error).splitlines()[0]}") from error
    raise RuntimeError("no CUDA GPU was found: quatnb needs an NVIDIA GPU and its driver")


def describe() -> str:
    require_gpu()
    if IS_SIMULATED:
        return "Numba's simulator, on the CPU"
    name = cuda.get_current_device().name
    return (
        f"{name.decode() if isinstance(name, bytes) else name}, {free_bytes() / 2**30:.1f} GiB free"
    )


@functools.cache
def device_function(function: Any) -> Any:
    """Return the GPU's twin of a scalar function of the CPU's kernels, and of those it calls."""
    if IS_SIMULATED:
        return function
    if function in generic.BY_TYPE:
        stub = types.FunctionType(function.__code__, function.__globals__)
        overload = importlib.import_module("numba.cuda.extending").overload
        overload(stub, strict=False)(generic.BY_TYPE[function])
        return stub
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), types.FunctionType):
            names[name] = device_function(names[name])
    return cuda.jit(device=True)(types.FunctionType(function.__code__, names))


class Kernel:
    """A kernel whose threads stride over its items."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        KERNELS[function.__name__] = self

    @functools.cached_property
    def _compiled(self) -> Any:
        return cuda.jit(self.function)

    def __call__(self, items: int, *arguments: Any) -> None:
        self.with_threads(min(-(-items // _ITEMS_PER_THREAD), MOST_THREADS), *arguments)

    def with_threads(self, threads: int, *arguments: Any) -> None:
        if threads:
            self.launch(min(-(-threads // BLOCK), 2**20), min(threads, BLOCK), *arguments)

    def launch(self, blocks: int, threads: int, *arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Grid size")  # small reductions need small grids
            self._compiled[blocks, threads](*arguments)


def free_bytes() -> float:
    return float(cuda.current_context().get_memory_info()[0])


def require_memory(size: float, purpose: str) -> None:
    if size > (free := free_bytes()):
        raise MemoryError(
            f"{purpose} needs {size / 2**20:,.1f} MiB, and the GPU has {free / 2**20:,.1f} free"
        )


def allocate(size: int, dtype: np.dtype[Any]) -> Any:
    require_memory(size * dtype.itemsize, f"an array of {size:,} numbers")
    return cuda.device_array(max(size, 1), dtype)


def upload(host: Array, buffer: Any) -> None:
    if host.size:
        buffer[: host.size].copy_to_device(np.require(host, None, ("C", "W")).reshape(-1))


def download(buffer: Any, size: int) -> Array:
    return buffer[: max(size, 1)].copy_to_host()[:size]


def borrow(owner: Any, address: int, size: int) -> Any:
    """Return memory of another library as a flat buffer, once its stream has written it."""
    interface = owner.__cuda_array_interface__
    flat = {"shape": (size,), "strides": None, "data": (address, interface["data"][1])}
    return cuda.from_cuda_array_interface(interface | flat, owner=owner)


class _Pools(threading.local):
    spare: list[Any] | None = None


_pools = _Pools()


@contextlib.contextmanager
def pooled() -> Iterator[None]:
    """Reuse freed buffers, so that a loop allocates only the first time through."""
    outer, _pools.spare = _pools.spare, []
    try:
        yield
    finally:
        _pools.spare = outer


class Lease:
    """A buffer of at least `size` numbers, which goes back to the pool with its last view."""

    _pool: list[Any] | None = None

    def __init__(self, size: int, dtype: np.dtype[Any]) -> None:
        spare = _pools.spare or []
        fitting = [(b.size, i) for i, b in enumerate(spare) if b.dtype == dtype and b.size >= size]
        self.buffer = spare.pop(min(fitting)[1]) if fitting else allocate(size, dtype)
        self._pool = _pools.spare

    def __del__(self) -> None:
        if self._pool is not None and self._pool is _pools.spare:
            self._pool.append(self.buffer)
