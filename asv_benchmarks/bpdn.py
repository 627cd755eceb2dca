"""Basis pursuit denoising."""

import tracemalloc

import numpy as np

import quatnb as qn

from . import instances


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


class Patches:
    """The main job: patches of photographs."""

    params = [10, 2000, 20_000], list(instances.PHOTOGRAPHED)
    param_names = "patches", "instance"
    timeout = 900

    def setup(self, count, name):
        self.D, self.y, self.beta = instances.photographed(name, count)
        self.wide = qn.WidelyLinear(self.D, self.D[::-1] / 4)
        self.seen = np.random.default_rng(0).random(self.y.shape) < 0.7
        qn.bpdn(self.D, self.y[:, :10], self.beta)  # compiles

    def time_solve(self, count, name):
        qn.bpdn(self.D, self.y, self.beta, tol=1e-3)

    def time_finely(self, count, name):
        qn.bpdn(self.D, self.y[:, :500], self.beta, tol=1e-6)

    def time_without_the_constraint(self, count, name):
        qn.bpdn(self.D, self.y, self.beta, tol=1e-3, pure=False)

    def time_widely_linear(self, count, name):
        qn.bpdn(self.wide, self.y, self.beta, tol=1e-3)

    def time_observed(self, count, name):
        qn.bpdn(self.D, self.y, self.beta, tol=1e-3, observed=self.seen)

    def time_max_residual(self, count, name):
        qn.bpdn(self.D, self.y, tol=1e-3, max_residual=25 / 255 * 189**0.5)

    def time_omp(self, count, name):
        qn.omp(self.D, self.y, n_nonzero=10)

    def time_learn_dictionary(self, count, name):
        qn.imaging.learn_dictionary(self.y, iterations=2)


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
