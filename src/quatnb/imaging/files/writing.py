"""Write picture files."""

import io
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime import extras
from quatnb._runtime.files import replacing
from quatnb._typing import Array
from quatnb.imaging import _pixels
from quatnb.imaging.files import png, tiff
from quatnb.imaging.files.metadata import EXIF_PREFIX, Metadata, exif_bytes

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
_XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/" x:xmptk="%s"/>'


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
    data = encode(
        pixels.clip(0, 1) if pixels.dtype.kind == "f" else pixels, name, Metadata(icc_profile)
    )
    with replacing(path) as file:
        file.write(data)


def encode(pixels: Array, name: str, metadata: Metadata, comment: bytes = b"") -> bytes:
    """Return a file of the named format. Only TIFF keeps floats, and those beyond 0 and 1."""
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    is_float = pixels.dtype.kind == "f"
    if is_float and name == "TIFF":
        pixels = pixels.astype(np.float32)
    elif is_float or (name in _OPTIONS and pixels.dtype != np.uint8):
        pixels = _pixels.from_unit(pixels / _pixels.full_scale(pixels.dtype), np.dtype(np.uint8))
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    if name in _OPTIONS:
        return _by_pillow(pixels, name, metadata, comment)
    return (png if name == "PNG" else tiff).encode(pixels, metadata, comment)


def _by_pillow(pixels: Array, name: str, metadata: Metadata, comment: bytes) -> bytes:
    options, file = dict(_OPTIONS[name]), io.BytesIO()
    if pixels.shape[2:] in ((3,), (4,)) or name == "JPEG":  # WebP has no grey
        options["icc_profile"] = metadata.icc_profile
    if exif := exif_bytes(metadata):
        options["exif"] = EXIF_PREFIX + exif
    if metadata.dpi:
        options["dpi"] = metadata.dpi
    if comment:
        options |= {"comment": comment} if name == "JPEG" else {"xmp": _XMP % comment}
    extras.require("PIL.Image", "imaging").fromarray(pixels).save(file, name, **options)
    return file.getvalue()
