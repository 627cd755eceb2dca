"""Any real-linear map, written out."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.operators import _sparse_forms
from quatnb.operators._base import Operator

Product = Callable[[Array], Array]
#: BLAS is faster than a sparse product from this share of non-zeros on, and below this size.
_DENSE_SHARE, _SMALL = 0.2, 2**13


def _product(matrix: Any, axes: int, target: Shape, x: Array) -> Array:
    if x.ndim == axes:
        image = (matrix @ x.ravel()).reshape(target)
    else:
        image = (matrix @ x.reshape(matrix.shape[1], -1)).reshape(target + x.shape[axes:])
    return image if x.itemsize == 8 else image.astype(x.dtype)


def products(matrix: Any, input_shape: Shape, output_shape: Shape) -> tuple[Product, Product]:
    """Return the maps of components that a float64 matrix and its transpose stand for."""
    return (
        functools.partial(_product, matrix, 1 + len(input_shape), (4, *output_shape)),
        functools.partial(_product, matrix.T, 1 + len(output_shape), (4, *input_shape)),
    )


class RealMatrix(Operator):
    """A real 4p×4n matrix, dense or SciPy sparse, that acts on ``components.ravel()``."""

    _is_sound = True

    def __init__(self, matrix: Any, input_shape: Shape, output_shape: Shape) -> None:
        self.input_shape, self.output_shape = input_shape, output_shape
        size, is_array = 16 * self.shape[0] * self.shape[1], isinstance(matrix, np.ndarray)
        self._count = int(np.count_nonzero(matrix) if is_array else matrix.nnz)
        self._dense = size <= _SMALL or self._count >= _DENSE_SHARE * size
        if not self._dense:
            matrix = _sparse_forms.csr(matrix)
        self._matrix = matrix.toarray() if self._dense and not is_array else matrix

    @functools.cached_property
    def _products(self) -> tuple[Product, Product]:
        return products(self._matrix, self.input_shape, self.output_shape)

    def _apply(self, x: Array) -> Array:
        return self._products[0](x)

    def _apply_adjoint(self, r: Array) -> Array:
        return self._products[1](r)

    def _real(self, dtype: np.dtype[Any]) -> Array:
        return (self._matrix if self._dense else self._matrix.toarray()).astype(dtype)

    def _nonzeros(self) -> float:
        return self._count

    def _sparse(self) -> Any:
        return _sparse_forms.csr(self._matrix)

    def _column_energies(self) -> Array:
        squares = (self._matrix * self._matrix).sum(axis=0)
        return squares.reshape(4, *self.input_shape).mean(axis=0)
