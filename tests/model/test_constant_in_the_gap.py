"""The gap is relative to the objective that was written, with the offset of its linear cost."""

import numpy as np
import pytest

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm


@pytest.mark.parametrize(("c", "error"), [(0, 1e-5), (1e5, 1e-5), (1e7, 1e-5), (1e9, 1e-3)])
def test_a_linear_cost_far_from_the_origin(c, error):
    x = qm.Variable(3)
    limits = [qm.norm2(x - c) <= 1, (x[0] - x[1]).within(fn.Ball(0.1))]
    result = qm.solve(qm.inner([1, 2, 2], x - c), limits)
    optimum = -0.05 - (8.5 * 0.995) ** 0.5
    assert result.converged and result.objective == pytest.approx(optimum, abs=error)


@pytest.mark.parametrize("c", [1e7, 1e9, 1e11])
def test_offsets_that_cancel_excuse_no_error(c):
    x, t = qm.Variable(3), qm.Variable((), real=True)
    for cost, limits, optimum in [
        (qm.inner([1, 2, 2], x - c), [qm.norm2(x - c) <= 1], -3),
        (t - c, [qm.sum_squares(x - 1) <= t - c, x[:2] == 0], 2),
        (qm.norm1(x - c - 3), [qm.norm_inf(x - c) <= 1], 6),
    ]:
        result = qm.solve(cost, limits)
        allowed = 2e-6 if result.certified else 1e-4
        assert result.converged and result.objective == pytest.approx(optimum, rel=allowed)
    with pytest.warns(qn.ConvergenceWarning, match="infeasible"):
        qm.solve(None, [qm.norm2(x - c) <= 1, qm.norm2(x - c - 2) <= 1])


@pytest.mark.parametrize("radius", [1e-15, 1e15])
def test_a_ball_of_any_size(radius):
    x = qm.Variable(3)
    result = qm.solve(qm.inner([1, 2, 2], x), [qm.norm2(x) <= radius])
    assert result.certified and result.objective == pytest.approx(-3 * radius, rel=1e-6, abs=0)


def test_a_constant_that_makes_the_optimum_zero():
    x, a = qm.Variable(3), np.array([1.0, 2, 2])
    for cost, limits in [
        (qm.inner(a, x) + 3, [qm.norm2(x) <= 1]),
        (qm.inner(a, x) + 2, [qm.norm1(x) <= 1]),
        (qm.inner(a, x) + 5, [qm.norm_inf(x) <= 1]),
        (qm.sum_squares(x) - 2 * qm.inner(a, x) + 9, []),
        (qm.sum_squares(x) - 2 * qm.inner(a, x) + 5, [qm.norm2(x) <= 1]),
    ]:
        result = qm.solve(cost, limits)
        assert result.converged and abs(result.objective) < 1e-8
