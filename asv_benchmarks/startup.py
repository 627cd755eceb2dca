"""A new process that imports the library and solves a small problem."""

import os
import subprocess
import sys
import tempfile
import time

PROGRAM = """
import quatnb as qn
qn.bpdn(qn.random.normal((10, 50), rng=0), qn.random.pure(10, rng=1), 2)
"""


class Startup:
    params = ["warm", "empty"]
    param_names = ["cache"]

    def track_first_solve(self, cache):
        with tempfile.TemporaryDirectory() as empty:
            settings = os.environ | ({"NUMBA_CACHE_DIR": empty} if cache == "empty" else {})
            settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
            for _ in range(1 if cache == "empty" else 2):
                start = time.perf_counter()
                subprocess.run([sys.executable, "-c", PROGRAM], env=settings, check=True)
            return time.perf_counter() - start

    track_first_solve.unit = "seconds"
