"""A file that declares too much is refused by name, before memory is spent on it."""

import io
import struct
import subprocess
import sys
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

from quatnb import imaging

SMALL = Image.fromarray(np.random.default_rng(0).integers(255, size=(64, 64, 3), dtype=np.uint8))
CAPPED = """
import resource, sys
import imagecodecs, pillow_heif, tifffile
from PIL import AvifImagePlugin
from quatnb.cli.main import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
sys.exit(main(["denoise", *sys.argv[1:]]))
"""


def saved(format, **options):
    file = io.BytesIO()
    if format == "HEIF":
        pillow_heif.from_pillow(SMALL).save(file)
    else:
        SMALL.save(file, format, **options)
    return file.getvalue()


def patched(data, after, skip, form, *values):
    data = bytearray(data)
    struct.pack_into(form, data, data.index(after) + skip, *values)
    return bytes(data)


def png(side):
    data = patched(saved("PNG"), b"IHDR", 4, ">II", side, side)
    return patched(data, b"IHDR", 17, ">I", zlib.crc32(data[12:29]))


def tiff(tags, **options):
    tifffile.imwrite(file := io.BytesIO(), np.asarray(SMALL), metadata=None, **options)
    file.seek(0)
    with tifffile.TiffFile(file) as opened:
        for tag, value in tags.items():
            opened.pages[0].tags[tag].overwrite(value)
    return file.getvalue()


def declaring(side):
    canvas = 2 * (side - 1).to_bytes(3, "little")
    square = {256: side, 257: side}
    return {
        "png": png(side),
        "jpg": patched(saved("JPEG"), b"\xff\xc0", 5, ">HH", side, side),
        "progressive.jpg": patched(
            saved("JPEG", progressive=True), b"\xff\xc2", 5, ">HH", side, side
        ),
        "gif": patched(saved("GIF"), b"GIF", 6, "<HH", side, side),
        "frame.gif": patched(saved("GIF"), b",\0\0\0\0@\0@\0", 5, "<HH", side, side),
        "bmp": patched(saved("BMP"), b"BM", 18, "<ii", side, side),
        "webp": patched(saved("WEBP", xmp=b"x"), b"VP8X", 12, "6s", canvas),
        "tif": tiff(square | {278: side}),
        "strips.tif": tiff(square, compression="zlib"),
        "deflate.tif": tiff(square | {278: side}, compression="zlib"),
        "jpeg.tif": tiff(square | {278: side}, compression="jpeg"),
        "tile.tif": tiff({322: side, 323: side}, tile=(64, 64), compression="zlib"),
        "avif": patched(saved("AVIF"), b"ispe", 8, ">II", side, side),
        "heic": patched(saved("HEIF"), b"ispe", 8, ">II", side, side),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_every_format_under_a_cap_on_memory(tmp_path):
    expected, folder = {}, tmp_path / "in"
    folder.mkdir()
    for side, cause in (30_000, "limit of 500,000,000 pixels"), (22_000, "damaged"):
        for suffix, data in declaring(side).items():
            (folder / f"{side}.{suffix}").write_bytes(data)
            expected[f"{side}.{suffix}"] = cause
    expected |= {"22000.avif": "AVIF's limit", "22000.heic": "size"}
    with (folder / "whole.bmp").open("wb") as file:  # as long as it says, but sparse on disk
        file.write(declaring(30_000)["bmp"])
        file.truncate(2**29)
    expected["whole.bmp"] = "limit of 500,000,000 pixels"
    # A flat WebP takes no more bytes for being large, so this one is valid, and within the limit.
    Image.new("RGB", (1, 1)).save(file := io.BytesIO(), "WEBP", lossless=True)
    sides = 16_382 | 16_382 << 14
    (folder / "flat.webp").write_bytes(patched(file.getvalue(), b"VP8L", 9, "<I", sides))
    expected["flat.webp"] = "not enough memory"

    command = [sys.executable, "-c", CAPPED, str(folder), str(tmp_path / "out")]
    run = subprocess.run(command, capture_output=True, text=True)
    lines = run.stderr.splitlines()
    assert run.returncode == 1 and len(lines) == len(expected), run.stderr
    for name, line in zip(sorted(expected), lines, strict=True):
        assert name in line and expected[name] in line, line


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("PNG", {"compress_level": 9}),
        ("JPEG", {"optimize": True, "progressive": True}),
        ("GIF", {"disposal": 2}),
        ("WEBP", {"method": 0}),
        ("TIFF", {"compression": "tiff_adobe_deflate", "strip_size": 2**30}),
        ("TIFF", {"compression": "tiff_lzw", "strip_size": 2**30}),
        ("TIFF", {"compression": "packbits"}),
    ],
)
def test_the_flattest_picture_is_not_taken_for_damage(format, options, tmp_path, monkeypatch):
    Image.new("L", (4224, 4000)).save(tmp_path / "a", format, **options)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)  # Pillow's own limit plays no part
    image = imaging.read(tmp_path / "a")
    assert image.shape[:2] == (4000, 4224) and not image.any()


def test_channels_count_towards_the_limit(tmp_path):
    (tmp_path / "a.tif").write_bytes(tiff({256: 9000, 257: 9000, 277: 60}))
    with pytest.raises(ValueError, match="60 channels is above the limit"):
        imaging.read(tmp_path / "a.tif")


def test_a_directory_that_links_to_itself_is_read_once(tmp_path):
    data = bytearray(tiff({}, byteorder="<"))
    struct.pack_into("<I", data, 10 + 12 * data[8], 8)
    (tmp_path / "a.tif").write_bytes(data)
    assert np.array_equal(imaging.read(tmp_path / "a.tif"), SMALL)
