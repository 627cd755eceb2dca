"""Decode the formats that need little more than a call of Pillow."""

import io
from typing import Any

import numpy as np

from quatnb._runtime import extras
from quatnb.imaging.files import colours
from quatnb.imaging.files.metadata import (
    ORIENTATION,
    Metadata,
    Stored,
    check_header,
    checked_dpi,
    parsed_exif,
    portable_tags,
)


def opened(kind: str, data: bytes) -> Any:
    """Call Pillow's reader directly, which leaves the limit on pixels to us."""
    plugin = extras.require(f"PIL.{kind}ImagePlugin", "imaging")
    picture = getattr(plugin, f"{kind}ImageFile")(io.BytesIO(data))
    check_header(picture.width, picture.height, getattr(picture, "n_frames", 1))
    picture.load()  # says so if the file is truncated
    return picture


def described(picture: Any) -> tuple[Metadata, Any]:
    """Return the metadata and the orientation."""
    try:
        exif = picture.getexif()
    except Exception:  # damaged tags are no reason to refuse the pixels
        exif = parsed_exif(None)
    tagged = (exif.get(282), exif.get(283)) if exif.get(296, 2) == 2 else None
    dpi = checked_dpi(picture.info.get("dpi", tagged))
    return Metadata(picture.info.get("icc_profile"), portable_tags(exif), dpi), exif.get(
        ORIENTATION
    )


def _eight_bits(kind: str, data: bytes) -> Stored:
    picture = opened(kind, data)
    metadata, orientation = described(picture)
    if picture.mode == "CMYK":
        pixels = colours.from_cmyk(np.array(picture), metadata.icc_profile)
        return Stored(pixels, metadata._replace(icc_profile=None), orientation)
    mode = {"1": "L", "L": "L", "RGBA": "RGBA"}.get(picture.mode, "RGB")
    mode = "RGBA" if "transparency" in picture.info else mode
    return Stored(np.array(picture.convert(mode)), metadata, orientation)


def jpeg(data: bytes) -> Stored:
    return _eight_bits("Jpeg", data)


def webp(data: bytes) -> Stored:
    return _eight_bits("WebP", data)


def bmp(data: bytes) -> Stored:
    return _eight_bits("Bmp", data)


def gif(data: bytes) -> Stored:
    return _eight_bits("Gif", data)


def avif(data: bytes) -> Stored:
    if not extras.require("PIL.AvifImagePlugin", "imaging").SUPPORTED:
        raise ImportError('this Pillow has no AVIF codec; get one with pip install "pillow>=11.3"')
    stored, flags = _eight_bits("Avif", data), data[data.find(b"av1C") + 6]
    if not flags & 0x40:
        return stored
    deep = extras.require("imagecodecs", "imaging").avif_decode(data)  # Pillow keeps only 8 bits
    return stored._replace(pixels=colours.widened(deep, 12 if flags & 0x20 else 10))


def heic(data: bytes) -> Stored:
    file = extras.require("pillow_heif", "heic").open_heif(
        io.BytesIO(data), convert_hdr_to_8bit=False
    )
    check_header(file.size[0], file.size[1], len(file))
    tags = portable_tags(parsed_exif(file.info.get("exif")))
    # The codec has turned the picture already, so EXIF's orientation must not count.
    return Stored(np.array(file), Metadata(file.info.get("icc_profile") or None, tags))
