"""Decompositions and transforms, alone and beside QuatIca and LAPACK on the complex adjoint."""

import importlib

import numpy as np
import scipy.linalg

import quatnb as qn

from . import peers

LAPACK = {
    "svd": np.linalg.svd,
    "eigh": np.linalg.eigh,
    "qr": np.linalg.qr,
    "lu": scipy.linalg.lu,
    "cholesky": np.linalg.cholesky,
}
#: name: (side, module, function)
QUATICA = {
    "svd": (512, "qsvd", "classical_qsvd_full"),
    "qr": (512, "qsvd", "qr_qua"),
    "eigh": (128, "eigen", "quaternion_eigendecomposition"),
    "lu": (128, "LU", "quaternion_lu"),
}


def matrix(name, side):
    a = qn.random.normal((side, side), rng=0)
    if name in ("eigh", "cholesky"):
        gram = a @ a.H / side
        return gram + gram.H + qn.eye(side)
    return a


def speedup(label, ours, theirs):
    ours()  # compiles
    times = peers.best_time(ours), peers.best_time(theirs)
    print(f"{label}: quatnb {times[0]:.4f} s, peer {times[1]:.4f} s")
    return times[1] / times[0]


class Decompositions:
    params = [5, 50, 500], list(LAPACK)
    param_names = "side", "name"

    def setup(self, side, name):
        self.a = matrix(name, side)

    def time_decompose(self, side, name):
        getattr(qn.linalg, name)(self.a)


class Fourier:
    params = [10, 100, 1000]
    param_names = ["side"]

    def setup(self, side):
        self.image = qn.random.pure((side, side), rng=0)

    def time_fft2(self, side):
        qn.fft.fft2(self.image)


class AgainstLapack:
    params = [*LAPACK, "stack of svds"]
    param_names = ["name"]
    timeout = 600

    def track_speedup(self, name):
        if name in LAPACK:
            a, ours, theirs, options = matrix(name, 512), getattr(qn.linalg, name), LAPACK[name], {}
        else:
            a, ours, theirs = (
                qn.random.normal((10_000, 36, 60), rng=0),
                qn.linalg.svd,
                np.linalg.svd,
            )
            options = {"full_matrices": False}
        adjoint = qn.linalg.to_complex_adjoint(a)
        return speedup(name, lambda: ours(a, **options), lambda: theirs(adjoint, **options))

    track_speedup.unit = "times faster"


class AgainstQuatica:
    params = list(QUATICA)
    param_names = ["name"]
    timeout = 1800

    def track_speedup(self, name):
        import quaternion

        side, module, function = QUATICA[name]
        theirs = getattr(importlib.import_module(f"quatica.decomp.{module}"), function)
        a, options = matrix(name, side), {"return_p": True} if name == "lu" else {}
        b = quaternion.from_float_array(a.to_components())
        return speedup(name, lambda: getattr(qn.linalg, name)(a), lambda: theirs(b, **options))

    track_speedup.unit = "times faster"
