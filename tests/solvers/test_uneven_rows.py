"""Rows of unlike size, on each route that a problem can take."""

import cvxpy as cp
import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks.instances import real_form
from quatnb import functions as fn
from quatnb import model as qm
from tests import real_forms as real

B, y = qn.random.normal((12, 6), rng=5), qn.random.normal(12, rng=6)
SETS = {
    "free": (None, lambda v: []),
    "non-negative": (fn.NonNegative(), lambda v: [v >= 0]),
    "ball": (fn.Ball(0.5), lambda v: [cp.norm(v) <= 0.5]),
}


def by_descent(P, b, region):
    return qn.gradient_descent(fn.SquaredError(P, b), qn.zeros(6), g=region)


def by_a_model(P, b, region):
    x = qm.Variable(6)
    cost = (qm.sum_squares(P[0] @ x - b[0]) + qm.sum_squares(P[1:] @ x - b[1:])) / 2
    return qm.solve(cost, [x.within(region)] if region else [])


ROUTES = {
    "least_squares": lambda P, b, region: qn.least_squares(P, b, constraint=region),
    "cg": lambda P, b, region: qn.least_squares(P, b, constraint=region, method="cg"),
    "admm": lambda P, b, region: qn.admm(fn.SquaredError(P, b), region),
    "descent": by_descent,
    "model": by_a_model,
}


@pytest.mark.parametrize("weight", [1e5, 1e7, 1e10])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", SETS)
def test_a_heavy_row_is_an_equation(name, route, weight):
    (region, limits), v, w = SETS[name], cp.Variable(24), np.r_[weight, np.ones(11)]
    misfit = real_form(B[1:].components) @ v - real.flat(y[1:])
    equation = real_form(B[:1].components) @ v == real.flat(y[:1])
    optimum = real.optimum(cp.sum_squares(misfit) / 2, [equation, *limits(v)], solver="SCS")
    result = ROUTES[route](w[:, None] * B, w * y, region)
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    "heavy", [[0, 1, 2, 3, 4], [0, 0, 0, 1, 1, 1, 2]], ids=["most", "repeated"]
)
@pytest.mark.parametrize("route", [*ROUTES, "matrix-free", "lasso"])
def test_many_heavy_rows(route, heavy):
    rows, v, x = [*heavy, 10, 11], cp.Variable(24), qm.Variable(6)
    w = np.r_[np.full(len(heavy), 1e8), 1, 1]
    cost = cp.sum_squares(real_form(B[10:].components) @ v - real.flat(y[10:])) / 2
    equation = real_form(B[: heavy[-1] + 1].components) @ v == real.flat(y[: heavy[-1] + 1])
    cost += real.l1(v) * (route == "lasso")
    least = np.linalg.norm(np.linalg.lstsq(B[heavy], y[heavy])[0])
    radius = 1e3 if route == "lasso" else 1.05 * least
    optimum = real.optimum(cost, [equation, cp.norm(v) <= radius], solver="SCS")
    P, b = w[:, None] * B[rows], w * y[rows]
    if route == "lasso":
        result = qm.solve(qm.sum_squares(P @ x - b) / 2 + qm.norm1(x))
    elif route == "matrix-free":
        free = qn.operators.FromFunctions(lambda q: P @ q, lambda q: P.H @ q, 6, len(rows))
        result = qn.least_squares(free, b, constraint=fn.Ball(radius))
    else:
        result = ROUTES[route](P, b, fn.Ball(radius))
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)


def test_total_variation_keeps_a_heavy_fit():
    x, Y = qm.Variable(1100), qn.random.normal(1100, rng=1)
    A, b = qn.random.normal((2, 1100), rng=2), 5 * qn.random.normal(2, rng=3)
    cost = qm.sum_squares(x - Y) + qm.tv(x)
    weighted, held = qm.solve(cost + 1e10 * qm.sum_squares(A @ x - b)), qm.solve(cost, [A @ x == b])
    assert weighted.certified and weighted.objective == pytest.approx(held.objective, rel=3e-6)
    assert abs(A @ weighted[x] - b).max() < 1e-6


@pytest.mark.parametrize("ridge", [1e-9, 1e-12, 1e-15])
def test_a_negligible_ridge_changes_nothing(ridge):
    A, b, x = qn.random.normal((20, 60), rng=1), qn.random.normal(20, rng=2), qm.Variable(60)
    fit = qm.sum_squares(A @ x - b) / 2
    result = qm.solve(fit + ridge * qm.sum_squares(x) + qm.norm1(x))
    assert result.converged and result.iterations < 1000
    assert result.objective == pytest.approx(qn.bpdn(A, b, 1, pure=False).objective, rel=3e-6)


