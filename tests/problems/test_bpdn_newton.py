"""Newton's method on the moduli: its kernels against SciPy, and the method alone on hard input."""

import math
import os
import warnings

import numba
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import nnls as scipy_nnls

import quatnb as qn
from asv_benchmarks import instances
from quatnb.problems.bpdn import plan
from quatnb.problems.bpdn.newton import cholesky, nnls
from quatnb.problems.bpdn.newton.method import Newton
from tests import reference
from tests.reference import assert_certified, problem


@pytest.fixture(params=["whole", "working sets"])
def newton_alone(request, monkeypatch):
    """Make `bpdn` run nothing else, from zero."""

    def only(state, relaxation):
        is_whole = request.param == "whole" and state.keep is None
        for precision, steps in (np.float32, 24), (np.float64, 100):
            yield Newton(state, precision, steps, 10**4, is_whole=is_whole), math.inf

    monkeypatch.setattr(plan, "automatic", only)


@pytest.mark.parametrize(("size", "stop"), [(8, 4), (24, 24), (72, 40)])
def test_the_partial_factorisation_leaves_the_schur_complement(size, stop):
    B = np.random.default_rng(0).standard_normal((2 * size, size))
    A, width = B.T @ B, -(-size // 16) * 16
    panels = np.pad(A, [(0, 0), (0, width - size)]).reshape(size, -1, 16).swapaxes(0, 1).copy()
    pivots, solution = np.empty((size, 4)), np.r_[np.zeros(stop), np.ones(size - stop)]
    solution = np.pad(solution, (0, width - size))
    cholesky.eliminate(panels.reshape(-1), size, 0, stop, size, 0.0, pivots)
    cholesky.back_substitute(panels.reshape(-1), size, stop, pivots, solution)
    found = np.triu(panels.swapaxes(0, 1).reshape(size, width)[:, :size])
    coupling = np.linalg.solve(A[:stop, :stop], A[:stop, stop:])
    np.testing.assert_allclose(
        found[:stop, :stop], np.linalg.cholesky(A[:stop, :stop]).T, atol=1e-12
    )
    schur = np.triu(A[stop:, stop:] - A[stop:, :stop] @ coupling)
    np.testing.assert_allclose(found[stop:, stop:], schur, atol=1e-11)
    np.testing.assert_allclose(solution[:stop], -coupling.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_method_agrees_with_scipy(seed):
    rng, w, guessed = np.random.default_rng(seed), 13, 2 * seed
    A, b = rng.standard_normal((9 + 2 * seed, w)) + seed % 3, rng.standard_normal(9 + 2 * seed)
    A[:, 1] = A[:, 0]
    H, v, lower = np.zeros((w, 16)), np.zeros((nnls.VECTORS, 16)), -rng.random(w)
    H[:, :w], H[:, w], v[nnls.LOWER, :w] = A.T @ A + 1e-13 * np.eye(w), A.T @ b, lower
    factor, order = np.empty_like(H), np.empty(w, int)
    for j in range(guessed):
        nnls.free(H, j, 1e-13, factor, order, j)
    nnls.minimise(H, 0.0, 1e-13, factor, order, guessed, v)
    assert np.all(v[nnls.POINT, :w] >= lower)
    least = scipy_nnls(A, b - A @ lower)[1]
    assert np.linalg.norm(A @ v[nnls.POINT, :w] - b) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize("kind", [*sorted(set(reference.KINDS) - {"ill-conditioned"}), "twins"])
def test_awkward_atoms(kind, pure, newton_alone):
    D, y, beta = problem("random" if kind == "twins" else kind, 12, 90)
    if kind == "twins":  # nearly parallel, at distances from 1e-2 to 1e-14
        D[:, 45:] = D[:, :45] * qn.J + D[:, 45:] * np.geomspace(1e-2, 1e-14, 45)
    result = qn.bpdn(D, y, beta, pure=pure, tol=1e-9)
    assert_certified(D, y, beta, result, pure, 1e-9)
    assert result.method == "Newton" and result.certified


def test_few_steps_solve_patches(newton_alone):
    D, y, beta = instances.batch(8)
    D, y = qn.QArray(D), qn.QArray(y)
    result = qn.bpdn(D, y, beta)
    assert result.converged and result.iterations.max() <= 6
    for k in range(8):
        _, *errors = reference.certificate(
            D, y[:, k], beta, result.x[:, k], result.dual[:, k], True
        )
        assert max(errors) <= 1e-6


@pytest.mark.parametrize("share", [1 - 1e-6, 0.999, 0.5, 1e-2, 1e-4, 1e-8, 0])
@pytest.mark.parametrize("pure", [True, False])
def test_every_size_of_bound(share, pure, newton_alone):
    """At the top, the signal is all but flat, and at the bottom the fit is exact."""
    D, y, _ = problem("smooth", 12, 60)
    bound = share * np.linalg.norm(y)
    result = qn.bpdn(D, y, max_residual=bound, pure=pure)
    theta, cost = result.dual, abs(result.x).sum()
    lower = qn.inner(y, theta) - bound * np.linalg.norm(theta.imag if pure else theta)
    assert result.converged and abs(D.H @ theta).max() <= 1 and abs(cost - lower) <= 1e-6 * cost
    assert np.linalg.norm(y - D @ result.x) <= bound + 1e-6 * np.linalg.norm(y)


def test_q_admm_is_seldom_needed():
    """QUATNB_TEST_SWEEP sets how many problems, which take the three forms in turn."""
    ends = []
    for seed in range(count := int(os.environ.get("QUATNB_TEST_SWEEP", "45"))):
        D, y, beta, pure, _ = reference.sweep_problem(5000 + seed)
        D, y, rng = D.astype(np.float64), y.astype(np.float64), np.random.default_rng(seed)
        options = [
            {"beta": beta},
            {"beta": beta, "observed": rng.random(len(y)) < 0.6},
            {"max_residual": np.linalg.norm(y) * 10 ** rng.uniform(-4, 0)},
        ][seed % 3]
        with warnings.catch_warnings(action="ignore", category=qn.ConvergenceWarning):
            result = qn.bpdn(D, y, pure=pure, max_iter=500, **options)
        if result.status == "infeasible":  # LAPACK's nearest fit must miss the bound too
            R, signal = instances.real_form(D.components), y.components.ravel()
            if pure:
                R = R @ null_space(R[: len(y)], 1e-10)
            nearest = R @ np.linalg.lstsq(R, signal, 1e-10)[0]
            assert np.linalg.norm(signal - nearest) > options["max_residual"], seed
        elif not result.converged or result.method == "Q-ADMM":
            ends.append((seed, str(result.status)))
    assert len(ends) <= 0.025 * count, ends


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="NumPy warns where kernels do not")
def test_it_ends_on_numbers_that_are_not_finite(newton_alone, monkeypatch):
    D, y, beta = problem()
    atoms = qn.Dictionary(D)
    monkeypatch.setattr(atoms._atoms, "_gram", lambda atoms, rows, out: out.fill(np.nan))
    with pytest.warns(qn.ConvergenceWarning):
        result = qn.bpdn(atoms, y, beta)
    assert result.status == "max_iter" and np.isfinite(result.x).all()


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_it_goes_first_only_on_coherent_atoms(scale):
    independent, y = qn.random.normal((32, 40), rng=0), qn.random.normal((32, 50), rng=1)
    for D, first in (independent, "coordinate descent"), (independent + 2, "Newton"):
        beta = 0.3 * scale * abs(D.H @ y).max()
        assert qn.bpdn(scale * D, y, beta, pure=False, callback=lambda _: True).method == first
