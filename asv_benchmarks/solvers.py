"""Least squares, general Q-ADMM, gradient descent and the method of multipliers."""

import tracemalloc

import numpy as np

import quatnb as qn
from quatnb import functions, operators

from .warm import warm_up

CONES = {"lorentz": functions.LorentzCone(), "non-negative": functions.NonNegative()}


def widely_linear_problem(p, n):
    rng = np.random.default_rng(0)
    P = qn.WidelyLinear(*(qn.random.normal((p, n), rng=rng) / (4 * p**0.5) for _ in range(4)))
    return P, qn.random.normal(p, rng=rng)


class Solvers:
    params = [2, 20, 200]
    param_names = ["unknowns"]

    def setup(self, n):
        self.P, self.y = widely_linear_problem(2 * n, n)
        self.start = qn.zeros(n)
        warm_up(self, n)

    def time_least_squares(self, n):
        qn.least_squares(self.P, self.y, constraint=CONES["lorentz"])

    def time_admm(self, n):
        qn.admm(functions.SquaredError(self.P, self.y), functions.L1(0.5))

    def time_gradient_descent(self, n):
        qn.gradient_descent(functions.SquaredError(self.P, self.y), self.start, g=functions.L1(0.5))

    def time_minimize(self, n):
        ball = functions.Smooth(lambda q: qn.inner(q, q) - n, lambda q: 2 * q)
        qn.minimize(functions.SquaredError(self.P, self.y), self.start, inequalities=[ball])


class MatrixFree:
    params = [10_000, 100_000, 1_000_000]
    param_names = ["unknowns"]
    timeout = 600

    def track_peak_memory(self, n):
        P = operators.Identity(n) + operators.Difference(n) / 4
        y = qn.random.normal(n, rng=0)
        qn.least_squares(P, 0 * y, constraint=CONES["lorentz"])  # compiles
        tracemalloc.start()
        if not qn.least_squares(P, y, constraint=CONES["lorentz"]).converged:
            raise RuntimeError("not solved")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / y.components.nbytes

    track_peak_memory.unit = "copies of the unknowns"
