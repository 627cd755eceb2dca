"""Estimate a photograph's noise from the cosine spectra of its blocks.

A camera's noise is correlated, so it cannot be told from texture by its frequencies alone. Two
other things tell them apart. Noise is alike everywhere, so the flattest blocks show it. And it
fills all three colour directions of a block, where texture mostly mixes two colours.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array
from quatnb.imaging._blocks import TINY, Blocks, blocks_of, pooled
from quatnb.imaging._noise import RING_SIZES, RINGS, Noise
from quatnb.imaging._pixels import Picture, Samples, opponent
from quatnb.imaging._shot_fit import dim_noise, fit_shot
from quatnb.imaging._white_level import white_level

Sigma = float | Sequence[float] | None

_FEWEST_BLOCKS, _LEVELS_OF_BRIGHTNESS = 64, 8
_COARSE, _MIDDLE, _FINE = slice(1, 4), slice(3, 8), slice(7, None)
#: The share of the blocks that count as flat.
_FLAT = 0.2
#: Texture as faint as this may be taken for noise, and camera noise is typically this strong.
_FAINT, _TYPICAL = (2.5 / 255) ** 2, (10 / 255) ** 2
#: What rounding to eight bits leaves in the quieter blocks, as a standard deviation.
_ROUNDING = 0.23 / 255


def estimate_sigma(image: ArrayLike) -> float:
    """Estimate the standard deviation of a pixel's noise, in the image's units.

    The noise may be correlated between pixels and between colours, as a camera's is. If it differs
    between colours or with brightness, this is its root mean square. It is read from the cosine
    spectra of the flattest blocks. A picture with only two values in each channel has no noise.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (64, 64, 3))
    >>> round(qn.imaging.estimate_sigma(noisy), 2)
    0.1
    """
    picture = Picture(image)
    return estimate(picture).sigma * picture.unit


def noise_of(picture: Picture, sigma: Sigma) -> Noise:
    """Return white noise of the given levels, in the image's units, or else the estimate."""
    if sigma is None:
        noise = estimate(picture)  # only a given 0 means that even stuck samples stay
        return noise._replace(sigma=max(noise.sigma, TINY)) if picture.stuck else noise
    levels = np.ravel(sigma).tolist()
    if len(levels) not in (1, 3):
        raise ValueError(f"sigma must be one number, or three for the colours, not {sigma!r}")
    variances = np.square([picture.unit_sigma(level) for level in levels])
    if np.ptp(variances) == 0 or picture.samples.values.shape[2] == 1:
        return Noise(math.sqrt(variances.mean()), is_given=True)
    # The filters invert this covariance, so no direction may be empty.
    colours = opponent(3) * variances.clip(1e-4 * variances.max()) @ opponent(3).T
    return Noise(
        math.sqrt(variances.mean()), np.broadcast_to(colours, (len(RINGS), 3, 3)), is_given=True
    )


@serial_blas()
def estimate(picture: Picture) -> Noise:
    samples = picture.samples
    if picture.is_bilevel:
        return Noise(0.0)
    blocks = blocks_of(samples)
    if blocks is None or (shot := fit_shot(samples, blocks)) is None:
        return _additive(samples, blocks)
    even = shot.stabilised(samples)
    even_blocks = blocks_of(even)
    stabilised = (even_blocks and dim_noise(shot, even_blocks)) or _additive(even, even_blocks)
    typical = math.sqrt(np.mean(shot.deviation(blocks.brightness) ** 2))
    sigma = typical * stabilised.sigma / shot.sigma
    return Noise(sigma, shot=shot, stabilised=stabilised)


