"""Widely linear Wiener filters on groups of similar patches.

Colour is far from circular, so the best filter of a patch of pure quaternions is widely linear. In
real form that is any matrix on its 3p² numbers, which is how it is estimated and applied here.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from quatnb._kernels import groups, inversion
from quatnb._typing import Array
from quatnb.imaging._patches import corners
from quatnb.imaging._pixels import to_unit
from quatnb.imaging._tiles import Runner, Tile, tiles

#: A smaller image has too few patches for a group, and must be padded.
SMALLEST_SIDE = 32
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_TILE, _GROUPS_AT_A_TIME = 128, 16
#: Below this fraction of a Gram matrix's trace, a ridge would be lost in float32 rounding.
_SMALLEST_RIDGE = 1e-6
#: A weight that counts only where there is no other.
_TRACE = 2.0**-16


class Stage(NamedTuple):
    """One pass. `size` and `members` must be even."""

    #: The side of a patch, the patches in a group, and the spacing of the groups.
    size: int
    members: int
    stride: int
    #: The variance, in units of σ², at which a direction is half kept.
    threshold: float
    #: Rounds that steepen the filter towards a hard threshold. It then needs no pilot.
    steepness: int = 0
    radius: int = 23
    #: The weight of chroma beside luminance in matching.
    chroma: float = 1.0
    #: The pilot's share in a group's mean.
    trust: float = 0.85
    phase: int = 0


def filter_image(
    values: Array,
    pilot: Array | None,
    sigma: float,
    stage: Stage,
    runner: Runner,
    wanted: Array | None = None,
) -> Array:
    """Filter (H, W, channels) values with the statistics of `pilot`, or else with their own.

    Groups lie on one grid and see their whole windows, so the tiles do not show in the result.
    With a mask of the `wanted` pixels, the result at the others means nothing.
    """

    def task(tile: Tile) -> tuple[object, ...]:
        references = corners(values.shape, stage.size, stage.stride, tile, stage.phase)
        if wanted is not None:
            windows = sliding_window_view(wanted[tile.area], (stage.size, stage.size, 1))
            references = references[windows[*references.T].any(axis=(1, 2, 3, 4))]
        return (
            values[tile.area],
            None if pilot is None else pilot[tile.area],
            references,
            sigma,
            stage,
        )

    parts = tiles(values.shape, _TILE, stage.radius + stage.size)
    return runner.average(_filter_tile, parts, task, values.shape)


def _guide(image: Array, chroma: float) -> Array:
    mixing = np.ones((1, 1))
    if image.shape[2] == 3:
        mixing = OPPONENT * [[1], [chroma], [chroma]] if chroma else OPPONENT[:1]
    guide = np.zeros((len(mixing), len(image), image.shape[1] + groups.SPARE_COLUMNS), np.float32)
    guide[..., : image.shape[1]] = np.tensordot(mixing, image, (1, 2))
    return guide


def _centred(image: Array, where: Array, size: int) -> tuple[Array, Array]:
    patches = np.empty((*where.shape[:2], size * size * image.shape[2]), np.float32)
    means = np.empty(patches.shape[::2], np.float32)
    groups.collect(image.reshape(len(image), -1), where, size, image.shape[2], patches)
    groups.centre(patches, means)
    return patches, means


def _filter_tile(
    values: Array, pilot: Array | None, references: Array, sigma: float, stage: Stage
) -> tuple[Array, Array]:
    noisy, (height, width, channels) = to_unit(values), values.shape
    pilot = None if pilot is None else np.array(pilot, np.float32, order="C")
    guide, taper = _guide(noisy if pilot is None else pilot, stage.chroma), np.kaiser(stage.size, 2)
    window = np.repeat(np.outer(taper, taper), channels).astype(np.float32)
    total, counts = np.zeros_like(noisy), np.zeros((height, width), np.float32)
    for start in range(0, len(references), _GROUPS_AT_A_TIME):
        batch = references[start : start + _GROUPS_AT_A_TIME].copy()
        where = np.empty((len(batch), stage.members, 2), np.int64)
        groups.match(guide, batch, stage.size, stage.radius, where)
        patches, means = model, _ = _centred(noisy, where, stage.size)
        if pilot is not None:
            model, pilot_means = _centred(pilot, where, stage.size)
            shift = stage.trust * (means - pilot_means)
            patches += shift[:, None]
            means -= shift
        filtered = _shrink(
            patches, model, stage.threshold * stage.members * sigma**2, stage.steepness
        )
        groups.deposit(filtered, means, where, window, total.reshape(height, -1), counts)
    for axis in 0, 1:  # patches end inside the tile, so nothing wraps around
        counts = np.sum([np.roll(counts, i, axis) * tap for i, tap in enumerate(taper)], axis=0)
    # Groups may be further apart than a patch is wide, and then they miss a pixel now and then.
    return total + _TRACE * (noisy if pilot is None else pilot), counts[..., None] + _TRACE


def _shrink(patches: Array, model: Array, ridge: float, steepness: int) -> Array:
    """Apply the gain λ / (λ + ridge) in each direction of the model, through its smaller Gram."""
    transposed = np.ascontiguousarray(model.swapaxes(1, 2))
    is_tall = model.shape[2] <= model.shape[1]
    rest = transposed @ model if is_tall else model @ transposed
    ridges = np.maximum(np.float32(max(ridge, 1e-20)), _SMALLEST_RIDGE * np.einsum("gii->g", rest))
    inversion.ridge_complement(rest, ridges)
    if not is_tall and patches is not model:
        return (patches @ transposed) @ (rest / ridges[:, None, None]) @ model
    identity = np.eye(rest.shape[1], dtype=np.float32)
    gain = identity - rest
    if steepness:  # a few products do what an eigendecomposition would, many times faster
        for _ in range(steepness):
            gain = gain @ gain @ (3 * identity - 2 * gain)
        gain = gain @ (identity - 0.4 * rest)
    return patches @ gain if is_tall else gain @ patches
