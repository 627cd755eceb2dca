"""Q-ADMM against the paper's formulas, written out with n×n inverses."""

import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks.instances import real_form
from tests.reference import problem


def papers_iterates(D, y, beta, rho, count):
    m, n = D.shape
    R, y = real_form(D.components), y.components.ravel()
    inverse = np.linalg.inv(R.T @ R + rho * np.eye(4 * n))  # (DᴴD + ρI)⁻¹
    p = u = np.zeros(4 * n)
    for _ in range(count):
        unconstrained = inverse @ (R.T @ y + rho * (p - u))
        multiplier = np.linalg.solve(R[:m] @ inverse @ R[:m].T, R[:m] @ unconstrained)
        q = unconstrained - inverse @ R[:m].T @ multiplier
        v = (q + u).reshape(4, n)
        old, p = p, (np.maximum(0, 1 - beta / rho / np.linalg.norm(v, axis=0)) * v).ravel()
        u = u + q - p
        cost = np.sum((y - R @ q) ** 2) / 2 + beta * np.linalg.norm(p.reshape(4, n), axis=0).sum()
        yield p, (cost, np.linalg.norm(q - p), rho * np.linalg.norm(p - old))


@pytest.mark.parametrize("kind", ["random", "unnormalised"])
@pytest.mark.parametrize("rho", [1, 3])
def test_fixed_rho_gives_the_papers_iterates(rho, kind):
    D, y, beta = problem(kind, 6, 25, fraction=0.02)
    seen = []
    with pytest.warns(qn.ConvergenceWarning):
        result = qn.bpdn(
            D, y, beta, method="admm", rho=rho, relaxation=1, max_iter=15, callback=seen.append
        )
    iterates, figures = zip(*papers_iterates(D, y, beta, rho, 15), strict=True)
    np.testing.assert_allclose([step.x.components.ravel() for step in seen], iterates, atol=1e-10)
    names = "admm_objective", "admm_primal_residual", "admm_dual_residual"
    np.testing.assert_allclose([result.history[n] for n in names], np.transpose(figures), atol=1e-9)
