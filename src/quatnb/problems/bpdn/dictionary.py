"""Dense dictionaries, as the methods use them.

Blocks of vectors are float64 arrays of shape (count, 4, length), so each vector is contiguous.
"""

import abc
import functools
from typing import Any

import numpy as np

from quatnb._kernels import matvec
from quatnb._runtime.jit import serial
from quatnb._typing import Array, Shape
from quatnb.core.matmul import EIGHT_SUMS, UNIT_PRODUCTS

_TABLE = UNIT_PRODUCTS.astype(np.float64)
#: Maps θ to the weights of D's four components in each component of Dᴴθ.
_ADJOINT_TABLE = _TABLE.transpose(1, 0, 2).reshape(16, 4)
#: Maps the products of x's and D's components to the components of D x.
_FORWARD_TABLE = _TABLE.transpose(2, 1, 0).reshape(4, 16)
#: Entries of D handled at a time, at least, when forming D Dᴴ.
_GRAM_BLOCK = 2**16
#: Below this many vectors, a pass over D for each beats GEMM.
_GEMM_COUNT = 3
#: Up to this many entries, a second copy of D repays halving the work of a GEMM with it.
_HALVED_ENTRIES = 2**20


def _eight_products() -> tuple[Array, Array, Array]:
    """Return the sums of d's and of θ's components whose eight products give d* θ, and how."""
    left, right = (
        np.array(
            [
                np.eye(4)["wxyz".index(a)] + float(sign + "1") * np.eye(4)["wxyz".index(b)]
                for a, sign, b in map(tuple, recipes.split())
            ]
        )
        for recipes in EIGHT_SUMS
    )
    products = np.einsum("ka,kb->abk", left, right).reshape(16, 8)
    mixing = np.linalg.lstsq(products, _TABLE.reshape(16, 4))[0].T
    return left * [1, -1, -1, -1], right, np.round(2 * mixing) / 2


_LEFT_SUMS, _RIGHT_SUMS, _MIXING = _eight_products()


class Dense(abc.ABC):
    """A dictionary whose atoms can be read. `norms` are those of their real 4m×4 blocks."""

    components: Array
    norms: Array

    def __init__(self, input_shape: Shape, output_shape: Shape) -> None:
        self.input_shape, self.output_shape = input_shape, output_shape
        self.m, self.n = int(np.prod(output_shape)), int(np.prod(input_shape))
        #: What methods have derived from it, for the later parts of a batch. It never travels.
        self.derived: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_rows"} | {"derived": {}}

    @abc.abstractmethod
    def correlate(self, theta: Array) -> Array:
        """Return Dᴴθ for a block of vectors."""

    @abc.abstractmethod
    def synthesize(self, x: Array) -> Array:
        """Return D x for a block of vectors."""

    @abc.abstractmethod
    def planes(self, atoms: Array) -> Array:
        """Return some atoms in float64: (k, 4, m) components, or (k, 16, m) real blocks by rows."""

    @abc.abstractmethod
    def real_gram(self, weights: Array) -> Array:
        """Return the real 4m×4m form of ``D diag(weights) Dᴴ``."""

    @abc.abstractmethod
    def real_parts(self) -> Array:
        """Return the weight of each component of x in Re(D x), up to sign, as (4, m, n)."""

    def blocks(self, atoms: Array) -> Array:
        """Return the real blocks of some atoms, with the axes atom, input, output and row."""
        planes = self.planes(atoms)
        if planes.shape[1] == 4:
            return (_TABLE.reshape(4, 16).T @ planes).reshape(len(atoms), 4, 4, self.m)
        return planes.reshape(len(atoms), 4, 4, self.m).swapaxes(1, 2)


@serial
def _add_squared_norms(rows: Array, out: Array) -> None:
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            value = 1.0 * rows[i, j]
            out[j] += value * value


