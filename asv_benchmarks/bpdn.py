"""Basis pursuit denoising, alone and beside its peers."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import quatnb as qn

from . import instances, peers


def certified_seconds(name, pure):
    D, y, beta = instances.named(name)

    def solve():
        return qn.bpdn(qn.QArray(D), qn.QArray(y), beta, pure=pure)

    result = solve()
    theta = result.dual.components
    if not peers.certified_error(D, y, beta, result.x.components, theta, pure) <= 1e-6:
        raise RuntimeError("the solution fails the certificate")
    return peers.best_time(solve)


def peer_seconds(peer, name):
    python = os.environ.get("ADELIE_PYTHON") if peer == "adelie" else sys.executable
    command = [python, "-m", "asv_benchmarks.peers", peer, name]
    return float(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def speedup(name, pure, rivals):
    times = {peer: peer_seconds(peer, name) for peer in rivals}
    ours = certified_seconds(name, pure)
    print(
        f"{name}: quatnb {ours:.4f} s",
        *(f"{peer} {t:.3f} s" for peer, t in times.items()),
        sep=", ",
    )
    return min(times.values()) / ours


class Solve:
    params = list(instances.GAUSSIAN), ["auto", "admm"], [True, False]
    param_names = "instance", "method", "pure"

    def setup(self, name, method, pure):
        D, y, self.beta = instances.named(name)
        self.D, self.y = qn.QArray(D), qn.QArray(y)
        self.result = qn.bpdn(self.D, self.y, self.beta, method=method, pure=pure)

    def time_solve(self, name, method, pure):
        qn.bpdn(self.D, self.y, self.beta, method=method, pure=pure)

    def track_iterations(self, name, method, pure):
        return self.result.iterations

    track_iterations.unit = "iterations"


class Batch:
    params = [10, 100, 1000]
    param_names = ["patches"]

    def setup(self, count):
        D, y, self.beta = instances.batch(count)
        self.D, self.y = qn.QArray(D), qn.QArray(y)

    def time_solve(self, count):
        qn.bpdn(self.D, self.y, self.beta, tol=1e-3)


class AgainstCvxpy:
    params = ["paper", "wide"]
    param_names = ["instance"]
    timeout = 3600

    def track_speedup(self, name):
        return speedup(name, True, ["scs", "clarabel"])

    track_speedup.unit = "times faster"


class AgainstGroupLasso:
    params = list(instances.GAUSSIAN)
    param_names = ["instance"]

    def setup(self, name):
        if "ADELIE_PYTHON" not in os.environ:
            raise NotImplementedError("set ADELIE_PYTHON to a Python that has adelie")

    def track_speedup(self, name):
        return speedup(name, False, ["skglm", "adelie"])

    track_speedup.unit = "times faster"


def track_peak_memory_of_100000_atoms():
    certified_seconds("patch", True)
    D, y, beta = instances.gaussian(64, 100_000, 20, 0.05)
    tracemalloc.start()
    qn.bpdn(qn.QArray(D), qn.QArray(y), beta)
    return 1 + tracemalloc.get_traced_memory()[1] / D.nbytes


track_peak_memory_of_100000_atoms.unit = "dictionaries"
