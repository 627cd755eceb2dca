import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import quatnb as qn
from quatnb.cli.main import main

HERE = Path(__file__).parent


def has_gpu():
    try:
        qn.ones(1).to_device("cuda")
    except RuntimeError:
        return False
    return True


@pytest.mark.parametrize("name", ["arrays", "solvers"])
def test_on_a_gpu_or_in_the_simulator(name):
    settings = {"QUATNB_TEST_CUDA": "1", "NUMBA_ENABLE_CUDASIM": str(int(not has_gpu()))}
    command = [sys.executable, "-m", "pytest", "-q", str(HERE / f"test_device_{name}.py")]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout + run.stderr


def test_every_kernel_compiles_without_spills():
    command = [sys.executable, "-m", "tests.cuda.report", "--json"]
    settings = os.environ | {"NUMBA_ENABLE_CUDASIM": "0"}
    builds = json.loads(subprocess.check_output(command, cwd=HERE.parents[1], env=settings))
    assert {build["target"] for build in builds} == {"sm_80", "sm_90"}
    for build in builds:
        assert build["cubin"] > 0 and build["registers"] > 0 and build["local"] == 0, build
        assert (
            build["uses_float64"] == (build["types"] != "float32") or "copy" in build["kernel"]
        ), build


def test_what_is_missing_is_named(monkeypatch, capsys):
    assert main(["info"]) == 0
    assert ("no CUDA GPU" in capsys.readouterr().out) != has_gpu()
    monkeypatch.delitem(sys.modules, "quatnb._cuda.runtime")
    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    with pytest.raises(ImportError, match=r"quatnb\[cuda\]"):
        qn.bpdn(qn.eye(1), [qn.I], 1, device="cuda")
    with pytest.raises(ValueError, match="'cpu' or 'cuda'"):
        qn.ones(1).to_device("gpu")
