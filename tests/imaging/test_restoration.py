import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from skimage import data, restoration

import quatnb as qn
from quatnb import imaging
from quatnb.cli.pictures import psnr
from quatnb.imaging import _deblur, _nonlocal

CLEAN = data.astronaut()[80:176, 170:282] / 255


def noisy(image, sigma):
    return image + sigma * np.random.default_rng(0).standard_normal(image.shape)


def eight_bits(image):
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def holes(shape, fraction=0.5):
    return np.random.default_rng(0).random(shape[:2]) < fraction


CALLS = {
    "auto": lambda image: imaging.denoise(image),
    "fast": lambda image: imaging.denoise(image, method="fast"),
    "omp": lambda image: imaging.denoise(image, method="omp"),
    "bpdn": lambda image: imaging.denoise(image, method="bpdn"),
    "inpaint": lambda image: imaging.inpaint(image, holes(image.shape, 0.3)),
    "deblur": lambda image: imaging.deblur(image, 1.0),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.mark.parametrize(
    ("method", "gain"), [("auto", 11), ("fast", 10.5), ("omp", 8), ("bpdn", 7)]
)
def test_denoising_gains(method, gain):
    image, fractions = noisy(CLEAN, 0.1), []
    restored = imaging.denoise(image, 0.1, method=method, progress=fractions.append)
    assert psnr(restored, CLEAN) > psnr(image, CLEAN) + gain
    assert psnr(imaging.denoise(image, method=method), CLEAN) > psnr(restored, CLEAN) - 0.2
    assert fractions == sorted(fractions) and fractions[-1] == 1


@pytest.mark.parametrize("sigma", [1, 25, 80])
@pytest.mark.parametrize("clean", [CLEAN, CLEAN[..., 1]], ids=["colour", "grey"])
def test_non_local_means_is_beaten_at_any_noise(clean, sigma):
    image, level = noisy(clean, sigma / 255), sigma / 255
    axis = 2 if clean.ndim == 3 else None
    peer = restoration.denoise_nl_means(image, 5, h=0.6 * level, sigma=level, channel_axis=axis)
    assert psnr(imaging.denoise(image, level), clean) > psnr(peer, clean)


def test_clipped_noise_leaves_no_grey_shadows():
    image = eight_bits(noisy(np.where(np.arange(96)[:, None, None] < 48, 0.02, CLEAN), 0.2))
    assert image[:40].mean() > 20
    assert imaging.denoise(image, 51)[:40].mean() < 10
    assert imaging.estimate_sigma(image) == pytest.approx(51, rel=0.1)


@each_call
def test_dtypes_agree_and_alpha_and_grey_pass_through(call):
    image = eight_bits(noisy(CLEAN[:33, :36], 0.05))
    image.flags.writeable = False
    plain, deep, floats = call(image), call(image * np.uint16(257)), call(image / 255)
    assert (plain.dtype, deep.dtype, floats.dtype) == (np.uint8, np.uint16, np.float64)
    np.testing.assert_allclose(plain / 255, floats, atol=0.6 / 255)
    np.testing.assert_allclose(deep / 65535, floats, atol=0.1 / 255)
    alpha = image[..., :1]
    assert np.array_equal(call(np.dstack([image, alpha])), np.dstack([plain, alpha]))
    assert np.array_equal(call(alpha.repeat(3, axis=2)), np.dstack([call(alpha[..., 0])] * 3))


@each_call
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (2, 50)])
def test_tiny_and_constant_images(call, shape):
    constant = np.full((*shape, 3), [10, 128, 255], np.uint8)
    assert np.array_equal(call(constant), constant)
    restored = call(noisy(constant / 400, 0.02))
    assert np.abs(restored - constant / 400).mean() < 0.05


def test_nothing_to_do():
    constant = np.full((9, 9, 3), [10, 0, 250], np.uint8)
    for method in "auto", "omp", "bpdn":
        assert np.array_equal(imaging.denoise(constant, 25, method=method), constant)
    assert np.array_equal(imaging.denoise(CLEAN, 0), CLEAN)
    assert np.array_equal(imaging.inpaint(CLEAN, holes(CLEAN.shape, 0)), CLEAN)


