"""Time two sides fairly."""

import os
import subprocess
import sys
import time
import timeit
from pathlib import Path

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


def row_around(label, ours, their_times):
    """Time ours before and after a lazy sequence of peers, which are too slow to take turns."""
    before, theirs = seconds(ours), min(their_times)
    return label, min(before, seconds(ours)), theirs


def peer_seconds(peer, size):
    """Run a peer in a process of its own, and in its own environment if it needs one."""
    variable = {"adelie": "ADELIE_PYTHON", "qmatmul": "QMATMUL_PYTHON"}.get(peer)
    if variable and variable not in os.environ:
        raise ImportError(f"set {variable} to a Python that has {peer}")
    command = [
        os.environ.get(variable or "", sys.executable),
        "-m",
        "asv_benchmarks.peers",
        peer,
        str(size),
    ]
    return float(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
