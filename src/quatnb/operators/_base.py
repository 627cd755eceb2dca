"""What every operator can do, and the operators that arithmetic makes of others."""

from __future__ import annotations

import abc
import functools
import math
import numbers
from typing import Any, Literal

import numpy as np

from quatnb._kernels import vectors
from quatnb._runtime import memory
from quatnb._runtime.attributes import replaceable_property
from quatnb._runtime.devices import NoKernelError
from quatnb._typing import Array, Shape
from quatnb.core.coerce import FLOAT64, operands_hint, storage_dtype, widen
from quatnb.core.operands import operand
from quatnb.core.qarray import wrap
from quatnb.operators import _sparse_forms
from quatnb.operators._structure import Diagonalised, product_of, sum_of

#: Entries in a block of unit vectors, when an operator is written out as a matrix.
_BLOCK_ENTRIES = 2**20
#: The entries up to which a matrix-free operator is written out.
LARGEST_WRITTEN_OUT = 2**18


class Operator(abc.ABC):
    """A real-linear map. To define one of your own, use `FromFunctions`.

    ``A @ q`` takes an array of shape `input_shape`. Any further axes are a batch, as the columns
    are in a matrix product. ``A + B``, ``A - B``, ``A @ B`` and real multiples are operators.

    Attributes
    ----------
    input_shape, output_shape : tuple of int
    dtype : numpy.dtype or None
        The precision of the operator's own data, if it has any.
    device : str or None
        Where that data is.

    Examples
    --------
    >>> A = 2 * qn.operators.RealPart(1) - qn.operators.Identity(1)  # conjugation
    >>> A @ [1 + qn.J]
    QArray([1+0i-1j+0k])
    """

    __array_ufunc__ = None  # arrays on the left then defer to the reflected methods
    input_shape: Shape
    output_shape: Shape
    dtype: np.dtype[Any] | None = None
    device: str | None = None
    #: Whether it is known to commute with multiplication by quaternions on the right.
    _strictly_linear = False
    #: Whether it is held as a dense matrix, so that writing it out costs no more than it does.
    _dense = False
    #: Whether its adjoint is right and its data finite by construction, so it needs no test.
    _is_sound = False
    _may_be_written_out = True
    #: Whether each entry of its output is a different entry of its input.
    _picks = False
    #: Whether it is made of convolutions and shifts that wrap around, or of some that do not.
    _convolves: Literal["circularly", "inside"] | None = None

    @abc.abstractmethod
    def _apply(self, x: Array) -> Array:
        """Map components (4, *input_shape, *batch) to a new array of the same dtype."""

    @abc.abstractmethod
    def _apply_adjoint(self, r: Array) -> Array:
        """Like `_apply`, the other way."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of quaternions that come out and go in."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def adjoint(self) -> Operator:
        """The adjoint for the real inner product."""
        return _Adjoint(self)

    @replaceable_property
    def H(self) -> Operator:
        """Another name for `adjoint`."""
        return self.adjoint

    def to_real(self) -> Array:
        """Return the real 4p×4n matrix that maps ``q.components.ravel()`` to that of ``A @ q``."""
        size = 128.0 * math.prod(self.shape)
        memory.require(size, "the real matrix", "apply the operator instead")
        return self._real(self.dtype or FLOAT64)

    def to_scipy(self) -> Any:
        """Return a SciPy ``LinearOperator`` that acts as `to_real` does, without forming it."""
        from scipy.sparse.linalg import LinearOperator

        def on_real_forms(A: Operator) -> Any:
            def apply(x: Array) -> Array:
                if np.iscomplexobj(x):
                    raise TypeError("the real form of an operator takes no complex vectors")
                image = A @ wrap(np.asarray(x, FLOAT64).reshape(4, *A.input_shape, *x.shape[1:]))
                return image.components.reshape(-1, *x.shape[1:])

            return apply

        forward, backward = on_real_forms(self), on_real_forms(self.adjoint)
        shape = tuple(4 * side for side in self.shape)
        return LinearOperator(shape, forward, backward, forward, FLOAT64, backward)

    def norm(self, *, tol: float = 1e-4) -> float:
        """Estimate the largest singular value from below, by Golub-Kahan steps.

        They stop when the estimate grows by less than the fraction `tol` in five steps.
        """
        from scipy.linalg import eigvalsh_tridiagonal

        v = self._probe(self.input_shape)
        v = v / (vectors.norm(v) or 1)
        u = self._apply(v)
        alphas, betas, estimates = [vectors.norm(u)], [0.0], [0.0] * 5
        if not 0 < alphas[0] < math.inf:
            return alphas[0]
        while True:
            a, b = np.array(alphas) / alphas[0], np.array(betas) / alphas[0]
            largest = eigvalsh_tridiagonal(a**2 + b**2, a[:-1] * b[1:])[-1]
            estimates.append(alphas[0] * math.sqrt(largest))
            if estimates[-1] <= (1 + max(tol, 1e-14)) * estimates[-6] or not alphas[-1]:
                return estimates[-1]
            u /= alphas[-1]
            v = self._apply_adjoint(u) - alphas[-1] * v
            betas.append(vectors.norm(v))
            if betas[-1] <= 1e-14 * estimates[-1]:
                return estimates[-1]
            v /= betas[-1]
            u = self._apply(v) - betas[-1] * u
            alphas.append(vectors.norm(u))

    def __matmul__(self, other: Any) -> Any:
        if is_operator(other):
            return _Composition(self, converted(other))
        if getattr(other, "__array_ufunc__", True) is None:
            return NotImplemented
        data = operand(other)
        if data.shape[1 : 1 + len(self.input_shape)] != self.input_shape:
            raise ValueError(
                f"the operator takes arrays of shape {self.input_shape}, "
                f"not {data.shape[1:]}{operands_hint(data)}"
            )
        dtype = storage_dtype(data.dtype)
        return wrap(self._apply(widen(data, np.promote_types(dtype, self.dtype or dtype))))

    def __rmatmul__(self, other: Any) -> Operator:
        return _Composition(converted(other), self)

    def __add__(self, other: Any) -> Operator:
        return _Sum(self, converted(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Operator:
        return self + -converted(other)

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __mul__(self, factor: Any) -> Operator:
        if not isinstance(factor, numbers.Real):
            raise TypeError("* scales an operator by a real number; use @ to apply or compose it")
        return _Scaled(self, float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lstrip('_')} from {self.input_shape} to {self.output_shape}>"

    def _on_gpu(self) -> Operator:
        """Return the same map for arrays on the GPU."""
        raise NoKernelError(repr(self))

    def _probe(self, shape: Shape) -> Array:
        return vectors.probe_on_gpu(shape) if self.device == "cuda" else vectors.probe(shape)

    def _symbol(self) -> Diagonalised | None:
        """Return the map itself, if it is diagonal in some basis."""
        return None

    def _gram(self) -> Diagonalised | None:
        """Return ``AᵀA``, if it is diagonal in some basis."""
        symbol = self._symbol()
        return symbol and symbol.squared()

    def _cogram(self) -> Diagonalised | None:
        """Return ``A Aᵀ`` likewise."""
        symbol = self._symbol()
        return symbol and symbol.squared()

    def _around(self, middle: Diagonalised) -> Diagonalised | None:
        """Return ``Aᵀ middle A`` likewise."""
        if middle.basis == "any":
            return product_of(middle, self._gram())
        return product_of(middle, self._gram()) if self._symbol() else None

    def _norm_bound(self) -> float:
        """Return an upper bound on the norm. Of an opaque map it is an estimate with a margin."""
        gram = self._gram() or self._cogram()
        return math.sqrt(np.max(gram.values, initial=0)) if gram else 1.1 * self.norm(tol=1e-2)

    def _sole_block(self) -> Array | None:
        """Return the components of the matrix that it holds, if that is all there is to it."""
        return None

    def _single(self) -> Operator | None:
        """Return a copy in float32, if it holds a matrix whose reading is what a product costs."""
        return None

    def _nonzeros(self) -> float:
        """Estimate the entries of `_sparse`, cheaply. It is infinite if there is no such matrix."""
        size = math.prod(self.shape)
        is_cheap = self._dense or size <= LARGEST_WRITTEN_OUT
        return 16.0 * size if is_cheap and self._may_be_written_out else math.inf

    def _real(self, dtype: np.dtype[Any]) -> Array:
        """Return `to_real` in this precision, as a new array: by default from unit vectors."""
        rows, columns = sorted((4 * side for side in self.shape), reverse=True)
        is_wide = self.shape[0] < self.shape[1]
        apply = self._apply_adjoint if is_wide else self._apply
        out, width = np.empty((rows, columns), dtype), max(1, _BLOCK_ENTRIES // max(rows, 1))
        for start in range(0, columns, width):
            units = np.eye(columns, min(width, columns - start), -start)
            images = apply(
                units.reshape(4, *(self.output_shape if is_wide else self.input_shape), -1)
            )
            out[:, start : start + width] = images.reshape(rows, -1)
        return out.T if is_wide else out

    def _sparse(self) -> Any:
        """Return `to_real` in float64, as a SciPy CSR array."""
        return _sparse_forms.csr(self._real(FLOAT64))

    def _column_energies(self) -> Array:
        """Estimate, for each entry of the input, the squared norm of the image of a unit there."""
        rng, total = np.random.default_rng(0), np.zeros(self.input_shape)
        for _ in range(8):
            total += np.sum(
                self._apply_adjoint(rng.standard_normal((4, *self.output_shape))) ** 2, 0
            )
        return total / 32

    def _inherit(self, *parts: Operator) -> None:
        """Take the precision and the properties that follow from being made of `parts`."""
        dtypes = [part.dtype for part in parts if part.dtype is not None]
        self.dtype = np.result_type(*dtypes) if dtypes else None
        self.device = next((part.device for part in parts if part.device), None)
        self._strictly_linear = all(part._strictly_linear for part in parts)
        self._is_sound = all(part._is_sound for part in parts)
        self._may_be_written_out = all(part._may_be_written_out for part in parts)
        kinds = {part._convolves for part in parts}
        self._convolves = None if None in kinds else "inside" if "inside" in kinds else "circularly"


def is_operator(other: Any) -> bool:
    """Tell an operator, a SciPy sparse matrix or a `LinearOperator` from an array."""
    return isinstance(other, Operator) or hasattr(other, "tocsr") or hasattr(other, "rmatvec")


@functools.singledispatch
def converted(other: Any) -> Operator:
    """Return the other side of an operator's arithmetic as one. `_matrices` registers arrays."""
    raise TypeError(f"{type(other).__name__} is not an operator")


