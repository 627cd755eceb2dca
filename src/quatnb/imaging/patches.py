"""Cut an image into overlapping square patches of pure quaternions, and put it back together."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from quatnb._typing import Array
from quatnb.core.creation import pure
from quatnb.core.qarray import QArray


def corners(shape: tuple[int, ...], size: int, stride: int) -> Array:
    """Return the (2, N) top-left corners of a grid of patches that covers every pixel."""
    starts = (np.unique(np.r_[0 : side - size : stride, side - size]) for side in shape[:2])
    return np.reshape(np.meshgrid(*starts, indexing="ij"), (2, -1))


def extract(image: Array, where: Array, size: int) -> QArray:
    """Return patches of an (H, W, 3) image as the columns of a (size², N) matrix."""
    windows = sliding_window_view(image, (size, size), axis=(0, 1))[*where]
    return pure(windows.reshape(-1, 3, size * size).transpose(1, 2, 0), axis=0)


class Canvas:
    """Averages the patches that are laid on it."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self._size = size
        self._total, self._count = np.zeros((*shape[:2], 3)), np.zeros((*shape[:2], 1))

    def add(self, patches: QArray, where: Array) -> None:
        """Lay down patches, whose corners must all differ."""
        for pixel, offset in enumerate(np.ndindex(self._size, self._size)):
            rows, columns = where + np.array(offset)[:, None]
            self._total[rows, columns] += patches.components[1:, pixel].T
            self._count[rows, columns] += 1

    def image(self) -> Array:
        return self._total / self._count