def _additive(samples: Samples, blocks: Blocks | None) -> Noise:
    if blocks is None:
        return Noise(white_level(samples))
    spectra, brightness = blocks.unclipped()
    if len(spectra) < _FEWEST_BLOCKS:
        return Noise(white_level(samples))
    levels, factors = _brightness_curve(spectra, brightness)
    is_white, floor = _is_white(spectra), _Floor(spectra)
    if not is_white and floor.is_all_there_is:
        return Noise(min(white_level(samples), _grey_ceiling(spectra)))
    factors = factors.clip(1 / 32, 32) if is_white else factors.clip(1 / 3, 3)
    own = np.interp(brightness, levels, factors)
    # With no chroma to confirm it, a textured level of brightness would pass for a noisy one.
    is_grey = spectra.shape[2] == 1
    is_unsure = is_grey and _is_textured(spectra / own[:, None, None, None], is_white)
    if is_unsure or np.ptp(np.log(factors)) < (1.2 if is_grey else 0.35):
        factors, own = np.ones_like(factors), np.ones_like(own)
    spectra /= own[:, None, None, None]
    flat = _flattest(spectra)
    if is_white:
        colours = _white_colours(flat)
        if np.ptp(factors) == 0 and np.ptp(np.linalg.eigvalsh(colours)) < 0.3 * colours[-1, -1]:
            return Noise(min(white_level(samples), _grey_ceiling(spectra)))
        measured = filtered = np.broadcast_to(colours, flat.shape)
    else:
        measured = _without_texture(flat, spectra)
        filtered = _with_margin(measured)
        if flat[-3, 0, 0] < 2.4 * flat[-1, 0, 0]:  # white in luminance, as after a light JPEG
            measured, filtered = (_capped(s, 1.15 * flat[-2, 0, 0]) for s in (measured, filtered))
    variance = np.trace(pooled(measured)) / flat.shape[1] * own.mean()
    # The filters invert this covariance, so no direction may be empty.
    filtered = filtered + 1e-3 * np.einsum("rcc->rc", filtered).max() * np.eye(flat.shape[1])
    curve = np.array([levels, factors]) if np.ptp(factors) else None
    return Noise(math.sqrt(variance), filtered, curve, floor.ceiling)


class _Floor:
    """What the finest rings say. In a blurred picture, the others pass for correlated noise."""

    def __init__(self, spectra: Array) -> None:
        middle, fine, finest = (
            math.sqrt(np.quantile(_weakest(spectra[:, ring]), 0.3)) for ring in (5, -2, -1)
        )
        coarser, luminance = np.sqrt(np.quantile(spectra[:, -2:, 0, 0], 0.1, axis=0))
        if spectra.shape[2] == 1:
            is_level = luminance < 1.5 * _ROUNDING and coarser < 1.7 * luminance
            self.ceiling = 8 * luminance
        else:
            is_level = fine < 1.25 * finest and middle < 3.3 * finest and luminance < 1.5 * finest
            self.ceiling = max(2.2 * middle, 5.5 * luminance)
        self.is_all_there_is = is_level or (
            luminance < _ROUNDING / 5 and self.ceiling < 10 * _ROUNDING
        )


def _weakest(covariances: Array) -> Array:
    return np.linalg.eigvalsh(covariances)[:, 0].clip(TINY)


def _flattest(spectra: Array) -> Array:
    energies = np.einsum("brcc->brc", spectra)
    weights = np.sqrt(RING_SIZES)[:, None] * np.array([4, 1, 1])[: energies.shape[2]]
    scores = np.einsum("brc,rc->b", energies, weights / np.quantile(energies, 0.3, axis=0))
    flat = spectra[scores <= np.quantile(scores, _FLAT)].mean(axis=0)
    flat[0] = flat[1]  # the coarsest ring is mostly shading
    return flat


