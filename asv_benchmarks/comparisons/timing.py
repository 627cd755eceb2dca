"""Time two sides fairly."""

import os
import statistics
import subprocess
import sys
import time
import timeit
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..peers import best_time

TURNS = 4


def seconds(function):
    """Return the best time of a call, after one that compiles and a pause for pools to sleep."""
    function()
    time.sleep(0.2)
    once = timeit.timeit(function, number=1)
    number = max(1, int(0.01 / once))
    repeats = min(9, int(3 / (once * number)))
    return min(
        [once, *(t / number for t in timeit.repeat(function, number=number, repeat=repeats))]
    )


def row(label, ours, theirs):
    """Take turns for up to 20 s, since a shared machine's speed drifts."""
    start, turns = time.perf_counter(), []
    while len(turns) < TURNS and time.perf_counter() - start < 20:
        turns.append((seconds(ours), seconds(theirs)))
    return label, *map(min, zip(*turns, strict=True))


def median_row(label, rows):
    """Return a row with our median time, and the median ratio."""
    typical = statistics.median(ours for _, ours, _ in rows)
    return label, typical, typical * statistics.median(theirs / ours for _, ours, theirs in rows)


def row_for_each(count, label, ours, theirs):
    """Return a `row` on one thread, with the times of one of `count` items."""
    with threadpool_limits(1):
        _, *times = row(label, ours, theirs)
    return label, *(time / count for time in times)


def in_own_process(module, peer, *arguments):
    """Return the seconds that a module prints, in the peer's own environment if it needs one."""
    variable = f"{peer.upper()}_PYTHON"
    if peer in ("adelie", "bm3dcpu", "qmatmul") and variable not in os.environ:
        raise ImportError(f"set {variable} to a Python that has {peer}")
    command = [os.environ.get(variable, sys.executable), "-m", f"asv_benchmarks.{module}"]
    output = subprocess.check_output(
        [*command, *map(str, arguments)], cwd=Path(__file__).parents[2]
    )
    return float(output)


def peer_seconds(peer, size):
    return in_own_process("peers", peer, peer, size)


def row_after(label, ours, their_times):
    """Time ours by the rule that timed the peers, which are too slow to take turns."""
    theirs = min(their_times)
    ours()  # compiles
    return label, best_time(ours), theirs
