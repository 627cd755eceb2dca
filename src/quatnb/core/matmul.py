"""Choose and run the right method for a product of component arrays."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels import algebra, matmul, matvec
from quatnb._runtime.devices import NoKernelError, cuda, on_device
from quatnb._typing import Array
from quatnb.core.broadcast import expand
from quatnb.core.coerce import operands_hint, widen

#: Up to this many quaternion products for a pair of matrices, BLAS costs more than it saves.
_DIRECT_LIMIT = 24**3
#: From this size of the smallest side, halving the GEMMs repays forming the eight combinations.
_EIGHT_GEMM_SIDE = 24

_UNITS = (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)
_CONJUGATE = np.array([1, -1, -1, -1], np.int8)
#: ``UNIT_PRODUCTS[a, b]`` is the product of the units a and b, numbered 1, i, j, k.
UNIT_PRODUCTS = np.array([[algebra.hamilton(p, q) for q in _UNITS] for p in _UNITS], np.int8)
#: The sums of components, of the left and the right factor, whose eight products give theirs.
EIGHT_SUMS = "z+x w-y w+y z-x z-y x+w w-x z+y", "x+y w+z w-z x-y y-z x+w y+z w-x"


class Factor(NamedTuple):
    """An operand, (4, ...) or (1, ...) if real, that may stand for its own conjugate."""

    data: Array
    conjugated: bool = False

    @property
    def adjoint(self) -> "Factor":
        return Factor(self.data.swapaxes(-1, -2), len(self.data) == 4 and not self.conjugated)

    @property
    def sign(self) -> int:
        return -1 if self.conjugated else 1

    def resolved(self, dtype: np.dtype[Any]) -> Array:
        """Return contiguous components with the conjugation carried out."""
        if not self.conjugated:
            return np.require(self.data, dtype, ("C", "A"))
        return _conjugate_in_place(np.array(self.data, dtype, order="C"))


def _conjugate_in_place(components: Array) -> Array:
    np.negative(components[1:], out=components[1:])
    return components


def product(left: Factor, right: Factor, dtype: np.dtype[Any]) -> Array:
    """Return the components of ``left @ right``, under NumPy's rules for vectors and stacks."""
    a, b = left.data, right.data
    problem = ""
    if a.ndim == 1 or b.ndim == 1:
        problem = "a scalar has no matrix product (use *)"
    elif a.shape[-1] != b.shape[max(1, b.ndim - 2)]:
        problem = "the inner dimensions differ"
    elif any(p != q and 1 not in (p, q) for p, q in zip(a.shape[-3:0:-1], b.shape[-3:0:-1])):  # noqa: B905
        problem = "the stacks do not broadcast"
    if problem:
        raise ValueError(
            f"cannot multiply shapes {a.shape[1:]} and {b.shape[1:]}: {problem}"
            + operands_hint(a, b)
        )
    out = _product_of_stacks(
        Factor(a[:, np.newaxis], left.conjugated) if a.ndim == 2 else left,
        Factor(b[..., np.newaxis], right.conjugated) if b.ndim == 2 else right,
        dtype,
    )
    if a.ndim == 2:
        out = out[..., 0, :]
    return out[..., 0] if b.ndim == 2 else out


def _product_of_stacks(left: Factor, right: Factor, dtype: np.dtype[Any]) -> Array:
    a, b = left.data, right.data
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    stack = np.broadcast_shapes(a.shape[1:-2], b.shape[1:-2]) if a.ndim + b.ndim > 6 else ()
    if on_device(a) or on_device(b):
        if a.ndim + b.ndim > 6:
            raise NoKernelError("a product of stacks")
        a, b = (data if len(data) == 4 else widen(data, dtype) for data in (a, b))
        signs = left.conjugated, right.conjugated
        return cuda("products").multiply(a[None], b, conjugated=signs, dtype=dtype)
    if a.size == 0 or b.size == 0:
        return np.zeros((4, *stack, rows, columns), dtype)
    if len(a) == len(b) == 4:
        if not stack:
            return _product_of_matrices(left, right, dtype)
        if rows * inner * columns <= _DIRECT_LIMIT:
            return _direct(left, right, stack, dtype)
    a, b = expand(a, (*stack, rows, inner)), expand(b, (*stack, inner, columns))
    if len(a) == 1 or len(b) == 1:  # a real factor commutes with the units: four GEMMs
        out = np.matmul(a, b, dtype=dtype)
        return _conjugate_in_place(out) if left.conjugated or right.conjugated else out
    out = np.empty((4, *stack, rows, columns), dtype)
    for index in np.ndindex(stack):
        out[:, *index] = _product_of_matrices(
            Factor(a[:, *index], left.conjugated), Factor(b[:, *index], right.conjugated), dtype
        )
    return out


