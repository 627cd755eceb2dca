"""Tiles and batches on a real local Dask cluster."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import quatnb as qn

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
