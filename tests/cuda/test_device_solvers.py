import itertools
from unittest import mock

import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks import instances
from quatnb import functions as fn
from quatnb._cuda import runtime
from tests.reference import assert_certified, assert_matches, certificate, problem, sweep_problem

D, Y = qn.random.normal((3, 7), rng=0), qn.random.pure((3, 3), rng=1) * [1, 0, 2]
P, y = qn.random.normal((9, 2), rng=2), qn.random.normal(9, rng=3)
W = qn.WidelyLinear(P, None, P[::-1] / 3)


@pytest.fixture
def traffic(monkeypatch, counts):
    """Record each allocation and transfer with its size, and each iteration of a driver."""
    log = []

    def spy(owner, name, size):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: log.append((name, size(*a))) or original(*a))

    spy(runtime, "allocate", lambda size, dtype: size)
    spy(runtime, "upload", lambda host, buffer: host.size)
    spy(runtime, "download", lambda buffer, size: size)
    spy(qn.solvers.driver.Limits, "expired", lambda limits: 0)
    return log


def iterations(log):
    """Return the events of each whole iteration after the second."""
    starts = [i for i, (name, _) in enumerate(log) if name == "expired"]
    assert len(starts) > 4
    return [log[a + 1 : b] for a, b in itertools.pairwise(starts[2:])]


def assert_each_certified(D, Y, beta, result, tol):
    assert result.converged
    for s, own in enumerate(np.broadcast_to(beta, Y.shape[1])):
        figures = certificate(D, Y[:, s], own, result.x[:, s], result.dual[:, s], True)
        assert max(figures[1:3]) <= tol and figures[3] <= 1e-12


@pytest.mark.parametrize("name", ["paper", "patch"])
def test_one_signal_needs_few_launches_and_only_some_atoms(name, counts):
    D, y, beta = instances.named(name)
    D, y = qn.QArray(D), qn.QArray(y)
    result = qn.bpdn(D, y, beta, device="cuda")
    assert_certified(D, y, beta, result)
    assert counts["launches"] <= 60 and counts["downloads"] <= 30
    assert counts["bytes_down"] < 0.8 * D.nbytes and counts["bytes_up"] < 1.1 * D.nbytes
    assert qn.bpdn(D, y, beta, device="cuda", warm_start=result).iterations == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_certificate_covers_the_atoms_that_stay_behind(seed, counts):
    D, y, beta, pure, _ = sweep_problem(seed)
    result = qn.bpdn(D, y, beta, pure=pure, device="cuda")
    assert_certified(D, y, beta, result, pure, 1e-6 if D.dtype == np.float64 else 1e-4)


def test_forms_and_limits(counts):
    D, y, beta = problem(n=90)
    free = np.r_[0, 0, np.full(88, beta)]
    for options in {"beta": free}, {"beta": beta, "observed": np.arange(12) % 4 > 0}:
        result = qn.bpdn(D, y, **options, device="cuda")
        assert result.converged
        np.testing.assert_allclose(result.objective, qn.bpdn(D, y, **options).objective, rtol=2e-6)
    with pytest.warns(qn.ConvergenceWarning):
        short = qn.bpdn(D, y, beta, max_iter=1, device="cuda")
    assert short.iterations == 1 and certificate(D, y, beta, short.x, short.dual, True)[3] <= 1e-12
    assert not np.any(qn.bpdn(D, y, 100 * beta, device="cuda").x)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize("signals", [Y[:, 0], Y], ids=["grid", "blocks"])