class Dictionary(Dense):
    """A quaternion matrix, with components (4, m, n) in their own precision."""

    def __init__(self, components: Array, shapes: tuple[Shape, Shape] | None = None) -> None:
        super().__init__(*(shapes or (components.shape[2:], components.shape[1:2])))
        self.components, self.norms = np.require(components, None, ("C", "A")), np.zeros(self.n)
        _add_squared_norms(self.components.reshape(4 * self.m, self.n), self.norms)
        np.sqrt(self.norms, out=self.norms)

    @functools.cached_property
    def _rows(self) -> Array:
        return self.components.reshape(4 * self.m, self.n).astype(np.float64, copy=False)

    def correlate(self, theta: Array) -> Array:
        count = len(theta)
        if count >= 8 and 2**12 < self.components.size <= _HALVED_ENTRIES:
            if "sums" not in self.derived:
                self.derived["sums"] = np.tensordot(_LEFT_SUMS, self.components, 1)
            out = np.empty((count, 4, self.n))
            for start in range(0, count, 32):  # so that the products stay in cache
                sums = (_RIGHT_SUMS @ theta[start : start + 32]).swapaxes(0, 1)
                np.matmul(
                    _MIXING, (sums @ self.derived["sums"]).swapaxes(0, 1), out[start : start + 32]
                )
            return out
        if count >= _GEMM_COUNT or self.components.size <= 2**12:
            weights = (_ADJOINT_TABLE @ theta).reshape(4 * count, 4 * self.m)
            return (weights @ self._rows).reshape(count, 4, self.n)
        out = np.empty((count, 4, self.n))
        for k in range(count):
            matvec.down_columns(self.components, -1, theta[k], out[k], work=16 * self.m * self.n)
        return out

    def synthesize(self, x: Array) -> Array:
        count = len(x)
        if count >= _GEMM_COUNT or self.components.size <= 2**12:
            products = x.reshape(4 * count, self.n) @ self._rows.T
            return _FORWARD_TABLE @ products.reshape(count, 16, self.m)
        out = np.empty((count, 4, self.m))
        for k in range(count):
            matvec.along_rows(self.components, 1, x[k], out[k], work=16 * self.m * self.n)
        return out

    def planes(self, atoms: Array) -> Array:
        return np.array(self.components.take(atoms, 2).transpose(2, 0, 1), np.float64, order="C")

    def real_parts(self) -> Array:
        return self.components

    def real_gram(self, weights: Array) -> Array:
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


class WidelyLinearDictionary(Dense):
    """Any real-linear map, as its real 4m×4n matrix. `components` is that as (4, m, 4, n)."""

    def __init__(self, real: Array, shapes: tuple[Shape, Shape]) -> None:
        super().__init__(*shapes)
        self.components = np.ascontiguousarray(real, np.float64).reshape(4, self.m, 4, self.n)
        columns = self._rows.reshape(4 * self.m, 4, self.n).T
        with np.errstate(all="ignore"):  # magnitudes are checked by their norms
            grams = np.nan_to_num(columns @ columns.swapaxes(1, 2), posinf=1e300, neginf=-1e300)
        self.norms = np.sqrt(np.linalg.eigvalsh(grams)[:, -1].clip(0))

    @property
    def _rows(self) -> Array:
        return self.components.reshape(4 * self.m, 4 * self.n)

    def correlate(self, theta: Array) -> Array:
        return (theta.reshape(len(theta), 4 * self.m) @ self._rows).reshape(len(theta), 4, self.n)

    def synthesize(self, x: Array) -> Array:
        return (x.reshape(len(x), 4 * self.n) @ self._rows.T).reshape(len(x), 4, self.m)

    def planes(self, atoms: Array) -> Array:
        chosen = self.components.take(atoms, 3).transpose(3, 0, 2, 1)
        return np.ascontiguousarray(chosen).reshape(len(atoms), 16, self.m)

    def real_parts(self) -> Array:
        return self.components[0].swapaxes(0, 1)

    def real_gram(self, weights: Array) -> Array:
        scaled = self._rows * np.sqrt(np.tile(weights, 4))
        return scaled @ scaled.T
