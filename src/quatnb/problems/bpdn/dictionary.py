"""Dense dictionaries, as the methods use them.

Blocks of vectors are float64 arrays of shape (count, 4, length), so each vector is contiguous.
"""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from quatnb._kernels import matvec
from quatnb._kernels.lanes import padded
from quatnb._kernels.primitives import smaller
from quatnb._runtime.devices import to_host
from quatnb._runtime.jit import serial
from quatnb._typing import Array, Shape
from quatnb.core.matmul import EIGHT_SUMS, UNIT_PRODUCTS

Derived = TypeVar("Derived")

_TABLE = UNIT_PRODUCTS.astype(np.float64)
_SIGNS = np.array([1.0, -1, -1, -1])[:, None]
#: Maps θ to the weights of D's four components in each component of Dᴴθ.
_ADJOINT_TABLE = _TABLE.transpose(1, 0, 2).reshape(16, 4)
#: Maps the products of x's and D's components to the components of D x.
_FORWARD_TABLE = _TABLE.transpose(2, 1, 0).reshape(4, 16)
#: Maps the products of two atoms' components to those of the second's conjugate times the first.
_GRAM_TABLE = (_TABLE * _SIGNS[:, None]).transpose(2, 1, 0).reshape(4, 16)
#: Up to so many entries, all sixteen products in one call cost less than the nine that are needed.
_FEW_ENTRIES = 2**10
#: The methods form fourth powers of magnitudes, and these keep them inside float64.
_SMALLEST, _LARGEST = 1e-70, 1e70
#: Entries of D handled at a time, at least, when forming D Dᴴ.
_GRAM_BLOCK = 2**16
#: Entries of each component in a band of rows.
_BAND_ENTRIES = 2**20
#: Below this many vectors, a pass over D for each beats GEMM.
_GEMM_COUNT = 3
#: Up to this many entries, a second copy of D repays halving the work of a GEMM with it.
_HALVED_ENTRIES = 2**20
#: Picking an atom out of the rows costs as much as reading this many in order.
_SPARSE = 12
#: So few vectors keep their eight products in cache.
_VECTORS_AT_A_TIME = 64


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


def _by_eight_products(
    block: Array, before: Array, matrices: Array, after: Array, out: Array
) -> None:
    for start in range(0, len(block), _VECTORS_AT_A_TIME):
        part = slice(start, start + _VECTORS_AT_A_TIME)
        np.matmul(
            after, ((before @ block[part]).swapaxes(0, 1) @ matrices).swapaxes(0, 1), out[part]
        )


def is_in_range(norms: Any) -> Any:
    return (norms >= _SMALLEST) & (norms <= _LARGEST)


def check_magnitudes(name: str, data: Array, norms: Array) -> None:
    """Check the norms of the columns of `data`. A column of zeros is fine."""
    if not np.count_nonzero(suspect := ~is_in_range(norms)):
        return
    columns = to_host(data[..., suspect])
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if columns.any():
        raise ValueError(
            f"each non-zero column of {name} must have a norm between {_SMALLEST:g} and "
            f"{_LARGEST:g}; rescale the problem"
        )


class Dense:
    """A dictionary whose atoms can be read. `norms` are those of their real 4m×4 blocks."""

    components: Array
    norms: Array
    #: The number of `planes` of an atom.
    depth: int

    def __init__(self, input_shape: Shape, output_shape: Shape) -> None:
        self.input_shape, self.output_shape = input_shape, output_shape
        self.m, self.n = math.prod(output_shape), math.prod(input_shape)
        self._derived: dict[Any, Any] = {}
        self._lock = threading.RLock()
        #: Whether it outlives a call, so that any set-up pays in the end.
        self.is_kept = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derived": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def derived(self, key: Any, make: Callable[[], Derived]) -> Derived:
        """Return what `make` gives, which is called once for all threads. It never travels."""
        if key not in self._derived:
            with self._lock:
                if key not in self._derived:
                    self._derived[key] = make()
        return self._derived[key]

    @property
    def divisors(self) -> Array:
        """The norms, with 1 for an atom that is zero."""
        return self.derived("divisors", lambda: np.where(self.norms > 0, self.norms, 1))

    @property
    def is_purity_binding(self) -> bool:
        """Whether the best fit of a pure y can have a real part."""
        return True

    def correlate(self, theta: Array, out: Array | None = None) -> Array:
        """Return Dᴴθ for a block of vectors."""
        raise NotImplementedError

    def synthesize(self, x: Array, out: Array | None = None) -> Array:
        """Return D x for a block of vectors."""
        raise NotImplementedError

    def planes(self, atoms: Array, out: Array | None = None) -> Array:
        """Return some atoms in float64, as the columns of `quatnb.problems.bpdn.planes`.

        The rows of `out` may be longer than m.
        """
        raise NotImplementedError

    def _gram(self, atoms: Array | None, rows: Array | None, out: Array) -> None:
        raise NotImplementedError

    def unit_gram(self, atoms: Array | None, rows: Array | None) -> Array:
        """Return the Gram matrix of some atoms at norm 1, over some rows, as such columns.

        None stands for all.
        """
        size = self.n if atoms is None else len(atoms)
        out = np.zeros((size, self.depth, padded(size)))
        self._gram(atoms, rows, out[..., :size])
        return out

    def real_parts(self) -> Array:
        """Return the weight of each component of x in Re(D x), up to sign, as (4, m, n)."""
        raise NotImplementedError

    def real_gram(self, weights: Array) -> Array:
        """Return the real 4m×4m form of ``D diag(weights) Dᴴ``."""
        raise NotImplementedError

    def real_rows(self, atoms: Array) -> Array:
        """Return the weight of each component of x in Re(D x), as (atoms, 4, m)."""
        planes = self.planes(atoms)
        return planes * _SIGNS if self.depth == 4 else planes[:, :4]

    def blocks(self, atoms: Array) -> Array:
        """Return the real blocks of some atoms, with the axes atom, input, output and row."""
        planes = self.planes(atoms)
        if self.depth == 16:
            return planes.reshape(len(atoms), 4, 4, self.m).swapaxes(1, 2)
        return (_TABLE.reshape(4, 16)[: self.depth].T @ planes).reshape(len(atoms), 4, 4, self.m)