class _Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        self._original, self._dense = original, original._dense
        self.input_shape, self.output_shape = original.output_shape, original.input_shape
        self._inherit(original)

    def _apply(self, x: Array) -> Array:
        return self._original._apply_adjoint(x)

    def _apply_adjoint(self, r: Array) -> Array:
        return self._original._apply(r)

    def _nonzeros(self) -> float:
        return self._original._nonzeros()

    def _real(self, dtype: np.dtype[Any]) -> Array:
        return self._original._real(dtype).T

    def _sparse(self) -> Any:
        return self._original._sparse().T.tocsr()

    def _on_gpu(self) -> Operator:
        return self._original._on_gpu().adjoint

    def _symbol(self) -> Diagonalised | None:
        symbol = self._original._symbol()
        return symbol and symbol.adjoint()

    def _gram(self) -> Diagonalised | None:
        return self._original._cogram()

    def _cogram(self) -> Diagonalised | None:
        return self._original._gram()

    def _norm_bound(self) -> float:
        return self._original._norm_bound()

    @property
    def adjoint(self) -> Operator:
        return self._original


class _Scaled(Operator):
    def __init__(self, original: Operator, factor: float) -> None:
        self._original, self._factor, self._dense = original, factor, original._dense
        self.input_shape, self.output_shape = original.input_shape, original.output_shape
        self._inherit(original)
        self._is_sound &= math.isfinite(factor)

    def _apply(self, x: Array) -> Array:
        return self._factor * self._original._apply(x)

    def _apply_adjoint(self, r: Array) -> Array:
        return self._factor * self._original._apply_adjoint(r)

    def _nonzeros(self) -> float:
        return self._original._nonzeros()

    def _real(self, dtype: np.dtype[Any]) -> Array:
        matrix = self._original._real(dtype)
        return np.multiply(matrix, self._factor, out=matrix)

    def _sparse(self) -> Any:
        return self._factor * self._original._sparse()

    def _on_gpu(self) -> Operator:
        return self._factor * self._original._on_gpu()

    def _symbol(self) -> Diagonalised | None:
        symbol = self._original._symbol()
        return symbol and symbol.scaled(self._factor)

    def _gram(self) -> Diagonalised | None:
        gram = self._original._gram()
        return gram and gram.scaled(self._factor**2)

    def _cogram(self) -> Diagonalised | None:
        cogram = self._original._cogram()
        return cogram and cogram.scaled(self._factor**2)

    def _around(self, middle: Diagonalised) -> Diagonalised | None:
        return self._original._around(middle.scaled(self._factor**2))

    def _norm_bound(self) -> float:
        return abs(self._factor) * self._original._norm_bound()

    def _column_energies(self) -> Array:
        return self._factor**2 * self._original._column_energies()

    def _sole_block(self) -> Array | None:
        block = self._original._sole_block()
        return None if block is None else np.multiply(self._factor, block, dtype=FLOAT64)


