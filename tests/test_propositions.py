"""The propositions of Flamant, Miron and Brie, as properties."""

import numpy as np
import pytest
from hypothesis import given, settings

import quatnb as qn
from quatnb import augmented, calculus, duality
from quatnb import functions as fn
from tests.real_forms import assert_close, flat, widely_linear
from tests.reference import assert_matches
from tests.strategies import nonzero_quaternions, seeds, sizes

few = settings(max_examples=10)
UNITS = 1, qn.I, qn.J, qn.K


def draw(seed, n):
    """Return a generator, a convex quadratic with its real data, and a point."""
    rng = np.random.default_rng(seed)
    (P, R), y = widely_linear(n + 3, n, rng), qn.random.normal(n + 3, rng=rng)
    return rng, fn.SquaredError(P, y), (R, flat(y)), qn.random.normal(n, rng=rng)


def constrained(rng, n):
    A, R = widely_linear(1, n + 1, rng)
    ball = fn.Smooth(lambda q: qn.inner(q, q) - 0.25, lambda q: 2 * q)
    b = A @ (qn.random.unit(n + 1, rng=rng) / 10)
    return {"inequalities": [ball], "equality": (A, b)}, R, b


@given(seeds, sizes)
def test_the_three_representations_share_their_inner_product(seed, n):
    p, q = qn.random.normal((2, n), rng=seed)
    J, q_R, q_H = augmented.J(n), augmented.to_real(q), augmented.to_quaternion(q)
    assert_matches(J @ q_R, q_H)
    assert_matches(J.H @ J / 4, qn.eye(4 * n))
    assert_matches(augmented.from_real(q_R), q)
    assert_matches(augmented.from_quaternion(q_H), q)
    expected = pytest.approx(augmented.to_real(p) @ q_R)
    assert qn.inner(p, q) == expected
    assert augmented.inner(augmented.to_quaternion(p), q_H) == expected


@given(seeds, sizes, sizes)
def test_every_real_matrix_is_widely_linear_with_a_banded_augmented_matrix(seed, p, n):
    A_R, q = np.random.default_rng(seed).standard_normal((4 * p, 4 * n)), qn.random.normal(n, rng=1)
    A = qn.WidelyLinear.from_real(A_R)
    terms = [block @ qn.involution(q, mu) for block, mu in zip(A.blocks, UNITS, strict=True)]
    assert_close(sum(terms), A_R @ flat(q), 1e-12)
    assert_matches(A.to_augmented(), augmented.J(p) @ A_R @ augmented.J(n).H / 4)


@given(seeds, sizes, nonzero_quaternions)
def test_ghr_derivatives_follow_their_definition_and_rules(seed, n, mu):
    _, f, (R, y), q = draw(seed, n)
    partials = (R.T @ (R @ flat(q) - y)).reshape(4, n)
    turned = sum(qn.involution(u, mu) * d for u, d in zip(UNITS[1:], partials[1:], strict=True))
    plain, conjugate = (calculus.derivative(f, q, mu, conjugate=c) for c in (False, True))
    assert_matches(plain, (partials[0] - turned) / 4, 1e-11)
    assert_matches(conjugate, plain.conj())
    assert_matches(plain, qn.involution(calculus.derivative(f, q), mu))
    assert_matches(calculus.derivative(f.__call__, q, mu), plain, 1e-6)
    assert_close(calculus.from_ghr(plain, mu), partials.ravel(), 1e-11)


@given(seeds, sizes)
def test_real_and_augmented_gradients_correspond_and_vanish_together(seed, n):
    _, f, (R, y), q = draw(seed, n)
    real_gradient = augmented.J(n).H @ calculus.augmented_gradient(f, q, conjugate=True)
    assert_matches(real_gradient, qn.asarray(R.T @ (R @ flat(q) - y)), 1e-11)
    stationary = augmented.from_real(np.linalg.lstsq(R, y)[0])
    assert abs(calculus.augmented_gradient(f, stationary)).max() < 1e-11


@given(seeds, sizes)
def test_first_order_condition_for_convexity(seed, n):
    rng, f, (R, _), q = draw(seed, n)
    p = qn.random.normal(n, rng=rng)
    tangent = f(q) + 4 * qn.vdot(calculus.derivative(f, q, conjugate=True), p - q).w
    assert f(p) - tangent == pytest.approx(np.sum((R @ flat(p - q)) ** 2) / 2)


