"""Photon counts, stuck samples, and what only looks like them."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from quatnb import imaging
from quatnb.imaging import _stuck
from quatnb.imaging._pixels import Picture

X = data.astronaut()[50:178, 160:288]
CELL = data.cell()[300:492, 330:522]


def psnr(image, clean, white=255):
    return 10 * np.log10(white**2 / np.mean((1.0 * image - clean) ** 2))


def fast(image, sigma=None):
    return imaging.denoise(image, sigma, method="fast")


def with_noise(image, sigma):
    return np.rint(np.random.default_rng(0).normal(image, sigma)).clip(0, 255).astype(np.uint8)


def test_counts_of_a_cell():
    counts = np.uint16(np.random.default_rng(0).poisson(CELL / 25.5))
    restored = imaging.denoise(counts)
    assert restored.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert psnr(restored, CELL / 25.5, 10) > 28.8
    assert fast(counts, 1.8).mean() == pytest.approx(counts.mean(), rel=0.01)


@pytest.mark.parametrize("white", [1, 4, 30, 300, 1000])
@pytest.mark.parametrize("clean", [X, data.camera()[64:192, 192:320]], ids=["colour", "grey"])
def test_counts_keep_their_mean_and_match_a_square_root(clean, white):
    light = clean / 255 * white
    counts = np.random.default_rng(0).poisson(light)
    restored, peer = fast(1.0 * counts), fast(np.sqrt(counts + 3 / 8), 0.5) ** 2 - 1 / 8
    assert psnr(restored, light) > psnr(peer, light) - 0.3
    assert fast(counts).mean() == pytest.approx(counts.mean(), rel=0.01)
    for part in light < np.median(light), light >= np.median(light):
        assert restored[part].mean() == pytest.approx(light[part].mean(), abs=0.03 * white)


@pytest.mark.parametrize("method", ["fast", "bpdn", "omp"])
def test_gain_offset_and_read_noise_are_found(method):
    rng, light = np.random.default_rng(0), CELL[:128, :128] / 255 * 60
    image = np.uint16(rng.normal(40 * rng.poisson(light) + 1000, 30))
    restored = (imaging.denoise(image, method=method) - 1000.0) / 40
    assert restored.mean() == pytest.approx(light.mean(), rel=0.01)
    plain = imaging.denoise(image, imaging.estimate_sigma(image), method=method)
    assert psnr(restored, light) > psnr((plain - 1000.0) / 40, light) + 0.5


@pytest.mark.parametrize("sigma", [0, 5, 15])
@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize("clean", [X, data.camera()[:256, 128:384]], ids=["colour", "grey"])
def test_stuck_samples_go(clean, value, sigma):
    image = with_noise(clean, sigma)
    stuck = (np.random.default_rng(1).random(clean.shape) < 1e-3) & (abs(1.0 * clean - value) > 60)
    image[stuck] = value
    errors = abs(1.0 * fast(image) - clean) / np.maximum(abs(1.0 * clean - value), 1)
    assert np.mean(errors[stuck] < 0.4) >= 0.9


def test_hot_samples_of_any_value_go():
    rng = np.random.default_rng(0)
    image, hot = rng.normal(CELL, 2), rng.random(CELL.shape) < 1e-3
    image[hot] += rng.uniform(50, 5000, hot.sum())
    assert np.mean(abs(fast(image) - CELL)[hot] < 10) > 0.9


@pytest.mark.parametrize("method", ["fast", "bpdn", "omp"])
@pytest.mark.parametrize("channels", [1, 3], ids=["whole pixels", "samples"])
def test_salt_and_pepper_goes(method, channels):
    chance = np.random.default_rng(0).random((128, 128, channels))
    image = np.uint8(np.where(chance < 0.005, 0, np.where(chance > 0.995, 255, X)))
    median = ndimage.median_filter(image, (3, 3, 1))
    assert psnr(imaging.denoise(image, method=method), X) > psnr(median, X)


@pytest.mark.parametrize("sigma", [0, 5])
@pytest.mark.parametrize(
    "clean",
    [data.hubble_deep_field()[:500], data.hubble_deep_field()[..., 1], data.text(), data.page()],
    ids=["stars", "grey stars", "text", "page"],
)
def test_stars_and_letters_are_not_stuck(clean, sigma):
    assert Picture(with_noise(clean, sigma)).stuck <= 1


def test_many_peaks_are_judged_in_little_memory(monkeypatch):
    values = np.tile(data.astronaut() / np.float32(255), (2, 2, 1))
    values[np.random.default_rng(0).random(values.shape) < 0.03] = 1
    tracemalloc.start()
    found = _stuck.stuck_samples(values, None, 1 / 255)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * values.nbytes and len(found) > 0.02 * values.size
    monkeypatch.setattr(_stuck, "_PEAKS_AT_ONCE", values.size)
    assert np.array_equal(found, _stuck.stuck_samples(values, None, 1 / 255))


def test_a_line_of_one_pixel_stays_among_stuck_samples():
    image, line = with_noise(X / 2, 3), np.pad(np.eye(80, dtype=bool), 24)
    image[np.random.default_rng(1).random((128, 128)) < 2e-3] = 255
    image[line] = 255
    restored = fast(image)
    assert restored[line].min() > 230 and np.count_nonzero(restored[~line] > 200) <= 3


@pytest.mark.parametrize("method", ["auto", "fast"])
@pytest.mark.parametrize("name", ["grass", "gravel", "immunohistochemistry"])
def test_texture_is_not_noise(name, method):
    clean = getattr(data, name)()[192:320, 192:320]
    assert psnr(imaging.denoise(clean, method=method), clean) > 33


def test_a_scan_at_one_bit_stays():
    page = data.page() > 128
    for image in page, np.uint8(255 * page):
        assert np.array_equal(imaging.denoise(image), image)
