"""An operator as solvers see it."""

import functools
import math
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.coerce import FLOAT64, operands_hint, widen
from quatnb.core.operands import operand
from quatnb.core.qarray import asarray
from quatnb.operators import _sparse_forms
from quatnb.operators._base import Operator
from quatnb.operators._filter_bank import FilterBank
from quatnb.operators._filter_bank import Filters as Filters
from quatnb.operators._matrices import Matrix, Sparse, named_operator, real_form
from quatnb.operators._real_matrix import Product, RealMatrix, products
from quatnb.operators._structure import Diagonalised, on_entries

#: Entries in a block of unit vectors, when an operator is written out as a matrix.
_BLOCK_ENTRIES = 2**20
#: A map is sparse if at most this share of its entries is not zero.
SPARSE = 0.1
#: The entries up to which a dense real matrix beats a sparse one, and beats an operator's products.
_TINY, _SMALL = 2**13, 2**16
#: The non-zeros up to which a sparse matrix beats an operator's products, and beats probes.
_FEW_NONZEROS, _MOST_SQUARED = 2**17, 2**20
_PROBES = 3


class Map:
    """It works on components, and trusts them.

    Attributes
    ----------
    apply, apply_adjoint : callable
        Map (4, *shape, *batch) to a new array of the same dtype.
    is_dense : bool
        Whether it is held as a matrix, so that writing it out costs no more than it does.
    is_strictly_linear : bool
        Whether it is known to commute with multiplication by quaternions on the right.
    convolves : {"circularly", "inside", None}
        Whether ``A Aᵀ`` commutes with shifts: everywhere, or away from the edges.
    picks : bool
        Whether each entry of its output is a different entry of its input.
    """

    #: The dense real matrix, once it is `written_out`.
    _matrix: Array | None = None

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.apply: Product = operator._apply
        self.apply_adjoint: Product = operator._apply_adjoint
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape
        self.shape, self.dtype, self.device = operator.shape, operator.dtype, operator.device
        self.is_dense, self.is_strictly_linear = operator._dense, operator._strictly_linear
        self.convolves, self.picks = operator._convolves, operator._picks

    @classmethod
    def checked(cls, A: Any, name: str) -> "Map":
        """Convert a solver's argument. With a wrong adjoint it would certify nonsense."""
        operator = named_operator(A, name)
        if operator._is_sound:
            return cls(operator)
        with np.errstate(all="ignore"):
            q = operator._probe(operator.input_shape)
            image = operator._apply(q)
            vectors.require_finite(image, name)
            if operator._dense or operator.device == "cuda":
                return cls(operator)
            r = image + vectors.probe(operator.output_shape)[::-1] * np.abs(image).max(initial=0)
            mismatch = abs(np.vdot(image, r) - np.vdot(q, operator._apply_adjoint(r)))
        if not mismatch <= 1e-5 * vectors.norm(image) * vectors.norm(r):
            raise ValueError(f"the adjoint of {name} is wrong; see quatnb.operators.check_adjoint")
        return cls(operator)

    @classmethod
    def restored(cls, stored: Any) -> "Map":
        """Return a fresh map for what a pickle held: an operator, or a map of any layout."""
        return cls(stored if isinstance(stored, Operator) else stored.operator)

    @functools.cached_property
    def adjoint(self) -> "Map":
        return Map(self.operator.adjoint)

    @property
    def filters(self) -> Filters | None:
        """The arithmetic of its filters, if it is a `FilterBank`."""
        return self.operator._filters if type(self.operator) is FilterBank else None

    def on_gpu(self) -> "Map":
        return Map(self.operator._on_gpu())

    def single(self) -> "Map | None":
        """Return a copy in float32, if that makes its products faster."""
        twin = self.operator._single()
        return None if twin is None else Map(twin)

    def after(self, inner: "Map") -> "Map":
        return Map(self.operator @ inner.operator)

    @functools.cached_property
    def symbol(self) -> Diagonalised | None:
        """The map itself, if it says that it is diagonal in some basis."""
        return self.operator._symbol()

    @functools.cached_property
    def gram(self) -> Diagonalised | None:
        """``AᵀA``, if it says that this is diagonal in some basis, or two probes show it."""
        said = self.operator._gram()
        if said is not None or self.operator._is_sound or self.device == "cuda":
            return said
        if self.is_dense and self.shape[1] > max(64, self.shape[0]):
            return None
        v = vectors.probe(self.input_shape)
        diagonal = self.apply_adjoint(self.apply(np.ones_like(v)))
        error = np.abs(self.apply_adjoint(self.apply(v)) - diagonal * v)
        if not np.all(error <= 1e-12 * diagonal):
            return None
        is_level = diagonal.size and np.ptp(diagonal) <= 1e-12 * diagonal.max()
        return Diagonalised("any", float(diagonal.mean())) if is_level else on_entries(diagonal)

    @property
    def gram_diagonal(self) -> Array | None:
        """The diagonal of ``AᵀA``, which broadcasts against components, if the rest is zero."""
        if self.gram is None or self.gram.basis not in ("any", "entries"):
            return None
        values = np.asarray(self.gram.values, np.float64)
        return values if values.ndim else values.reshape((1,) * (1 + len(self.input_shape)))

    @functools.cached_property
    def typical_gain(self) -> float:
        """An estimate of the mean eigenvalue of ``AᵀA``."""
        if (said := self.operator._gram()) is not None:
            return float(np.mean(said.values)) if np.size(said.values) else 0.0
        v = self.operator._probe(self.input_shape)
        gain = vectors.ratio(vectors.norm(self.apply(v)), vectors.norm(v))
        return gain * gain  # a power would raise on overflow

    @property
    def is_isotropic(self) -> bool:
        """Whether ``AᵀA`` is a positive multiple of the identity."""
        return self.gram is not None and self.gram.basis == "any" and self.gram.values > 0

    @functools.cached_property
    def norm_bound(self) -> float:
        return self.operator._norm_bound()

    def column_energies(self) -> Array:
        """Estimate, for each entry of the input, the squared norm of the image of a unit there."""
        if self._matrix is None and type(self.operator) is Matrix:
            return self.operator._column_energies()
        if (diagonal := self.gram_diagonal) is not None:
            return np.broadcast_to(diagonal.mean(axis=0), self.input_shape)
        if self._squares is not None:
            return self.squared(np.ones((4, *self.output_shape)), back=True).sum(axis=0) / 4
        return self.operator._column_energies()

    @functools.cached_property
    def row_energies(self) -> Array:
        """The squared norm of each row, estimated to within a factor of a hundred."""
        image = self.apply(vectors.probe(self.input_shape))
        if (
            image[0].all() and image[1].all()
        ):  # four numbers for each row are enough, and otherwise it takes more
            return np.einsum("c...,c...->...", image, image) / 4
        probes = vectors.probe((_PROBES, *self.input_shape)).swapaxes(0, 1)
        return np.mean([self.apply(own.copy()) ** 2 for own in probes], axis=(0, 1))

    @property
    def is_matrix(self) -> bool:
        """Whether it is held as a dense or a sparse matrix, on the host."""
        is_held = self.is_dense or isinstance(self.operator, Sparse | RealMatrix)
        return is_held and self.device != "cuda"

    def entries(self) -> Array:
        """Write a strictly linear map out, as components (4, p, n)."""
        (p, n), operator = self.shape, self.operator
        if (block := operator._sole_block()) is not None:
            return block
        if p < n:
            return (self.adjoint.entries().T * [1, -1, -1, -1]).transpose(2, 0, 1)
        out, width = np.empty((4, p, n)), max(1, _BLOCK_ENTRIES // max(4 * p, 1))
        for start in range(0, n, width):
            units = np.zeros((4, n, min(width, n - start)))
            units[0] = np.eye(*units.shape[1:], -start)
            images = self.apply(units.reshape(4, *self.input_shape, -1))
            out[..., start : start + width] = images.reshape(4, p, -1)
        return out

    def real_matrix(self, kept: Array | None = None) -> Array:
        """Return the real 4p×4n matrix in float64, or its columns that a mask (4, n) keeps."""
        if self._matrix is None and self.is_strictly_linear and not self._is_thin:
            return real_form(self.entries(), FLOAT64, kept)
        if self._matrix is None and self._is_thin:
            return (self.sparse if kept is None else self.sparse[:, kept.ravel()]).toarray()
        matrix = self.operator._real(FLOAT64) if self._matrix is None else self._matrix.copy()
        return matrix if kept is None else matrix[:, kept.ravel()]

    @functools.cached_property
    def nonzeros(self) -> float:
        """An estimate of the entries of `sparse`, or infinity if the map is only to be applied."""
        return math.inf if self.device == "cuda" else self.operator._nonzeros()

    @functools.cached_property
    def sparse(self) -> Any:
        """The real 4p×4n matrix, as a SciPy CSR array of float64."""
        return self.operator._sparse() if self._matrix is None else _sparse_forms.csr(self._matrix)

    @property
    def is_sparse(self) -> bool:
        return self.nonzeros <= SPARSE * 4 * math.prod(self.shape)

    @property
    def _is_thin(self) -> bool:
        """Whether `sparse` is the cheapest way to its entries."""
        size = 16 * math.prod(self.shape)
        is_thin = self.is_sparse or (not self.is_dense and 4 * self.nonzeros <= size)
        return size > _TINY and self.nonzeros <= _MOST_SQUARED and is_thin

    def written_out(self) -> "Map":
        """Return the same map with the products of its real matrix, if those are faster."""
        size, twin = 16 * self.entry_count, Map(self.operator)
        if self.picks or not size or self.device == "cuda":
            return self
        if self._is_thin and self.nonzeros <= _FEW_NONZEROS:
            matrix = twin.sparse = self.sparse
        elif size <= _SMALL:
            matrix = twin._matrix = self.operator._real(FLOAT64)
        else:
            return self
        twin.nonzeros = self.nonzeros
        twin.apply, twin.apply_adjoint = products(matrix, self.input_shape, self.output_shape)
        return twin

    @functools.cached_property
    def _squares(self) -> tuple[Product, Product] | None:
        if self.picks:
            return self.apply, self.apply_adjoint
        if self._matrix is None and not self._is_thin:
            return None
        squares = self.sparse.power(2) if self._matrix is None else self._matrix**2
        return products(squares, self.input_shape, self.output_shape)

    def squared(self, v: Array, *, back: bool = False) -> Array:
        """Return ``Σⱼ Aᵢⱼ² vⱼ`` for each row i of the real matrix, or `back` of its transpose.

        It is estimated from probes, unless the matrix is at hand. In the short rows of a sparse
        one their errors would not average out.
        """
        if self._squares is not None:
            return self._squares[back](v)
        # With mere signs, two equal entries could cancel.
        probes = vectors.probe((_PROBES, *v.shape[1:])).swapaxes(0, 1)
        probes *= np.sqrt(v / np.einsum("k...,k...->...", probes, probes))
        apply = self.apply_adjoint if back else self.apply
        return sum(apply(np.ascontiguousarray(own)) ** 2 for own in probes)  # type: ignore[return-value]

    def sparse_on(self, shape: Shape) -> Any:
        """Return `sparse` for an input of this shape, which may have the axes of a batch."""
        return _sparse_forms.batched(self.sparse, math.prod(shape[len(self.input_shape) :]))

    def right_side(self, y: QArrayLike, name: str) -> tuple[Array, Shape, np.dtype[Any]]:
        """Check the y of ``A q = y``. Return a copy, the shape of q, and their precision."""
        data, axes = operand(y), len(self.output_shape)
        if data.shape[1 : 1 + axes] != self.output_shape:
            raise ValueError(
                f"{name} must have the operator's output shape {self.output_shape}, "
                f"not {data.shape[1:]}{operands_hint(data)}"
            )
        vectors.require_finite(data, name)
        dtype = asarray(y).dtype
        return (
            widen(data, dtype).astype(dtype, order="C"),
            self.input_shape + data.shape[1 + axes :],
            np.promote_types(dtype, self.dtype or dtype),
        )

    @property
    def entry_count(self) -> float:
        """The quaternions that writing it out takes, or infinity if that is not allowed."""
        return math.prod(self.shape) if self.operator._may_be_written_out else math.inf

    @property
    def is_known(self) -> bool:
        """Whether it is a matrix or made of the library's own maps, not of a user's functions."""
        return self.is_dense or self.operator._is_sound or isinstance(self.operator, Sparse)

    def __repr__(self) -> str:
        return repr(self.operator)