@serial
def _add_squared_norms(rows: Array, out: Array) -> None:
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            value = 1.0 * rows[i, j]
            out[j] += value * value


@serial
def _gather(components: Array, atoms: Array, out: Array) -> None:
    for first in range(0, len(atoms), 16):  # few enough for their cache lines to stay
        for plane in range(len(components)):
            for i in range(np.uint64(components.shape[1])):
                for k in range(np.uint64(first), np.uint64(smaller(first + 16, len(atoms)))):
                    out[k, plane, i] = components[plane, i, np.uint64(atoms[k])]


class _Strict(Dense):
    """A matrix, with components (depth, m, n) in their own precision."""

    def __init__(self, components: Array, shapes: tuple[Shape, Shape] | None = None) -> None:
        super().__init__(*(shapes or (components.shape[2:], components.shape[1:2])))
        is_usable = components.flags.c_contiguous and components.flags.aligned
        self.components = components if is_usable else components.copy()
        self.norms = np.zeros(self.n)
        _add_squared_norms(self.components.reshape(self.depth * self.m, self.n), self.norms)
        np.sqrt(self.norms, out=self.norms)
        check_magnitudes("D", self.components, self.norms)

    def planes(self, atoms: Array, out: Array | None = None) -> Array:
        out = np.empty((len(atoms), self.depth, self.m)) if out is None else out
        _gather(self.components, atoms, out)
        return out

    def real_parts(self) -> Array:
        return self.components

    def _unit_bands(self, atoms: Array | None, rows: Array | None) -> Iterator[Array]:
        """Yield some atoms at norm 1, in bands of rows so that no copy is large."""
        norms = self.divisors if atoms is None else self.divisors[atoms]
        for where in self._bands(len(norms)):
            band = self.components[:, where]
            band = band if rows is None else band.compress(rows[where], 1)
            yield (band if atoms is None else band.take(atoms, 2)) / norms

    def _bands(self, width: int) -> Iterator[slice]:
        height = max(1, _BAND_ENTRIES // max(1, width))
        return (slice(start, start + height) for start in range(0, max(self.m, 1), height))


class RealDictionary(_Strict):
    """Real atoms act on each component apart, so a pure y has a pure solution."""

    depth = 1

    @property
    def is_purity_binding(self) -> bool:
        return False

    def correlate(self, theta: Array, out: Array | None = None) -> Array:
        out = np.empty((len(theta), 4, self.n)) if out is None else out
        flat, result = theta.reshape(4 * len(theta), self.m), out.reshape(4 * len(theta), self.n)
        for where in self._bands(self.n):
            band = self.components[0, where].astype(np.float64, copy=False)
            if where.start:
                result += flat[:, where] @ band
            else:
                np.matmul(flat[:, where], band, result)
        return out

    def synthesize(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty((len(x), 4, self.m)) if out is None else out
        flat, result = x.reshape(4 * len(x), self.n), out.reshape(4 * len(x), self.m)
        for where in self._bands(self.n):
            band = self.components[0, where].astype(np.float64, copy=False)
            np.matmul(flat, band.T, result[:, where])
        return out

    def _gram(self, atoms: Array | None, rows: Array | None, out: Array) -> None:
        for (band,) in self._unit_bands(atoms, rows):
            out[:, 0] += band.T @ band

    def real_gram(self, weights: Array) -> Array:
        scaled = self.components[0] * np.sqrt(weights)
        return np.kron(np.eye(4), scaled @ scaled.T)


class QuaternionDictionary(_Strict):
    depth = 4

    @property
    def _rows(self) -> Array:
        rows = self.components.reshape(4 * self.m, self.n)
        return rows if rows.itemsize == 8 else self.derived("rows", lambda: rows.astype(np.float64))

    def _sums(self, count: int) -> Array | None:
        """Return the eight sums of components, if a block of `count` vectors should use them."""
        if count < 8 or not 2**12 < self.components.size <= _HALVED_ENTRIES:
            return None
        return self.derived("sums", lambda: np.tensordot(_LEFT_SUMS, self.components, 1))

    def correlate(self, theta: Array, out: Array | None = None) -> Array:
        count = len(theta)
        out = np.empty((count, 4, self.n)) if out is None else out
        if (sums := self._sums(count)) is not None:
            _by_eight_products(theta, _RIGHT_SUMS, sums, _MIXING, out)
        elif count >= _GEMM_COUNT or self.components.size <= 2**12:
            weights = (_ADJOINT_TABLE @ theta).reshape(4 * count, 4 * self.m)
            np.matmul(weights, self._rows, out.reshape(4 * count, self.n))
        else:
            for vector, image in zip(theta, out, strict=True):
                matvec.down_columns(self.components, -1, vector, image, work=16 * self.m * self.n)
        return out

    def synthesize(self, x: Array, out: Array | None = None) -> Array:
        count = len(x)
        out = np.empty((count, 4, self.m)) if out is None else out
        if (sums := self._sums(count)) is not None:
            _by_eight_products(x, _MIXING.T, sums.swapaxes(1, 2), _RIGHT_SUMS.T, out)
        elif count >= _GEMM_COUNT or self.components.size <= 2**12:
            products = x.reshape(4 * count, self.n) @ self._rows.T
            np.matmul(_FORWARD_TABLE, products.reshape(count, 16, self.m), out)
        else:
            for vector, image in zip(x, out, strict=True):
                matrix, used = self.components, np.flatnonzero(vector.any(axis=0))
                if len(used) * _SPARSE < self.n:
                    matrix, vector = matrix.take(used, 2), vector.take(used, 1)
                matvec.along_rows(matrix, 1, vector, image, work=4 * matrix.size)
        return out

    def _gram(self, atoms: Array | None, rows: Array | None, out: Array) -> None:
        for band in self._unit_bands(atoms, rows):
            if max(band.size, len(out) ** 2) <= _FEW_ENTRIES:
                products = (band.swapaxes(1, 2)[:, None] @ band).reshape(16, *out.shape[::2])
                out += _GRAM_TABLE @ products.swapaxes(0, 1)
                continue
            has_real_parts = band[0].any()  # colours have none
            stacked = band[int(not has_real_parts) :].reshape(-1, len(out))
            out[:, 0] += stacked.T @ stacked
            for c in 1, 2, 3:
                half = band[c % 3 + 1].T @ band[(c + 1) % 3 + 1]
                if has_real_parts:
                    half += band[c].T @ band[0]
                out[:, c] += half - half.T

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

    depth = 16

    @property
    def is_purity_binding(self) -> bool:
        return self.derived("binding", lambda: bool(self.components[0].any()))

    def __init__(self, real: Array, shapes: tuple[Shape, Shape]) -> None:
        super().__init__(*shapes)
        self.components = np.ascontiguousarray(real, np.float64).reshape(4, self.m, 4, self.n)
        columns = self._rows.reshape(4 * self.m, 4, self.n).T
        with np.errstate(all="ignore"):  # magnitudes are checked by their norms
            grams = np.nan_to_num(columns @ columns.swapaxes(1, 2), posinf=1e300, neginf=-1e300)
        self.norms = np.sqrt(np.linalg.eigvalsh(grams)[:, -1].clip(0))
        check_magnitudes("D", self.components, self.norms)

    @property
    def _rows(self) -> Array:
        return self.components.reshape(4 * self.m, 4 * self.n)

    def correlate(self, theta: Array, out: Array | None = None) -> Array:
        out, rows = np.empty((len(theta), 4, self.n)) if out is None else out, self._rows
        np.matmul(theta.reshape(len(theta), 4 * self.m), rows, out.reshape(len(out), 4 * self.n))
        return out

    def synthesize(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty((len(x), 4, self.m)) if out is None else out
        np.matmul(x.reshape(len(x), 4 * self.n), self._rows.T, out.reshape(len(x), 4 * self.m))
        return out

    def planes(self, atoms: Array, out: Array | None = None) -> Array:
        out = np.empty((len(atoms), 16, self.m)) if out is None else out
        chosen = self.components.take(atoms, 3).transpose(3, 0, 2, 1)
        out[..., : self.m] = chosen.reshape(len(atoms), 16, self.m)
        return out

    def real_parts(self) -> Array:
        return self.components[0].swapaxes(0, 1)

    def _gram(self, atoms: Array | None, rows: Array | None, out: Array) -> None:
        where, size = slice(None) if atoms is None else atoms, len(out)
        chosen = self.components[..., where] / self.divisors[where]
        columns = (chosen if rows is None else chosen[:, rows]).reshape(-1, 4 * size)
        products = (columns.T @ columns).reshape(4, size, 4, size)
        out[...] = products.transpose(1, 2, 0, 3).reshape(size, 16, size)

    def real_gram(self, weights: Array) -> Array:
        scaled = self._rows * np.sqrt(np.tile(weights, 4))
        return scaled @ scaled.T