def _brightness_curve(spectra: Array, brightness: Array) -> tuple[Array, Array]:
    """Return levels of brightness and the relative variance at each, where two measures agree."""
    energies = np.einsum("brcc->brc", spectra)[:, 1:]
    usual = np.quantile(energies, 0.4, axis=0)
    weights = RING_SIZES[1:, None] / np.sqrt(usual)
    measures = [(energies[..., 0] @ weights[:, 0], 0.1)]
    if energies.shape[2] == 3:
        mixed = np.einsum("brcd,r->bcd", spectra[:, 1:], weights[:, 1:].mean(axis=1))
        measures.append((_weakest(mixed), 0.4))
    count = min(_LEVELS_OF_BRIGHTNESS, len(spectra) // _FEWEST_BLOCKS)
    bins = np.array_split(np.argsort(brightness), count)
    logs = np.log([[np.quantile(values[own], q) for own in bins] for values, q in measures])
    logs -= np.median(logs, axis=1, keepdims=True)
    agreed = np.median([logs[0], logs[-1], np.zeros(count)], axis=0)
    return np.array([brightness[own].mean() for own in bins]), np.exp(agreed)


def _doubt(spectra: Array) -> float:
    """Return 0 if the flat blocks agree as closely as Gaussian samples do, and 1 for texture."""
    lowest, low = np.quantile(pooled(spectra, _MIDDLE)[:, 0, 0], [0.03, 0.25])
    return min(1, max(0, math.log(low / lowest / 1.35) / math.log(1.4)))


def _is_textured(spectra: Array, is_white: bool) -> bool:
    """Tell whether even the flat blocks of a grey picture disagree, or lack white noise's level."""
    luminance = _flattest(spectra)[:, 0, 0]
    return _doubt(spectra) > 0.1 or bool(is_white and luminance[-3] > 1.6 * luminance[-1])


def _is_white(spectra: Array) -> bool:
    flat = _flattest(spectra)
    luminance, chroma = flat[:, 0, 0], np.einsum("rcc->r", flat[:, 1:, 1:]) / 2
    is_level = luminance[-3] < 1.6 * luminance[-1]
    if flat.shape[1] == 1:
        return bool(is_level or (luminance[-1] > 2 * _FAINT and _doubt(spectra) > 0.3))
    # Rounding alone leaves white chroma, as in a tinted grey picture.
    return bool(chroma[4] < 2 * chroma[-1] and (is_level or chroma[-1] > _FAINT / 6))


def _grey_ceiling(spectra: Array) -> float:
    """Return the most white noise that the finest ring of a grey picture leaves room for.

    In one channel, texture can fill every direction of the patches' space. It falls with the
    frequency, so a coarser ring tells how much of it is left in the finest.
    """
    if spectra.shape[2] > 1:
        return math.inf
    middle, fine, finer, finest = _flattest(spectra)[6:, 0, 0]
    # Aitken's extrapolation of the last three rings bounds it where the spectrum is steep.
    tail = (finer - finest) ** 2 / max(fine - 2 * finer + finest, TINY)
    texture = np.clip(0.15 * (middle - finest), 0, np.clip(tail, 0.3 * finest, 0.65 * finest))
    return 1.03 * math.sqrt(finest - texture)


def _white_colours(flat: Array) -> Array:
    colours = pooled(flat, _FINE)
    if len(colours) == 3 and flat[-3, 0, 0] > 1.1 * flat[-1, 0, 0]:  # texture is left in it
        least = np.trace(colours[1:, 1:]) / 2 + colours[0, 1:] @ np.linalg.solve(
            colours[1:, 1:], colours[0, 1:]
        )
        colours[0, 0] = min(colours[0, 0], least)
    return colours


def _without_texture(flat: Array, spectra: Array) -> Array:
    """Scale the flattest blocks' spectrum to what the weakest colour direction makes credible."""
    factors, coarse = np.ones(flat.shape[:2]), np.diag(pooled(flat, _COARSE))
    weakest, doubt = 0.0, _doubt(spectra)
    if flat.shape[1] == 3:
        weakest = np.quantile(_weakest(pooled(spectra, _COARSE)), 0.8)
        factors[:, 1:] = 1.2 * weakest / coarse[1:].min()
        # A lawn is as even as noise, but no sensor's noise is so strong and yet so colourless.
        doubt = max(doubt, min(1, math.log2(coarse[0] / max(weakest, _FAINT) / 12)))

    ceiling = 6 * max(weakest, _FAINT)
    # Noise levels off towards the coarse rings, where texture goes on rising.
    plateau = flat[4, 0, 0] * np.clip((flat[4, 0, 0] / flat[7, 0, 0]) ** 0.3, 1, 1.6)
    ceiling = min(ceiling * min(1, ceiling / coarse[0]) ** 0.35, plateau)
    factors[:, 0] = np.minimum(1, ceiling / flat[:, 0, 0]) ** doubt
    # JPEG wipes the noise from the flattest blocks, and leaves it in the others.
    factors[:, 0] *= max(1, 1.4 * weakest / (factors[2, 0] * flat[2, 0, 0]))
    return flat * np.sqrt(factors[:, None] * factors[:, :, None])


def _capped(spectrum: Array, luminance: float) -> Array:
    factors = np.ones(spectrum.shape[:2])
    factors[:, 0] = np.minimum(1, luminance / spectrum[:, 0, 0])
    return spectrum * np.sqrt(factors[:, None] * factors[:, :, None])


def _with_margin(spectrum: Array) -> Array:
    """Filter correlated noise harder: it misleads the search for patches, and has long tails."""
    luminance, channels = spectrum[:, 0, 0], spectrum.shape[1]
    peak = np.einsum("rcc->r", spectrum).max() / channels
    correlation = 1 - np.average(luminance, weights=RING_SIZES) / luminance.max()
    margin = correlation**2 * min(1.5, math.sqrt(_TYPICAL / peak))
    return (1 + margin) * spectrum + 0.4 * margin * peak * np.eye(channels)
