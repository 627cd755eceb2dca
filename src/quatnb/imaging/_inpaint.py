"""Fill in missing pixels."""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array
from quatnb.imaging._noise import Noise
from quatnb.imaging._nonlocal import SMALLEST_SIDE, Stage, filter_image
from quatnb.imaging._pixels import Picture, at_least, checked_array, to_unit
from quatnb.imaging._tiles import Progress, Runner

_STAGE = Stage(8, 64, 8, 1.0, radius=19)
#: The filter treats the filled pixels as noisy, a little less so in each round.
_ROUNDS, _FIRST_LEVEL, _LAST_LEVEL = 32, 60 / 255, 8 / 255
_MOMENTUM = 0.9


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """Fill in missing pixels, scratches or text. The other pixels come back unchanged.

    From a smooth fill, it alternates the non-local filter of `denoise` with putting the known
    pixels back. It does not invent texture for a hole much wider than ten pixels.

    Parameters
    ----------
    image : ndarray
        As for `denoise`. What lies under the mask is ignored, and may be NaN.
    mask : array_like, shape (H, W)
        True, or not zero, where a pixel is missing.
    executor, progress
        As for `denoise`.

    Examples
    --------
    >>> image, mask = np.full((32, 32, 3), 200, np.uint8), np.eye(32, dtype=bool)
    >>> image[mask] = 0
    >>> qn.imaging.inpaint(image, mask)[5, 5]
    array([200, 200, 200], dtype=uint8)
    """
    missing, shape = np.asarray(mask) != 0, checked_array(image).shape[:2]
    if missing.shape != shape:
        raise ValueError(f"mask must have the image's shape {shape}, not {missing.shape}")
    if missing.all():
        raise ValueError("the mask covers every pixel; true means missing")
    picture, runner = Picture(image, ~missing[..., None]), Runner(executor, progress)
    if not missing.any():
        return picture.array.copy()

    holes = at_least(missing[..., None], SMALLEST_SIDE)
    estimate = _smooth_fill(
        to_unit(np.where(holes, 0, at_least(picture.colour, SMALLEST_SIDE))), ~holes
    )
    ahead, runner.passes = estimate.copy(), _ROUNDS
    # With more pixels known the rounds converge sooner, and can go on to finer detail.
    last = _LAST_LEVEL * max(missing.mean(), 0.5) ** 1.5
    for number, level in enumerate(np.geomspace(_FIRST_LEVEL, last, _ROUNDS)):
        noise, stage = Noise(level * picture.span), _STAGE._replace(phase=3 * number)
        filtered = filter_image(ahead, ahead, noise, stage, runner, holes)
        np.copyto(ahead, filtered + _MOMENTUM * (filtered - estimate), where=holes)
        np.copyto(estimate, filtered, where=holes)
    out = picture.with_colour(estimate[: shape[0], : shape[1]])
    np.copyto(np.atleast_3d(out), np.atleast_3d(picture.array), where=~missing[..., None])
    return out


def _smooth_fill(values: Array, known: Array) -> Array:
    """Approximate the harmonic fill: take it from an image of half the size, and then relax it."""
    from scipy.ndimage import uniform_filter

    if known.all():
        return values
    height, width, _ = values.shape

    def halved(array: Array) -> Array:
        even = np.pad(array, [(0, height % 2), (0, width % 2), (0, 0)]).astype(
            np.float32, copy=False
        )
        return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]

    counts = halved(known)
    smooth = _smooth_fill(halved(values) / np.maximum(counts, 1), counts > 0)
    np.copyto(values, smooth.repeat(2, 0).repeat(2, 1)[:height, :width], where=~known)
    for _ in range(6):
        np.copyto(values, uniform_filter(values, (3, 3, 1)), where=~known)
    return values
