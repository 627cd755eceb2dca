"""Tiles and batches on a real local Dask cluster."""

import functools
import os
import pickle
import signal
import time
import types
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import quatnb as qn
from quatnb._runtime.tasks import in_order
from quatnb._runtime.threads import thread_count

IMAGE = np.random.default_rng(0).random((140, 140, 3))
D, Y = qn.random.normal((8, 2000), rng=0), qn.random.pure((8, 130), rng=1)
BETA = np.linspace(4, 8, 130)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


class Saboteur:
    """Kills a worker just after it has been given the third task."""

    def __init__(self, client):
        client.wait_for_workers(2)
        self._executor, self._count = client.get_executor(), 0
        self._victim = next(iter(client.run(os.getpid).values()))

    def submit(self, *task):
        future, self._count = self._executor.submit(*task), self._count + 1
        if self._count == 3:
            os.kill(self._victim, signal.SIGKILL)
        return future


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.slow
def test_a_cluster_gives_the_serial_result(client, kill):
    def executor():
        return Saboteur(client) if kill else client.get_executor()

    before = set(client.run(os.getpid).values())
    restored = qn.imaging.denoise(IMAGE, 0.1, executor=executor())
    assert np.array_equal(restored, qn.imaging.denoise(IMAGE, 0.1))
    client.wait_for_workers(2)
    assert (set(client.run(os.getpid).values()) != before) == kill

    result, serial = qn.bpdn(D, Y, BETA, executor=executor()), qn.bpdn(D, Y, BETA)
    assert result.converged and np.array_equal(result.iterations, serial.iterations)
    assert np.allclose(result.x, serial.x, rtol=0, atol=1e-9)


def test_parts_share_limits_and_warm_starts():
    with ThreadPoolExecutor(2) as executor:
        result = qn.bpdn(D, Y, BETA, executor=executor)
        assert result.history["objective"][-1] == pytest.approx(result.objective.sum())
        assert not qn.bpdn(D, Y, BETA, executor=executor, warm_start=result).iterations.any()
        with pytest.warns(qn.ConvergenceWarning, match="of 130 signals") as caught:
            assert qn.bpdn(D, Y, BETA, executor=executor, max_iter=1).status == "max_iter"
        assert len(caught) == 1


class Recorder(Executor):
    """Pickles each task as a pool of processes does, and runs it when its result is asked for."""

    def __init__(self, workers):
        self._max_workers, self.bytes, self.waiting, self.most_waiting = workers, 0, 0, 0

    def submit(self, *task):
        sent = pickle.dumps(task)
        self.bytes, self.waiting = self.bytes + len(sent), self.waiting + 1
        self.most_waiting = max(self.most_waiting, self.waiting)

        def result():
            self.waiting -= 1
            function, *arguments = pickle.loads(sent)
            return function(*arguments)

        return types.SimpleNamespace(result=result, cancel=lambda: None)


def test_an_executor_is_sent_little_and_kept_busy():
    result = qn.bpdn(D, Y, BETA, executor=(executor := Recorder(2)))
    assert result.converged and np.array_equal(result.x, qn.bpdn(D, Y, BETA).x)
    assert executor.bytes <= 8 * (D.nbytes + Y.nbytes)
    assert set(in_order(thread_count, [()] * 999, executor := Recorder(100))) == {1}
    assert 100 <= executor.most_waiting < 999


@pytest.mark.slow
def test_a_client_gets_the_dictionary_once_and_may_lose_a_worker(client, monkeypatch):
    client.wait_for_workers(2)
    victim, submit, sizes = next(iter(client.run(os.getpid).values())), client.submit, []

    def submit_and_kill(*task, **options):
        sizes.append(len(pickle.dumps(task[2:] if len(sizes) else task[1:])))
        if len(sizes) == 3:
            os.kill(victim, signal.SIGKILL)
        return submit(*task, **options)

    monkeypatch.setattr(client, "submit", submit_and_kill)
    result = qn.bpdn(D, Y, 6.0, executor=client)
    assert len(sizes) > 4 and sum(sizes[1:]) < D.nbytes <= sizes[0]
    assert np.array_equal(result.x, qn.bpdn(D, Y, 6.0).x)


def whereabouts(state, number):
    time.sleep(0.05)
    return os.getpid(), number


def heavy_tasks(client, count):
    function = functools.partial(whereabouts, np.ones(2_000_000))  # too large for Dask's liking
    return in_order(function, ((number,) for number in range(count)), client, is_heavy=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Sending large graph")
def test_all_workers_share_the_work_and_all_may_be_lost(client):
    client.wait_for_workers(2)
    workers, outcomes = set(client.run(os.getpid).values()), heavy_tasks(client, 60)
    early = [next(outcomes) for _ in range(30)]
    assert {pid for pid, _ in early} == workers
    client.amm.run_once()
    for pid in workers:
        os.kill(pid, signal.SIGKILL)
    assert [number for _, number in (*early, *outcomes)] == list(range(60))


@pytest.mark.slow
def test_a_cluster_may_start_with_no_worker():
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1)
        result = qn.bpdn(D, Y, 6.0, executor=client)
    assert result == qn.bpdn(D, Y, 6.0)
