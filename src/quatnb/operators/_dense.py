"""An operator written out for LAPACK, and regularised least squares with it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._runtime import memory
from quatnb._typing import Array
from quatnb.core.complex_form import complex_matrix, complex_vectors, from_complex_vectors
from quatnb.operators._base import LARGEST_WRITTEN_OUT
from quatnb.operators._map import Map

#: The shorter side, in quaternions, up to which a factorisation beats iterating.
LARGEST_FACTORISED = 1024


def workspace_bytes(A: Map) -> float:
    """Return the peak memory of a `DenseForm` with a `Ridge`."""
    return (64 if A.is_strictly_linear else 128) * (
        2.0 * math.prod(A.shape) + 4.0 * min(A.shape) ** 2
    )


def suits_factorisation(A: Map) -> bool:
    return (
        A.device != "cuda"
        and min(A.shape) <= LARGEST_FACTORISED
        and (A.is_dense or A.entry_count <= LARGEST_WRITTEN_OUT)
        and workspace_bytes(A) <= memory.capacity() / 2
    )


class DenseForm:
    """The real 4p×4n matrix in float64, or the complex 2p×2n one of a strictly linear operator."""

    def __init__(self, A: Map, *, real: bool = False) -> None:
        memory.require(workspace_bytes(A), f"factorising {A}", "a matrix-free method does without")
        self.is_complex = A.is_strictly_linear and not real
        if self.is_complex:
            self.matrix = complex_matrix(A.entries().astype(np.float64, copy=False))
        else:
            self.matrix = A.real_matrix()

    def pack(self, x: Array, rows: int) -> Array:
        """Return components as columns that a matrix with that many `rows` in its input takes."""
        if self.is_complex:
            return complex_vectors(x.reshape(4, rows // 2, -1))
        return x.reshape(rows, -1)

    def unpack(self, columns: Array, shape: tuple[int, ...]) -> Array:
        """Undo `pack`, to components of the given shape."""
        return (from_complex_vectors(columns) if self.is_complex else columns).reshape(shape)

    def transposed(self, columns: Array) -> Array:
        """Return the product of the conjugate transpose with `columns`."""
        return (self.matrix.T @ columns.conj()).conj()

    def gram(self, *, outer: bool = False) -> Array:
        return gram_of(self.matrix, outer=outer)


def gram_of(matrix: Array, *, outer: bool = False) -> Array:
    """Return the upper triangle of MᴴM, or with `outer` of MMᴴ, in Fortran order."""
    from scipy.linalg import blas

    if np.iscomplexobj(matrix):
        return blas.zherk(1.0, matrix.conj().T, trans=2 * outer)
    if matrix.flags.f_contiguous:
        return blas.dsyrk(1.0, matrix, trans=not outer)
    return blas.dsyrk(1.0, matrix.T, trans=outer)


def damped_inverse(gram: Array, diagonal: Any) -> Callable[[Array], Array]:
    """Factorise an upper triangle plus a diagonal, with more of that if rounding requires it."""
    own = abs(gram.diagonal().real) + diagonal
    for damping in 0, *(10.0**power for power in range(-15, 4, 2)):
        if (factor := cholesky(gram, diagonal + damping * own)) is not None:
            return functools.partial(_cholesky_solve, factor)
    return lambda columns: columns / own[:, None]  # it holds NaN, which will show


@functools.cache
def _routine(name: str, dtype: np.dtype[Any]) -> Any:
    from scipy.linalg import get_blas_funcs, get_lapack_funcs

    return (get_lapack_funcs if name == "potrf" else get_blas_funcs)(name, dtype=dtype)


def cholesky(gram: Array, shift: Any) -> Array | None:
    """Return the upper factor of ``gram + shift I``, or None if that is not positive definite."""
    shifted = np.array(gram, order="F")
    shifted.reshape(-1, order="F")[:: len(gram) + 1] += shift
    factor, failed = _routine("potrf", gram.dtype)(shifted, overwrite_a=True, clean=False)
    return None if failed else factor


def triangular_solve(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve with an upper triangular factor, or with its conjugate transpose."""
    if columns.shape[1] == 1:
        return _routine("trsv", factor.dtype)(factor, columns[:, 0], trans=2 * transposed)[:, None]
    return _routine("trsm", factor.dtype)(1.0, factor, columns, trans_a=2 * transposed)


def _cholesky_solve(factor: Array, columns: Array) -> Array:
    return triangular_solve(factor, triangular_solve(factor, columns, transposed=True))


class ShiftedGram:
    """Solves ``(G + ρI) z = r``: by Cholesky for one ρ, or by eigenvectors for one per column."""

    def __init__(self, gram: Array) -> None:
        self.gram = gram
        self._last: tuple[float, Array | None] = math.nan, None

    @functools.cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        values, vectors = np.linalg.eigh(self.gram, "U")
        return np.maximum(values, 0)[:, None], vectors, vectors.conj().T

    def multiply(self, columns: Array) -> Array:
        from scipy.linalg import blas

        is_complex = np.iscomplexobj(self.gram)
        if columns.shape[1] == 1:
            return (blas.zhemv if is_complex else blas.dsymv)(1.0, self.gram, columns[:, 0])[
                :, None
            ]
        return (blas.zhemm if is_complex else blas.dsymm)(1.0, self.gram, columns)

    def _factor(self, rho: float) -> Array | None:
        last = self._last
        if rho != last[0]:
            last = self._last = rho, cholesky(self.gram, rho)
        return last[1]

    def solve(self, columns: Array, rho: Any) -> Array:
        factor = None if np.ndim(rho) else self._factor(rho)
        if factor is not None:
            return _cholesky_solve(factor, columns)
        values, vectors, inverse = self._spectrum
        return vectors @ (inverse @ columns / (values + rho))


class Ridge:
    """Minimises ``‖M x − y‖² + ρ‖x − v‖²`` through the smaller of M's two Gram matrices."""

    def __init__(self, form: DenseForm, y: Array) -> None:
        self.form = form
        rows, columns = form.matrix.shape
        self.is_wide = rows < columns
        self.system = ShiftedGram(form.gram(outer=self.is_wide))
        #: y if M is wide, and otherwise Mᴴy.
        self.target = form.pack(y, rows) if self.is_wide else form.transposed(form.pack(y, rows))

    def keep(self, columns: Array) -> None:
        """Drop the other problems of a batch."""
        self.target = self.target[:, columns]

    def solve(self, v: Array, rho: Any) -> Array:
        form = self.form
        x = form.pack(v, form.matrix.shape[1])
        if self.is_wide:
            x = x + form.transposed(self.system.solve(self.target - form.matrix @ x, rho))
        else:
            x = self.system.solve(self.target + rho * x, rho)
        return form.unpack(x, v.shape)
