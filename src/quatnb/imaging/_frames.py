"""A matrix-free dictionary for whole images."""

import itertools
import math
import operator
from typing import Any

import numpy as np

from quatnb._kernels import elementwise
from quatnb._runtime.tasks import in_order
from quatnb._runtime.threads import for_each
from quatnb._typing import Array, Shape
from quatnb.core.broadcast import apply
from quatnb.imaging._patches import cosine_basis
from quatnb.operators import Operator

_Signal = tuple[Any, ...]  # an index that picks one signal of a batch
_GREY = np.array([0, 1, 1, 1]) / math.sqrt(3)


class CosineFrame(Operator):
    """A tight frame of shifted block DCTs, with atoms that mix the colours: ``D Dᴴ = I``.

    In every second shift, each atom φ is paired with its transpose as ``(φ + μ φᵀ) / √2``, where μ
    is the grey axis. Such an atom turns the hue across the block, and gives a pure coefficient a
    real part, so the purity constraint of `bpdn` has work to do.

    Parameters
    ----------
    shape : tuple of int
        The image's (H, W).
    size : int
        The side of a block.
    shifts : int
        The number of bases, from 1 to `size`. There are about ``shifts · H · W`` atoms, each of
        norm ``1 / √shifts`` unless the edge cuts it.

    Examples
    --------
    >>> D = qn.imaging.CosineFrame((20, 30), shifts=4)
    >>> image = qn.random.pure((20, 30), rng=0)
    >>> qn.bpdn(D, image, 0.5, tol=1e-3).x.shape
    (4, 32, 40)
    """

    _strictly_linear = True

    def __init__(self, shape: tuple[int, ...], *, size: int = 8, shifts: int = 8) -> None:
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(f"shape must be an image's (H, W), not {shape}")
        if not 1 <= operator.index(shifts) <= operator.index(size):
            raise ValueError(f"shifts must be between 1 and size, not {shifts}")
        self._waves, self._size = cosine_basis(size) * shifts**-0.25, size
        offsets = [shift * size // shifts for shift in range(shifts)]
        self._windows = [tuple(slice(at, at + side) for side in shape) for at in offsets]
        self.output_shape = tuple(map(int, shape))
        self.input_shape = (shifts, *(-(-(side + offsets[-1]) // size) * size for side in shape))

    def _transform(self, x: Array, waves: Array) -> Array:
        """Return ``wavesᵀ block waves`` for each block of (4, H, W)."""
        waves = waves.astype(x.dtype)
        along_rows = x.reshape(-1, self._size) @ waves
        return (waves.T @ along_rows.reshape(-1, self._size, x.shape[2])).reshape(x.shape)

    def _mix(self, x: Array, sign: int) -> Array:
        size = self._size
        blocks = x.reshape(4, -1, size, x.shape[2] // size, size)
        mu = (sign * _GREY).astype(x.dtype)
        mixed = apply(elementwise.multiply, [mu, blocks.swapaxes(2, 4).copy()], x.dtype)
        mixed += blocks
        mixed *= math.sqrt(0.5)
        mixed[:, :, range(size), :, range(size)] = blocks[:, :, range(size), :, range(size)]
        return mixed.reshape(x.shape)

    def _apply(self, x: Array) -> Array:
        out = np.zeros((4, *self.output_shape, *x.shape[4:]), x.dtype)

        def image(shift: int, signal: _Signal) -> Array:
            own = x[:, shift][signal]
            own = self._mix(own, 1) if shift % 2 else own
            return self._transform(own, self._waves.T)[:, *self._windows[shift]]

        tasks = self._tasks(x.shape[4:])
        for (_, signal), term in zip(tasks, in_order(image, tasks, None), strict=True):
            out[signal] += term
        return out

    def _apply_adjoint(self, r: Array) -> Array:
        out = np.empty((4, *self.input_shape, *r.shape[3:]), r.dtype)

        def analyse(task: tuple[int, _Signal]) -> None:
            shift, signal = task
            padded = np.zeros((4, *self.input_shape[1:]), r.dtype)
            padded[:, *self._windows[shift]] = r[signal]
            own = self._transform(padded, self._waves)
            out[:, shift][signal] = self._mix(own, -1) if shift % 2 else own

        for_each(analyse, self._tasks(r.shape[3:]))
        return out

    def _tasks(self, batch: Shape) -> list[tuple[int, _Signal]]:
        signals = [(..., *index) for index in np.ndindex(batch)]
        return list(itertools.product(range(len(self._windows)), signals))
