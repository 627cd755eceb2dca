"""Times, which skip without a GPU, and counts from the simulator."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import quatnb as qn

from . import instances
from .gpu_traffic import CASES
from .warm import warm_up


class Gpu:
    params = [100, 1000, 10_000, 100_000]
    param_names = ["atoms"]
    timeout = 600

    def setup(self, atoms):
        try:
            qn.ones(1).to_device("cuda")
        except (ImportError, RuntimeError) as error:
            raise NotImplementedError(str(error)) from None
        D, y, self.beta = instances.gaussian(64, atoms, 20, 0.05)
        self.D, self.y = (qn.QArray(data).to_device("cuda") for data in (D, y))
        warm_up(self, atoms)

    def time_two_products(self, atoms):
        (self.D @ (self.D.H @ self.y)).to_device("cpu")

    def time_gram(self, atoms):
        (self.D @ self.D.H).to_device("cpu")

    def time_bpdn(self, atoms):
        qn.bpdn(self.D, self.y, self.beta)


class GpuTraffic:
    params = CASES
    param_names = ["case"]
    timeout = 900

    def setup(self, case):
        if not importlib.util.find_spec("numba_cuda"):
            raise NotImplementedError("the simulator comes with the cuda extra")
        command = [sys.executable, "-m", "asv_benchmarks.gpu_traffic", case]
        settings, root = os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, Path(__file__).parents[1]
        self.counts = json.loads(subprocess.check_output(command, cwd=root, env=settings))

    def track_launches(self, case):
        return self.counts["launches"]

    def track_downloads(self, case):
        return self.counts["downloads"]

    def track_bytes_down(self, case):
        return self.counts["bytes_down"]

    def track_bytes_up(self, case):
        return self.counts["bytes_up"]
