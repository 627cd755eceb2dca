"""Read and write TIFF."""

import io
import struct
from typing import Any

import numpy as np

from quatnb._runtime import extras
from quatnb._typing import Array
from quatnb.imaging._pixels import from_unit, full_scale
from quatnb.imaging.files import colours
from quatnb.imaging.files.metadata import (
    ORIENTATION,
    Metadata,
    Stored,
    check_header,
    checked_dpi,
    exif_bytes,
    parsed_exif,
    portable_tags,
)

_PHOTOMETRIC, _PROFILE = 262, 34675
#: The samples of a pixel before any alpha.
_CHANNELS = {
    "MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "CIELAB": 3, "ICCLAB": 3,
    "SEPARATED": 4,
}  # fmt: skip


def decode(data: bytes) -> Stored:
    with extras.require("tifffile", "imaging").TiffFile(io.BytesIO(data)) as file:
        # The first image may be a thumbnail, with the picture in a directory below it.
        largest = [max([page, *(page.pages or ())], key=_area) for page in file.pages]
        pages = [page for page in largest if not (page.is_reduced or page.is_mask)]
        if not pages:
            raise ValueError(
                "it holds only a thumbnail" if largest else "it is truncated or damaged"
            )
        page, first = pages[0], file.pages[0]
        check_header(page.imagewidth, page.imagelength, len(pages))
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > len(data):
            raise ValueError("it is truncated")
        profile, orientation = (
            page.tags.valueof(tag, first.tags.valueof(tag)) for tag in (_PROFILE, ORIENTATION)
        )
        kind = _kind(page)
        pixels = _colours(_samples(page, kind), page, kind, profile)
        inches = {2: 1, 3: 2.54}.get(page.resolutionunit, 0)
        dpi = checked_dpi(inches * value for value in page.resolution)
    profile = None if kind in ("SEPARATED", "CIELAB", "ICCLAB") else profile
    return Stored(pixels, Metadata(profile, portable_tags(parsed_exif(data)), dpi), orientation)


def _area(page: Any) -> int:
    return page.imagewidth * page.imagelength


def _kind(page: Any) -> str:
    if _PHOTOMETRIC not in page.tags:
        return "RGB" if page.samplesperpixel >= 3 else "MINISBLACK"
    kind = getattr(page.photometric, "name", str(page.photometric))
    if kind == "MINISBLACK" and page.samplesperpixel > 2:  # as scientific programs write colour
        return "RGB"
    return "RGB" if kind == "YCBCR" and "JPEG" in page.compression.name else kind


def _samples(page: Any, kind: str) -> Array:
    """Return (H, W, samples) as floats, as full-scale unsigned integers, or as a palette's keys."""
    extra = page.samplesperpixel - _CHANNELS.get(kind, 99)
    allowed = "BH" if "LAB" in kind else "?BHbhefd"
    if extra not in (0, 1) or page.dtype is None or page.dtype.char not in allowed:
        raise ValueError(f"{kind} TIFF with {page.samplesperpixel} × {page.dtype} is not supported")
    samples = page.asarray()
    if page.axes not in ("YX", "YXS", "SYX"):
        raise ValueError(f"it holds a volume of shape {samples.shape}, and not one picture")
    samples = np.moveaxis(samples, 0, -1) if page.axes == "SYX" else np.atleast_3d(samples)
    bits = int(np.max(page.bitspersample)) if samples.shape[2] != 3 else page.bitspersample
    if kind == "PALETTE" or samples.dtype.kind == "f" or isinstance(bits, tuple):
        return samples
    if samples.dtype.kind == "i":  # black is 0 here too
        unit = samples / np.float32(2 ** (bits - 1) - 1)
        return unit if unit.min() < 0 else from_unit(unit, np.dtype(f"u{samples.itemsize}"))
    return samples if bits in (8, 16) else colours.widened(samples, bits)


def _colours(samples: Array, page: Any, kind: str, profile: bytes | None) -> Array:
    values, alpha = np.split(samples, [_CHANNELS[kind]], axis=2)
    if kind == "PALETTE":
        palette = page.colormap.T
        values = (palette >> 8 * int(palette.max() > 255)).astype(np.uint8)[1 * values[..., 0]]
        return np.dstack([values, from_unit(alpha / (2**page.bitspersample - 1), values.dtype)])
    white = full_scale(samples.dtype)
    if page.extrasamples == (1,):  # colours that were multiplied by alpha
        straight = values / np.maximum(alpha / white, 1e-12)
        values[...] = np.minimum(straight + (white > 1) / 2, white)
    if kind == "MINISWHITE":
        values = white - values
    elif kind == "SEPARATED":
        values = colours.from_cmyk(values, profile)
    elif "LAB" in kind:
        values = colours.from_lab(values, is_signed=kind == "CIELAB")
    pixels = np.dstack([values, alpha]) if alpha.size else values
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def encode(pixels: Array, metadata: Metadata, comment: bytes) -> bytes:
    file = io.BytesIO()
    extras.require("tifffile", "imaging").imwrite(
        file,
        pixels,
        byteorder="<",
        photometric="rgb" if pixels.shape[2:] in ((3,), (4,)) else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        extrasamples=["unassalpha"] if pixels.shape[2:] in ((2,), (4,)) else None,
        compression="zlib",
        iccprofile=metadata.icc_profile,
        resolution=metadata.dpi,
        software=comment.decode() or None,
        metadata=None,
    )
    return _with_exif(file.getvalue(), metadata)


def _entries(data: bytes, start: int) -> dict[int, bytes]:
    (count,) = struct.unpack_from("<H", data, start)
    entries = (data[place : place + 12] for place in range(start + 2, start + 2 + 12 * count, 12))
    return {int.from_bytes(entry[:2], "little"): entry for entry in entries}


def _with_exif(data: bytes, metadata: Metadata) -> bytes:
    """Append the EXIF block, which tifffile cannot write, and one directory for it and the rest."""
    data += b"\0" * (len(data) % 2)
    block = exif_bytes(metadata, len(data))[8:] if data.startswith(b"II*") else b""
    if not block:
        return data
    block += b"\0" * (len(block) % 2)
    entries = _entries(block, 0) | _entries(data, int.from_bytes(data[4:8], "little"))
    directory = struct.pack("<H", len(entries)) + b"".join(entries[tag] for tag in sorted(entries))
    pointer = struct.pack("<I", len(data) + len(block))
    return b"".join([data[:4], pointer, data[8:], block, directory, bytes(4)])
