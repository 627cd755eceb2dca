"""Undo a known blur.

The photograph is a window on a larger scene, which is solved for too. FFTs then wrap around only
where nothing was observed, so the borders do not ring.
"""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array
from quatnb.core.combine import where
from quatnb.core.creation import pure
from quatnb.core.qarray import QArray
from quatnb.functions import SquaredError
from quatnb.imaging import _noise
from quatnb.imaging._nonlocal import OPPONENT, SMALLEST_SIDE, Stage, filter_image
from quatnb.imaging._pixels import Picture, to_unit
from quatnb.imaging._psf import checked_psf
from quatnb.imaging._tiles import Progress, Runner, tiles
from quatnb.operators import Convolution, Mask
from quatnb.solvers.admm.solve import admm

_TILE = 448
#: No photograph follows its model of blur more closely than this.
_LEAST_NOISE = 0.3 / 255
#: The typical step between neighbouring pixels, in luminance and the two chromas.
_STEPS = np.array([0.15, 0.03, 0.025])
_SMOOTH_ITERATIONS, _SMOOTH_RHO, _NONLOCAL_ITERATIONS = 15, 0.1, 8
#: The noise that the non-local prox removes if σ is 2/255, and the prior's weight.
_LEVEL, _WEIGHT = 8 / 255, 0.8
_STAGES = Stage(4, 96, 6, 3.0, steepness=3, radius=15, chroma=0), Stage(4, 48, 4, 0.7, radius=15)


def deblur(
    image: ArrayLike,
    psf: Any,
    sigma: float | None = None,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Array:
    """Undo a known blur, with no ringing at the borders.

    Q-ADMM first solves a convex problem with a smoothness prior. It then goes on with the
    non-local filter of `denoise` in the place of the prior's prox.

    Parameters
    ----------
    image : ndarray
        As for `denoise`.
    psf : array_like, path or float
        The kernel that the scene was convolved with, centred on its entry ``n // 2``; a picture or
        ``.npy`` file of it; or a Gaussian's standard deviation in pixels. It is scaled to sum to 1.
    sigma, executor, progress
        As for `denoise`. A larger `sigma` gives a smoother result.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> edge = np.tile(np.repeat([0.2, 0.8], 20), (40, 1))
    >>> blurred = gaussian_filter(edge, 1.5)
    >>> bool(np.std(qn.imaging.deblur(blurred, 1.5) - edge) < 0.7 * np.std(blurred - edge))
    True
    """
    picture, kernel, runner = Picture(image), checked_psf(psf), Runner(executor, progress)
    colour = picture.colour
    if max(kernel.shape) > max(2 * max(colour.shape[:2]), 65):
        raise ValueError(f"psf of shape {kernel.shape} is too large for this image")
    level = _noise.unit_sigma(colour) if sigma is None else picture.unit_sigma(sigma)
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])
    margin = 16 + max(kernel.shape)
    estimate = runner.blend(
        _deblur_tile,
        tiles(colour.shape, max(_TILE, 4 * margin), margin),
        lambda tile: (colour[tile.area], kernel, max(level, _LEAST_NOISE)),
        colour.shape,
    )
    return picture.with_colour(estimate)


