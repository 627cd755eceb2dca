"""Caches, threads and forks, each in a process of its own."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import numpy as np, quatnb as qn
from quatnb._kernels.elementwise import multiply
q = qn.ones(100_000) * 2.0
def square(_=None):
    return bool(np.all((q * q).w == 4))
"""


def run(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_import_compiles_nothing_and_a_second_process_loads_from_the_cache(tmp_path):
    run("import quatnb.cli.main", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nbc"))
    code = PRELUDE + "qn.ones(2) * qn.ones(2); print(len(multiply.kernel.serial.stats.cache_hits))"
    assert [run(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["0", "1"]


def test_python_threads_under_the_workqueue_layer():
    code = "from concurrent.futures import ThreadPoolExecutor as Pool\n"
    code += "print(all(Pool(4).map(square, range(200))))"
    assert run(PRELUDE + code, NUMBA_THREADING_LAYER="workqueue") == "True"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_child_works():
    code = (
        "import multiprocessing\nsquare()\nwith multiprocessing.get_context('fork').Pool(1) as p:"
    )
    assert run(PRELUDE + code + " print(p.apply_async(square).get(100))") == "True"
