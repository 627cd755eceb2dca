"""Measure white noise, however much texture lies under it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from quatnb._typing import Array
from quatnb.imaging._pixels import full_scale

_MOST_PATCHES = 30_000
#: Patches for each dimension, below which their covariance is too rough.
_SAMPLES = 12


def surviving(clipped: Array) -> Array:
    """Return the factor by which Gaussian noise shrinks when that fraction of it is clipped."""
    return 1 - 0.85 * np.minimum(clipped, 0.5)


def white_level(values: Array) -> float:
    """Return σ of (H, W, channels) values, on the scale 0 to 1.

    Photographs leave many directions of their patches' space nearly empty, so there the
    covariance is that of the noise.
    """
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
    shrinkage = surviving(np.mean((patches == 0) | (patches == 1)))
    patches -= patches.mean(axis=0)
    variances = np.linalg.eigvalsh(patches.T @ patches / len(patches)).clip(0)
    # Noise alone gives eigenvalues that are about symmetric, and end at the Marchenko-Pastur edge.
    edge = (1 + np.sqrt(dimension / len(patches))) ** 2
    while variances.mean() > np.median(variances) and variances[-1] > edge * variances.mean():
        variances = variances[:-1]
    return float(np.sqrt(variances.mean()) / shrinkage)
