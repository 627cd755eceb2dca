"""Tell host data from GPU data, and move it. Nothing of CUDA is imported until it is needed."""

import contextlib
import importlib
from typing import Any

from quatnb._typing import Array


class OnDevice:
    """The base of the GPU's array type."""


class NoKernelError(TypeError, AttributeError):
    """An operation that the GPU cannot do."""

    def __init__(self, operation: str) -> None:
        super().__init__(f'{operation} has no GPU kernel; move the data with to_device("cpu")')


def mixed_devices() -> ValueError:
    return ValueError("the operands are on different devices; move one with to_device")


def cuda(module: str) -> Any:
    """Return a module of the GPU's code, or raise an error that says what is missing."""
    importlib.import_module("quatnb._cuda.runtime").require_gpu()
    return importlib.import_module(f"quatnb._cuda.{module}")


def workspace(gpu: bool) -> Any:
    """Return the context in which a solve on the GPU reuses its buffers."""
    return cuda("runtime").pooled() if gpu else contextlib.nullcontext()


def on_device(data: object) -> bool:
    return isinstance(data, OnDevice)


def to_gpu(data: Any) -> Array:
    return data if on_device(data) else cuda("array").DeviceArray.from_host(data)


def to_host(data: Any) -> Array:
    return data.to_device("cpu") if on_device(data) else data


def is_gpu(device: str) -> bool:
    if device not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu' or 'cuda', not {device!r}")
    return device == "cuda"


def solves_on_gpu(device: str | None, *data: Any) -> bool:
    """Decide from a solver's `device`, or else from where its arrays and operators are."""
    places = {part.device for part in data if getattr(part, "device", None) in ("cpu", "cuda")}
    if device is None and len(places) > 1:
        raise mixed_devices()
    if device == "cpu" and "cuda" in places:
        raise ValueError("device='cpu' was given data on the GPU; move it with to_device")
    if wanted := "cuda" in places if device is None else is_gpu(device):
        cuda("runtime")
    return wanted
