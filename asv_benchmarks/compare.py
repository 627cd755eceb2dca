"""Print the table of docs/performance.md, and draw time against accuracy.

python -m asv_benchmarks.compare [COMPARISON ... | plot]
"""

import os
import platform
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import quatnb as qn

from . import instances, peers
from .comparisons import ALL


def hardware():
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores"


def duration(seconds):
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * factor:.3g} {unit}"


def plot(path):
    import matplotlib.pyplot as plt

    D, y, beta = instances.named("paper")

    def ours(method, tol):
        result = qn.bpdn(qn.QArray(D), qn.QArray(y), beta, method=method, tol=tol)
        return result.x.components, result.dual.components

    solvers = {f"quatnb, {method}": partial(ours, method) for method in ("auto", "admm")}
    solvers |= {f"CVXPY, {peer}": peers.PEERS[peer](D, y, beta) for peer in ("scs", "clarabel")}
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, solve in solvers.items():
        calls = [partial(solve, tolerance) for tolerance in (1e-2, 1e-4, 1e-6, 1e-8)]
        errors = [peers.certified_error(D, y, beta, *call(), True) for call in calls]
        ax.loglog(errors, [peers.best_time(call, budget=0.5) for call in calls], "o-", label=name)
    ax.set(
        xlabel="certified relative error", ylabel="seconds", title="bpdn on the paper's instance"
    )
    ax.invert_xaxis()
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        hardware(), "\n\n| work: the other side | quatnb | the other | ratio |\n|---|---|---|---|"
    )
    for name in sys.argv[1:] or [*ALL, "plot"]:
        try:
            if name == "plot":
                plot("time-against-accuracy.png")
                continue
            for label, ours, theirs in ALL[name](False):
                ratio = f"{theirs / ours:,.{0 if theirs > 20 * ours else 2}f}"
                print(f"| {label} | {duration(ours)} | {duration(theirs)} | {ratio} |", flush=True)
        except (ImportError, NotImplementedError) as error:
            print(f"skipped {name}: {error}", file=sys.stderr)
