"""Denoise an image by coding its mean-free patches, with `bpdn` or `omp`."""

from typing import NamedTuple

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array
from quatnb.core.qarray import QArray
from quatnb.imaging import _patches
from quatnb.imaging._dictionaries import cosines_and_components
from quatnb.imaging._pixels import full_scale
from quatnb.imaging._tiles import Runner, Tile, tiles
from quatnb.problems.bpdn.solve import bpdn
from quatnb.problems.omp.solve import omp

PATCH_SIZE = 8
#: A pixel of an 8-bit image needs no more than this.
TOLERANCE = 1e-3
#: The distance between patches, as a fraction of their side.
_STRIDES = {"bpdn": 0.75, "omp": 0.375}
_TILE, _TRAINING_PATCHES = 96, 8192
#: The pursuit stops when the residual is this many times the noise.
_PURSUIT_GAIN = 1.08


class Denoised(NamedTuple):
    """An image, with the worst figures of its patches' certificates."""

    image: Array
    atoms: int
    patches: int
    solved: int
    gap: float
    real_part: float


def _mean_free(values: Array, where: Array, size: int) -> tuple[QArray, QArray]:
    signals = _patches.extract(values, where, size).astype(np.float64) / full_scale(values.dtype)
    means = signals.mean(axis=0)
    return signals - means, means


def _code_tile(
    values: Array, where: Array, D: QArray, sigma: float, beta: Array | None
) -> tuple[Array, Array, tuple[int, int, float, float]]:
    signals, means = _mean_free(values, where, round(len(D) ** 0.5))
    if beta is None:
        noise = _PURSUIT_GAIN * sigma * np.sqrt(3 * len(D))
        lengths = np.maximum(np.linalg.norm(signals.components, axis=(0, 1)), noise)
        result = omp(D, signals, n_nonzero=min(D.shape) * 3 // 4, tol=noise / lengths)
    else:
        result = bpdn(D, signals, beta, tol=TOLERANCE)
    total, count = _patches.overlay(D @ result.x + means, where, values.shape)
    gap = 0.0 if result.gap is None else result.gap.max()
    return total, count, (len(where), int(result.solved.sum()), gap, result.primal_residual.max())


def denoise(values: Array, sigma: float, method: str, D: QArray | None, runner: Runner) -> Denoised:
    """Denoise (H, W, 1 or 3) values, which must hold a patch, to the scale 0 to 1."""
    size = PATCH_SIZE if D is None else round(len(D) ** 0.5)
    stride = max(1, round(size * _STRIDES[method]))
    where = _patches.corners(values.shape, size, stride)
    with serial_blas():
        training, _ = _mean_free(values, where[:: -(-len(where) // _TRAINING_PATCHES)], size)
        D = cosines_and_components(training) if D is None else D
        # β is lower for an atom that the image uses more. Noise gives a unit atom the energy 3σ².
        signal_to_noise = np.mean(abs(D.H @ training) ** 2, axis=1) / sigma**2 - 3
    beta = 2 * sigma * np.maximum(signal_to_noise, 0.01)[:, None] ** -0.125

    def task(tile: Tile) -> tuple[object, ...]:
        own = _patches.corners(values.shape, size, stride, tile)
        return values[tile.area], own, D, sigma, beta if method == "bpdn" else None

    image, counts = (
        np.zeros((*values.shape[:2], 3), np.float32),
        np.zeros_like(values[..., :1], "f"),
    )
    figures = []
    parts = tiles(values.shape, max(_TILE, 4 * size), size)
    for tile, (total, count, own_figures) in runner.results(_code_tile, parts, task):
        image[tile.area] += total
        counts[tile.area] += count
        figures.append(own_figures)
    image /= counts
    patches, solved, gaps, real_parts = zip(*figures, strict=True)
    image = image if values.shape[2] == 3 else image.mean(axis=2, keepdims=True)
    return Denoised(image, D.shape[1], sum(patches), sum(solved), max(gaps), max(real_parts))
