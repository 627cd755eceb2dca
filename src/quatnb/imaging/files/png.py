"""Read and write PNG. Pillow would drop 16-bit colour to 8, so imagecodecs does the pixels."""

import contextlib
import struct
import zlib

from quatnb._runtime import extras
from quatnb._typing import Array
from quatnb.imaging.files import codecs
from quatnb.imaging.files.metadata import Metadata, Stored, exif_bytes

#: The bytes of the signature, and of that with the header.
_SIGNATURE, _HEADER = 8, 33
_LARGEST_PROFILE = 2**28
#: Pillow refuses the whole file for a profile or text that unpacks to more than this.
_PILLOWS_LIMIT = 2**20
_INCH = 0.0254


def _unpacked(body: bytes, limit: int) -> bytes:
    """Return what is compressed after a chunk's name and flags, up to a limit."""
    with contextlib.suppress(zlib.error):
        name, _, rest = body.partition(b"\0")
        packed = rest[2:].split(b"\0", 2)[-1] if name.startswith(b"iTXt") else rest[1:]
        return zlib.decompressobj().decompress(packed, limit)
    return b""


def decode(data: bytes) -> Stored:
    kept, profile, start = [data[:_SIGNATURE]], None, _SIGNATURE
    while start < len(data):
        whole = data[start : start + 12 + int.from_bytes(data[start : start + 4])]
        kind, start = whole[4:8], start + len(whole)
        if kind == b"iCCP":
            profile = _unpacked(whole[4:-4], _LARGEST_PROFILE)
        elif kind not in (b"zTXt", b"iTXt") or (
            len(_unpacked(whole[4:-4], _PILLOWS_LIMIT)) < _PILLOWS_LIMIT
        ):
            kept.append(whole)
    data = b"".join(kept)
    metadata, orientation = codecs.described(codecs.opened("Png", data))
    pixels = extras.require("imagecodecs", "imaging").png_decode(data)
    # PNG counts whole dots per metre, which turns 300 an inch into 299.9994.
    dpi = metadata.dpi and (round(metadata.dpi[0], 1), round(metadata.dpi[1], 1))
    return Stored(pixels, metadata._replace(icc_profile=profile or None, dpi=dpi), orientation)


def chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def comment_chunk(comment: bytes) -> bytes:
    return chunk(b"tEXt", b"Software\0" + comment)


def encode(pixels: Array, metadata: Metadata, comment: bytes) -> bytes:
    data = bytes(extras.require("imagecodecs", "imaging").png_encode(pixels))
    chunks = [comment_chunk(comment)] if comment else []
    if metadata.icc_profile:
        chunks.append(chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)))
    if metadata.dpi:
        chunks.append(
            chunk(b"pHYs", struct.pack(">IIB", *(round(d / _INCH) for d in metadata.dpi), 1))
        )
    if exif := exif_bytes(metadata):
        chunks.append(chunk(b"eXIf", exif))
    return b"".join([data[:_HEADER], *chunks, data[_HEADER:]])
