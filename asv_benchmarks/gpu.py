"""These skip without a GPU."""

import quatnb as qn

from . import instances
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
