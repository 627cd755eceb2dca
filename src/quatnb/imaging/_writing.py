"""Write picture files."""

import os
import struct
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from quatnb import _extras
from quatnb._files import replacing
from quatnb._typing import Array
from quatnb.imaging import _pixels

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".webp": "WEBP",
}
_OPTIONS: dict[str, dict[str, object]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
#: The bytes of a PNG's signature and header, after which its profile goes.
_PNG_HEADER = 33


def writable_format(path: Path, shape: tuple[int, ...] = (1, 1)) -> str:
    """Return the format that a path's extension names, if such an image can be written there."""
    name, problem = FORMATS.get(path.suffix.lower(), ""), ""
    if not name:
        problem = "end its name in .png, .jpg, .tif or .webp"
    elif not path.parent.is_dir():
        problem = f"the folder {path.parent} does not exist"
    elif path.is_dir() or not os.access(path.parent, os.W_OK):
        problem = "it is a folder, or its folder is read-only"
    elif name == "JPEG" and shape[2:] in ((2,), (4,)):
        problem = "JPEG would lose the alpha channel; use .png, .tif or .webp"
    elif max(shape[:2]) > _LONGEST_SIDE.get(name, np.inf):
        problem = f"the picture is too large for {name}; use .png or .tif"
    if problem:
        raise ValueError(f"cannot write {path}: {problem}")
    return name


def write(
    path: str | os.PathLike[str], image: ArrayLike, *, icc_profile: bytes | None = None
) -> None:
    """Write a PNG, JPEG, TIFF or WebP file, by the extension. A failure leaves the old file.

    PNG and TIFF keep 16 bits, and TIFF keeps floats; all else becomes 8 bits. Floats are clipped to
    [0, 1]. JPEG has quality 95, and the other formats are lossless.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qn.imaging.write(f"{folder}/grey.png", [[-0.1, 0.2, 1.02]])
    ...     qn.imaging.read(f"{folder}/grey.png")
    array([[  0,  51, 255]], dtype=uint8)
    """
    pixels = _pixels.checked_array(image)
    _pixels.check_floats(pixels)
    name = writable_format(Path(path), pixels.shape)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    is_float, is_colour = pixels.dtype.kind == "f", pixels.shape[2:] in ((3,), (4,))
    if is_float and name == "TIFF":
        pixels = _pixels.from_unit(pixels, np.dtype(np.float32))
    elif is_float or (name in _OPTIONS and pixels.dtype != np.uint8):
        pixels = _pixels.from_unit(pixels / _pixels.full_scale(pixels.dtype), np.dtype(np.uint8))
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))

    with replacing(path) as file:
        if name == "PNG":
            file.write(_png(pixels, icc_profile))
        elif name == "TIFF":
            _extras.require("tifffile", "imaging").imwrite(
                file,
                pixels,
                photometric="rgb" if is_colour else "minisblack",
                planarconfig="contig" if pixels.ndim == 3 else None,
                extrasamples=["unassalpha"] if pixels.shape[2:] in ((2,), (4,)) else None,
                compression="zlib",
                iccprofile=icc_profile,
                metadata=None,
            )
        else:
            profile = icc_profile if is_colour or name == "JPEG" else None  # WebP has no grey
            picture = _extras.require("PIL.Image", "imaging").fromarray(pixels)
            picture.save(file, name, icc_profile=profile, **_OPTIONS[name])


def _png(pixels: Array, profile: bytes | None) -> bytes:
    data = bytes(_extras.require("imagecodecs", "imaging").png_encode(pixels))
    if not profile:
        return data
    body = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return data[:_PNG_HEADER] + chunk + data[_PNG_HEADER:]