@pytest.mark.parametrize("ridge", [1e-6, 1e-9, 1e-12, 1e-15])
def test_a_small_ridge_alone_gives_the_least_norm(ridge):
    A, b, x = qn.random.normal((20, 100), rng=1), qn.random.normal(20, rng=2), qm.Variable(100)
    result = qm.solve(qm.sum_squares(A @ x - b) + ridge * qm.sum_squares(x))
    least = np.linalg.lstsq(real_form(A.components), real.flat(b))[0]
    assert result.converged and result.iterations < 50
    assert result.objective == pytest.approx(ridge * least @ least, rel=1e-5, abs=0)


@pytest.mark.parametrize(("m", "apart"), [(2, 1e6), (20, 1e4), (20, 1e10)])
@pytest.mark.parametrize("is_matrix", [True, False])
def test_the_rows_of_basis_pursuit_may_have_any_size(m, apart, is_matrix):
    A, b = qn.random.normal((m, 2 * m), rng=1), qn.random.normal(m, rng=2)
    v, x, rows = cp.Variable(8 * m), qm.Variable(2 * m), np.geomspace(1, apart, m)
    optimum = real.optimum(real.l1(v), [real_form(A.components) @ v == real.flat(b)], solver="SCS")
    P = rows[:, None] * A
    K = P if is_matrix else qn.operators.FromFunctions(P.__matmul__, P.H.__matmul__, 2 * m, m)
    result = qm.solve(qm.norm1(x), [K @ x == rows * b])
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)


def test_a_large_entry_hides_no_contradiction():
    x, t = qm.Variable(6), qm.Variable(3, real=True)
    for cost, limits in [
        (qm.norm1(x), [np.eye(6)[[0, 0, 1]] @ x == [0, 1, 1e8]]),
        (qm.norm1(x), [np.eye(6)[[0, 0, 1, 2, 3, 4, 5]] @ x == [0, 1, *[1e6] * 5]]),
        (t[1], [qm.diag(t) >> np.diag([1, 1e12, 1]), t[0] <= 0.5]),
    ]:
        with pytest.warns(qn.ConvergenceWarning):
            assert qm.solve(cost, limits).status == "infeasible"


@pytest.mark.parametrize("apart", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("n", [2, 6])
def test_a_matrix_inequality_in_unlike_units(n, apart):
    G, d = qn.random.normal((n, n), rng=2), np.geomspace(apart**-0.5, apart**0.5, n)
    largest = np.linalg.eigvalsh(qn.linalg.to_complex_adjoint(G := G + G.H))[-1]
    t, scaled = qm.Variable((), real=True), G * np.outer(d, d)
    result = qm.solve(t, [limit := t * np.diag(d * d) >> scaled])
    assert result.converged and result.objective == pytest.approx(largest, rel=1e-5)
    assert qn.inner(result[limit], scaled) == pytest.approx(largest, rel=1e-5)
    with pytest.warns(qn.ConvergenceWarning, match="infeasible"):
        qm.solve(t, [limit, t <= 0.9 * largest])


@pytest.mark.parametrize("apart", [1, 1e3, 1e5])
@pytest.mark.parametrize("n", [2, 8])
def test_a_schur_complement_in_unlike_units(n, apart):
    G, v = qn.random.normal((n, n), rng=2), qn.random.normal((n, 1), rng=3)
    S, d = G @ G.H + np.eye(n), np.geomspace(apart**-0.5, apart**0.5, n)[:, None]
    t = qm.Variable((1, 1), real=True)
    result = qm.solve(t.sum(), [qm.bmat([[d * S * d.T, d * v], [(d * v).H, t]]) >> 0])
    R, b = real_form(S.components), real.flat(v)
    assert result.converged
    assert result.objective == pytest.approx(b @ np.linalg.solve(R, b), rel=1e-5)


@pytest.mark.parametrize("apart", [1e3, 1e5])
def test_a_semidefinite_variable_in_unlike_units(apart):
    G, d = qn.random.normal((4, 4), rng=2), np.geomspace(apart**-0.5, apart**0.5, 4)
    values = np.linalg.eigvalsh(qn.linalg.to_complex_adjoint(G := G + G.H))[::2]
    H, units = qm.Variable((4, 4), hermitian=True), np.outer(d, d)
    nearest = qm.solve(qm.sum_squares(H / units - G), [H >> 0])
    assert nearest.converged
    assert nearest.objective == pytest.approx(np.sum(values.clip(max=0) ** 2), rel=1e-5)
    largest = qm.maximize(qm.inner(G, H / units), [H >> 0, qm.trace(H / units).real == 1])
    assert largest.converged and largest.objective == pytest.approx(values[-1], rel=1e-5)


def test_an_offset_of_float32_data_keeps_its_digits():
    a, centre = (qn.random.normal(50, rng=seed, dtype=np.float32) for seed in (0, 1))
    x, centre = qm.Variable(50), 1e4 * centre
    result = qm.solve(qm.inner(a, x - centre), [qm.norm2(x - centre) <= 1])
    moved = qn.QArray(np.float64(result[x].components) - centre.components)
    assert result.objective == pytest.approx(qn.inner(a.astype(np.float64), moved), rel=1e-3)
    assert result.objective == pytest.approx(-np.linalg.norm(a), rel=1e-3)
