import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from quatnb.cli.main import main
from quatnb.cli.masks import missing_pixels, seems_inverted
from quatnb.imaging import read, write

CLEAN = data.astronaut()[:128, 192:320]
INNER = np.pad(np.ones((112, 112), bool), 8)
SCRATCHES = (np.indices((128, 128)).T @ [1, 2] % 61 < 6) & INNER
SCATTERED = (np.random.default_rng(0).random((128, 128)) < 0.6) & INNER
SOFT = np.uint8(255 * ndimage.gaussian_filter(1.0 * SCRATCHES, 0.8))
each_damage = pytest.mark.parametrize("holes", [SCRATCHES, SCATTERED], ids=["lines", "dots"])


def rgba(colour, alpha):
    return np.dstack([np.broadcast_to(colour, CLEAN.shape), 255 * alpha]).astype(np.uint8)


def through_jpeg(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


@each_damage
def test_every_way_to_draw_a_mask(holes):
    damaged, white = CLEAN * ~holes[..., None], 255 * holes[..., None]
    halves = np.where(np.arange(128)[:, None] < 80, 0, [255, 0, 0])
    drawings = {
        "grey": np.uint8(white[..., 0]),
        "zeros and ones": np.uint8(holes),
        "dark grey paper": np.uint8(np.maximum(white[..., 0], 16)),
        "opaque": rgba(white, np.ones_like(holes)),
        "clear margin": rgba(white, INNER),
        "white under the clear margin": rgba(white | 255 * ~INNER[..., None], INNER),
        "black strokes": rgba(0, holes),
        "blue strokes": rgba([0, 0, 255], holes),
        "two colours of strokes": rgba(halves, holes),
        "erased copy": rgba(CLEAN, ~holes),
        "erased copy, cleared": rgba(damaged, ~holes),
        "JPEG": through_jpeg(np.uint8(white[..., 0]), 75),
    }
    for name, drawing in drawings.items():
        assert np.array_equal(missing_pixels(drawing, damaged, invert=False), holes), name
    assert np.array_equal(missing_pixels(np.uint8(255 * ~holes), damaged, invert=True), holes)


def test_a_soft_edge_counts():
    assert np.array_equal(missing_pixels(SOFT, CLEAN, invert=False), SOFT > 0)
    lossy = missing_pixels(through_jpeg(SOFT, 85), CLEAN, invert=False)
    assert lossy[SOFT > 12].all() and lossy.sum() < 1.2 * np.count_nonzero(SOFT)


@each_damage
def test_inversion_is_noticed(holes):
    damaged = CLEAN * ~holes[..., None]
    assert seems_inverted(~holes, damaged) and seems_inverted(~SCRATCHES, CLEAN)
    assert not seems_inverted(holes, damaged) and not seems_inverted(holes, CLEAN)


def test_the_command_warns_counts_and_inverts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clean, holes = CLEAN[20:68, 20:68], SCRATCHES[20:68, 20:68]
    write("in.png", clean * ~holes[..., None])
    write("mask.png", 1.0 * ~holes)
    assert main(["inpaint", "in.png", "mask.png", "out.png"]) == 0
    assert "--invert-mask" in capsys.readouterr().err
    assert main(["inpaint", "in.png", "mask.png", "out.png", "--invert-mask"]) == 0
    printed = capsys.readouterr()
    assert f"filled {holes.sum()} of" in printed.out and not printed.err
    assert np.abs(1.0 * read("out.png") - clean)[holes].mean() < 12
