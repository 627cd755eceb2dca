"""What a file says beside its pixels."""

import contextlib
import math
from typing import Any, NamedTuple

from quatnb._runtime import extras
from quatnb._typing import Array

ORIENTATION = 274
#: Description, make, model, date, artist and copyright: the main directory's tags that say nothing
#: of how the pixels are stored.
_DESCRIPTIVE = 270, 271, 272, 306, 315, 33432
_EXIF, _GPS, _MAKER_NOTE, _INTEROPERABILITY, _WIDTH, _HEIGHT = (
    34665, 34853, 37500, 40965, 40962, 40963,
)  # fmt: skip
_SOFTWARE, _RATING = 305, 18246
#: Windows keeps a title, comment, author, keywords and subject in these.
_WINDOWS = range(40091, 40096)
#: One JPEG segment holds no more.
_MOST_BYTES = 65_000
EXIF_PREFIX = b"Exif\0\0"
MOST_PIXELS = 500_000_000


class Metadata(NamedTuple):
    icc_profile: bytes | None = None
    #: By tag, as `portable_tags` gives them.
    exif: dict[int, Any] | None = None
    #: Horizontal and vertical.
    dpi: tuple[float, float] | None = None


class Stored(NamedTuple):
    """Pixels as they lie in a file, with EXIF's code for how to turn them."""

    pixels: Array
    metadata: Metadata
    orientation: Any = 1


def check_header(width: int, height: int, pictures: int) -> None:
    if width * height > MOST_PIXELS:
        raise ValueError(f"{width}x{height} is above the limit of {MOST_PIXELS:,} pixels")
    if pictures != 1:
        raise ValueError(f"it holds {pictures} pictures, and not one")


def checked_dpi(dpi: Any) -> tuple[float, float] | None:
    with contextlib.suppress(TypeError, ValueError, ZeroDivisionError):
        across, down = map(float, dpi)
        if all(math.isfinite(value) and 1 < value < 65_536 for value in (across, down)):
            return across, down
    return None


def parsed_exif(data: bytes | None) -> Any:
    tags = extras.require("PIL.Image", "imaging").Exif()
    with contextlib.suppress(Exception):  # damaged tags are no reason to refuse the pixels
        tags.load(data)
    return tags


def portable_tags(exif: Any) -> dict[int, Any] | None:
    """Return the tags of Pillow's `Exif` that hold for the upright picture in any format."""
    tags: dict[int, Any] = {}
    with contextlib.suppress(Exception):
        kept = (*_DESCRIPTIVE, _SOFTWARE, _RATING, *_WINDOWS)
        tags |= {tag: exif[tag] for tag in kept if tag in exif}
        stale = _INTEROPERABILITY, _WIDTH, _HEIGHT
        for pointer in _EXIF, _GPS:
            if own := {k: v for k, v in exif.get_ifd(pointer).items() if k not in stale}:
                tags[pointer] = own
    return tags or None


def exif_bytes(metadata: Metadata, offset: int = 8) -> bytes:
    """Return a little-endian EXIF block whose directory is to lie at `offset`, or nothing."""
    if not metadata.exif:
        return b""
    tags: dict[int, Any] = metadata.exif | {ORIENTATION: 1}
    if metadata.dpi:
        tags |= {282: metadata.dpi[0], 283: metadata.dpi[1], 296: 2}
    details = {k: v for k, v in tags.get(_EXIF, {}).items() if k != _MAKER_NOTE}
    essentials = {tag: tags[tag] for tag in _DESCRIPTIVE if tag in tags}
    for attempt in tags, tags | {_EXIF: details}, essentials:
        exif = extras.require("PIL.Image", "imaging").Exif()
        exif.endian = "<"
        with contextlib.suppress(Exception):  # cameras write values that Pillow cannot
            exif.update(attempt)
            if len(block := exif.tobytes(offset)) <= _MOST_BYTES:
                return block.removeprefix(EXIF_PREFIX)
    return b""
