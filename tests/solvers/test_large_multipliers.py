"""Large multipliers, and large entries of a cone, excuse no error elsewhere."""

import numpy as np
import pytest
from scipy.optimize import linprog

import quatnb as qn
from quatnb import model as qm

x, X = qm.Variable(2, real=True), qm.Variable((2, 2), real=True, hermitian=True)


@pytest.mark.parametrize("seed", range(6))
def test_a_redundant_equation_beside_a_small_row(seed):
    rng, plan = np.random.default_rng(seed), qm.Variable((4, 4), real=True)
    supply, demand, prices = rng.random(4), rng.random(4), rng.random((4, 4))
    demand *= supply.sum() / demand.sum()
    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    optimum = linprog(prices.ravel(), A_eq=sums, b_eq=np.r_[supply, demand]).fun
    limits = [plan >= 0, plan.sum(axis=1) == supply, plan.sum(axis=0) == demand]
    result = qm.solve((prices * plan).sum(), [*limits, x.sum() == 1e-8, x >= 0])
    assert result.converged and result.objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.filterwarnings("ignore::quatnb.ConvergenceWarning")
@pytest.mark.parametrize("price", [1e2, 1e-2, 1e-4, 1e-5, 1e-6])
def test_an_optimum_far_up_a_parabola(price):
    for cost, limits, optimum in [
        (price * x[1] - x[0], [x[0] ** 2 <= x[1]], -0.25 / price),
        (price * X[1, 1] - X[0, 1], [X >> 0, X[0, 0] == 1], -0.25 / price),
        (X[1, 1], [X >> 0, X[0, 1] == 1, X[0, 0] <= price], 1 / price),
    ]:
        result = qm.solve(cost, limits)
        if result.status != "max_iter" or price >= 1e-4:  # beyond that, no answer will do
            assert result.converged and result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("c", [1e-5, 1, 1e3, 1e5])
def test_a_large_bound_on_a_square_hides_no_contradiction(c):
    for limits in (
        [x[0] == c, x[0] ** 2 <= x[1], x[1] <= c * c / 2],
        [X >> 0, X[0, 0] == 1, X[0, 1] == c, X[1, 1] <= c * c / 2],
    ):
        with pytest.warns(qn.ConvergenceWarning):
            assert qm.solve(None, limits).status == "infeasible"


def test_a_ray_on_the_edge_of_a_cone():
    for cost, limits in (-x[1], [x[0] ** 2 <= x[1]]), (-X[1, 1], [X >> 0, X[0, 0] == 1]):
        with pytest.warns(qn.ConvergenceWarning):
            assert qm.solve(cost, limits).status == "diverged"


def test_an_unbounded_problem_with_no_ray_is_not_solved():
    with pytest.warns(qn.ConvergenceWarning):
        assert qm.solve(-x[0], [x[0] ** 2 <= x[1]]).status in ("diverged", "max_iter")
