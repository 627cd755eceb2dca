"""What is said of problems that have no solution, and of their neighbours that have one."""

import numpy as np
import pytest

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm


def test_an_infeasible_problem_has_no_certified_gap():
    x = qm.Variable(1)
    with pytest.warns(qn.ConvergenceWarning):
        result = qm.solve(None, [x == 0, x == 1])
    assert result.status == "infeasible" and not result.certified and result.gap == np.inf


def ball(centre):
    return fn.Smooth(lambda q: qn.inner(q - centre, q - centre) - 1, lambda q: 2 * (q - centre))


@pytest.mark.parametrize("c", [1e5, 1e7])
def test_an_offset_hides_no_small_set_of_the_users(c):
    start = qn.asarray([c + 5])
    with pytest.warns(qn.ConvergenceWarning):
        apart = qn.minimize(None, start, inequalities=[ball(c), ball(c + 10)], max_iter=200)
    assert apart.status == "infeasible"
    result = qn.minimize(fn.SquaredError(None, start), start, inequalities=[ball(c)])
    assert result.converged and result.objective == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_unknowns_that_nothing_sees_do_not_run_off(seed):
    """The planted point is on a ball of matrices, and the cost is its normal there."""
    rng, x = np.random.default_rng(seed), qm.Variable(20)
    units, ball = 10 ** rng.uniform(-4, 4, 20), fn.NormBall(fn.Nuclear(), 2)
    A, E = (qn.random.normal((rows, 20), rng=rng) * units for rows in (6, 6))
    planted, outside = qn.random.normal(20, rng=rng) / units, qn.random.normal((2, 3), rng=rng)
    edge = ball.project(outside)
    cost = -A.H @ (outside - edge).reshape(6) + E.H @ qn.random.normal(6, rng=rng)
    limits = [((A @ (x - planted)).reshape(2, 3) + edge).within(ball), E @ x == E @ planted]
    result = qm.solve(qm.inner(cost, x), [*limits, (A[:3] @ x).within(fn.Box(-1e3, 1e3))])
    assert result.converged and result.objective == pytest.approx(qn.inner(cost, planted), rel=1e-5)
