"""Time, memory and quality on a photograph."""

import time

import numpy as np
from scipy import ndimage
from skimage import data, metrics

import quatnb as qn
from quatnb import imaging

from . import real_data
from .warm import warm_up


def photograph(pixels):
    side, image = round(pixels**0.5), data.astronaut()[64:, 128:]
    return np.pad(image, [(0, side), (0, side), (0, 0)], "symmetric")[:side, :side].copy()


def with_noise(image, sigma):
    noise = sigma * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    return np.rint(image + noise).clip(0, 255).astype(np.uint8)


class Denoise:
    params = [10**3, 10**4, 10**5, 10**6, 10**7]
    param_names = ["pixels"]
    timeout = 3600

    def setup(self, pixels):
        self.noisy = with_noise(photograph(pixels), 25)
        imaging.denoise(self.noisy[:32, :32], 25)  # compiles

    def time_denoise(self, pixels):
        imaging.denoise(self.noisy, 25)

    def peakmem_denoise(self, pixels):
        imaging.denoise(self.noisy, 25)


class Restore:
    params = [10**3, 10**4, 10**5], ["auto", "fast", "omp", "bpdn", "inpaint", "deblur"]
    param_names = "pixels", "method"

    def setup(self, pixels, method):
        self.clean = clean = photograph(pixels)
        if method == "inpaint":
            mask = np.random.default_rng(0).random(clean.shape[:2]) < 0.5
            self.call = lambda: imaging.inpaint(clean, mask)
        elif method == "deblur":
            blurred = with_noise(ndimage.gaussian_filter(1.0 * clean, (1.6, 1.6, 0)), 2)
            self.call = lambda: imaging.deblur(blurred, 1.6)
        else:
            noisy = with_noise(clean, 25)
            self.call = lambda: imaging.denoise(noisy, 25, method=method)
        warm_up(self, pixels, method)

    def time_restore(self, pixels, method):
        self.call()

    def track_psnr(self, pixels, method):
        return metrics.peak_signal_noise_ratio(self.clean, self.call())

    track_psnr.unit = "dB"


class Camera:
    """Real noise, against the mean of many shots, with no flag."""

    params = [1, 20], ["png", "JPG"]
    param_names = "most pictures", "format"

    def setup(self, count, suffix):
        paths = real_data.files("camera", f"*_real.{suffix}")[:count]
        self.pairs = [
            (imaging.read(path), imaging.read(str(path).replace("_real", "_mean")))
            for path in paths
        ]

    def track_gain(self, count, suffix):
        psnr = metrics.peak_signal_noise_ratio
        return np.mean([psnr(x, imaging.denoise(y)) - psnr(x, y) for y, x in self.pairs])

    track_gain.unit = "dB"


class Shake:
    """Measured kernels, with σ = 0.03 and blur that comes in from beyond the borders."""

    params = [10**3, 10**5]
    param_names = ["pixels"]

    def setup(self, pixels):
        side, scene = round(pixels**0.5), data.astronaut() / 255
        window, rng = np.s_[64 : 64 + side, 128 : 128 + side], np.random.default_rng(0)
        kernels = [np.load(path) for path in real_data.files("shake", "*.npy")]
        self.clean = scene[window]
        self.cases = [
            (rng.normal(ndimage.convolve(scene, k[..., None])[window], 0.03), k) for k in kernels
        ]

    def track_psnr(self, pixels):
        restored = (imaging.deblur(*case) for case in self.cases)
        return np.mean([metrics.peak_signal_noise_ratio(self.clean, image) for image in restored])

    track_psnr.unit = "dB"


class WholeImage:
    """One `bpdn` call for an image, with eight quaternion unknowns for each pixel."""

    params = [10**4, 10**5, 10**6, 10**7]
    param_names = ["unknowns"]
    timeout = 3600

    def setup(self, unknowns):
        noisy = with_noise(photograph(unknowns / 8), 25) / 255
        self.frame, self.y = imaging.CosineFrame(noisy.shape[:2]), qn.pure(noisy)
        qn.bpdn(imaging.CosineFrame((8, 8)), self.y[:8, :8], 0.08, tol=1e-2)  # compiles

    def track_seconds(self, unknowns):
        start = time.perf_counter()
        if not qn.bpdn(self.frame, self.y, 0.08, tol=1e-2).converged:
            raise RuntimeError("not solved")
        return time.perf_counter() - start

    track_seconds.unit = "seconds"
