"""NumPy's ufuncs and functions on a `QArray`. `linalg` and `fft` add their own."""

from quatnb.core.numpy_protocol import basics, moving, products, refusals, statistics, ufuncs
from quatnb.core.qarray import NUMPY_OVERRIDES

for _module in basics, moving, products, statistics, ufuncs, refusals:
    NUMPY_OVERRIDES.update(_module.OVERRIDES)
