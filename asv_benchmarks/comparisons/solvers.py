"""Solvers beside their peers, all held to the same accuracy."""

import importlib
import time
from functools import partial

import numpy as np

import quatnb as qn

from .. import instances, peers
from ..solvers import CONES, widely_linear_problem
from .timing import peer_seconds, row, row_after, seconds

TOLERANCES = 10.0 ** -np.arange(3, 10)


def certified(D, y, beta, pure):
    """Return a call of `bpdn` whose answer has passed the peers' certificate."""
    solve = partial(qn.bpdn, qn.QArray(D), qn.QArray(y), beta, pure=pure)
    x, theta = (getattr(solve(), name).components for name in ("x", "dual"))
    if not peers.certified_error(D, y, beta, x, theta, pure) <= 1e-6:
        raise RuntimeError("the solution fails the certificate")
    return solve


def problems(small, names=instances.GAUSSIAN):
    if small:
        return [("small", instances.gaussian(4, 12, 3, 0.1))]
    return [(name, instances.named(name)) for name in names]


def cvxpy(small):
    for name, problem in problems(small, ["paper", "wide"]):
        theirs = (peers.seconds(peer, *problem) for peer in ("scs", "clarabel"))
        yield row_after(f"`bpdn`, {name}: CVXPY", certified(*problem, True), theirs)


def group_lasso(small):
    importlib.import_module("skglm")
    for name in ["patch"] if small else instances.GAUSSIAN:
        ours = certified(*instances.named(name), False)
        theirs = (peer_seconds(peer, name) for peer in ("adelie", "skglm"))
        yield row_after(f"`bpdn(pure=False)`, {name}: skglm or adelie", ours, theirs)


def purity(small):
    for name, problem in problems(small):
        yield row(f"`bpdn`, {name}: `pure=False`", *(certified(*problem, p) for p in (True, False)))


def admm_iteration(small):
    ((name, (D, y, beta)),) = problems(small, ["large"])
    stamps, rows, ones = [], D.reshape(-1, D.shape[2]), np.ones(D.shape[2])

    def stamp(step):
        stamps.append(time.perf_counter())
        return step.iterations == 40

    qn.bpdn(qn.QArray(D), qn.QArray(y), beta, method="admm", tol=1e-14, callback=stamp)
    twice = 2 * seconds(lambda: rows @ ones)
    yield f"a Q-ADMM iteration, {name}: two GEMVs", np.quantile(np.diff(stamps), 0.1), twice


def path(small):
    for name, (D, y, _) in problems(small, ["paper", "patch", "wide"]):
        D, y = qn.QArray(D), qn.QArray(y)
        betas = qn.bpdn_path(D, y).betas
        yield row(
            f"`bpdn_path`, {name}: from cold",
            partial(qn.bpdn_path, D, y),
            lambda: [qn.bpdn(D, y, beta) for beta in betas],
        )


def _cvxpy_least_squares(R, y, solver, tolerance):
    import cvxpy as cp

    x = cp.Variable((4, R.shape[1] // 4))
    constraint = cp.SOC(x[0], x[1:])
    options = {"SCS": ("eps_abs", "eps_rel"), "CLARABEL": ("tol_gap_abs", "tol_gap_rel")}[solver]
    cost = cp.sum_squares(R @ cp.vec(x, order="C") - y.components.ravel()) / 2
    cp.Problem(cp.Minimize(cost), [constraint]).solve(solver, **dict.fromkeys(options, tolerance))
    return qn.QArray(x.value)


def cone(small):
    """Each solver gets the loosest tolerance that ends within 1e-6 of the optimum, in the cone."""
    (P, y), region = widely_linear_problem(*((8, 4) if small else (400, 200))), CONES["lorentz"]
    R, cost = P.to_real(), qn.functions.SquaredError(P, y)

    def solve(tol):
        return qn.least_squares(P, y, constraint=region, tol=tol).x

    def loosest(solver):
        for tolerance in TOLERANCES:
            start = time.perf_counter()
            x = solver(tolerance)
            elapsed = time.perf_counter() - start
            if cost(region.project(x)) <= (1 + 1e-6) * best:
                return elapsed, tolerance
        return np.inf, None

    best = cost(solve(1e-11))
    rivals = (partial(_cvxpy_least_squares, R, y, s) for s in ("SCS", "CLARABEL"))
    theirs, label = (
        min(loosest(rival)[0] for rival in rivals),
        "`least_squares`, {}×{}".format(*P.shape),
    )
    yield f"{label}: CVXPY", seconds(partial(solve, loosest(solve)[1])), theirs
    yield f"{label}, at its default tolerance: CVXPY", seconds(partial(solve, None)), theirs


ALL = {f.__name__: f for f in (cvxpy, group_lasso, purity, admm_iteration, path, cone)}
