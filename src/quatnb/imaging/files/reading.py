"""Read picture files by their content, upright and with every bit."""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatnb._typing import Array
from quatnb.imaging.files import codecs, png, tiff
from quatnb.imaging.files.metadata import Metadata, Stored

_DECODERS: dict[bytes, Callable[[bytes], Stored]] = {
    rb"\x89PNG": png.decode,
    rb"\xff\xd8\xff": codecs.jpeg,
    rb"II[*+]\0|MM\0[*+]": tiff.decode,
    rb"RIFF....WEBP": codecs.webp,
    rb"BM....\0\0\0\0|BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0": codecs.bmp,
    rb"GIF8[79]a": codecs.gif,
    rb"....ftyp(....){0,8}avi[fs]": codecs.avif,
    rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)": codecs.heic,
}
#: The bytes that tell the format.
SIGNATURE = 64

# The codecs' remarks stay off standard error, unless the caller has set up logging.
for _name in "imagecodecs", "tifffile":
    logging.getLogger(_name).addHandler(logging.NullHandler())


class Decoded(NamedTuple):
    pixels: Array
    metadata: Metadata


def read(path: str | os.PathLike[str]) -> Array:
    """Read a picture, whatever the file's name, and turn it upright.

    It may be PNG, JPEG, TIFF, WebP, BMP, GIF or AVIF, and with the ``heic`` extra HEIC.

    Returns
    -------
    ndarray
        Of shape (H, W, 3), or (H, W) for grey, with one more channel if there is alpha. It is
        uint16 for more than 8 bits, float for a TIFF of floats or negative numbers, and otherwise
        uint8.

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


def decoder_for(data: bytes) -> Callable[[bytes], Stored] | None:
    return next((own for start, own in _DECODERS.items() if re.match(start, data, re.DOTALL)), None)


def decode(path: str | os.PathLike[str]) -> Decoded:
    data = Path(path).read_bytes()
    try:
        if (decoder := decoder_for(data)) is None:
            raise ValueError(
                "it is not a picture in PNG, JPEG, TIFF, WebP, BMP, GIF, AVIF or HEIC format"
            )
        pixels, metadata, orientation = decoder(data)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}") from error
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
        metadata = metadata._replace(dpi=metadata.dpi and (metadata.dpi[1], metadata.dpi[0]))
    rows, columns = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return Decoded(np.ascontiguousarray(pixels[::rows, ::columns]), metadata)
