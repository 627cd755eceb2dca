"""Undo a known blur."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array
from quatnb.imaging._blockiness import block_error
from quatnb.imaging._estimation import Sigma, noise_of
from quatnb.imaging._lamps import find_lamps
from quatnb.imaging._noise import Noise
from quatnb.imaging._nonlocal import BEST, FAST, remove_noise
from quatnb.imaging._pixels import Picture
from quatnb.imaging._psf import checked_psf
from quatnb.imaging._scene import Scene
from quatnb.imaging._srgb import Curve
from quatnb.imaging._tiles import Progress, Runner, Tile, tiles

_TILE = 448
#: No photograph follows its model of blur more closely than this.
_LEAST_NOISE = 0.3 / 255
#: The noise that the filter is told of falls from this level to a little below the true one.
_FIRST_LEVEL, _LAST_SHARE = 49 / 255, 0.8
#: The rounds, and how many at the end use the best filter and are averaged.
_ROUNDS, _FINE_ROUNDS = 11, 3
#: The pull towards the filtered image, in luminance and the chromas. Below 0.2 noise grows.
_PULL, _MOMENTUM = np.array([0.25, 0.5, 0.5]), 0.2
#: A sample within this many deviations of white may have been clipped before its noise came.
_NEAR_WHITE = 1.0
#: The light that lamps throw on a sample is known to this share.
_GLARE_ERROR = 0.03


def deblur(
    image: ArrayLike,
    psf: Any,
    sigma: Sigma = None,
    *,
    linear_light: bool = False,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """Undo a known blur, with no ringing at the borders.

    Half-quadratic splitting alternates a fit to the data with the filter of `denoise`, which is
    told of less noise in each round. The scene beyond the borders is solved for too. Lamps are
    first split off by ADMM, as a sparse layer whose blur is at least white where the picture is
    clipped, so they leave no ghosts.

    Parameters
    ----------
    image : ndarray
        As for `denoise`. Clipped highlights count as "at least this bright".
    psf : array_like, path or float
        The kernel that the scene was convolved with, centred on its entry ``n // 2``; a picture,
        ``.npy``, ``.mat`` or text file of it; or a Gaussian's standard deviation in pixels. It is
        scaled to sum to 1. One that is wrapped around the corners is centred, and one on a level
        background or dark on white is freed of it, each with a warning. Text may have any common
        encoding, separator and decimal mark, a title, and empty rows.
    linear_light : bool
        Whether the blur came before the sRGB curve, as a lens's or a shaking camera's does.
    sigma, executor, progress
        As for `denoise`. A larger `sigma` gives a smoother result. With none, the error of an
        earlier JPEG is measured at the seams of its blocks, even after a crop.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> edge = np.tile(np.repeat([0.2, 0.8], 20), (40, 1))
    >>> blurred = gaussian_filter(edge, 1.5)
    >>> bool(np.std(qn.imaging.deblur(blurred, 1.5) - edge) < 0.7 * np.std(blurred - edge))
    True
    """
    picture, kernel, runner = Picture(image), checked_psf(psf), Runner(executor, progress)
    return undo_blur(kernel, picture, noise_of(picture, sigma), runner, linear_light)


def undo_blur(
    kernel: Array, picture: Picture, noise: Noise, runner: Runner, linear_light: bool = False
) -> Array:
    values, unknown, (_, white) = picture.samples
    if max(kernel.shape) > max(2 * max(values.shape[:2]), 65):
        raise ValueError(f"psf of shape {kernel.shape} is too large for this image")
    sigma = float(max(min(noise.equivalent(), noise.ceiling), _LEAST_NOISE))
    if not noise.is_given:
        sigma = max(sigma, block_error(picture.samples))
    curve = Curve.of(picture) if linear_light else None

    def task(tile: Tile) -> tuple[object, ...]:
        own = None if unknown is None else unknown[tile.area]
        return values[tile.area], own, white, kernel, sigma, curve

    margin = 16 + max(kernel.shape)
    parts = tiles(values.shape, max(_TILE, 4 * margin), margin)
    return picture.with_colour(runner.blend(_deblur_tile, parts, task, values.shape))


def _deblur_tile(
    values: Array,
    unknown: Array | None,
    white: float,
    kernel: Array,
    sigma: float,
    curve: Curve | None,
) -> Array:
    if unknown is not None and unknown.all():
        return values
    scene, channels = Scene(values.shape, kernel), values.shape[2]
    # One weight for all colours of a pixel keeps the opponent colours' fits apart.
    weights = np.ones_like(values[..., :1])
    if unknown is not None:
        weights[unknown.any(axis=2)] = 0
    clipped = (values >= white - _NEAR_WHITE * sigma) & (weights > 0)
    if curve is not None:
        values, white = curve.decode(values), float(curve.decode(np.array(white)))
    # A large mean's rounding in float32 would be amplified like detail.
    mean = values.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
    values = values - mean
    lamps = find_lamps(values, weights, clipped, white - mean, kernel, sigma)
    if lamps is not None:
        values = lamps.rest
        weights = weights / (1 + (_GLARE_ERROR / sigma * lamps.glare.max(2, keepdims=True)) ** 2)
    scene.observe(values, weights)

    fitted = scene.spectrum(scene.extended(values))
    fitted = prior = previous = scene.fit(fitted, fitted * 0, scene.smoothness(sigma), 20)
    first = max(_FIRST_LEVEL, 2 * sigma, float(abs(values).max()) / 8)  # stars exceed the scale
    total = np.zeros_like(values)
    for number, level in enumerate(np.geomspace(first, _LAST_SHARE * sigma, _ROUNDS)):
        pull = _PULL[:channels, None, None] * (sigma / level) ** 2
        fitted = scene.fit(fitted, prior + _MOMENTUM * (prior - previous), pull, 4)
        is_fine = number >= _ROUNDS - _FINE_ROUNDS
        recipe = (BEST if is_fine else FAST)[channels]
        filtered = remove_noise(scene.image(fitted), Noise(level), recipe, Runner(), 3 * number)
        prior, previous = scene.spectrum(filtered), prior
        if is_fine:
            total += filtered[scene.window]
    light = total / _FINE_ROUNDS + mean + (0 if lamps is None else lamps.light)
    return light if curve is None else curve.encode(light)