class _Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        if (first.input_shape, first.output_shape) != (second.input_shape, second.output_shape):
            raise ValueError(f"cannot add {first} and {second}")
        self._first, self._second = first, second
        self.input_shape, self.output_shape = first.input_shape, first.output_shape
        self._inherit(first, second)
        self._dense = (first._dense or second._dense) and self._may_be_written_out

    def _apply(self, x: Array) -> Array:
        return self._first._apply(x) + self._second._apply(x)

    def _apply_adjoint(self, r: Array) -> Array:
        return self._first._apply_adjoint(r) + self._second._apply_adjoint(r)

    def _nonzeros(self) -> float:
        return self._first._nonzeros() + self._second._nonzeros()

    def _real(self, dtype: np.dtype[Any]) -> Array:
        matrix = self._first._real(dtype)
        return np.add(matrix, self._second._real(dtype), out=matrix)

    def _sparse(self) -> Any:
        return self._first._sparse() + self._second._sparse()

    def _on_gpu(self) -> Operator:
        return self._first._on_gpu() + self._second._on_gpu()

    def _symbol(self) -> Diagonalised | None:
        return sum_of(self._first._symbol(), self._second._symbol())

    def _norm_bound(self) -> float:
        if self._symbol():
            return super()._norm_bound()
        return self._first._norm_bound() + self._second._norm_bound()


