"""The methods of `QArray` that are NumPy's functions under another spelling."""

from typing import Any

import numpy as np

from quatnb._typing import QArrayLike
from quatnb.core.reductions import Axes
from quatnb.core.stored import Stored


class NumpyMethods(Stored):
    """A base of `QArray`."""

    __slots__ = ()

    def flatten(self, order: Any = "C") -> Any:
        """Return a copy of the entries along one axis."""
        return np.copy(np.ravel(self, order))

    def squeeze(self, axis: Axes = None) -> Any:
        """Return a view without the axes of length one."""
        return np.squeeze(self, axis)

    def swapaxes(self, axis1: int, axis2: int) -> Any:
        """Return a view with two axes exchanged."""
        return np.swapaxes(self, axis1, axis2)

    def item(self, *index: Any) -> Any:
        """Return a copy of one quaternion: the only one, or that at a flat or a full index.

        Examples
        --------
        >>> qn.asarray([[1, qn.J]]).item(1)
        QArray(0+0i+1j+0k)
        """
        entries: Any = self
        if not index and self.size != 1:
            raise ValueError(f"only an array of size 1 has one item, and this has {self.size}")
        place = index[0] if len(index) == 1 else index or 0
        if not isinstance(place, tuple):
            place = np.unravel_index(range(self.size)[place], self.shape)
        if len(place) != self.ndim:
            raise ValueError(f"{len(place)} indices do not fit an array of shape {self.shape}")
        return entries[place].copy()

    def tolist(self) -> Any:
        """Return nested lists of copies of the quaternions.

        Examples
        --------
        >>> qn.asarray([1, qn.J]).tolist()
        [QArray(1+0i+0j+0k), QArray(0+0i+1j+0k)]
        """
        rows: Any = self
        return [row.tolist() for row in rows] if self.ndim else np.copy(self)

    def dot(self, b: QArrayLike, out: Any = None) -> Any:
        """Return `numpy.dot` of this array, on the left, and `b`. Nothing is conjugated."""
        return np.dot(self, b, out)

    def trace(self, offset: int = 0, axis1: int = 0, axis2: int = 1, **options: Any) -> Any:
        """Return the sum along a diagonal."""
        return np.trace(self, offset, axis1, axis2, **options)

    def var(self, axis: Axes = None, **options: Any) -> Any:
        """Return the mean squared distance from the mean, with the options of `numpy.var`."""
        return np.var(self, axis, **options)

    def std(self, axis: Axes = None, **options: Any) -> Any:
        """Return the square root of `var`."""
        return np.std(self, axis, **options)
