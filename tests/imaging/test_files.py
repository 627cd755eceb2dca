import struct
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from skimage import data

from quatnb import imaging
from quatnb.imaging.files.reading import decode
from tests import shared_data

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def picture(*channels, dtype=np.uint8):
    return np.random.default_rng(0).integers(
        np.iinfo(dtype).max, size=(5, 7, *channels), dtype=dtype
    )


@pytest.mark.parametrize("name", ["é b.PNG", "a.tiff"])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_every_bit_and_the_profile_come_back(name, channels, dtype, tmp_path):
    image = picture(*channels, dtype=dtype)
    imaging.write(name, image, icc_profile=PROFILE)
    theirs = tifffile.imread(name) if "tif" in name else list(png.Reader(filename=name).read()[2])
    assert np.array_equal(np.ravel(theirs), image.ravel())
    pixels, (profile, *_) = decode((tmp_path / name).rename("wrong.jpg"))
    assert pixels.dtype == dtype and np.array_equal(pixels, image) and profile == PROFILE


def test_webp_jpeg_and_floats():
    imaging.write("a.webp", picture(4), icc_profile=PROFILE)
    assert (
        np.array_equal(imaging.read("a.webp"), picture(4))
        and decode("a.webp").metadata.icc_profile == PROFILE
    )
    imaging.write("a.JPG", np.full((8, 8), 1.02), icc_profile=PROFILE)
    assert (
        np.array_equal(imaging.read("a.JPG"), np.full((8, 8), 255))
        and decode("a.JPG").metadata.icc_profile
    )
    imaging.write("a.tif", [[0.125, 1.02]])
    assert imaging.read("a.tif").tolist() == [[0.125, 1]]
    with pytest.raises(ValueError, match="alpha"):
        imaging.write("a.jpg", picture(4))


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
@pytest.mark.parametrize(("mode", "seen_as"), [("1", "L"), ("P", "RGB"), ("L", "L")])
def test_palettes_and_few_bits(suffix, mode, seen_as):
    source = Image.fromarray(picture(3)).convert(mode)
    source.save(f"a.{suffix}")
    assert np.array_equal(imaging.read(f"a.{suffix}"), source.convert(seen_as))


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_becomes_rgb(name):
    Image.new("CMYK", (8, 8), (55, 215, 165, 0)).save(name)
    np.testing.assert_allclose(imaging.read(name), np.full((8, 8, 3), [200, 40, 90]), atol=2)


def test_tiff_layouts():
    image = picture(3, dtype=np.uint16)
    planes = image.transpose(2, 0, 1)
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate", byteorder=">")
    assert np.array_equal(imaging.read("a.tif"), image)
    tifffile.imwrite("a.tif", planes[0], photometric="miniswhite")
    assert np.array_equal(imaging.read("a.tif"), 65535 - planes[0])
    tifffile.imwrite("a.tif", planes, photometric="minisblack")
    with pytest.raises(ValueError, match="3 pictures"):
        imaging.read("a.tif")


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(9))
def test_upright_exactly_once(suffix, orientation):
    source = Image.fromarray(picture(3))
    source.save(f"plain.{suffix}")
    turned = Image.open(f"plain.{suffix}").convert("RGB")
    tags = Image.Exif()
    tags[274] = turned.getexif()[274] = orientation
    source.save(f"a.{suffix}", exif=tags)
    image = imaging.read(f"a.{suffix}")
    assert np.array_equal(image, ImageOps.exif_transpose(turned))
    imaging.write("again.png", image)
    assert np.array_equal(imaging.read("again.png"), image)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp"])
