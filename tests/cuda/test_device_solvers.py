import itertools

import numpy as np
import pytest

import quatnb as qn
from quatnb import functions as fn
from quatnb._cuda import runtime
from tests.reference import assert_certified, assert_matches, certificate

D, Y = qn.random.normal((3, 7), rng=0), qn.random.pure((3, 3), rng=1) * [1, 0, 2]
P, y = qn.random.normal((9, 2), rng=2), qn.random.normal(9, rng=3)
W = qn.WidelyLinear(P, None, P[::-1] / 3)


@pytest.fixture
def traffic(monkeypatch):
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


@pytest.mark.parametrize("pure", [True, False])
def test_bpdn_is_certified_and_stays_on_the_gpu(pure, traffic):
    result = qn.bpdn(D, Y[:, 0], 1.0, pure=pure, device="cuda")
    assert_certified(D, Y[:, 0], 1.0, result, pure)
    assert all(events == [("download", 9)] for events in iterations(traffic))
    assert traffic.count(("upload", D.components.size)) == 1
    twin = qn.bpdn(D, Y[:, 0], 1.0, pure=pure, method="admm")
    assert result.iterations == twin.iterations
    assert_matches(result.x, twin.x, 1e-9)
    assert qn.bpdn(D, Y[:, 0], 1.0, pure=pure, device="cuda", warm_start=result).iterations == 0


def test_float32_batch_in_chunks(monkeypatch, traffic):
    single, signals, beta = D.astype(np.float32), Y.astype(np.float32), np.array([1, 2, 3.0])
    monkeypatch.setattr(runtime, "free_bytes", lambda: 12_500)
    result = qn.bpdn(single.to_device("cuda"), signals.to_device("cuda"), beta)
    assert traffic.count(("upload", 2 * 9)) == 1  # the table of a chunk of two
    assert result.converged and result.iterations[1] == 0 and result.x.dtype == np.float32
    for s in range(3):
        figures = certificate(
            single, signals[:, s], beta[s], result.x[:, s], result.dual[:, s], True
        )
        assert max(figures[1:3]) <= 1e-4 and figures[3] <= 0


def test_what_cannot_run_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="D holds NaN"):
        qn.bpdn(D * np.nan, Y, 1, device="cuda")
    with pytest.raises(TypeError, match="TotalVariation has no GPU kernel"):
        qn.admm(fn.SquaredError(P, y), fn.TotalVariation(), device="cuda")
    monkeypatch.setattr(runtime, "free_bytes", lambda: 2**20)
    with pytest.raises(MemoryError, match=r"the dictionary needs 1\d\.\d MiB"):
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
