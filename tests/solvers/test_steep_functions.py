"""A user's smooth function whose curvature at the start says nothing of that at the answer."""

import numpy as np
import pytest
from scipy import optimize

import quatnb as qn
from quatnb import functions as fn

CALLS = {
    "minimize": lambda f, start: qn.minimize(f, start),
    "gradient_descent": lambda f, start: qn.gradient_descent(f, start, g=fn.Ball(1e6)),
    "admm": lambda f, start: qn.admm(f, fn.Ball(1e6), x0=start),
}
every_call = pytest.mark.parametrize("solve", CALLS.values(), ids=CALLS)


def power_of_misfit(A, b, p):
    def gradient(q):
        return A.H @ (p * abs(A @ q - b) ** (p - 2) * (A @ q - b))

    return fn.Smooth(lambda q: (abs(A @ q - b) ** p).sum(), gradient)


@every_call
@pytest.mark.parametrize(("n", "p", "far"), [(5, 4, 1e3), (5, 8, 100), (40, 8, 100)])
def test_a_high_power(solve, n, p, far):
    A, noise = qn.random.normal((6 * n, n), rng=0), qn.random.normal(6 * n, rng=2)
    near = power_of_misfit(A, noise, p)  # the same problem, moved so that zero is a good start

    def pair(v):
        q = qn.QArray(v.reshape(4, n))
        return np.log(near(q)), near.gradient(q).components.ravel() / near(q)

    optimum = np.exp(optimize.minimize(pair, np.zeros(4 * n), jac=True, tol=1e-8).fun)
    f = power_of_misfit(A, noise + far * A @ qn.random.normal(n, rng=1), p)
    result = solve(f, qn.zeros(n))
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)


@every_call
@pytest.mark.parametrize("start", [30, 100])
def test_an_exponential(solve, start):
    f = fn.Smooth(lambda q: np.cosh(q.w).sum(), lambda q: qn.asarray(np.sinh(q.w)))
    result = solve(f, qn.asarray([start, 1, -start / 2]))
    assert result.converged and result.objective == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("solve", [qn.gradient_descent, qn.admm])
def test_a_point_outside_the_domain_is_no_answer(solve):
    f = fn.Smooth(
        lambda q: (2 * q.w - np.log(q.w)).sum() if (q.w > 0).all() else np.inf,
        lambda q: qn.asarray(2 - 1 / q.w),
    )
    result = solve(f, g=fn.Ball(10), x0=qn.ones(3))
    assert result.converged and result.objective == pytest.approx(3 + 3 * np.log(2), rel=2e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_steep_inequality_that_overflows_has_no_ray():
    """The cost is the constraint's normal at a planted point of its boundary."""
    A, miss = qn.random.normal((48, 12), rng=0) / 12**0.5, qn.random.normal(48, rng=2) / 2
    planted, level = 300 * qn.random.normal(12, rng=1), (abs(miss) ** 8).sum()
    power = power_of_misfit(A, A @ planted - miss, 8)
    normal = power.gradient(planted)
    cost = fn.Smooth(lambda q: level - qn.inner(normal, q - planted), lambda q: -normal)
    limit = fn.Smooth(lambda q: power(q) - level, power.gradient)
    result = qn.minimize(cost, qn.zeros(12), inequalities=[limit])
    assert result.converged and result.objective == pytest.approx(level, rel=1e-4)
