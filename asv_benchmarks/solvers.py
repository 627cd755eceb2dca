"""Least squares, general Q-ADMM, gradient descent and the method of multipliers."""

import time
import tracemalloc

import numpy as np

import quatnb as qn
from quatnb import functions, operators

from . import peers

TOLERANCES = 10.0 ** -np.arange(3, 10)
CONES = {"lorentz": functions.LorentzCone(), "non-negative": functions.NonNegative()}


def widely_linear_problem(p, n):
    rng = np.random.default_rng(0)
    P = qn.WidelyLinear(*(qn.random.normal((p, n), rng=rng) / (4 * p**0.5) for _ in range(4)))
    return P, qn.random.normal(p, rng=rng)


def cvxpy_least_squares(R, y, cone, solver, tolerance):
    import cvxpy as cp

    x = cp.Variable((4, R.shape[1] // 4))
    constraint = cp.SOC(x[0], x[1:]) if cone == "lorentz" else x >= 0
    options = {"SCS": ("eps_abs", "eps_rel"), "CLARABEL": ("tol_gap_abs", "tol_gap_rel")}[solver]
    cost = cp.sum_squares(R @ cp.vec(x, order="C") - y.components.ravel()) / 2
    cp.Problem(cp.Minimize(cost), [constraint]).solve(solver, **dict.fromkeys(options, tolerance))
    return qn.QArray(x.value)


class Solvers:
    params = [2, 20, 200]
    param_names = ["unknowns"]

    def setup(self, n):
        self.P, self.y = widely_linear_problem(2 * n, n)
        self.start = qn.zeros(n)

    def time_least_squares(self, n):
        qn.least_squares(self.P, self.y, constraint=CONES["lorentz"])

    def time_admm(self, n):
        qn.admm(functions.SquaredError(self.P, self.y), functions.L1(0.5))

    def time_gradient_descent(self, n):
        qn.gradient_descent(functions.SquaredError(self.P, self.y), self.start, g=functions.L1(0.5))

    def time_minimize(self, n):
        ball = functions.Smooth(lambda q: qn.inner(q, q) - n, lambda q: 2 * q)
        qn.minimize(functions.SquaredError(self.P, self.y), self.start, inequalities=[ball])


class ConeAgainstCvxpy:
    """Each solver gets the loosest tolerance that ends within 1e-6 of the optimum, in the cone."""

    params = list(CONES)
    param_names = ["cone"]
    timeout = 1800

    def track_speedup(self, cone):
        P, y = widely_linear_problem(400, 200)
        R, cost = P.to_real(), functions.SquaredError(P, y)
        best = qn.least_squares(P, y, constraint=CONES[cone], tol=1e-11).objective

        def passes(x):
            return cost(CONES[cone].project(x)) <= (1 + 1e-6) * best

        def peer_seconds(solver):
            for tolerance in TOLERANCES:
                start = time.perf_counter()
                x = cvxpy_least_squares(R, y, cone, solver, tolerance)
                if passes(x):
                    return time.perf_counter() - start
            return np.inf

        def solve(tol=None):
            return qn.least_squares(P, y, constraint=CONES[cone], tol=tol)

        loosest = next(tol for tol in TOLERANCES if passes(solve(tol).x))
        ours, default = peers.best_time(lambda: solve(loosest)), peers.best_time(solve)
        scs, clarabel = peer_seconds("SCS"), peer_seconds("CLARABEL")
        print(f"{cone}: quatnb {ours:.4f} s, or {default:.4f} s at its default tolerance")
        print(f"SCS {scs:.2f} s, Clarabel {clarabel:.2f} s")
        return min(scs, clarabel) / ours

    track_speedup.unit = "times faster"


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
        return tracemalloc.get_traced_memory()[1] / y.components.nbytes

    track_peak_memory.unit = "copies of the unknowns"
