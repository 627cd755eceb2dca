"""No large entry hides a small one, no size changes a test, and no valley passes for an optimum."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import quatnb as qn
from asv_benchmarks import programs
from asv_benchmarks.instances import real_form
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from tests import real_forms as real
from tests.solvers import planted_problems

pytestmark = pytest.mark.filterwarnings("ignore::quatnb.ConvergenceWarning")
x, y, z = qm.Variable(1), qm.Variable(1), qm.Variable(3)
each_size = pytest.mark.parametrize("large", [1e3, 1e6, 1e10])


@each_size
def test_a_contradiction_beside_a_large_number(large):
    assert qm.solve(qm.sum_squares(y - large), [x == 0, x == 1]).status == "infeasible"
    assert qm.solve(None, [x == 0, x == 1, y == large]).status == "infeasible"
    twice = [x - y == 0, x - y == 1]
    assert qm.solve(qm.sum_squares(y - large), twice).status == "infeasible"
    rows, f = np.array([[1.0, 0], [1, 0]]), fn.SquaredError([[0, 1.0]], [large])
    assert qn.minimize(f, qn.zeros(2), equality=(rows, [0, 1])).status == "infeasible"
    for options in {}, {"rho": 1}:
        assert qn.admm(f, fn.Ball(0), rows, c=[0, 1], **options).status == "infeasible"


@each_size
def test_a_small_equation_beside_a_large_one(large):
    result = qm.solve(qm.norm1(z[:2]), [np.array([[1.0, 1, 0], [0, 0, 1]]) @ z == [1, large]])
    assert result.converged and result.objective == pytest.approx(1, rel=1e-5)


def test_a_falling_ray_does_not_make_a_problem_feasible():
    assert qm.solve(qm.inner(1, y), [x == 0, x == 1]).status == "infeasible"
    assert qm.solve(qm.inner(1, y), [x - y == 0, x - y == 1]).status == "infeasible"
    assert qm.solve(qm.inner(1, y), [x - y == 1]).status == "diverged"


@pytest.mark.parametrize("radius", [1e6, 1e11])
def test_a_large_ball_is_bounded(radius):
    f, start = fn.Linear([1]), qn.zeros(1)
    ball = fn.Smooth(lambda q: qn.inner(q, q) - radius**2, lambda q: 2 * q)
    for result in (
        qm.solve(qm.inner(1, x), [qm.norm2(x) <= radius]),
        qn.admm(f, fn.Ball(radius), x0=start),
        qn.gradient_descent(f, start, g=fn.Ball(radius)),
        qn.minimize(f, start, inequalities=[ball]),
    ):
        assert result.converged and result.objective == pytest.approx(-radius, rel=1e-5)


@each_size
def test_a_small_cost_on_a_large_set(large):
    cost = qm.inner([1, 1 / large], z[:2])
    balls = [qm.norm2(z[0]) <= 1, qm.norm2(z[1]) <= large]
    half_lines = [(z[:2] + np.array([1, large])).within(fn.NonNegative())]
    for limits in balls, half_lines:
        result = qm.solve(cost, limits)
        assert result.converged and result.objective == pytest.approx(-2, rel=1e-5)


@pytest.mark.parametrize(("n", "apart"), [(20, 1e-8), (128, 1e-6), (129, 1e-6), (150, 1e-7)])
def test_near_twins(n, apart):
    A, b = qn.random.normal((2 * n, n), rng=0), qn.random.normal(2 * n, rng=1)
    # This matrix has the same range as the one with twins, and is well-conditioned.
    optimum = np.linalg.lstsq(op.asoperator(A).to_real(), b.components.ravel())[1][0] / 2
    A[:, 1] = A[:, 0] + apart * A[:, 1]
    for result in (
        qn.gradient_descent(fn.SquaredError(A, b), qn.zeros(n), max_iter=600),
        qn.least_squares(A, b, method="cg"),
    ):
        assert result.converged or apart < 1e-6
        assert not result.converged or result.objective == pytest.approx(optimum, rel=1e-4)


def test_an_exact_fit_on_the_edge_of_a_cone():
    X, t = qm.Variable((3, 3)), qm.Variable((), real=True)
    result = qm.solve(qm.sum_squares(X - 2) + qm.sum_squares(t - 2), [(X + X.H) / 2 >> 0])
    assert result.converged and result.objective < 1e-12
    assert max(abs(result[X] - 2).max(), abs(result[t] - 2)) < 1e-6


def test_a_map_of_zeros():
    for norm in qm.norm1, qm.norm2:
        assert qm.solve(norm(z), [np.zeros((2, 3)) @ z == 1]).status == "infeasible"
    free = qm.solve(qm.norm1(z - 1), [np.zeros((2, 3)) @ z == 0])
    assert free.converged and abs(free[z] - 1).max() < 1e-6


def test_one_pixel_of_a_picture():
    picture = np.random.default_rng(0).uniform(0, 255, (256, 256)).astype(np.float32)
    X = qm.Variable(picture.shape)
    result = qm.solve(qm.sum_squares(X - picture), [X[3, 4] == 100, X[3, 4] == 105])
    assert result.status == "infeasible" and result.iterations <= 100


@pytest.mark.parametrize("n", [512, 514])
def test_a_trend_filter_has_no_cliff(n):
    ours = programs.trend_filter(n)[0]
    result = qm.solve(*ours())
    assert result.converged and result.iterations < 200
    # SCS is slow here, so the check is weak duality, with the multiplier that stationarity gives.
    Y, S = programs.trend_data(n)
    residual = (Y - result.x).components.T
    dual = sparse.linalg.spsolve(sparse.csc_array(S[:, 1:-1].T), residual[1:-1])
    pull = S.T @ (dual / max(1, np.linalg.norm(dual, axis=1).max() / 50))
    bound = np.vdot(pull, Y.components.T) - np.vdot(pull, pull) / 2
    assert bound <= result.objective <= bound * (1 + 1e-3)


@pytest.mark.parametrize("offset", [0, 1e4, 1e7, 1e9])
@pytest.mark.parametrize("factor", [1, 2])
def test_an_equation_with_large_sides_buys_no_objective(offset, factor):
    A, y = qn.random.normal((20, 4), rng=0), qn.random.normal(20, rng=1)
    A[:, 0] = 1  # which takes up the offset, so that the optimum does not depend on it
    v = cp.Variable(16)
    optimum = real.optimum(real.l1(real_form(A.components) @ v - real.flat(y)), solver="SCS")
    result = qn.admm(None, fn.L1(factor), A, -factor * qn.operators.Identity(20), y + offset)
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)
    assert abs(A @ result.x - (y + offset)).sum() == pytest.approx(optimum, rel=1e-5)


def test_a_far_ball_leaves_the_gap_alone():
    case = planted_problems.planted_program(np.random.default_rng([13, 649]))
    result = case.solve()
    assert result.certified and result.objective == pytest.approx(case.optimum, rel=1e-6)
