"""Name a kernel's cache files after every source that goes into it."""

import functools
import hashlib
import importlib.resources
import re

_PACKAGE = importlib.resources.files("quatnb")
_IMPORT = re.compile(rb"^from quatnb\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_COMPILED = re.compile(
    rb"^(@(inline|helper|leaf|section|serial|Kernel|device_function)$|from numba)", re.MULTILINE
)


@functools.cache
def _source(module: str) -> bytes:
    """Return the source of a module of this package, or nothing if there is no such file."""
    try:
        return _PACKAGE.joinpath(f"{module.replace('.', '/')}.py").read_bytes()
    except (OSError, KeyError):
        return b""


@functools.cache
def source_digest(module: str) -> str:
    """Hash a file of kernels together with those that it imports, for the cache files' names.

    Numba itself only notices an edit to a kernel's own file, not to a helper that it inlines.
    """
    source = _source(module)
    for parent, names in _IMPORT.findall(source):
        for path in parent, *(parent + b"." + name for name in re.findall(rb"\w+", names)):
            if _COMPILED.search(_source(path.decode())):
                source += source_digest(path.decode()).encode()
    return hashlib.sha256(source).hexdigest()[:8]
