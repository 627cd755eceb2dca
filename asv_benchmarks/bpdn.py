"""Basis pursuit denoising."""

import tracemalloc

import quatnb as qn

from . import instances
from .warm import warm_up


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
        warm_up(self, count)

    def time_solve(self, count):
        qn.bpdn(self.D, self.y, self.beta, tol=1e-3)


class Memory:
    params = [1000, 10_000, 100_000]
    param_names = ["atoms"]

    def track_peak(self, atoms):
        D, y, beta = instances.gaussian(64, atoms, 20, 0.05)
        qn.bpdn(qn.QArray(D), qn.QArray(y), beta)  # compiles
        tracemalloc.start()
        qn.bpdn(qn.QArray(D), qn.QArray(y), beta)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return 1 + peak / D.nbytes

    track_peak.unit = "dictionaries"
