"""A dense dictionary, as the methods use it.

Blocks of vectors are float64 arrays of shape (count, 4, length), so each vector is contiguous.
"""

import functools
import math
import threading

import numpy as np

from quatnb._kernels import lanes, matvec
from quatnb._typing import Array, Shape
from quatnb.core.matmul import UNIT_PRODUCTS
from quatnb.problems.bpdn import atom_kernels as kernels

_TABLE = UNIT_PRODUCTS.astype(np.float64)
#: Maps θ to the weights of D's four components in each component of Dᴴθ.
_ADJOINT_TABLE = _TABLE.transpose(1, 0, 2).reshape(16, 4)
#: Maps the products of x's and D's components to the components of D x.
_FORWARD_TABLE = _TABLE.transpose(2, 1, 0).reshape(4, 16)
#: Entries of D handled at a time, at least, when forming D Dᴴ.
_GRAM_BLOCK = 2**16
#: Below this many vectors, a pass over D for each beats GEMM.
_GEMM_COUNT = 3


class Dictionary:
    """The components of D, shape (4, m, n), in their own precision."""

    def __init__(self, components: Array) -> None:
        self.components = np.require(components, requirements=("C", "A"))
        _, self.m, self.n = components.shape
        self.output_shape: Shape = (self.m,)
        self.input_shape: Shape = (self.n,)
        self.norms = np.zeros(self.n)
        kernels.add_squared_norms(self.components.reshape(4 * self.m, self.n), self.norms)
        np.sqrt(self.norms, out=self.norms)

    @functools.cached_property
    def _rows(self) -> Array:
        return self.components.reshape(4 * self.m, self.n).astype(np.float64, copy=False)

    def correlate(self, theta: Array) -> Array:
        """Return Dᴴθ for a block of vectors."""
        count = len(theta)
        if count >= _GEMM_COUNT:
            weights = (_ADJOINT_TABLE @ theta).reshape(4 * count, 4 * self.m)
            return (weights @ self._rows).reshape(count, 4, self.n)
        out = np.empty((count, 4, self.n))
        for k in range(count):
            matvec.down_columns(self.components, -1, theta[k], out[k], work=16 * self.m * self.n)
        return out

    def synthesize(self, x: Array) -> Array:
        """Return D x for a block of vectors."""
        count = len(x)
        if count >= _GEMM_COUNT:
            products = x.reshape(4 * count, self.n) @ self._rows.T
            return _FORWARD_TABLE @ products.reshape(count, 16, self.m)
        out = np.empty((count, 4, self.m))
        for k in range(count):
            matvec.along_rows(self.components, 1, x[k], out[k], work=16 * self.m * self.n)
        return out

    def real_gram(self, weights: Array) -> Array:
        """Return the real 4m×4m form of ``D diag(weights) Dᴴ``, without forming D's real form."""
        m = self.m
        products = np.zeros((4 * m, 4 * m))
        width = max(4 * m, _GRAM_BLOCK // m)
        for start in range(0, self.n, width):
            columns = slice(start, start + width)
            block = (self.components[:, :, columns] * np.sqrt(weights[columns])).reshape(4 * m, -1)
            products += block @ block.T
        conjugating = _TABLE * np.array([1, -1, -1, -1])[:, None]
        gram = np.tensordot(conjugating, products.reshape(4, m, 4, m), ((0, 1), (0, 2)))
        return np.tensordot(_TABLE, gram, (0, 0)).transpose(1, 2, 0, 3).reshape(4 * m, 4 * m)


class AtomCache:
    """Contiguous float64 copies of the atoms that have been in a working set."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._lock = threading.Lock()
        self._count = 0
        self._slot_of = np.full(dictionary.n, -1)
        self._atoms, self._peaks = np.empty((0, 4, lanes.padded(dictionary.m))), np.empty(0)

    def load(self, members: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """Copy in the first `sizes` atoms of each row. Return atoms, peaks and each atom's slot."""
        with self._lock:
            if self._count < self._dictionary.n:
                wanted = members[0, : sizes[0]]
                if len(sizes) > 1:
                    wanted = np.unique(members[np.arange(members.shape[1]) < sizes[:, None]])
                self._append(wanted[self._slot_of[wanted] < 0])
            return self._atoms, self._peaks, self._slot_of

    def _append(self, missing: Array) -> None:
        start, stop = self._count, self._count + len(missing)
        if stop > len(self._atoms):
            capacity = min(self._dictionary.n, max(4 * stop, 256))
            shape = capacity, *self._atoms.shape[1:]
            atoms, peaks = lanes.aligned(math.prod(shape)).reshape(shape), np.empty(capacity)
            atoms[:start], peaks[:start] = self._atoms[:start], self._peaks[:start]
            self._atoms, self._peaks = atoms, peaks
        kernels.gather(
            self._dictionary.components, missing, self._atoms[start:stop], self._peaks[start:stop]
        )
        self._slot_of[missing] = np.arange(start, stop)
        self._count = stop