def test_admm_has_the_hosts_iterates_and_looks_seldom(signals, pure, counts):
    options = {"pure": pure, "method": "admm"}
    result, twin = (
        qn.bpdn(D, signals, 1.0, **options, device="cuda"),
        qn.bpdn(D, signals, 1.0, **options),
    )
    assert result.converged and np.array_equal(result.iterations, twin.iterations)
    assert_matches(result.x, twin.x, 1e-9)
    np.testing.assert_allclose(result.history["objective"], twin.history["objective"], rtol=1e-9)
    assert counts["downloads"] <= 6 + -(-np.max(result.iterations) // 20)
    assert not np.any(
        qn.bpdn(D, signals, 1.0, **options, device="cuda", warm_start=result).iterations
    )
    options |= {"rho": 2.0, "relaxation": 1, "max_iter": 3}
    with pytest.warns(qn.ConvergenceWarning):
        early, twin = (qn.bpdn(D, signals, 1.0, **options, device=name) for name in ("cuda", "cpu"))
    assert_matches(early.x, twin.x, 1e-9)


def test_launches_do_not_grow_with_the_batch(counts):
    launches = []
    for copies in 4, 12:
        counts.clear()
        signals = np.repeat(Y[:, :1], copies, 1)
        assert_each_certified(D, signals, 2.0, qn.bpdn(D, signals, 2.0, device="cuda"), 1e-6)
        launches.append(counts["launches"])
        assert counts["blocks of iterate"] == copies
    assert launches[0] == launches[1] < 40


def test_a_whole_block_of_threads():
    with pytest.warns(qn.ConvergenceWarning):
        results = [
            qn.bpdn(D, Y, 1.0, method="admm", max_iter=2, device=name) for name in ("cuda", "cpu")
        ]
    assert_matches(results[0].x, results[1].x, 1e-9)


def test_float32_batch_in_chunks(monkeypatch, counts):
    single, signals, beta = D.astype(np.float32), Y.astype(np.float32), np.array([1, 2, 3.0])
    monkeypatch.setattr(runtime, "free_bytes", lambda: 34_000)
    result = qn.bpdn(single.to_device("cuda"), signals.to_device("cuda"), beta)
    assert counts["blocks of iterate"] == 2
    assert result.iterations[1] == 0 and result.x.dtype == np.float32
    assert_each_certified(single, signals, beta, result, 1e-4)


def test_what_cannot_run_is_refused(monkeypatch, counts):
    with pytest.raises(ValueError, match="D holds NaN"):
        qn.bpdn(D * np.nan, Y, 1, device="cuda")
    with pytest.raises(TypeError, match="TotalVariation has no GPU kernel"):
        qn.admm(fn.SquaredError(P, y), fn.TotalVariation(), device="cuda")
    with pytest.raises(TypeError, match="max_residual has no GPU kernel"):
        qn.bpdn(D, Y, max_residual=1, device="cuda")
    monkeypatch.setattr(runtime, "free_bytes", lambda: 0)  # as it reads while frees are pending
    assert_certified(D, Y[:, 0], 1, qn.bpdn(D, Y[:, 0], 1, device="cuda"))
    failure = RuntimeError("[2] Call to cuMemAlloc results in CUDA_ERROR_OUT_OF_MEMORY")
    monkeypatch.setattr(runtime.cuda, "device_array", mock.Mock(side_effect=failure))
    with pytest.raises(MemoryError, match=r"9\.2 MiB"):
        qn.bpdn(qn.ones((30, 10_000)), qn.ones(30), 1, device="cuda")


SOLVERS = {
    "cone": lambda **k: qn.least_squares(W, y, constraint=fn.LorentzCone(), **k),
    "ball": lambda **k: qn.least_squares(P, qn.stack([y, 0 * y], 1), constraint=fn.Ball(0.1), **k),
    "free": lambda **k: qn.least_squares(W, y, method="gradient", **k),
    "admm": lambda **k: qn.admm(fn.SquaredError(P, y), fn.L1([3, 5]), **k),
    "composite": lambda **k: qn.admm(fn.SquaredError(None, y[:2]), fn.Box(-1, 1), P[:1], **k),
    "descent": lambda **k: qn.gradient_descent(fn.SquaredError(W, y), qn.zeros(2), g=fn.L1(), **k),
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_general_solvers_match_the_cpu(solve, traffic):
    result = solve(device="cuda")
    steady, twin = iterations(traffic), solve()
    assert result.converged and result.x.device == "cpu"
    np.testing.assert_allclose(result.objective, twin.objective, rtol=2e-6)
    assert_matches(result.x, twin.x, 1e-4)
    assert max(size for events in steady for name, size in events if name != "allocate") <= 2
    # A rare branch, such as a review of ρ, takes its buffers the first time that it runs.
    assert sum(any(name == "allocate" for name, _ in events) for events in steady) <= 2
