"""Dense and sparse quaternion matrices as operators."""

import functools
import math
from typing import Any

import numpy as np

from quatnb._runtime.devices import on_device, to_gpu
from quatnb._typing import Array
from quatnb.core import matmul
from quatnb.core.coerce import operands_hint, storage_dtype, widen
from quatnb.core.matmul import UNIT_PRODUCTS, Factor
from quatnb.core.operands import factor
from quatnb.core.qarray import QArray, wrap
from quatnb.operators import _sparse_forms
from quatnb.operators._base import Operator, converted


def asoperator(A: Any) -> Operator:
    """Return an operator as it is, or wrap a matrix without a copy.

    Parameters
    ----------
    A : Operator, QArray, array_like, or SciPy sparse matrix or real LinearOperator

    Examples
    --------
    >>> qn.operators.asoperator(qn.ones((2, 3)))
    <Matrix from (3,) to (2,)>
    """
    return named_operator(A, "A")


converted.register(object, asoperator)


def named_operator(A: Any, name: str) -> Operator:
    """`asoperator`, with the argument's name for errors."""
    if isinstance(A, Operator):
        return A
    if hasattr(A, "tocsr"):
        return Sparse(A.real, A.imag) if A.dtype.kind == "c" else Sparse(A)
    if hasattr(A, "rmatvec"):
        return _FromScipy(A, name)
    matrix = factor(A)
    if matrix.data.ndim != 3:
        raise ValueError(
            f"{name} must be a matrix or an operator, but its shape is "
            f"{matrix.data.shape[1:]}{operands_hint(matrix.data)}"
        )
    return Matrix(matrix)


def as_columns(x: Array) -> Array:
    """Return components (4, n, *batch) as (4, n, N)."""
    return x.reshape(4, x.shape[1], math.prod(x.shape[2:]))


def multiply(matrix: Factor, x: Array) -> Array:
    """Return the product with components (4, n, *batch), in their precision."""
    is_on_host = not (on_device(x) or on_device(matrix.data))
    if is_on_host and all(side == 1 for side in x.shape[2:]) and len(matrix.data) == 4:
        out = matmul.matrix_vector(matrix, np.require(x.reshape(4, -1), None, ("C", "A", "W")))
    elif is_on_host and x.ndim == 2 and matrix.data.dtype == x.dtype:  # a real matrix
        out = x @ matrix.data[0].T
    else:
        out = matmul.product(matrix, Factor(as_columns(x)), x.dtype)
    return out.reshape(4, matrix.data.shape[1], *x.shape[2:])


def real_form(entries: Array, dtype: np.dtype[Any], kept: Array | None = None) -> Array:
    """Return the real matrix of components (4, p, n), or its columns that a mask (4, n) keeps."""
    p, n = entries.shape[1:]
    out, end = np.empty((4, p, 4 * n if kept is None else np.count_nonzero(kept)), dtype), 0
    for source in range(4):
        own = entries if kept is None or kept[source].all() else entries[..., kept[source]]
        columns = out[..., end : (end := end + own.shape[2])]
        for target in range(4):
            unit = source ^ target
            np.multiply(own[unit], UNIT_PRODUCTS[unit, source, target], out=columns[target])
    return out.reshape(4 * p, end)


class Matrix(Operator):
    """A dense quaternion or real matrix."""

    _strictly_linear = _dense = True

    def __init__(self, matrix: Factor) -> None:
        self.dtype = storage_dtype(matrix.data.dtype)
        self._matrix = Factor(matrix.data.astype(self.dtype, copy=False), matrix.conjugated)
        self.output_shape, self.input_shape = matrix.data.shape[1:2], matrix.data.shape[2:]
        self.device = "cuda" if on_device(matrix.data) else "cpu"

    def _on_gpu(self) -> Operator:
        data = self._matrix.data
        return Matrix(Factor(to_gpu(widen(data, data.dtype)), self._matrix.conjugated))

    def _apply(self, x: Array) -> Array:
        return multiply(self._matrix, x)

    def _apply_adjoint(self, r: Array) -> Array:
        return multiply(self._matrix.adjoint, r)

    def _column_energies(self) -> Array:
        return np.einsum("cij,cij->j", self._matrix.data, self._matrix.data, dtype=np.float64)

    def _single(self) -> Operator:
        return Matrix(Factor(self._matrix.data.astype(np.float32), self._matrix.conjugated))

    def _sole_block(self) -> Array:
        return self.entries().components

    def _nonzeros(self) -> float:
        return 4.0 * np.count_nonzero(self._matrix.data)

    def _sparse(self) -> Any:
        parts = enumerate(self.entries().components)
        return _sparse_forms.real_form({i: part for i, part in parts if i == 0 or part.any()})

    def entries(self) -> QArray:
        dtype = self._matrix.data.dtype
        return wrap(widen(self._matrix.resolved(dtype), dtype))

    def _real(self, dtype: np.dtype[Any]) -> Array:
        return real_form(self.entries().components, dtype)


