"""Denoise an image by coding its mean-free patches, with `bpdn` or `omp`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array
from quatnb.core.qarray import QArray
from quatnb.imaging import _patches
from quatnb.imaging._dictionaries import cosines_and_components, luminance_and_chroma
from quatnb.imaging._pixels import full_scale
from quatnb.imaging._tiles import Runner, Tile, tiles
from quatnb.problems.bpdn.solve import bpdn
from quatnb.problems.omp.solve import omp

PATCH_SIZE = 8
#: A pixel of an 8-bit image needs no more than this.
TOLERANCE = 1e-3
_TILE, _TRAINING_PATCHES = 64, 8192
#: The pursuit stops when the residual is this many times the noise.
_PURSUIT_GAIN = 1.08
#: For each pass, the distance between patches and the factor on β.
_REWEIGHTINGS = (4, 1.0), (3, 1.0), (2, 1.0)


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
    values: Array, where: Array, D: Any, sigma: float, beta: Any, pilot: Array | None
) -> tuple[Array, Array, tuple[int, int, float, float]]:
    """With no `beta` this is the pursuit. With a `pilot`, β is that over the pilot's moduli."""
    size = round(D.shape[0] ** 0.5)
    signals, means = _mean_free(values, where, size)
    if beta is None:
        noise = _PURSUIT_GAIN * sigma * np.sqrt(3) * size
        lengths = np.maximum(np.linalg.norm(signals.components, axis=(0, 1)), noise)
        result = omp(D, signals, n_nonzero=min(D.shape) * 3 // 4, tol=noise / lengths)
    else:
        if pilot is not None:
            beta = beta / np.maximum(abs(D.H @ _mean_free(pilot, where, size)[0]), 0.05 * sigma)
        result = bpdn(D, signals, beta, tol=TOLERANCE)
    # A patch with fewer atoms has kept less noise.
    weights = 1 / (1 + np.count_nonzero(result.x.components.any(axis=0), axis=0))
    total, count = _patches.overlay(D @ result.x + means, where, values.shape, weights)
    gap = 0.0 if result.gap is None else result.gap.max()
    return total, count, (len(where), int(result.solved.sum()), gap, result.primal_residual.max())


def _one_pass(
    values: Array, D: Any, stride: int, runner: Runner, rest: Callable[[Tile], tuple[Any, ...]]
) -> Denoised:
    size, figures = round(D.shape[0] ** 0.5), []

    def task(tile: Tile) -> tuple[object, ...]:
        return values[tile.area], _patches.corners(values.shape, size, stride, tile), D, *rest(tile)

    image, counts = (np.zeros((*values.shape[:2], depth), np.float32) for depth in (3, 1))
    parts = tiles(values.shape, max(_TILE, 16 * stride, 4 * size), size)
    parts = [tile for tile in parts if len(_patches.corners(values.shape, size, stride, tile))]
    for tile, (total, count, own_figures) in runner.results(_code_tile, parts, task):
        image[tile.area] += total
        counts[tile.area] += count
        figures.append(own_figures)
    image /= counts
    patches, solved, gaps, real_parts = zip(*figures, strict=True)
    return Denoised(image, D.shape[1], sum(patches), sum(solved), max(gaps), max(real_parts))


def _usual_moduli(D: Any, training: QArray, variances: Any) -> Array:
    """Return the size of each atom's coefficient in the clean image, as a column."""
    energies = np.mean(abs(D.H @ training) ** 2, axis=1)
    return np.sqrt(np.maximum(energies - variances, 0.003 * variances))[:, None]


def _reweighted(values: Array, sigma: float, training: QArray, runner: Runner) -> Denoised:
    """Code the patches with a β for each atom, and again with one for each atom of each patch."""
    D, freedoms = luminance_and_chroma(PATCH_SIZE)
    if values.shape[2] == 1:  # the three channels have the same noise
        sigma, freedoms = sigma * np.sqrt(3), np.ones_like(freedoms)
    with serial_blas():
        usual = _usual_moduli(D, training, freedoms * sigma**2) / sigma
    runner.passes, (stride, factor) = len(_REWEIGHTINGS), _REWEIGHTINGS[0]
    first = factor * 1.4 * sigma * usual**-0.25 * freedoms[:, None] ** 0.4
    done = _one_pass(values, D, stride, runner, lambda _: (sigma, first, None))
    for stride, factor in _REWEIGHTINGS[1:]:
        beta, pilot = factor * sigma**2 * freedoms[:, None], done.image
        new = _one_pass(values, D, stride, runner, lambda t, b=beta, p=pilot: (sigma, b, p[t.area]))  # type: ignore[misc]
        counts = new.patches + done.patches, new.solved + done.solved
        worst = max(new.gap, done.gap), max(new.real_part, done.real_part)
        done = Denoised(new.image, new.atoms, *counts, *worst)
    return done


def denoise(values: Array, sigma: float, method: str, D: QArray | None, runner: Runner) -> Denoised:
    """Denoise (H, W, 1 or 3) values, which must hold a patch, to the scale 0 to 1."""
    size = PATCH_SIZE if D is None else round(len(D) ** 0.5)
    stride = max(1, round(size * 0.375))
    where = _patches.corners(values.shape, size, stride)
    training, _ = _mean_free(values, where[:: -(-len(where) // _TRAINING_PATCHES)], size)
    if method == "bpdn" and D is None:
        done = _reweighted(values, sigma, training, runner)
    else:
        with serial_blas():
            D = cosines_and_components(training) if D is None else D
            # β is lower for an atom that the image uses more. Noise gives a unit atom 3σ².
            beta = 2 * sigma * (_usual_moduli(D, training, 3 * sigma**2) / sigma) ** -0.25
        rest = sigma, beta if method == "bpdn" else None, None
        done = _one_pass(values, D, stride, runner, lambda _: rest)
    return done if values.shape[2] == 3 else done._replace(image=done.image.mean(2, keepdims=True))