@few
@given(seeds, sizes)
def test_lagrangian_is_the_real_one_and_weak_duality_holds(seed, n):
    rng, f, _, q = draw(seed, n + 1)
    (parts, R, b), nu, lam = constrained(rng, n), rng.random(1), qn.random.normal(1, rng=rng)
    value = f(q) + nu[0] * (flat(q) @ flat(q) - 0.25) + flat(lam) @ (R @ flat(q) - flat(b))
    assert duality.lagrangian(f, q, nu, lam, **parts) == pytest.approx(value)
    bound = duality.dual_function(f, q, nu, lam, **parts)
    assert bound <= min(value, qn.minimize(f, q, **parts).objective)


@few
@given(seeds, sizes)
def test_kkt_conditions_hold_at_the_optimum_and_only_there(seed, n):
    rng, f, _, q = draw(seed, n + 1)
    parts, _, _ = constrained(rng, n)
    best = qn.minimize(f, q, tol=1e-9, **parts)
    assert max(duality.kkt_residuals(f, best.x, best.nu, best.dual, **parts)) < 1e-6
    assert min(duality.kkt_residuals(f, q * 9, -1 - best.nu, best.dual, **parts)) > 1e-3
    blocks = zip(parts["equality"][0].blocks, UNITS, strict=True)
    pull = sum(qn.involution(block.H @ best.dual, mu) for block, mu in blocks) / 4
    slopes = [calculus.derivative(h, best.x, conjugate=True) for h in (f, *parts["inequalities"])]
    assert abs(slopes[0] + best.nu[0] * slopes[1] + pull).max() < 1e-6


@few
@given(seeds, sizes)
def test_no_feasible_direction_descends_from_the_optimum(seed, n):
    rng, f, _, q = draw(seed, n)
    best = qn.gradient_descent(f, q, g=fn.LorentzCone(), tol=1e-10).x
    for other in fn.LorentzCone().project(qn.random.normal((20, n), rng=rng)):
        assert qn.inner(calculus.derivative(f, best, conjugate=True), other - best) >= -1e-8


@few
@given(seeds, sizes)
def test_q_admm_is_real_admm(seed, n):
    rng, f, (R, y), _ = draw(seed, n)
    _, g, (S, z), _ = draw(seed + 1, n)
    (A, RA), (B, RB) = (widely_linear(2, n, rng) for _ in "AB")
    c, rho, seen = qn.random.normal(2, rng=rng), 1.3, []
    watch = {"callback": lambda step: seen.append(step) or len(seen) == 4}
    qn.admm(f, g, A, B, c, rho=rho, relaxation=1, accelerate=False, **watch)
    p, u = np.zeros(4 * n), np.zeros(8)
    for step in seen:
        q = np.linalg.solve(
            R.T @ R + rho * RA.T @ RA, R.T @ y + rho * RA.T @ (flat(c) - RB @ p - u)
        )
        p = np.linalg.solve(
            S.T @ S + rho * RB.T @ RB, S.T @ z + rho * RB.T @ (flat(c) - RA @ q - u)
        )
        u = u + RA @ q + RB @ p - flat(c)
        for actual, expected in (step.x, q), (step.p, p), (step.dual, rho * u):
            assert_close(actual, expected, 1e-8)


@few
@given(seeds, sizes)
def test_proximal_form_and_constrained_least_squares(seed, n):
    rng = np.random.default_rng(seed)
    (P, R), y = widely_linear(n + 3, n, rng), qn.random.normal(n + 3, rng=rng)
    options = {"rho": 2.0, "relaxation": 1, "accelerate": False, "tol": 1e-14}
    options["callback"] = lambda step: step.iterations == 3
    cone = fn.NonNegative()
    for result in (
        qn.admm(fn.SquaredError(P, y), cone, **options),
        qn.least_squares(P, y, constraint=cone, **options),
    ):
        p = u = np.zeros(4 * n)
        for _ in range(result.iterations):
            q = np.linalg.solve(R.T @ R + 2 * np.eye(4 * n), R.T @ flat(y) + 2 * (p - u))
            p, u = np.maximum(q + u, 0), np.minimum(q + u, 0)
        assert_close(result.x, p, 1e-9)


@few
@given(seeds, sizes)
def test_gradient_descent_takes_the_papers_step(seed, n):
    _, f, (R, y), q = draw(seed, n)
    result = qn.gradient_descent(f, q, step=0.01, callback=lambda step: True)
    assert_close(result.x, flat(q) - 0.01 / 4 * R.T @ (R @ flat(q) - y), 1e-13)


def test_gradient_check_names_the_factor_of_four():
    with pytest.raises(ValueError, match="a quarter"):
        calculus.check_gradient(fn.Smooth(lambda q: qn.inner(q, q), lambda q: q / 2), qn.ones(99))
