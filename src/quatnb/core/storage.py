"""Save and load a QArray. The layout is in docs/arrays.md."""

import os
import zipfile
import zlib

import numpy as np

from quatnb._runtime.files import replacing
from quatnb._typing import QArrayLike
from quatnb.core.qarray import QArray, asarray

_VERSION = 1


def save(path: str | os.PathLike[str], q: QArrayLike) -> None:
    """Write an array to exactly `path`, as an ``.npz`` archive. A failure leaves the old file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qn.save(pathlib.Path(folder, "atoms.npz"), [1, qn.J])
    ...     qn.load(pathlib.Path(folder, "atoms.npz"))
    QArray([1+0i+0j+0k, 0+0i+1j+0k])
    """
    components = asarray(q).components
    with replacing(path) as file:
        np.savez(file, quatnb_format=np.int64(_VERSION), components=components)


def load(path: str | os.PathLike[str]) -> QArray:
    """Read what `save` wrote. Nothing is unpickled.

    Raises
    ------
    ValueError
        If the file is damaged, is of another kind, or comes from a later format.

    Examples
    --------
    >>> qn.load(qn.__file__)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: cannot read ...: it is damaged, or was not written by quatnb.save
    """
    with open(path, "rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            version = int(archive["quatnb_format"])
            if version <= _VERSION:
                return QArray(archive["components"])
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            message = f"cannot read {path}: it is damaged, or was not written by quatnb.save"
            raise ValueError(message) from error
    raise ValueError(f"cannot read {path}: its format {version} needs a later version of quatnb")
