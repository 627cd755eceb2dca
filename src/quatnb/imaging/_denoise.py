"""Remove noise."""

import functools
import math
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray, asarray
from quatnb.imaging import _sparse
from quatnb.imaging._estimation import Sigma, noise_of
from quatnb.imaging._noise import Noise, unclip
from quatnb.imaging._nonlocal import BEST, FAST, SMALLEST_SIDE, remove_noise
from quatnb.imaging._pixels import Picture, Samples, at_least
from quatnb.imaging._shot import Shot
from quatnb.imaging._tiles import Progress, Runner
from quatnb.imaging._units import some_pixels

METHODS = "auto", "fast", "bpdn", "omp"
_RECIPES = {"auto": BEST, "fast": FAST}
#: Less noise than this would not change a 16-bit pixel.
_NO_NOISE = 2e-6
_STRONGEST = 100
#: The share of the mean light that rounding to integers may add or take.
_ROUNDING_LOSS = 0.005


def denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    method: Literal["auto", "fast", "bpdn", "omp"] = "auto",
    strength: float = 1.0,
    dictionary: QArrayLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """Remove noise from a photograph.

    Parameters
    ----------
    image : ndarray, shape (H, W, 3)
        Integers or floats, in any units. Grey (H, W) works too, and an alpha channel passes
        through. Pixels that are NaN, infinite or fully transparent are ignored, and stay as they
        are. Hot and dead samples are replaced.
    sigma : float or three floats, optional
        The standard deviation of white noise, in the image's units, or one for each colour. By
        default the noise is estimated as it is: correlated between pixels and colours, and
        dependent on brightness, down to single photons.
    method : {"auto", "fast", "bpdn", "omp"}
        "auto" filters groups of similar patches widely linearly, and is the best. "fast" uses
        fewer and smaller groups. The others code each patch sparsely, by the paper's convex model
        or greedily.
    strength : float
        A factor on the noise's standard deviation, estimated or given. Below 1 more grain and
        texture stay, and above 1 the result is smoother.
    dictionary : QArray, shape (size², n), optional
        Atoms for the mean-free patches of "bpdn" and "omp", as from `learn_dictionary`. By default
        "bpdn" takes the cosine basis, split along and across the grey axis, and "omp" the cosine
        basis with the image's own principal components.
    executor : concurrent.futures.Executor, optional
        Runs the tiles, instead of this process's threads. The result is the same.
    progress : callable, optional
        Gets the fraction of the work that is done.

    Returns
    -------
    ndarray
        Of the image's shape, dtype and units. Floats on the scale 0 to 1, which only their noise
        leaves, are clipped to it.

    Notes
    -----
    **Units.** Restoring ``a·x + b`` gives ``a·restored + b``: the working scale comes from the
    values, not from their type. The result is also clipped to an integer type's range, and at a
    level where the input's samples pile up, such as 4095 in uint16. Faint data around 0 is not
    clipped. Integers are rounded so that the mean moves by at most about 0.5 %. That keeps the
    total light, but not each region's: below some ten counts, pass floats. A `sigma` or `strength`
    of 0 returns the picture as it is.

    **No data.** A ``numpy.ma`` mask counts as NaN does, and so does a repeated value, such as
    −9999, that is over 1000 times the range of the rest away. An alpha of 0 everywhere is ignored.

    **Hot and dead samples** stand 8 deviations out from their surroundings, with no halo in their
    neighbours or in the other colours. Where many share one value, as salt and pepper do, 3
    deviations are enough. Stars have a halo, and a line has neighbours like itself, so they stay.

    **Shot noise.** Where the variance grows in proportion to the light, its gain and offset are
    fitted, and every method works under the generalised Anscombe transform. The inverse is
    unbiased, and keeps each channel's mean.

    **Passes.** "auto" has four or five, each with its statistics from the one before, and "fast"
    two. The default atoms of "bpdn" are orthonormal, so its answer is a threshold, and two more
    passes reweight β by the last result. With a `dictionary` it iterates.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (40, 40, 3))
    >>> bool(qn.imaging.denoise(noisy).std() < 0.02)
    True
    """
    restore, picture = denoiser(method, dictionary, strength), Picture(image)
    return restore(picture, noise_of(picture, sigma), Runner(executor, progress))


