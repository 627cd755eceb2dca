"""Denoise an image by 3D basis pursuit denoising of its patches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatnb._typing import Array
from quatnb.core.combine import concatenate
from quatnb.core.qarray import QArray
from quatnb.imaging import dictionaries, patches
from quatnb.problems.bpdn.solve import bpdn

PATCH_SIZE, _STRIDE = 8, 6
#: A pixel of an 8-bit image needs no more than this.
TOLERANCE = 1e-3
_BATCH, _TRAINING_PATCHES = 512, 8192


class Denoised(NamedTuple):
    """An image, with the worst figures of its patches' certificates."""

    image: Array
    atoms: int
    patches: int
    solved: int
    gap: float
    real_part: float


def _mean_free(image: Array, where: Array) -> tuple[QArray, QArray]:
    signals = patches.extract(image, where, PATCH_SIZE)
    means = signals.mean(axis=0)
    return signals - means, means


def _model(image: Array, where: Array, sigma: float) -> tuple[QArray, Array]:
    """Return the dictionary, and a β for each atom that is lower where the image uses it more."""
    training, _ = _mean_free(image, where[:, :: -(-where.shape[1] // _TRAINING_PATCHES)])
    D = concatenate(
        [dictionaries.cosines(PATCH_SIZE), dictionaries.principal_atoms(training)], axis=1
    )
    # Noise in three colours gives a unit atom the energy 3σ².
    signal_to_noise = np.mean(abs(D.H @ training) ** 2, axis=1) / sigma**2 - 3
    return D, 2 * sigma * np.maximum(signal_to_noise, 0.01)[:, None] ** -0.125


def denoise(image: Array, sigma: float, progress: Callable[[int, int], None]) -> Denoised:
    """Denoise an (H, W, 3) float image. `progress` gets the patches done and their total."""
    where = patches.corners(image.shape, PATCH_SIZE, _STRIDE)
    total = where.shape[1]
    progress(0, total)
    D, beta = _model(image, where, sigma)
    canvas = patches.Canvas(image.shape, PATCH_SIZE)
    solved, gap, real_part = 0, 0.0, 0.0
    for start in range(0, total, _BATCH):
        batch = where[:, start : start + _BATCH]
        signals, means = _mean_free(image, batch)
        result = bpdn(D, signals, beta, tol=TOLERANCE)
        canvas.add(D @ result.x + means, batch)
        solved += int(result.solved.sum())
        gap, real_part = max(gap, result.gap.max()), max(real_part, result.primal_residual.max())
        progress(start + batch.shape[1], total)
    return Denoised(canvas.image(), D.shape[1], total, solved, gap, real_part)