class _Scene:
    """One tile's observed pixels, inside a larger periodic scene."""

    def __init__(self, values: Array, kernel: Array) -> None:
        from scipy import fft

        needed = np.maximum(np.add(values.shape[:2], kernel.shape) + 15, SMALLEST_SIDE)
        self.shape = tuple(fft.next_fast_len(int(side), real=True) for side in needed)
        spare = np.subtract(self.shape, values.shape[:2])
        widths = [(int(n) // 2, int(n - n // 2)) for n in spare]
        self.window = tuple(slice(a, -b) for a, b in widths)
        self.channels = values.shape[2]
        self.padded = self.quaternions(np.pad(to_unit(values), [*widths, (0, 0)], "edge"))
        self.seen = np.pad(np.ones(values.shape[:2], bool), widths)
        self.blur = Convolution(kernel, self.shape, mode="circular")
        self.response = self.blur._spectrum[0]

    def quaternions(self, image: Array) -> QArray:
        return pure(np.broadcast_to(image, (*self.shape, 3)).astype(np.float64))

    def pixels(self, q: QArray) -> Array:
        return np.moveaxis(q.components[1 : 1 + self.channels], 0, -1)

    def spectrum(self, q: QArray) -> Array:
        from scipy import fft

        return fft.rfft2(np.tensordot(OPPONENT, q.components[1:], 1))

    def from_spectrum(self, spectrum: Array) -> QArray:
        from scipy import fft

        return pure(np.tensordot(OPPONENT.T, fft.irfft2(spectrum, self.shape), 1), axis=0)


class _Smoothness:
    """½σ² Σ |∇q|² / step², for luminance and each chroma: a widely linear quadratic."""

    def __init__(self, scene: _Scene, sigma: float) -> None:
        rows, columns = np.fft.fftfreq(scene.shape[0]), np.fft.rfftfreq(scene.shape[1])
        roughness = 4 * np.add.outer(np.sin(np.pi * rows) ** 2, np.sin(np.pi * columns) ** 2)
        self._scene, self._weights = scene, (sigma / _STEPS[:, None, None]) ** 2 * roughness
        self._factors = sigma / _STEPS[:, None] * OPPONENT

    def __call__(self, q: QArray) -> float:
        scaled = np.tensordot(self._factors, q.components[1:], 1)
        return sum(np.sum((scaled - np.roll(scaled, 1, axis)) ** 2) for axis in (1, 2)) / 2

    def prox(self, v: QArray, step: float) -> QArray:
        return self._scene.from_spectrum(self._scene.spectrum(v) / (1 + step * self._weights))

    def update(self, v: QArray, rho: float) -> QArray:
        """Minimise this plus ``ρ/2 ‖blur q − v‖²``."""
        response = self._scene.response
        gain = response.conj() / (abs(response) ** 2 + self._weights / rho)
        return self._scene.from_spectrum(gain * self._scene.spectrum(v))


class _NonLocal:
    """A prior that is known only by its prox, so Q-ADMM runs for a fixed number of iterations."""

    def __init__(self, scene: _Scene, level: float) -> None:
        self._scene, self._level, self._count = scene, level, 0

    def __call__(self, q: QArray) -> float:
        return 0.0

    def prox(self, v: QArray, step: float) -> QArray:
        self._count += 1
        values, filtered = self._scene.pixels(v), None
        for stage in _STAGES:
            shifted = stage._replace(phase=self._count)
            filtered = filter_image(values, filtered, self._level, shifted, Runner())
        assert filtered is not None
        return self._scene.quaternions(filtered)


def _deblur_tile(values: Array, kernel: Array, sigma: float) -> Array:
    scene = _Scene(values, kernel)
    prior, mask = _Smoothness(scene, sigma), Mask(scene.seen)
    smooth = admm(
        prior,
        SquaredError(mask, mask @ scene.padded),
        scene.blur,
        x0=scene.padded,
        solve_q=prior.update,
        rho=_SMOOTH_RHO,
        tol=1e-5,
        callback=lambda step: step.iterations >= _SMOOTH_ITERATIONS,
    ).x
    latest = smooth

    def fit(v: QArray, rho: float) -> QArray:
        """Fit the data, with what was not observed taken from the latest estimate."""
        nonlocal latest
        response, pull = scene.response, rho * scene.spectrum(v)
        for _ in range(2):
            filled = where(scene.seen, scene.padded, scene.blur @ latest)
            target = response.conj() * scene.spectrum(filled) + pull
            latest = scene.from_spectrum(target / (abs(response) ** 2 + rho))
        return latest

    level = _LEVEL * (sigma * 255 / 2) ** 0.3
    sharp = admm(
        SquaredError(mask @ scene.blur, mask @ scene.padded),
        _NonLocal(scene, level),
        x0=smooth,
        solve_q=fit,
        rho=_WEIGHT * (sigma / level) ** 2,
        accelerate=False,
        tol=1e-12,
        callback=lambda step: step.iterations >= _NONLOCAL_ITERATIONS,
    ).x
    return scene.pixels(sharp)[scene.window]
