"""Missing samples, a bound on the residual, free atoms and widely linear dictionaries."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks import instances
from quatnb import operators as op
from quatnb.problems.bpdn import plan, structure
from tests import real_forms as real
from tests.reference import problem

M, N, COUNT = 10, 24, 3


@pytest.fixture(params=["descent", "newton", "admm", "matrix-free"])
def solve(request, monkeypatch):
    """`bpdn`, made to rely on one method."""
    if request.param == "newton":
        monkeypatch.setattr(plan, "_PATIENCE", 1e-9)
        monkeypatch.setattr(plan, "_PATIENCE_UNDER_CONSTRAINT", 1e-9)
    if request.param == "matrix-free":
        monkeypatch.setattr(structure, "_LARGEST_WRITTEN_OUT", 0)

    def call(D, *arguments, **options):
        D = real.matrix_free(op.asoperator(D)) if request.param == "matrix-free" else D
        result = qn.bpdn(
            D, *arguments, method="admm" if request.param == "admm" else "auto", **options
        )
        assert request.param != "descent" or not result.converged or result.iterations.max() < 40
        return result

    return call


def dictionary(kind, rng, m=M, n=N):
    return real.widely_linear(m, n, rng, [0] if kind == "strict" else range(4))


def check(R, y, result, pure, beta=None, seen=True, bound=None):
    """The certificate in plain NumPy, and the objective against Clarabel."""
    assert result.converged
    m, n = len(R) // 4, R.shape[1] // 4
    weights, seen = np.broadcast_to(1 if beta is None else beta, n), np.broadcast_to(seen, y.shape)
    for s in range(y.shape[1]):
        x, theta = result.x[:, s].components, result.dual[:, s].components
        signal, first = np.where(seen[:, s], y[:, s].components, 0), int(pure)
        fit, variable = (R @ x.ravel()).reshape(4, m), cp.Variable(4 * n)
        misfit, size = np.linalg.norm((signal - fit) * seen[:, s]), np.linalg.norm(signal)
        pressures = np.linalg.norm((R.T @ theta.ravel()).reshape(4, n), axis=0)
        assert np.all(pressures <= weights + 1e-11) and not theta[first:, ~seen[:, s]].any()
        assert np.linalg.norm(fit[:first]) <= 1e-6 * size
        cost, lower = weights @ np.linalg.norm(x, axis=0), np.vdot(signal[first:], theta[first:])
        residual = cp.multiply(np.tile(seen[:, s], 4), R @ variable - signal.ravel())
        theirs, limits = (
            weights @ cp.norm(real.rows(variable), axis=0),
            [R[:m] @ variable == 0][:first],
        )
        if bound is None:
            cost, theirs = cost + misfit**2 / 2, theirs + cp.sum_squares(residual) / 2
            lower += (np.sum(signal[:first] ** 2) - np.sum(theta[first:] ** 2)) / 2
        else:
            assert misfit <= bound + 1e-6 * (bound or size)
            lower -= np.sqrt(bound**2 - np.sum(signal[:first] ** 2)) * np.linalg.norm(theta[first:])
            limits.append(cp.norm(residual) <= bound if bound else residual == 0)
        assert abs(cost - lower) <= 1e-6 * cost
        assert result.objective[s] == pytest.approx(cost, rel=1e-9)
        assert cost == pytest.approx(real.optimum(theirs, limits), rel=3e-6)


FORMS = {
    "plain": {"beta": 0.5},
    "observed": {"beta": 0.5, "seen": True},
    "bound": {"bound": 2.0},
    "exact": {"bound": 0.0},
    "observed bound": {"bound": 1.0, "seen": True},
    "free": {"beta": np.r_[0, 0, np.full(N - 2, 0.5)]},
    "observed free": {"beta": np.r_[0, np.full(N - 1, 0.5)], "seen": True},
}


@pytest.mark.parametrize(("kind", "pure"), [("strict", True), ("wide", True), ("strict", False)])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_against_clarabel(form, kind, pure, solve):
    rng = np.random.default_rng(0)
    (D, R), y = dictionary(kind, rng), qn.random.pure((M, COUNT), rng=rng)
    y += 0.1 * rng.standard_normal(y.shape) * (form.get("bound") != 0)
    seen = rng.random(y.shape) < 0.7 if "seen" in form else None
    given = y if seen is None else qn.where(seen, y, np.nan)
    result = solve(
        D, given, form.get("beta"), pure=pure, observed=seen, max_residual=form.get("bound")
    )
    check(R, y, result, pure, **form | {"seen": True if seen is None else seen})


@pytest.mark.parametrize("pure", [True, False])
def test_a_bound_that_cannot_be_met(pure, solve):
    rng = np.random.default_rng(0)
    (D, R), y = dictionary("strict", rng, 12, 6), qn.random.pure(12, rng=rng)
    x = cp.Variable(24)
    least = real.optimum(cp.norm(R @ x - real.flat(y)), [R[:12] @ x == 0][:pure])
    with pytest.warns(qn.ConvergenceWarning, match="infeasible"):
        result = solve(
            D, qn.stack([y] * 3, 1), max_residual=least * np.array([0.99, 1.05, 9]), pure=pure
        )
    assert result.status == "infeasible" and result.solved.tolist() == [False, True, True]
    theta = result.dual[:, 0] / np.linalg.norm(result.dual[:, 0])
    assert np.abs(R.T @ real.flat(theta)).max() < 1e-9 and not np.any(result.x[:, 2])
    assert qn.inner(y, theta) > 0.99 * least * np.linalg.norm(theta.components[pure:])


def test_new_forms_on_patches_stay_on_the_fast_path():
    D, y, beta = instances.batch(40)
    D, y, seen = qn.QArray(D), qn.QArray(y), np.random.default_rng(0).random((64, 40)) < 0.6
    for options in (
        {"beta": beta, "observed": seen},
        {"max_residual": 0.1 * 189**0.5},
        {"beta": np.r_[0, 0, np.full(254, beta)]},
    ):
        result = qn.bpdn(D, y, tol=1e-3, **options)
        assert result.converged and np.median(result.iterations) < 10
        x, theta, weights = result.x, result.dual, np.reshape(options.get("beta", 1), (-1, 1))
        misfit = np.linalg.norm((y - D @ x) * options.get("observed", 1), axis=0)
        cost, size = (weights * abs(x)).sum(axis=0), np.linalg.norm(theta.imag, axis=0)
        lower = (y.conj() * theta).real.sum(axis=0)
        if bound := options.get("max_residual"):
            assert np.all(misfit <= 1.001 * bound)
            lower -= bound * size
        else:
            cost, lower = cost + misfit**2 / 2, lower - size**2 / 2
        assert np.all(abs(D.H @ theta) <= weights + 1e-11)
        assert np.all(abs(cost - lower) <= 1e-3 * cost + 1e-12)


@pytest.mark.parametrize(("mode", "is_real"), list(itertools.product(["circular", "same"], [0, 1])))
def test_a_stack_of_convolutions(mode, is_real, monkeypatch):
    kernels, y = qn.random.normal((3, 5), rng=0), qn.random.pure((30, 1), rng=1)
    D = op.hstack([op.Convolution(k.real if is_real else k, 30, mode=mode) for k in kernels])
    monkeypatch.setattr(structure, "_LARGEST_WRITTEN_OUT", 0)
    check(D.to_real(), y, qn.bpdn(D, y, 2.0), True, 2.0)


def test_path_and_pursuit_take_a_widely_linear_dictionary():
    rng = np.random.default_rng(0)
    (D, R), y = dictionary("wide", rng), qn.random.pure((M, 2), rng=rng)
    betas, results = qn.bpdn_path(D, y, n_betas=4, min_ratio=0.1)
    check(R, y, results[-1], True, betas[-1])
    blocks, chosen, residual = R.reshape(4 * M, 4, N), [], real.flat(y[:, 0])
    for _ in range(4):
        shares = [np.linalg.norm(np.linalg.qr(block.T)[0].T @ residual) for block in blocks.T]
        chosen.append(np.argmax(shares))
        used = blocks[..., chosen].reshape(4 * M, -1)
        residual = real.flat(y[:, 0]) - used @ np.linalg.lstsq(used, real.flat(y[:, 0]))[0]
    result = qn.omp(D, y, n_nonzero=4)
    assert set(np.flatnonzero(result.x[:, 0])) == set(chosen)
    real.assert_close(result.dual[:, 0], residual, 1e-10)


def test_mistakes_are_named():
    D, y, beta = problem()
    with pytest.warns(UserWarning, match=r"qn\.pure, or pass pure=False"):
        assert not np.any(qn.bpdn(D, y.x, beta).x)
    for error, message, options in (
        (TypeError, "either beta", {}),
        (TypeError, "either beta", {"beta": 1, "max_residual": 1}),
        (ValueError, "max_residual", {"max_residual": -1}),
        (TypeError, "booleans", {"beta": 1, "observed": np.ones(12)}),
        (ValueError, "shape of y", {"beta": 1, "observed": np.ones(5, bool)}),
    ):
        with pytest.raises(error, match=message):
            qn.bpdn(D, y, **options)


def test_working_memory_does_not_grow_with_the_batch():
    D, y, beta = instances.batch(3000)
    spare = []
    for count in 20, 1000, 3000:
        signals = qn.QArray(y[..., :count])
        tracemalloc.start()
        result = qn.bpdn(qn.QArray(D), signals, beta, tol=1e-2, pure=False)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        spare.append(peak - held)
    assert result.converged and spare[2] < spare[1] + 0.25 * result.x.components.nbytes
