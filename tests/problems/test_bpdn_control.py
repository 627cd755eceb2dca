"""Stopping, restarting and refusing."""

import _thread
import pickle

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import quatnb as qn
from quatnb._runtime import memory
from tests.reference import assert_certified, problem

each_method = pytest.mark.parametrize("method", ["auto", "admm"])
D, y, beta = problem(fraction=0.02)


@each_method
def test_zero_is_recognised_at_once(method):
    for result in qn.bpdn(D, 0 * y, beta, method=method), qn.bpdn(D, y, 51 * beta, method=method):
        assert (result.status, result.iterations, np.any(result.x)) == ("solved", 0, False)


@each_method
def test_iteration_limit_warns_once_at_the_caller(method):
    with pytest.warns(qn.ConvergenceWarning, match="relative gap .* tolerance 1.00e-06") as caught:
        result = qn.bpdn(D, y, beta, method=method, max_iter=1)
    assert (result.status, result.converged, result.iterations) == ("max_iter", False, 1)
    assert [warning.filename for warning in caught] == [__file__]
    assert f"{result.gap:.2e}" in str(caught[0].message)


@each_method
def test_time_limit(method):
    with pytest.warns(qn.ConvergenceWarning, match="time_limit"):
        assert qn.bpdn(D, y, beta, method=method, time_limit=0).status == "time_limit"


@each_method
def test_callback_stops_without_a_warning_and_the_result_resumes(method):
    stopped = qn.bpdn(D, y, beta, method=method, callback=lambda step: step.iterations == 2)
    assert (stopped.status, stopped.iterations, len(stopped.history["gap"])) == ("stopped", 2, 2)
    for start in stopped, stopped.x:
        assert_certified(D, y, beta, qn.bpdn(D, y, beta, method=method, warm_start=start))


@each_method
def test_warm_start_from_the_solution_stops_at_the_first_check(method):
    assert qn.bpdn(D, y, beta, method=method, warm_start=qn.bpdn(D, y, beta)).iterations == 0


@each_method
def test_results_repeat_exactly_and_pickle(method):
    signals = qn.random.pure((12, 300), rng=0)
    result = qn.bpdn(D, signals, 0.5, method=method)
    assert result == qn.bpdn(D, signals, 0.5, method=method) == pickle.loads(pickle.dumps(result))


@each_method
def test_ctrl_c_ends_the_solve_and_restores_the_thread_counts(method):
    def counts():
        return numba.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()]

    def interrupt(step):
        seen.append(step)
        _thread.interrupt_main()

    qn.bpdn(D, y, beta)
    before, seen = counts(), []
    with pytest.raises(KeyboardInterrupt):
        qn.bpdn(D, y, beta, method=method, callback=interrupt)
    assert len(seen) == 1
    assert counts() == before


def test_workspace_that_cannot_fit(monkeypatch):
    tall, signal, weight = problem(m=600, n=200)
    monkeypatch.setattr(memory, "capacity", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"2400×2400 factorisation needs about 0\.2 GiB"):
        qn.bpdn(tall, signal, weight, method="admm")
    assert_certified(tall, signal, weight, qn.bpdn(tall, signal, weight, pure=False), pure=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"D": D * np.nan}, "D holds NaN"),
        ({"y": y + np.inf}, "y holds NaN or infinity"),
        ({"D": D * 1e100}, "column of D"),
        ({"D": D[0]}, "D must be a matrix"),
        ({"D": D.to_components()}, "from_components"),
        ({"y": y[1:]}, "y must have shape"),
        ({"y": y.to_components()}, "from_components"),
        ({"y": y.to_components()[:, 1:]}, "quatnb.pure"),
        ({"beta": 0}, "beta"),
        ({"beta": np.nan}, "beta"),
        ({"beta": np.ones(7)}, "beta"),
        ({"y": D, "beta": np.ones(40)}, "ambiguous"),
        ({"method": "fast"}, "method"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"rho": -1}, "rho"),
        ({"relaxation": 2}, "relaxation"),
        ({"warm_start": y}, "warm_start"),
        ({"warm_start": D[0] * np.nan}, "warm_start"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        qn.bpdn(**{"D": D, "y": y, "beta": beta} | change)
