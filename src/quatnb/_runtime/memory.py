"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
import functools
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> float:
    """Return the bytes of memory that this process could use at most; infinity if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(size: float, purpose: str, advice: str) -> None:
    """Raise MemoryError if `size` bytes cannot fit."""
    if size > capacity():
        raise MemoryError(
            f"{purpose} needs about {size / 2**30:,.1f} GiB, and this machine has "
            f"{capacity() / 2**30:,.1f} GiB; {advice}"
        )
