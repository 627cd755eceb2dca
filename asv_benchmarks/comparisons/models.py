"""Models and the general solvers, against their real forms in CVXPY and SciPy."""

import time
from functools import partial

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

import quatnb as qn
from quatnb import functions, operators
from quatnb import model as qm

from ..instances import real_form
from ..models import NAMES, pair
from ..peers import best_time
from .timing import median_row, row

AGREEMENT = 1e-5
#: SCS is stopped after this many seconds.
PATIENCE = 10


def _against_cvxpy(label, ours, build, with_scs=True):
    """Each side builds and solves. SCS gets the loosest tolerance at which the two agree."""
    import cvxpy as cp

    def theirs(**options):
        objective, constraints = build()
        return cp.Problem(cp.Minimize(objective), constraints).solve(**options)

    value = ours().objective
    scs = [{"solver": "SCS", "eps": 10.0**-k, "time_limit_secs": PATIENCE} for k in range(4, 8)]
    for options in *scs * with_scs, {"solver": "CLARABEL"}:
        start, name = time.perf_counter(), f"{label}: CVXPY with {options['solver']}"
        agrees = abs(theirs(**options) - value) <= AGREEMENT * abs(value)
        if (once := time.perf_counter() - start) > PATIENCE:
            return name + ("" if agrees else ", stopped short"), best_time(ours, 9, 0.5), once
        if agrees:
            return name, *(best_time(call, 9, 0.5) for call in (ours, partial(theirs, **options)))
    raise RuntimeError(f"{label}: no solver of CVXPY agrees with {value}")


def models(small):
    rows = []
    for name in NAMES[:: 6 if small else 1]:
        ours, theirs = pair(name, 12 if small else 200)
        rows.append(_against_cvxpy(name, lambda build=ours: qm.solve(*build()), theirs))
        yield rows[-1]
    yield median_row("the median model: CVXPY", rows)


def hard_models(small):
    import cvxpy as cp

    m, n = (8, 12) if small else (60, 120)
    U, _, Vh = qn.linalg.svd(qn.random.normal((m, n), rng=0), full_matrices=False)
    A, x, v = U * np.geomspace(1, 1e-4, m) @ Vh, qm.Variable(n), cp.Variable((4, n))
    y, R = A @ (qn.random.normal(n, rng=1) * (np.arange(n) % 10 == 0)), real_form(A.components)
    flat, bound = cp.vec(v, order="C"), 1e-3 * np.linalg.norm(y)
    l1, target = cp.sum(cp.norm(v, axis=0)), y.components.ravel()
    yield _against_cvxpy(
        "`norm1` within a noise bound, condition 10⁴",
        lambda: qm.solve(qm.norm1(x), [qm.norm2(A @ x - y) <= bound]),
        lambda: (l1, [cp.norm(R @ flat - target) <= bound]),
    )

    P, b = qn.random.normal((32, 16), rng=2), qn.random.normal(32, rng=3)
    centres, u = qn.random.normal((3, 16), rng=4) / 20, cp.Variable(64)
    balls = [
        functions.Smooth(lambda q, c=c: qn.inner(q - c, q - c) - 0.2, lambda q, c=c: 2 * (q - c))
        for c in centres
    ]
    yield _against_cvxpy(
        "`minimize`, 16 unknowns in three balls",
        lambda: qn.minimize(functions.SquaredError(P, b), qn.zeros(16), inequalities=balls),
        lambda: (
            cp.sum_squares(real_form(P.components) @ u - b.components.ravel()) / 2,
            [cp.sum_squares(u - c.components.ravel()) <= 0.2 for c in centres],
        ),
    )

    length = 20 if small else 200
    kernels, signal = qn.random.normal((3, 9), rng=5) / 6, qn.random.pure(length, rng=6)
    D = operators.hstack([operators.Convolution(k, length, mode="circular") for k in kernels])
    codes, S = cp.Variable((4, 3 * length)), csr_array(D.to_real())
    S.data[abs(S.data) < 1e-12] = 0
    S.eliminate_zeros()
    fit = S @ cp.vec(codes, order="C")
    cost = cp.sum_squares(fit - signal.components.ravel()) / 2 + cp.sum(cp.norm(codes, axis=0))
    yield _against_cvxpy(
        f"`bpdn`, three convolutions of {length} samples",
        lambda: qn.bpdn(D, signal, 1),
        lambda: (cost, [fit[:length] == 0]),
    )


def small_problems(small):
    P, Y = qn.random.normal((20, 10), rng=0), qn.random.normal((20, 10 if small else 1000), rng=1)
    R, sides = real_form(P.components), Y.components.reshape(80, -1).T.copy()
    yield row(
        f"{len(sides)} non-negative fits of 10 unknowns: `scipy.optimize.nnls`",
        lambda: qn.least_squares(P, Y, constraint=functions.NonNegative()),
        lambda: [nnls(R, b) for b in sides],
    )
    D, y, x = qn.random.normal((64, 256), rng=2) / 16, qn.random.pure(64, rng=3), qm.Variable(256)
    yield row(
        "a model that is `bpdn`: the direct call",
        lambda: qm.solve(qm.norm1(x) + qm.sum_squares(y - D @ x) / 2, [(D @ x).real == 0]),
        lambda: qn.bpdn(D, y, 1),
    )


ALL = {f.__name__: f for f in (models, hard_models, small_problems)}
