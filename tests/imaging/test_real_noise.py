import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import data

from quatnb import imaging
from quatnb.cli.pictures import psnr
from tests import shared_data

X = data.astronaut()[:128, 192:320]
TINTED = np.uint8(data.camera()[64:192, 192:320, None] * [1, 0.9, 0.75])


def through_jpeg(image, quality):
    pixels = np.rint(np.clip(image, 0, 255)).astype(np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


PLAIN = {
    "flat": np.full((40, 45, 3), [9, 130, 200], np.uint8),
    "two colours": np.where(X[:40, :45, :1] > 120, [255, 0, 30], [0, 90, 255]).astype(np.uint8),
    "tinted grey": TINTED[:40, :45],
    "saturated": np.uint8((4.0 * X[:40, :45] - 300).clip(0, 255)),
    "ramp": np.uint8(np.indices((40, 45, 3)).sum(axis=0)),
    "JPEG": through_jpeg(X[:40, :45], 60),
    "grey": X[:40, :45, 0],
}


@settings(max_examples=150)
@given(
    st.sampled_from(list(PLAIN)),
    st.none() | st.sampled_from([0, 1e-30, 1e-3, 0.3, 255]) | st.floats(0, 255),
    st.sampled_from(["auto", "fast", "deblur", "inpaint"]),
    st.sampled_from([1, 1e-3, 1e-30]),
)
def finite_in_gives_finite_out(kind, sigma, call, scale):
    image, level = PLAIN[kind] / 255 * scale, None if sigma is None else sigma / 255
    if call == "inpaint":
        restored = imaging.inpaint(image, white(image.shape[:2]) > 0.5)
    elif call == "deblur":
        restored = imaging.deblur(image, 1.0, level)
    else:
        restored = imaging.denoise(image, level, method=call)
        if sigma is not None and sigma < 1:
            assert np.abs(restored - image).max() < 0.02
    assert restored.shape == image.shape and np.isfinite(restored).all()


@pytest.mark.slow
def test_every_finite_image_gives_a_finite_one_in_bounded_time():
    """A kernel that hangs ignores signals, so this needs a process of its own."""
    program = "import conftest, tests.imaging.test_real_noise as t; t.finite_in_gives_finite_out()"
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
    subprocess.run(command, check=True, timeout=600, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("image", "sigma"),
    [(through_jpeg(data.astronaut()[:256, 128:384], 90), None), (TINTED, None), (TINTED, 0.3)],
)
def test_a_nearly_clean_picture_stays(image, sigma):
    assert psnr(imaging.denoise(image, sigma), image) > 38


def test_correlated_noise_is_measured_and_removed():
    clean = data.astronaut()[:256, 128:384] / 255
    noise = ndimage.gaussian_filter(white(clean.shape) + white((256, 256, 1), 1), (0.9, 0.9, 0))
    noisy = clean + 0.03 * noise / noise.std()
    assert imaging.estimate_sigma(noisy) == pytest.approx(0.03, rel=0.2)
    assert psnr(imaging.denoise(noisy), clean) > psnr(imaging.denoise(noisy, 0.03), clean) + 1


def test_each_colour_has_its_own_level():
    levels = np.array([40, 20, 30]) / 255
    noisy = X / 255 + levels * white(X.shape)
    pooled = psnr(imaging.denoise(noisy, np.sqrt(np.mean(levels**2))), X)
    assert psnr(imaging.denoise(noisy, levels), X) > pooled + 0.2
    assert psnr(imaging.denoise(noisy), X) > pooled + 0.2
    with pytest.raises(ValueError, match="three"):
        imaging.denoise(noisy, levels[:2])


@pytest.mark.parametrize(("suffix", "gain"), [("png", 4.1), ("JPG", 1.8)])
@pytest.mark.slow
def test_camera_noise(suffix, gain):
    gains = []
    for path in shared_data.files("camera", f"*_real.{suffix}"):
        noisy, clean = imaging.read(path), imaging.read(str(path).replace("_real", "_mean"))
        gains.append(psnr(imaging.denoise(noisy), clean) - psnr(noisy, clean))
    assert np.mean(gains) > gain


def test_a_blurred_jpeg_needs_no_sigma():
    blurred = through_jpeg(ndimage.gaussian_filter(1.0 * X, (1.5, 1.5, 0)), 85)
    assert psnr(imaging.deblur(blurred, 1.5), X) > 29.2


def test_floats_around_zero_are_not_clipped():
    restored = imaging.denoise(X / 255 - 0.5 + 15 / 255 * white(X.shape), 15 / 255)
    assert psnr(restored + 0.5, X) > 33.3


def test_ten_bits_are_filled_as_well_as_eight():
    holes = np.random.default_rng(0).random(X.shape[:2]) < 0.6
    deep = imaging.inpaint(X.astype("u2") * 4, holes) / 1020
    assert psnr(deep, X) > psnr(imaging.inpaint(X, holes), X) - 0.1 > 31.3


@pytest.mark.parametrize("clean", [X, X[..., 1]], ids=["colour", "grey"])
def test_blurred_texture_is_not_taken_for_noise(clean):
    blurred = np.uint8(np.rint(ndimage.gaussian_filter(1.0 * clean, 1.2, axes=(0, 1))))
    assert imaging.estimate_sigma(blurred) < 0.5
    assert psnr(imaging.deblur(blurred, 1.2), clean) > psnr(blurred, clean) + 6
