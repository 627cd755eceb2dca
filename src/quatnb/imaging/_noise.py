"""Measure noise, and undo the bias that clipping it leaves."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from quatnb._typing import Array
from quatnb.imaging._pixels import Picture, full_scale

_MOST_PATCHES = 60_000
#: Patches for each dimension, below which their covariance is too rough.
_SAMPLES = 12


def estimate_sigma(image: ArrayLike) -> float:
    """Estimate the standard deviation of white noise, in the image's units.

    Photographs leave many directions of their patches' space nearly empty, so there the
    covariance is that of the noise. Correlated noise, as after JPEG compression, reads too low.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (64, 64, 3))
    >>> round(qn.imaging.estimate_sigma(noisy), 2)
    0.1
    """
    picture = Picture(image)
    return unit_sigma(picture.colour) * full_scale(picture.array.dtype)


def unit_sigma(values: Array) -> float:
    """Return the noise of (H, W, channels) values on the scale 0 to 1."""
    height, width, channels = values.shape
    for size in range(7, 0, -1):
        grid = max(height - size + 1, 0), max(width - size + 1, 0)
        if grid[0] * grid[1] >= _SAMPLES * size * size * channels:
            break
    count, dimension = grid[0] * grid[1], size * size * channels
    picks = np.random.default_rng(0).choice(count, min(count, _MOST_PATCHES), replace=False)
    windows = sliding_window_view(values, (size, size), axis=(0, 1))
    patches = windows[np.unravel_index(picks, grid)].reshape(-1, dimension)
    patches = patches / np.float64(full_scale(values.dtype))

    # Clipping hides noise, and so do flat borders. Leave out the patches that have most of them.
    clipped = np.mean((patches == 0) | (patches == 1), axis=1)
    clipped[np.ptp(patches.reshape(len(picks), channels, -1), axis=2).max(axis=1) == 0] = 1
    enough = min(len(picks) - 1, max(_SAMPLES * dimension, len(picks) // 4))
    patches = patches[clipped <= np.partition(clipped, enough)[enough]]
    # Clipping a fraction f of Gaussian samples shrinks their deviation by about 0.85 f.
    surviving = 1 - 0.85 * min(np.mean((patches == 0) | (patches == 1)), 0.5)
    patches -= patches.mean(axis=0)
    variances = np.linalg.eigvalsh(patches.T @ patches / len(patches)).clip(0)
    # Noise alone gives eigenvalues that are about symmetric, and end at the Marchenko-Pastur edge.
    edge = (1 + np.sqrt(dimension / len(patches))) ** 2
    while variances.mean() > np.median(variances) and variances[-1] > edge * variances.mean():
        variances = variances[:-1]
    return float(np.sqrt(variances.mean()) / surviving)


def unclip(estimate: Array, values: Array, sigma: float) -> None:
    """Correct one channel in place, if the noise of `values` was cut off at black or white.

    The mean of clipped noise lies inside the range, which would leave shadows and highlights grey.
    """
    from scipy.special import ndtr

    scale, step = full_scale(values.dtype), max(1, len(values) // 256)
    levels = np.linspace(0, 1, 1024)
    sample, guess = values[::step] / scale, estimate[::step]
    if sample.min() < 0 or sample.max() > 1:
        return
    means = levels.copy()
    for bound, sign in (0, 1), (1, -1):
        expected = ndtr(-abs(guess - bound) / sigma).mean()
        if np.mean(sample == bound) > expected / 2:
            z = abs(levels - bound) / sigma
            means += sign * sigma * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    for row in estimate:
        row[...] = np.interp(row, means, levels)