class _Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if inner.output_shape[: len(outer.input_shape)] != outer.input_shape:
            raise ValueError(f"cannot apply {outer} after {inner}")
        self._outer, self._inner = outer, inner
        self.input_shape = inner.input_shape
        self.output_shape = outer.output_shape + inner.output_shape[len(outer.input_shape) :]
        self._inherit(outer, inner)
        size = math.prod(self.shape)
        self._dense = any(
            part._dense and size <= 8 * math.prod(part.shape) for part in (outer, inner)
        )
        self._dense &= self._may_be_written_out
        self._picks = outer._picks and inner._picks
        self._convolves = None if self._is_batched else self._convolves

    @property
    def _is_batched(self) -> bool:
        """Whether the outer map sees axes of the inner one's output as a batch."""
        return self._inner.output_shape != self._outer.input_shape

    def _apply(self, x: Array) -> Array:
        return self._outer._apply(self._inner._apply(x))

    def _apply_adjoint(self, r: Array) -> Array:
        return self._inner._apply_adjoint(self._outer._apply_adjoint(r))

    @property
    def _batch(self) -> int:
        return math.prod(self._inner.output_shape[len(self._outer.input_shape) :])

    def _nonzeros(self) -> float:
        outer, inner = self._batch * self._outer._nonzeros(), self._inner._nonzeros()
        if math.inf in (outer, inner):
            return super()._nonzeros()
        per_row = inner / max(4 * self._inner.shape[0], 1)
        return min(outer * max(per_row, 1), 16.0 * math.prod(self.shape))

    def _real(self, dtype: np.dtype[Any]) -> Array:
        """A factor that is held as a matrix is not multiplied by unit vectors."""
        outer, inner, (p, n) = self._outer, self._inner, self.shape
        if inner._dense and 0 < n * inner.shape[0] <= 4 * p * n:
            columns = inner._real(dtype).reshape(4, *inner.output_shape, 4 * n)
            return outer._apply(columns).reshape(4 * p, 4 * n)
        if outer._dense and 0 < p * outer.shape[1] <= 4 * p * n and not self._is_batched:
            rows = outer._real(dtype).T.reshape(4, *outer.input_shape, 4 * p)
            return inner._apply_adjoint(rows).reshape(4 * n, 4 * p).T
        return super()._real(dtype)

    def _sparse(self) -> Any:
        if math.inf in (self._outer._nonzeros(), self._inner._nonzeros()):
            return super()._sparse()
        return _sparse_forms.batched(self._outer._sparse(), self._batch) @ self._inner._sparse()

    def _on_gpu(self) -> Operator:
        return self._outer._on_gpu() @ self._inner._on_gpu()

    def _unless_batched(self, outer: Diagonalised | None) -> Diagonalised | None:
        return None if outer and self._is_batched and outer.basis != "any" else outer

    def _symbol(self) -> Diagonalised | None:
        return product_of(self._unless_batched(self._outer._symbol()), self._inner._symbol())

    def _gram(self) -> Diagonalised | None:
        middle = self._unless_batched(self._outer._gram())
        return middle and self._inner._around(middle)

    def _cogram(self) -> Diagonalised | None:
        middle = self._unless_batched(self._inner._cogram())
        return self._unless_batched(middle and self._outer.adjoint._around(middle))

    def _around(self, middle: Diagonalised) -> Diagonalised | None:
        if self._is_batched:
            return super()._around(middle)
        wrapped = self._outer._around(middle)
        return wrapped and self._inner._around(wrapped)

    def _norm_bound(self) -> float:
        if self._gram():
            return super()._norm_bound()
        return self._outer._norm_bound() * self._inner._norm_bound()