def test_truncated_files_are_refused(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    imaging.write(path, np.random.default_rng(0).random((64, 64, 3)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        imaging.read(path)


def test_pixel_limit(tmp_path):
    imaging.write("a.png", picture(3))
    data = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 60_000, 60_000) + data[24:29]
    (tmp_path / "a.png").write_bytes(
        data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:]
    )
    with pytest.raises(ValueError, match="above the limit of 500,000,000"):
        imaging.read("a.png")


def test_an_interrupted_write_changes_nothing(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    imaging.write("a.png", picture(3))
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        imaging.write("a.png", picture(4))
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]
    assert np.array_equal(imaging.read("a.png"), picture(3))


def test_pngsuite_against_pypng(capfd):
    for path in shared_data.files("pngsuite", "**/*.png"):
        reader = png.Reader(bytes=path.read_bytes())
        reader.preamble()
        reader.sbit = None  # keeps the stored bits
        _, height, rows, info = reader.asDirect()
        expected = np.array(list(rows)).reshape(height, -1, info["planes"])
        image = np.atleast_3d(imaging.read(path))
        np.testing.assert_allclose(
            image / np.iinfo(image.dtype).max,
            expected / (2 ** info["bitdepth"] - 1),
            err_msg=path.name,
        )
    assert not capfd.readouterr().err


def test_one_photograph_in_every_orientation():
    first, *others = (imaging.read(path) / 255 for path in shared_data.files("exif", "*.jpg"))
    assert all(np.abs(image - first).mean() < 0.02 for image in others)


def test_rare_tiffs_look_as_in_pillow():
    for path in shared_data.files("tiff", "*.tif*"):
        image, theirs = imaging.read(path), Image.open(path)
        if theirs.mode in ("F", "I"):
            expected = np.asarray(theirs) / (1 if theirs.mode == "F" else 32767)
        else:
            expected = np.asarray(theirs.convert("RGBA" if theirs.mode == "PA" else "RGB")) / 255
        ours = image / (1 if image.dtype.kind == "f" else np.iinfo(image.dtype).max)
        assert ours.shape == expected.shape and np.abs(ours - expected).mean() < 0.004, path.name


def test_signed_lab_and_deep_cmyk_tiffs():
    tifffile.imwrite("a.tif", np.array([[0, 32767]], np.int16))
    assert imaging.read("a.tif").tolist() == [[0, 65535]]
    tifffile.imwrite("a.tif", np.array([[-32767, 32767]], np.int16))
    assert imaging.read("a.tif").tolist() == [[-1, 1]]
    Image.fromarray(data.astronaut()[:64, 200:264]).convert("LAB").save("a.tif")
    assert np.abs(1.0 * imaging.read("a.tif") - data.astronaut()[:64, 200:264]).mean() < 1
    inks = np.array([[[0, 65535, 32768, 0]]], np.uint16)
    tifffile.imwrite("a.tif", inks, photometric="separated")
    assert imaging.read("a.tif").tolist() == [[[65535, 0, 32767]]]


@pytest.mark.parametrize("is_marked", [True, False])
def test_the_picture_behind_a_thumbnail(is_marked):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(picture(3)[:2, :2], photometric="rgb", subifds=1, subfiletype=int(is_marked))
        file.write(picture(3), photometric="rgb")
    assert np.array_equal(imaging.read("a.tif"), picture(3))


def test_a_large_profile_and_a_long_text():
    profile, text = PROFILE + bytes(1_500_000), PngImagePlugin.PngInfo()
    text.add_text("Comment", "x" * 2_000_000, zip=True)
    text.add_itxt("Title", "y" * 2_000_000, zip=True)
    Image.fromarray(picture(3)).save("a.png", icc_profile=profile, pnginfo=text)
    pixels, metadata = decode("a.png")
    assert np.array_equal(pixels, picture(3)) and metadata.icc_profile == profile


def test_gif_avif_and_heic():
    clean = data.astronaut()[:64, 192:288]
    source, tags = Image.fromarray(clean), Image.Exif()
    tags[274] = 6
    source.save("a.gif")
    assert np.array_equal(imaging.read("a.gif"), Image.open("a.gif").convert("RGB"))
    Image.fromarray(np.rot90(clean)).save("a.avif", quality=95, exif=tags)
    tags[274] = 6  # saving has removed it
    turned = pillow_heif.from_pillow(Image.fromarray(np.rot90(clean)))
    turned.save("a.heic", quality=95, exif=tags.tobytes())
    with open("deep.avif", "wb") as file:
        file.write(imagecodecs.avif_encode(clean * np.uint16(4), bitspersample=10))
    for name, white in ("a.avif", 255), ("a.heic", 255), ("deep.avif", 65535):
        assert np.abs(imaging.read(name) / white - clean / 255).mean() < 0.015, name
    source.save("a.gif", save_all=True, append_images=[source.rotate(90)])
    with pytest.raises(ValueError, match="2 pictures"):
        imaging.read("a.gif")


def test_reading_leaves_the_warning_filters_alone(monkeypatch):
    for suffix in (suffixes := ["png", "jpg", "tif", "webp"]):
        imaging.write(f"a.{suffix}", picture(3))
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.delattr(warnings, "catch_warnings")
        images = list(pool.map(imaging.read, [f"a.{suffix}" for suffix in 4 * suffixes]))
    assert {image.shape for image in images} == {(5, 7, 3)}
