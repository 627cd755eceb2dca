"""Sparse programs against CVXPY with Clarabel, and the plan on each side of its thresholds."""

import warnings
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np

import quatnb as qn
from quatnb import functions
from quatnb import model as qm
from quatnb.operators import _map
from quatnb.solvers import settings, systems

from .. import convex_models, models, programs, real_data
from ..peers import best_time
from ..solvers import widely_linear_problem
from .timing import median_row


def _row(label, ours, theirs):
    """Each side builds and solves."""
    import cvxpy as cp

    def peer():
        objective, constraints = theirs()
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")

    def own():
        if (status := qm.solve(*ours(), time_limit=10).status) in ("max_iter", "time_limit"):
            raise RuntimeError(f"{label}: {status}")

    with warnings.catch_warnings(action="ignore"):
        turns = [[best_time(f, budget=0.1) for f in (own, peer)] for _ in range(3)]
    return f"{label}: CVXPY with Clarabel", *map(min, zip(*turns, strict=True))


def trend_filter(small):
    for n in [20] if small else [100, 1000, 10_000]:
        yield _row(f"trend filter, {n} samples", *programs.trend_filter(n))


def public_programs(small):
    for pattern, read in ("*.mat", programs.quadratic), ("*.dat-s", programs.semidefinite):
        paths = real_data.files("programs", pattern)
        paths = sorted(paths, key=lambda path: path.stat().st_size)[:1] if small else paths
        rows = [_row(path.stem, *read(path)) for path in paths]
        yield from rows
        yield median_row(f"the median {read.__name__} program: CVXPY with Clarabel", rows)


def _smooth(n):
    f = functions.SquaredError(*widely_linear_problem(2 * n, n))
    return partial(qn.minimize, functions.Smooth(f, f.gradient), qn.zeros(n))


def _convex_model(name, n):
    build = convex_models.pair(name, n)[0]
    return lambda: qm.solve(*build())


def _sparse(n):
    build = programs.trend_filter(n)[0]
    return lambda: qm.solve(*build())


def _picture(side, norm):
    rng, x = np.random.default_rng(0), qm.Variable((side, side))
    Y = qn.pure(np.cumsum(rng.random((side, side, 3)) < 0.1, 0) + rng.random((side, side, 3)) / 2)
    blur = qn.operators.Convolution(np.ones((3, 3)) / 9, x.shape, mode="circular")
    cost = qm.norm1(x - Y) if norm == 1 else 5 * qm.sum_squares(blur @ x - Y)
    return lambda: qm.solve(cost + qm.tv(x))


_PICTURES = (39, 1), (11, 2)
#: For each threshold, problems of growing size among which it changes the plan.
THRESHOLDS = {
    "FEW_UNKNOWNS": [partial(_smooth, n) for n in (52, 60)],
    "FEWEST_STEPS": [partial(models.solver, "square-root lasso", n) for n in (12, 16, 20, 24)],
    "CONIC_WORK": [partial(models.solver, "linear cost in a cone", n) for n in (6, 12, 20, 30)],
    "SPARSE_WORK": [partial(_convex_model, "Lyapunov inequality", n) for n in (4, 9, 16, 25)],
    "PICTURE_ENTRIES": [partial(_picture, n, norm) for n, norm in _PICTURES],
    "SPARSE": [partial(_sparse, n) for n in (28, 30, 32)],
    "CHEAP_WORK": [partial(_sparse, n) for n in (80, 100)],
    "MOST_UNKNOWNS": [partial(_smooth, 512)],
}


def thresholds(small):
    """Give each threshold's widest ratio of times, between 10 % less and 10 % more."""
    for name, makers in list(THRESHOLDS.items())[: 1 if small else None]:
        pairs = []
        for solve in (make() for make in makers):
            times = []
            for factor in 0.9, 1.1:
                with ExitStack() as patches:
                    for home in (own for own in (settings, systems, _map) if hasattr(own, name)):
                        value = factor * getattr(home, name)
                        patches.enter_context(mock.patch.object(home, name, value))
                    times.append(best_time(solve, 3, 1))
            pairs.append(sorted(times, reverse=True))
        yield f"`{name}`, its slower side: the faster", *max(pairs, key=lambda t: t[0] / t[1])


ALL = {f.__name__: f for f in (trend_filter, public_programs, thresholds)}