def denoiser(
    method: str, dictionary: QArrayLike | None, strength: float = 1.0
) -> Callable[[Picture, Noise, Runner], Array]:
    """Check the options once, for any number of pictures."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    if method in _RECIPES and dictionary is not None:
        raise ValueError("a dictionary is for the methods 'bpdn' and 'omp'")
    if not (isinstance(strength, numbers.Real) and 0 <= strength <= _STRONGEST):
        raise ValueError(f"strength must be a number from 0 to {_STRONGEST}, not {strength!r}")
    D = None if dictionary is None else _checked_dictionary(dictionary)
    return functools.partial(_denoise, method, D, float(strength))


def _denoise(
    method: str, D: QArray | None, strength: float, picture: Picture, noise: Noise, runner: Runner
) -> Array:
    samples, shot = picture.samples, noise.shot
    if strength == 0 or noise.sigma == 0 or (noise.sigma < _NO_NOISE and not picture.stuck):
        return picture.array.copy()
    if shot is None or noise.stabilised is None:
        estimate = _filter(method, D, samples, noise.times(strength), runner)
        clipped, sigmas = samples.clipped, [noise.at_bounds(c) for c in range(estimate.shape[2])]
    else:
        even = noise.stabilised.times(strength)
        estimate = _filter(method, D, shot.stabilised(samples), even, runner)
        shot.invert(estimate, samples)
        clipped = shot.clipped(samples)
        sigmas = [shot.deviation(np.array(clipped))] * estimate.shape[2]
    for channel, own in enumerate(sigmas):
        unclip(
            estimate[..., channel], samples.values[..., channel], clipped, min(strength, 1) * own
        )
    if picture.array.dtype.kind in "iu":
        estimate += _rounding_shift(estimate, picture, shot)
    return picture.with_colour(estimate)


def _filter(method: str, D: QArray | None, samples: Samples, noise: Noise, runner: Runner) -> Array:
    values = samples.values
    if noise.sigma < _NO_NOISE:
        return values.copy()
    if method in _RECIPES:
        recipe = _RECIPES[method][values.shape[2]].suited_to(noise)
        runner.passes = 1 + len(recipe.stages)
        estimate = remove_noise(at_least(values, SMALLEST_SIDE), noise, recipe, runner)
    else:
        padded = at_least(values, _sparse.PATCH_SIZE if D is None else math.isqrt(len(D)))
        estimate = _sparse.denoise(padded, noise.equivalent(), method, D, runner)
    return estimate[: values.shape[0], : values.shape[1]]


def _rounding_shift(estimate: Array, picture: Picture, shot: Shot | None) -> Array:
    """Return for each channel the least shift after which whole numbers keep the mean light.

    A background of 0.4 photons would otherwise be rounded to none.
    """
    shifts, zero = [], 0 if shot is None else picture.units.from_working(np.array(shot.zero))
    for own in picture.units.from_working(some_pixels(estimate, picture.hidden)).T:
        slack = _ROUNDING_LOSS * abs(own.mean() - zero)
        fractions = own - np.floor(own)
        shares = 1 - np.clip(fractions.mean() + np.array([slack, -slack]), 0, 1)
        is_kept = abs(np.mean(np.rint(own) - own)) <= slack + 1e-3
        shifts.append(0 if is_kept else 0.5 - np.clip(0.5, *np.quantile(fractions, shares)))
    return np.array(shifts, np.float32) / np.float32(picture.unit)


def _checked_dictionary(dictionary: QArrayLike) -> QArray:
    D = asarray(dictionary, dtype=np.float64)
    if D.ndim != 2 or not D.size or math.isqrt(len(D)) ** 2 != len(D):
        raise ValueError(f"dictionary must have a shape (size², n), not {D.shape}")
    norms = np.linalg.norm(D.components, axis=(0, 1))
    return D / np.where(norms > 0, norms, 1)