def _product_of_matrices(left: Factor, right: Factor, dtype: np.dtype[Any]) -> Array:
    (rows, inner), columns = left.data.shape[1:], right.data.shape[2]
    if columns == 1:
        return matrix_vector(left, right.resolved(dtype)[..., 0])[..., np.newaxis]
    if rows > 1 and rows * inner * columns <= _DIRECT_LIMIT:
        return _direct(left, right, (), dtype)
    if min(rows, inner, columns) >= _EIGHT_GEMM_SIDE:
        return _eight_gemms(left, right, dtype)
    if rows < columns:  # A B = (Bᴴ Aᴴ)ᴴ puts the larger factor on the left, where it is not copied
        return Factor(_product_of_matrices(right.adjoint, left.adjoint, dtype)).adjoint.resolved(
            dtype
        )
    return _sixteen_gemms(left, right.resolved(dtype))


def _stored_by_columns(matrix: Array) -> bool:
    return matrix.shape[1] > 1 and abs(matrix.strides[1]) < abs(matrix.strides[2])


def matrix_vector(matrix: Factor, v: Array) -> Array:
    """Return the product with a contiguous (4, n) vector, in that vector's precision."""
    data = matrix.data
    out = np.empty((4, data.shape[1]), v.dtype)
    if _stored_by_columns(data):
        matvec.down_columns(data.swapaxes(1, 2), matrix.sign, v, out, work=4 * data.size)
    else:
        matvec.along_rows(data, matrix.sign, v, out, work=4 * data.size)
    return out


def _direct(left: Factor, right: Factor, stack: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    a, b = left.resolved(dtype), right.resolved(dtype)
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    out = np.zeros((4, *stack, rows, columns), dtype)
    indices = [
        np.arange(math.prod(own)).reshape(own) + np.zeros(stack, np.intp)
        for own in (a.shape[1:-2], b.shape[1:-2])
    ]
    matmul.stacked_product(
        a.reshape(4, -1, inner),
        b.reshape(4, -1, columns),
        *(np.reshape(index, -1) for index in indices),
        rows,
        out.reshape(4, -1, columns),
        work=4 * out.size * inner if stack else 0,
    )
    return out


def _sixteen_gemms(left: Factor, b: Array) -> Array:
    """Multiply each component of `left`, where it lies, by the small factor's real form."""
    table = UNIT_PRODUCTS * _CONJUGATE[:, None, None] if left.conjugated else UNIT_PRODUCTS
    inner, columns = b.shape[1:]
    total = np.zeros((left.data.shape[1], 4 * columns), b.dtype)
    for component, signs in zip(left.data, table.astype(b.dtype), strict=True):
        source = np.abs(signs).argmax(axis=0)
        blocks = b[source] * signs.sum(axis=0)[:, None, None]
        total += component @ blocks.swapaxes(0, 1).reshape(inner, -1)
    return np.ascontiguousarray(total.reshape(-1, 4, columns).swapaxes(0, 1))


def _sums(factor: Factor, recipes: str, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Yield sums of two components in one buffer, since fresh memory costs more than they do."""
    out = np.empty_like(factor.data[0], dtype)
    for recipe in recipes.split():
        p, q = (factor.data["wxyz".index(name)] for name in recipe[::2])
        p_sign, q_sign = (1 if name == "w" else factor.sign for name in recipe[::2])
        q_sign *= -1 if recipe[1] == "-" else 1
        if p_sign != q_sign:
            yield np.subtract(*((p, q) if p_sign > 0 else (q, p)), out=out, dtype=dtype)
        else:
            np.add(p, q, out=out, dtype=dtype)
            yield out if p_sign > 0 else np.negative(out, out=out)


def _eight_gemms(left: Factor, right: Factor, dtype: np.dtype[Any]) -> Array:
    """T. D. Howell and J.-C. Lafon, "The complexity of the quaternion product"."""
    pairs = zip(
        _sums(left, EIGHT_SUMS[0], dtype),
        _sums(right, EIGHT_SUMS[1], dtype),
        strict=True,
    )
    out = np.empty((4, left.data.shape[1], right.data.shape[2]), dtype)
    for plane in out:
        np.matmul(*next(pairs), out=plane)
    matmul.mix_products(out.reshape(4, -1))
    term = np.empty_like(out[0])
    for plane in out:
        plane += np.matmul(*next(pairs), out=term)
    return out
