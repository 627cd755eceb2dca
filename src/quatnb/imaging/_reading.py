"""Read picture files by their content, upright and with every bit."""

import contextlib
import io
import logging
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from quatnb import _extras
from quatnb._typing import Array

MOST_PIXELS = 500_000_000
_ORIENTATION = 274
#: Pillow's readers by signature. Called directly, they leave the pixel limit to us.
_READERS = {
    rb"\x89PNG": "Png",
    rb"\xff\xd8\xff": "Jpeg",
    rb"RIFF....WEBP": "WebP",
    rb"BM": "Bmp",
}


class Decoded(NamedTuple):
    pixels: Array
    icc_profile: bytes | None


def read(path: str | os.PathLike[str]) -> Array:
    """Read a PNG, JPEG, TIFF, WebP or BMP file, whatever its name, and turn it upright.

    Returns
    -------
    ndarray
        Of shape (H, W, 3), or (H, W) for grey, with one more channel if there is alpha. It is
        uint16 for more than 8 bits, float for a float TIFF, and otherwise uint8.

    Raises
    ------
    ValueError
        If the file is damaged, holds several pictures, or has more than 500 megapixels.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qn.imaging.write(f"{folder}/deep.png", np.full((1, 1, 3), 1234, np.uint16))
    ...     qn.imaging.read(f"{folder}/deep.png")
    array([[[1234, 1234, 1234]]], dtype=uint16)
    """
    return decode(path).pixels


def decode(path: str | os.PathLike[str]) -> Decoded:
    data = Path(path).read_bytes()
    try:
        with _quiet_codecs():
            is_tiff = data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
            pixels, profile, orientation = _from_tiff(data) if is_tiff else _from_pillow(data)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ValueError(f"cannot read {path}: {error or 'it is damaged'}") from error
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return Decoded(np.ascontiguousarray(pixels[::rows, ::columns]), profile)


@contextlib.contextmanager
def _quiet_codecs() -> Iterator[None]:
    """Keep their remarks off standard error, unless the caller has set up logging."""
    sink, loggers = (
        logging.NullHandler(),
        [logging.getLogger(n) for n in ("imagecodecs", "tifffile")],
    )
    for logger in loggers:
        logger.addHandler(sink)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeHandler(sink)


def _check_header(width: int, height: int, pictures: int) -> None:
    if width * height > MOST_PIXELS:
        raise ValueError(f"{width}x{height} is above the limit of {MOST_PIXELS:,} pixels")
    if pictures != 1:
        raise ValueError(f"it holds {pictures} pictures, and not one")


def _from_pillow(data: bytes) -> tuple[Array, bytes | None, Any]:
    kind = next(
        (name for start, name in _READERS.items() if re.match(start, data, re.DOTALL)), None
    )
    if kind is None:
        raise ValueError("it is not a picture in PNG, JPEG, TIFF, WebP or BMP format")
    plugin = _extras.require(f"PIL.{kind}ImagePlugin", "imaging")
    picture = getattr(plugin, f"{kind}ImageFile")(io.BytesIO(data))
    _check_header(picture.width, picture.height, getattr(picture, "n_frames", 1))
    picture.load()  # says so if the file is truncated
    profile, orientation = picture.info.get("icc_profile"), picture.getexif().get(_ORIENTATION)
    if kind == "Png":  # Pillow would drop 16-bit colour to 8
        return _extras.require("imagecodecs", "imaging").png_decode(data), profile, orientation
    if picture.mode == "CMYK":
        return _from_cmyk(picture, profile), None, orientation
    mode = picture.mode if picture.mode in ("L", "RGBA") else "L" if picture.mode == "1" else "RGB"
    return np.array(picture.convert(mode)), profile, orientation


def _from_cmyk(picture: Any, profile: bytes | None) -> Array:
    if profile:
        cms = _extras.require("PIL.ImageCms", "imaging")
        with contextlib.suppress(cms.PyCMSError):
            source, target = io.BytesIO(profile), cms.createProfile("sRGB")
            picture = cms.profileToProfile(picture, source, target, outputMode="RGB")
    return np.array(picture.convert("RGB"))


def _from_tiff(data: bytes) -> tuple[Array, bytes | None, Any]:
    with _extras.require("tifffile", "imaging").TiffFile(io.BytesIO(data)) as file:
        pages = [page for page in file.pages if not page.is_reduced]
        if not pages:
            raise ValueError("it is truncated or damaged")
        page = pages[0]
        _check_header(page.imagewidth, page.imagelength, len(pages))
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > len(data):
            raise ValueError("it is truncated")
        pixels, kind = page.asarray(), page.photometric.name
        profile, orientation = page.tags.valueof(34675), page.tags.valueof(_ORIENTATION)
        palette = page.colormap if kind == "PALETTE" else None
    pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels
    if palette is not None:
        return (palette.T[pixels.astype(np.intp)] >> 8).astype(np.uint8), profile, orientation
    if kind == "SEPARATED" and pixels.dtype == np.uint8 and pixels.shape[2:] == (4,):
        inks = _extras.require("PIL.Image", "imaging").frombytes(
            "CMYK", pixels.shape[1::-1], pixels.tobytes()
        )
        return _from_cmyk(inks, profile), None, orientation
    is_known = kind in ("MINISBLACK", "MINISWHITE", "RGB") or page.compression.name == "JPEG"
    if not is_known or pixels.dtype.char not in "?BHefd" or page.samplesperpixel > 4:
        raise ValueError(
            f"{kind} TIFF with {page.samplesperpixel} × {pixels.dtype} is not supported"
        )
    if pixels.dtype.kind != "f" and page.bitspersample not in (8, 16):
        dtype = np.uint8 if page.bitspersample < 8 else np.uint16
        pixels = np.rint(pixels * (np.iinfo(dtype).max / (2**page.bitspersample - 1))).astype(dtype)
    white, layers = (
        1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max,
        np.atleast_3d(pixels),
    )
    if page.extrasamples == (1,):  # colours that were multiplied by alpha
        straight = layers[..., :-1] / np.maximum(layers[..., -1:] / white, 1e-12)
        layers[..., :-1] = np.minimum(straight + (white > 1) / 2, white)
    if kind == "MINISWHITE":
        layers[..., 0] = white - layers[..., 0]
    return pixels, profile, orientation
