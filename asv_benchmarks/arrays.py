"""Elementwise kernels and matrix products."""

import quatnb as qn

from .warm import warm_up


class Elementwise:
    params = [100, 10_000, 1_000_000], ["float64", "float32"]
    param_names = "size", "dtype"

    def setup(self, size, dtype):
        self.p, self.q = (qn.random.normal(size, rng=seed, dtype=dtype) for seed in (0, 1))
        warm_up(self, size, dtype)

    def time_product(self, size, dtype):
        self.p * self.q

    def time_involution(self, size, dtype):
        qn.involution(self.p, qn.J)

    def time_soft_threshold(self, size, dtype):
        qn.soft_threshold(self.p, 1.5)


class Products:
    params = [10, 100, 1000]
    param_names = ["side"]

    def setup(self, side):
        self.A, self.v = qn.random.normal((side, side), rng=0), qn.random.normal(side, rng=1)
        warm_up(self, side)

    def time_matrix_vector(self, side):
        self.A @ self.v

    def time_adjoint_vector(self, side):
        self.A.H @ self.v

    def time_matrix_matrix(self, side):
        self.A @ self.A
