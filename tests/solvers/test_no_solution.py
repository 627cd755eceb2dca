"""What is said of problems that have no solution, and of their neighbours that have one."""

import pytest

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm


def test_an_infeasible_problem_has_no_certified_gap():
    x = qm.Variable(1)
    with pytest.warns(qn.ConvergenceWarning):
        result = qm.solve(None, [x == 0, x == 1])
    assert result.status == "infeasible" and not result.certified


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
