"""Decompositions and transforms."""

import quatnb as qn

from .warm import warm_up


def matrix(name, side):
    a = qn.random.normal((side, side), rng=0)
    if name in ("eigh", "cholesky"):
        gram = a @ a.H / side
        return gram + gram.H + qn.eye(side)
    return a


class Decompositions:
    params = [5, 50, 500], ["svd", "eigh", "qr", "lu", "cholesky", "schur"]
    param_names = "side", "name"

    def setup(self, side, name):
        self.a = matrix(name, side)
        warm_up(self, side, name)

    def time_decompose(self, side, name):
        getattr(qn.linalg, name)(self.a)


class Fourier:
    params = [10, 100, 1000]
    param_names = ["side"]

    def setup(self, side):
        self.image = qn.random.pure((side, side), rng=0)
        warm_up(self, side)

    def time_fft2(self, side):
        qn.fft.fft2(self.image)
