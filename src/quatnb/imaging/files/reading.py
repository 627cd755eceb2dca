"""Read picture files by their content, upright and with every bit."""

import io
import logging
import os
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from quatnb._typing import Array
from quatnb.imaging._pixels import from_unit
from quatnb.imaging.files import codecs, colours, heif, jpeg, png, samples, tiff, webp
from quatnb.imaging.files.metadata import Metadata, Stored


def raw(_: BinaryIO) -> Stored:
    raise ValueError(tiff.RAW_ADVICE)


_DECODERS: dict[bytes, Callable[[BinaryIO], Stored]] = {
    rb"\x89PNG": png.decode,
    rb"\xff\xd8\xff": jpeg.decode,
    # Canon's three, Olympus's, Panasonic's, Fujifilm's, Minolta's and Sigma's. Others are TIFFs.
    rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR": raw,
    rb"IIR[OS]\x08|MMOR\0|IIU\0|FUJIFILMCCD|\0MRM|FOVb": raw,
    rb"II[*+]\0|MM\0[*+]": tiff.decode,
    rb"RIFF....WEBP": webp.decode,
    rb"BM....\0\0\0\0|BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0": codecs.bmp,
    rb"GIF8[79]a": codecs.gif,
    rb"....ftyp(....){0,8}avi[fs]": heif.avif,
    rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)": heif.heic,
}
#: The bytes that tell the format.
SIGNATURE = 64

# The codecs' remarks stay off standard error, unless the caller has set up logging.
for _name in "imagecodecs", "tifffile":
    logging.getLogger(_name).addHandler(logging.NullHandler())


class Decoded(NamedTuple):
    pixels: Array
    metadata: Metadata


def read(path: str | os.PathLike[str], *, exact: bool = False) -> Array:
    """Read a picture, whatever the file's name, and turn it upright.

    It may be PNG, JPEG, TIFF, WebP, BMP, GIF or AVIF, and with the ``heic`` extra HEIC.

    Parameters
    ----------
    path : path
    exact : bool
        Return a TIFF's numbers as they are stored: signed, from 0 to 4095 for 12 bits, not inverted
        where 0 is white, and not passed through a lookup table. Use it for measurements.

    Returns
    -------
    ndarray
        Of shape (H, W, 3), or (H, W) for grey, followed by alpha or a TIFF's further channels.
        Floats and 32 or 64-bit integers are as stored. Unless `exact`, all else is scaled so that
        white is the largest uint8, or uint16 for more than 8 bits; or, if a number is negative,
        so that it is the float 1.

    Raises
    ------
    ValueError
        If the file is damaged or too short for its size, is a stack, an animation or a camera's
        raw file, or has over 500 megapixels or 2,000 million samples. The header decides, before
        any pixel is decoded. AVIF's codec stops at 268 megapixels, and at 32,768 a side.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qn.imaging.write(f"{folder}/deep.png", np.full((1, 1, 3), 1234, np.uint16))
    ...     qn.imaging.read(f"{folder}/deep.png")
    array([[[1234, 1234, 1234]]], dtype=uint16)
    """
    pixels, metadata = decode(path)
    layout = metadata.layout
    if layout is None or (exact and layout.space != "SEPARATED"):
        return pixels
    if layout.bits and 8 < layout.bits < 16:
        pixels, layout = colours.widened(pixels, layout.bits), layout._replace(bits=None)
    elif pixels.dtype.kind == "i" and pixels.itemsize <= 2:
        unit = pixels / np.float32(samples.white(pixels.dtype))
        pixels = unit if unit.min() < 0 else from_unit(unit, np.dtype(f"u{pixels.itemsize}"))
    return colours.as_seen(pixels, layout, metadata.icc_profile)


def decoder_for(data: bytes) -> Callable[[BinaryIO], Stored] | None:
    return next((own for start, own in _DECODERS.items() if re.match(start, data, re.DOTALL)), None)


def decode(path: str | os.PathLike[str]) -> Decoded:
    """Return the upright picture in its own colour space."""
    with Path(path).open("rb") as opened:
        file: BinaryIO = opened if opened.seekable() else io.BytesIO(opened.read())
        decoder = decoder_for(file.read(SIGNATURE))
        file.seek(0)
        try:
            if decoder is None:
                raise ValueError(
                    "it is not a picture in PNG, JPEG, TIFF, WebP, BMP, GIF, AVIF or HEIC format"
                )
            return _upright(*decoder(file))
        except ImportError:
            raise
        except MemoryError as error:
            raise MemoryError(f"cannot read {path}: there is not enough memory") from error
        except Exception as error:  # each codec has errors of its own
            is_bare = isinstance(error, struct.error | LookupError) or not str(error)
            cause = "it is truncated or damaged" if is_bare else error
            raise ValueError(f"cannot read {path}: {cause}") from error


def _upright(pixels: Array, metadata: Metadata, orientation: int) -> Decoded:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return Decoded(np.ascontiguousarray(pixels[::rows, ::columns]), metadata.upright(orientation))
