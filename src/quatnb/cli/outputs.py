"""Write a command's pictures without destroying anyone else's.

Each file gets a stamp with a digest of its other bytes. A file with no stamp, or one that was
edited since, is the user's own, and is kept under another name before it is replaced.
"""

import contextlib
import hashlib
import itertools
import re
import shutil
import warnings
from pathlib import Path

from quatnb._runtime.files import replacing
from quatnb._typing import Array
from quatnb.imaging.files import png
from quatnb.imaging.files.metadata import Metadata
from quatnb.imaging.files.writing import encode, writable_format

_BLANK = b"quatnb " + 32 * b"0"
_STAMP = re.compile(rb"quatnb [0-9a-f]{32}")
#: In a PNG the stamp is followed by a checksum, which depends on it.
_CHECKSUM = 4


def _stamp(data: bytes, start: int) -> bytes:
    digest = hashlib.sha256(data[:start] + data[start + len(_BLANK) + _CHECKSUM :])
    return b"quatnb " + digest.hexdigest()[:32].encode()


def _is_ours(data: bytes) -> bool:
    return any(found[0] == _stamp(data, found.start()) for found in _STAMP.finditer(data))


def _keep(path: Path) -> Path:
    for number in itertools.count(1):
        kept = path.with_stem(f"{path.stem}.original" + f"-{number}" * (number > 1))
        with contextlib.suppress(FileExistsError):
            kept.touch(exist_ok=False)
            break
    shutil.copy2(path, kept)
    return kept


def save(path: Path, pixels: Array, metadata: Metadata | None = None) -> None:
    name = writable_format(path, pixels.shape)
    if pixels.dtype.kind == "f" and name != "TIFF" and not 0 <= pixels.min() <= pixels.max() <= 1:
        warnings.warn(
            f"{path} clips the range {pixels.min():.3g} to {pixels.max():.3g} at 0 and 1; "
            "a .tif would keep it",
            stacklevel=1,
        )
    data = encode(pixels, name, metadata or Metadata(), _BLANK)
    blank, stamp = _BLANK, _stamp(data, data.find(_BLANK))
    if name == "PNG":
        blank, stamp = png.comment_chunk(blank), png.comment_chunk(stamp)
    with replacing(path) as file:
        file.write(data.replace(blank, stamp, 1))
        if path.is_file() and (old := path.read_bytes()) and not _is_ours(old):
            print(f"kept the earlier {path} as {_keep(path)}", flush=True)
