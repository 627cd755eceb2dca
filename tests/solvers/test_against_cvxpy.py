"""Objectives and multipliers of the general solvers, against CVXPY on the real form."""

import os

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

import quatnb as qn
from quatnb import functions as fn
from quatnb import operators as op
from quatnb.operators import _dense
from tests import real_forms as real
from tests.real_forms import SETS, assert_close, assert_optimal, flat, optimum
from tests.reference import assert_certified, problem

each_set = pytest.mark.parametrize(("region", "constraints"), SETS.values(), ids=SETS)


@pytest.fixture(params=range(int(os.environ.get("QUATNB_TEST_SEEDS", "1"))))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture(params=["factorised", "iterative"])
def _both_ways(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(_dense, "LARGEST_FACTORISED", 0)


def fit(p, n, rng, present=range(4)):
    """Return P and y, a real variable, and ½‖P x − y‖² in it."""
    (P, R), y = real.widely_linear(p, n, rng, present), qn.random.normal(p, rng=rng) * 3
    x = cp.Variable(4 * n)
    return P, y, x, cp.sum_squares(R @ x - flat(y)) / 2


def ball(center, radius):
    return fn.Smooth(
        lambda q: qn.inner(q - center, q - center) - radius**2, lambda q: 2 * (q - center)
    )


@each_set
@pytest.mark.parametrize("method", ["explicit", "gradient", "cg"])
@pytest.mark.parametrize(("p", "present"), [(25, range(4)), (25, [0]), (11, range(4)), (11, [0])])
def test_constrained_least_squares(region, constraints, method, p, present, rng):
    P, y, x, cost = fit(p, 12, rng, present)
    result = qn.least_squares(P, y, constraint=region, method=method)
    assert_optimal(result, optimum(cost, constraints(x)))
    assert region(result.x) == 0
    assert_close(result.dual, -cost.grad[x].toarray().ravel(), 1e-3)


@pytest.mark.parametrize("method", ["auto", "gradient", "cg"])
@pytest.mark.parametrize(("p", "present"), [(25, range(4)), (5, [0])])
def test_unconstrained_least_squares_has_the_least_norm(method, p, present, rng):
    (P, R), y = real.widely_linear(p, 12, rng, present), qn.random.normal((p, 3), rng=rng)
    result = qn.least_squares(P, y, method=method)
    assert result.converged
    assert_close(result.x, (np.linalg.pinv(R) @ y.components.reshape(-1, 3)).ravel(), 1e-5)


@each_set
@pytest.mark.parametrize("method", ["explicit", "cg"])
def test_least_squares_batch_with_uneven_columns(region, constraints, method, rng):
    P = qn.random.normal((20, 8), rng=rng) * np.geomspace(0.03, 30, 8)
    y, x = qn.random.normal((20, 3), rng=rng) * [0, 1, 30], cp.Variable(32)
    result = qn.least_squares(P, y, constraint=region, method=method)
    R = op.asoperator(P).to_real()
    values = [optimum(cp.sum_squares(R @ x - flat(signal)) / 2, constraints(x)) for signal in y.T]
    assert result.converged
    assert result.iterations[0] == 0
    np.testing.assert_allclose(result.objective, values, rtol=1e-6, atol=1e-8)


@each_set
@pytest.mark.parametrize("solver", ["admm", "swapped", "gradient_descent"])
def test_smooth_over_a_set(region, constraints, solver, rng):
    P, y, x, cost = fit(20, 12, rng)
    f = fn.SquaredError(P, y)
    if solver == "gradient_descent":
        result = qn.gradient_descent(f, qn.zeros(12), g=region)
    else:
        result = qn.admm(f, region) if solver == "admm" else qn.admm(region, f)
    assert_optimal(result, optimum(cost, constraints(x)))
    assert region(result.x) == 0


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("swap", [False, True])
def test_admm_with_two_widely_linear_maps(swap, rng):
    P, y, q, cost = fit(15, 8, rng)
    (A, RA), (B, RB) = real.widely_linear(6, 8, rng), real.widely_linear(6, 10, rng)
    c, p = qn.random.normal(6, rng=rng) * 4, cp.Variable(40)
    link = RA @ q + RB @ p == flat(c)
    f, g = fn.SquaredError(P, y), fn.L1(2)
    result = qn.admm(g, f, B, A, c) if swap else qn.admm(f, g, A, B, c)
    assert_optimal(result, optimum(cost + 2 * real.l1(p), [link]))
    assert_close(result.dual, link.dual_value, 1e-4)
    assert_close(result.p if swap else result.x, q.value, 1e-4)


@pytest.mark.usefixtures("_both_ways")
def test_admm_with_no_smooth_term(rng):
    (A, R), b, x = real.widely_linear(6, 20, rng), qn.random.normal(6, rng=rng), cp.Variable(80)
    assert_optimal(qn.admm(fn.Affine(A, b), fn.L1()), optimum(real.l1(x), [R @ x == flat(b)]))
    within = optimum(real.l1(x), [cp.norm(R @ x - flat(b)) <= 1])
    assert_optimal(qn.admm(fn.L1(), fn.Ball(1), A, c=b), within)
    tall, x = qn.random.normal(20, rng=rng), cp.Variable(24)
    deviations = optimum(real.l1(R.T @ x - flat(tall)))
    assert_optimal(qn.admm(None, fn.L1(), A.adjoint, c=tall), deviations)


@pytest.mark.usefixtures("_both_ways")
def test_admm_with_total_variation(rng):
    y, keep, x = qn.random.normal((6, 5), rng=rng), rng.random((6, 5)) < 0.6, cp.Variable(120)
    cost = cp.sum_squares(cp.multiply(np.tile(keep.ravel(), 4), x - flat(y))) / 2
    result = qn.admm(fn.SquaredError(op.Mask(keep), y * keep), fn.TotalVariation(0.5))
    assert_optimal(result, optimum(cost + 0.5 * real.total_variation(x, (6, 5))))
    result = qn.admm(fn.SquaredError(None, y.ravel()), fn.L1(1.5), op.Difference(30))
    cost = cp.sum_squares(x - flat(y)) / 2 + 1.5 * real.total_variation(x, (30,))
    assert_optimal(result, optimum(cost))


def test_smooth_function_that_is_not_quadratic(rng):
    (A, R), x = real.widely_linear(20, 6, rng), cp.Variable(24)
    shift = qn.random.normal(20, rng=rng) * 2
    f = fn.Smooth(
        lambda q: np.logaddexp(0, (A @ q + shift).components).sum(),
        lambda q: A.adjoint @ qn.QArray((1 + np.tanh((A @ q + shift).components / 2)) / 2),
    )
    cost, start = cp.sum(cp.logistic(R @ x + flat(shift))), qn.zeros(6)
    assert_optimal(qn.admm(f, fn.L1(2), x0=start), value := optimum(cost + 2 * real.l1(x)))
    assert_optimal(qn.gradient_descent(f, start, g=fn.L1(2)), value)
    assert_optimal(
        qn.minimize(f, start, inequalities=[ball(0, 1)]), optimum(cost, [cp.norm(x) <= 1])
    )


def test_admm_with_a_users_solver(rng):
    (A, R), y, x = real.widely_linear(9, 6, rng), qn.random.normal(6, rng=rng) * 9, cp.Variable(24)

    def solve_q(v, rho):
        calls.append(rho)
        system = np.eye(24) + rho * R.T @ R
        return qn.augmented.from_real(np.linalg.solve(system, flat(y) + rho * R.T @ flat(v)))

    calls = []
    result = qn.admm(fn.SquaredError(None, y), fn.L1(), A, solve_q=solve_q)
    assert_optimal(result, optimum(cp.sum_squares(x - flat(y)) / 2 + real.l1(R @ x)))
    assert len(calls) >= result.iterations


@pytest.mark.parametrize("style", ["backtracking", "plain", "fixed", "schedule"])
def test_gradient_descent(style, rng):
    P, y, _, cost = fit(30, 8, rng)
    eta = 4 / P.norm() ** 2
    options = {
        "plain": {"accelerate": False},
        "fixed": {"step": eta},
        "schedule": {"step": lambda k: eta * (0.5 + 1 / (k + 1))},
    }.get(style, {})
    assert_optimal(
        qn.gradient_descent(fn.SquaredError(P, y), qn.zeros(8), **options), optimum(cost)
    )


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("smooth", [True, False])
def test_minimize_and_its_multipliers(smooth, rng):
    P, y, x, cost = fit(15, 8, rng)
    A, R = real.widely_linear(2, 8, rng)
    inside = qn.random.normal(8, rng=rng)
    centers, b = [inside + qn.random.normal(8, rng=rng) * 0.2 for _ in range(3)], A @ inside
    radii = [2, 2.1, 30]
    limits = [cp.sum_squares(x - flat(c)) <= r**2 for c, r in zip(centers, radii, strict=True)]
    link, f = R @ x == flat(b), fn.SquaredError(P, y) if smooth else fn.L1()
    parts = {"inequalities": list(map(ball, centers, radii)), "equality": (A, b)}
    result = qn.minimize(f, qn.zeros(8), **parts)
    assert_optimal(result, value := optimum(cost if smooth else real.l1(x), [*limits, link]))
    assert_close(result.nu, np.ravel([limit.dual_value for limit in limits]), 1e-3)
    assert_close(result.dual, link.dual_value, 1e-3)
    point = f, result.x, result.nu, result.dual
    assert max(qn.duality.kkt_residuals(*point, **parts)) < 1e-3
    assert qn.duality.dual_function(*point, **parts) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize("kind", ["random", "mean-free", "real", "zero atoms"])
def test_bpdn_with_a_matrix_free_dictionary(kind, pure, rng):
    D, y, beta = problem(kind, seed=rng)
    result = qn.bpdn(real.matrix_free(op.asoperator(D)), y, beta, pure=pure)
    assert_certified(D, y, beta, result, pure)


def test_bpdn_with_shaped_variables_and_a_batch(rng):
    D, y, beta = (
        op.Difference((3, 4)).adjoint,
        qn.random.pure((3, 4, 2), rng=rng),
        rng.random((2, 3, 4)) + 0.2,
    )
    result, x = qn.bpdn(D, y, beta), cp.Variable(96)
    assert (result.x.shape, result.dual.shape) == ((2, 3, 4, 2), (3, 4, 2))
    image = D.to_real() @ x
    cost = cp.sum_squares(image - flat(y[..., 1])) / 2 + beta.ravel() @ cp.norm(
        real.rows(x), axis=0
    )
    assert result.objective[1] == pytest.approx(optimum(cost, [image[:12] == 0]), rel=1e-6)
    assert not qn.bpdn(D, y, beta, warm_start=result).iterations.any()


@pytest.mark.parametrize("condition", [1, 1000])
def test_least_squares_factorises_only_when_gradient_steps_are_slow(condition, rng):
    rotation = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    P = (qn.random.normal((400, 100), rng=rng) * np.geomspace(1, condition, 100)) @ rotation
    y = qn.random.normal(400, rng=rng)
    result = qn.least_squares(P, y, constraint=fn.NonNegative())
    assert_optimal(result, nnls(op.asoperator(P).to_real(), flat(y), maxiter=10**5)[1] ** 2 / 2)
    assert (result.gap is None) == (condition == 1)
    assert len(result.history["objective"]) == result.iterations


def test_spectral_proxes(rng):
    a, parts = qn.random.normal((3, 3), rng=rng), [cp.Variable((3, 3)) for _ in range(4)]
    w, x, y, z = parts
    form = cp.bmat([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])
    cost = cp.sum_squares(cp.vstack(parts) - a.components.reshape(12, 3)) / 2
    f = fn.SquaredError(None, a)
    # The real form has each singular value four times.
    assert_optimal(qn.admm(f, fn.Nuclear(2)), optimum(cost + cp.normNuc(form) / 2))
    assert_optimal(
        qn.admm(f, fn.PositiveSemidefinite()), optimum(cost, [form >> 0, form == form.T])
    )
