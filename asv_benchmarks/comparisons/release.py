"""Time a call here and in a release, which git unpacks into build/ and a second process runs."""

import contextlib
import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from ..calls import seconds_on_one_thread
from . import timing

LATEST = "53bf792"
_ROOT = Path(__file__).parents[2]


def _source(commit):
    if not (folder := _ROOT / "build" / f"release-{commit}").exists():
        try:
            command = ["git", "archive", commit, "src"]
            archive = subprocess.run(command, cwd=_ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise NotImplementedError(f"git does not have the commit {commit}") from None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder / "src"


@contextlib.contextmanager
def timer(small, commit=LATEST):
    """Yield a function that times a picklable call in the release, or here if `small`."""
    if small:
        yield seconds_on_one_thread
        return
    with subprocess.Popen(
        [sys.executable, "-m", "asv_benchmarks.calls"],
        cwd=_ROOT,
        env=os.environ | {"PYTHONPATH": str(_source(commit))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as worker:

        def seconds(call):
            worker.stdin.write(pickle.dumps(call))
            worker.stdin.flush()
            return float(worker.stdout.readline())

        yield seconds


def row(label, theirs, function, *arguments, each=1, **options):
    """Take turns on one thread, after a first that may compile: for 1 to 10 s."""
    call = functools.partial(function, *arguments, **options)
    turns, start = [(seconds_on_one_thread(call), theirs(call))], time.perf_counter()
    least = 0 if theirs is seconds_on_one_thread else 1  # a trial has no release to compare with
    while time.perf_counter() - start < (10 if len(turns) <= timing.TURNS else least):
        turns.append((seconds_on_one_thread(call), theirs(call)))
    return label, *(min(times) / each for times in zip(*turns, strict=True))
