"""quatnb info: what this installation has."""

import argparse
import importlib.metadata
import platform
from typing import Any

from quatnb import __version__
from quatnb._runtime import devices
from quatnb._runtime.threads import thread_count

_PACKAGES = "numpy", "scipy", "numba", "pillow", "imagecodecs", "matplotlib", "numba-cuda"


def add_command(commands: Any) -> None:
    commands.add_parser("info", help="show the versions, threads and GPU").set_defaults(run=run)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def run(options: argparse.Namespace) -> int:
    facts: dict[str, object] = {"quatnb": __version__, "python": platform.python_version()}
    facts |= {package: _version(package) for package in _PACKAGES}
    facts["threads"] = thread_count()
    try:
        facts["CUDA"] = devices.cuda("runtime").describe()
    except (ImportError, RuntimeError) as error:
        facts["CUDA"] = error
    for name, value in facts.items():
        print(f"{name:12} {value}")
    return 0