class _FromScipy(Operator):
    """A real matrix that is given by its products, and acts on each component."""

    _strictly_linear = True

    def __init__(self, A: Any, name: str) -> None:
        dtype = np.dtype(A.dtype)
        if dtype.kind not in "biuf":
            raise TypeError(f"{name} must be a real LinearOperator, not one of {dtype}")
        self._A, self.dtype = A, storage_dtype(dtype)
        self.output_shape, self.input_shape = ((int(side),) for side in A.shape)

    def _product(self, multiply: Any, x: Array, rows: int) -> Array:
        image = np.asarray(multiply(as_columns(x).swapaxes(0, 1).reshape(x.shape[1], -1)))
        out = np.array(image.reshape(rows, 4, -1).swapaxes(0, 1), x.dtype, order="C")
        return out.reshape(4, rows, *x.shape[2:])

    def _apply(self, x: Array) -> Array:
        return self._product(self._A.matmat, x, self.shape[0])

    def _apply_adjoint(self, r: Array) -> Array:
        return self._product(self._A.rmatmat, r, self.shape[1])


class Sparse(Operator):
    """The matrix ``w + x i + y j + z k``, from real SciPy sparse matrices. None is zero.

    Examples
    --------
    >>> from scipy import sparse
    >>> qn.operators.Sparse(x=sparse.eye_array(1)) @ [qn.J]
    QArray([0+0i+0j+1k])
    """

    _strictly_linear = True

    def __init__(self, w: Any = None, x: Any = None, y: Any = None, z: Any = None) -> None:
        from scipy.sparse import csr_array

        parts = {
            unit: csr_array(part) for unit, part in enumerate((w, x, y, z)) if part is not None
        }
        shapes = {part.shape for part in parts.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != 2:
            raise ValueError(f"w, x, y and z must be matrices of one shape, not {sorted(shapes)}")
        dtype = np.result_type(*(part.dtype for part in parts.values()))
        if dtype.kind not in "biuf":
            raise TypeError(f"w, x, y and z must hold real numbers, not {dtype}")
        self.dtype = storage_dtype(dtype)
        self._parts = {unit: part.astype(self.dtype, copy=False) for unit, part in parts.items()}
        rows, columns = shapes.pop()
        self.output_shape, self.input_shape = (rows,), (columns,)

    @functools.cached_property
    def _transposes(self) -> dict[int, Any]:
        return {unit: part.T for unit, part in self._parts.items()}

    def _product(self, x: Array, rows: int, adjoint: bool) -> Array:
        columns = as_columns(x)
        count = columns.shape[2]
        side_by_side = columns.swapaxes(0, 1).reshape(x.shape[1], 4 * count)
        out = np.zeros((4, rows * count), x.dtype)
        for unit, part in (self._transposes if adjoint else self._parts).items():
            images = (part @ side_by_side).reshape(rows, 4, count).swapaxes(0, 1).reshape(4, -1)
            table = UNIT_PRODUCTS[unit] if adjoint else UNIT_PRODUCTS[unit].T
            out += table @ images if unit else images
        return out.reshape(4, rows, *x.shape[2:])

    def _apply(self, x: Array) -> Array:
        return self._product(x, self.shape[0], adjoint=False)

    def _apply_adjoint(self, r: Array) -> Array:
        return self._product(r, self.shape[1], adjoint=True)

    def _nonzeros(self) -> float:
        return 4.0 * sum(part.nnz for part in self._parts.values())

    def _sparse(self) -> Any:
        return _sparse_forms.real_form(self._parts)

    def _column_energies(self) -> Array:
        return np.sum([p.astype(float).power(2).sum(axis=0) for p in self._parts.values()], 0)
