"""Blur kernels."""

import math
import numbers
import os
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.core._coerce import real_array
from quatnb.imaging._reading import read

_WIDEST_GAUSSIAN = 100


def checked_psf(psf: Any) -> Array:
    """Return a kernel that sums to 1, from an array, a file or a Gaussian's standard deviation."""
    if isinstance(psf, numbers.Real):
        width = float(psf)
        if not 0 < width <= _WIDEST_GAUSSIAN:
            raise ValueError(f"psf must be a width between 0 and {_WIDEST_GAUSSIAN}, not {width:g}")
        reach = math.ceil(4 * width)
        bell = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        psf = np.outer(bell, bell)
    elif isinstance(psf, str | os.PathLike):
        with open(psf, "rb") as file:
            is_array = file.read(6) == b"\x93NUMPY"
        psf = np.load(psf, allow_pickle=False) if is_array else _brightness(read(psf))
    kernel = real_array(psf, "psf").astype(np.float64)
    if kernel.ndim != 2 or not 0 < kernel.sum() < math.inf:
        raise ValueError(
            "psf must be a two-dimensional array of finite numbers with a positive sum"
        )
    return kernel / kernel.sum()


def _brightness(image: Array) -> Array:
    layers = np.atleast_3d(image)
    grey = layers[..., : 3 if layers.shape[2] >= 3 else 1].mean(axis=2)
    return grey * layers[..., -1] if layers.shape[2] in (2, 4) else grey