@each_call
@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((8, 8, 8)), r"\(8, 8, 8\)"),
        (np.nan * CLEAN, "NaN"),
        (np.zeros((8, 8, 3), complex), "complex128"),
    ],
)
def test_bad_images_are_named(call, image, message):
    with pytest.raises(ValueError, match=message):
        call(image)


def test_quaternions_are_told_how_to_become_colours(tmp_path):
    for call in imaging.denoise, imaging.estimate_sigma, partial(imaging.write, tmp_path / "a.png"):
        with pytest.raises(TypeError, match=r"q\.to_components\(\)\[\.\.\., 1:\]"):
            call(qn.pure(CLEAN))
    assert not any(tmp_path.iterdir())


def test_bad_arguments_are_named():
    for message, call in {
        "units": lambda: imaging.denoise(CLEAN, 25),
        "non-negative": lambda: imaging.denoise(CLEAN, -1),
        "size²": lambda: imaging.denoise(CLEAN, method="omp", dictionary=qn.eye(5)),
        "every pixel": lambda: imaging.inpaint(CLEAN, holes(CLEAN.shape, 1)),
        "mask must": lambda: imaging.inpaint(CLEAN, np.eye(3)),
        "positive sum": lambda: imaging.deblur(CLEAN, np.zeros((3, 3))),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("damage", ["half", "scratches"])
def test_inpainting_beats_biharmonic(damage):
    mask = holes(CLEAN.shape) if damage == "half" else np.indices((96, 112)).sum(axis=0) % 30 < 4
    restored = imaging.inpaint(np.where(mask[..., None], np.nan, CLEAN), mask)
    assert np.array_equal(restored[~mask], CLEAN[~mask])
    peer = restoration.inpaint_biharmonic(CLEAN, mask, channel_axis=2)
    assert psnr(restored, CLEAN) > psnr(peer, CLEAN) + (1.5 if damage == "half" else 0)


def test_deblurring_beats_wiener_and_does_not_ring(monkeypatch):
    kernel = np.eye(8) * np.arange(1, 9) / 36  # neither symmetric nor odd
    scene = ndimage.convolve(data.astronaut() / 255, kernel[..., None])
    image = noisy(scene[80:176, 170:282], 0.01)
    restored = imaging.deblur(image, kernel)
    peer = max(
        psnr(np.dstack([restoration.wiener(c, kernel, b) for c in image.transpose(2, 0, 1)]), CLEAN)
        for b in np.geomspace(1e-3, 3, 12)
    )
    assert psnr(restored, CLEAN) > peer + 3
    errors, inner = ((restored - CLEAN) ** 2).mean(axis=2), np.pad(np.ones((80, 96), bool), 8)
    assert errors[~inner].mean() < 3 * errors[inner].mean()
    tiles = _deblur.tiles
    monkeypatch.setattr(_deblur, "tiles", lambda shape, side, margin: tiles(shape, 56, margin))
    assert psnr(imaging.deblur(image, kernel), CLEAN) > psnr(restored, CLEAN) - 0.15


def test_tiles_leave_no_seam(monkeypatch):
    whole = imaging.denoise(noisy(CLEAN, 0.1), 0.1)
    monkeypatch.setattr(_nonlocal, "_TILE", 40)
    assert psnr(imaging.denoise(noisy(CLEAN, 0.1), 0.1), whole) > 55


@pytest.mark.slow
def test_memory_beyond_the_tiles_is_a_few_copies_of_the_image(monkeypatch):
    def unfiltered(values, *_):
        return values.astype(np.float32), np.ones((*values.shape[:2], 1), np.float32)

    monkeypatch.setattr(_nonlocal, "_filter_tile", unfiltered)
    image = np.random.default_rng(0).integers(256, size=(2000, 2000, 3), dtype=np.uint8)
    tracemalloc.start()
    imaging.denoise(image, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 2000**2
