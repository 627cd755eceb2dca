"""Remove white Gaussian noise."""

import math
from concurrent.futures import Executor
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray, asarray
from quatnb.imaging import _noise, _sparse
from quatnb.imaging._nonlocal import SMALLEST_SIDE, Stage, filter_image
from quatnb.imaging._pixels import Picture, at_least
from quatnb.imaging._tiles import Progress, Runner

METHODS = "auto", "bpdn", "omp"
#: Less noise than this would not change a 16-bit pixel.
_NO_NOISE = 2e-6
#: By the number of channels. Each stage's result is the next one's pilot.
_STAGES = {
    3: (
        Stage(4, 128, 6, 2.4, steepness=4, radius=15, chroma=0.6),
        Stage(8, 64, 7, 0.7, chroma=0),
        Stage(6, 48, 5, 0.7, chroma=0),
        Stage(4, 48, 4, 1.2, radius=31),
    ),
    1: (
        Stage(6, 96, 5, 2.4, steepness=4, radius=14),
        Stage(8, 64, 5, 0.7),
        Stage(8, 48, 4, 0.7),
        Stage(6, 32, 3, 1.0),
    ),
}


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    method: Literal["auto", "bpdn", "omp"] = "auto",
    dictionary: QArrayLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """Remove white Gaussian noise from a photograph.

    Parameters
    ----------
    image : ndarray, shape (H, W, 3)
        uint8, uint16, or float on the scale 0 to 1. Grey (H, W) works too, and an alpha channel
        passes through.
    sigma : float, optional
        The noise's standard deviation, in the image's units. By default `estimate_sigma`.
    method : {"auto", "bpdn", "omp"}
        "auto" filters groups of similar patches widely linearly, and is the best. The others code
        each patch sparsely, by the paper's convex model or greedily.
    dictionary : QArray, shape (size², n), optional
        Atoms for the mean-free patches of "bpdn" and "omp", as from `learn_dictionary`. By default
        the cosine basis with the image's own principal components.
    executor : concurrent.futures.Executor, optional
        Runs the tiles, instead of this process's threads. The result is the same.
    progress : callable, optional
        Gets the fraction of the work that is done.

    Returns
    -------
    ndarray
        Of the image's shape and dtype, and within its range.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (40, 40, 3))
    >>> bool(qn.imaging.denoise(noisy).std() < 0.02)
    True
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    if method == "auto" and dictionary is not None:
        raise ValueError("a dictionary is for the methods 'bpdn' and 'omp'")
    D = None if dictionary is None else _checked_dictionary(dictionary)
    picture, runner = Picture(image), Runner(executor, progress)
    colour = picture.colour
    level = _noise.unit_sigma(colour) if sigma is None else picture.unit_sigma(sigma)
    if level < _NO_NOISE:
        return picture.array.copy()

    if method == "auto":
        estimate = _filter(at_least(colour, SMALLEST_SIDE), level, runner)
    else:
        padded = at_least(colour, _sparse.PATCH_SIZE if D is None else math.isqrt(len(D)))
        estimate = _sparse.denoise(padded, level, method, D, runner).image
    estimate = estimate[: colour.shape[0], : colour.shape[1]]
    for channel in range(colour.shape[2]):
        _noise.unclip(estimate[..., channel], colour[..., channel], level)
    return picture.with_colour(estimate)


def _checked_dictionary(dictionary: QArrayLike) -> QArray:
    D = asarray(dictionary, dtype=np.float64)
    if D.ndim != 2 or not D.size or math.isqrt(len(D)) ** 2 != len(D):
        raise ValueError(f"dictionary must have a shape (size², n), not {D.shape}")
    norms = np.linalg.norm(D.components, axis=(0, 1))
    return D / np.where(norms > 0, norms, 1)


def _filter(values: Array, sigma: float, runner: Runner) -> Array:
    first, *others = _STAGES[values.shape[2]]
    runner.passes = 1 + len(others)
    estimate = filter_image(values, None, sigma, first, runner)
    for stage in others:
        estimate = filter_image(values, estimate, sigma, stage, runner)
    return estimate
