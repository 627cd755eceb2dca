"""Widely linear maps, and their real and augmented matrices."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime.devices import cuda, on_device, to_gpu
from quatnb._typing import Array, QArrayLike
from quatnb.augmented import INVOLUTION_SIGNS
from quatnb.core.coerce import operands_hint, real_array, widen
from quatnb.core.matmul import UNIT_PRODUCTS, Factor
from quatnb.core.operands import promote
from quatnb.core.qarray import QArray, wrap
from quatnb.operators import _widely_linear_kernels as kernels
from quatnb.operators._base import Operator
from quatnb.operators._matrices import as_columns, multiply

#: Entry [row, column, block, component]: the weight of a block's component in the real matrix.
_TO_REAL = np.einsum("csr,bs->rsbc", UNIT_PRODUCTS, INVOLUTION_SIGNS)
#: The adjoint's rows are split among threads by their number alone, so its sums repeat exactly.
_ROWS_PER_PART, _MOST_PARTS = 128, 16


class WidelyLinear(Operator):
    """The map ``q ↦ A1 q + A2 qⁱ + A3 qʲ + A4 qᵏ``, which can be any real-linear map of vectors.

    Its adjoint is ``r ↦ A1ᴴr + (A2ᴴr)ⁱ + (A3ᴴr)ʲ + (A4ᴴr)ᵏ``.

    Parameters
    ----------
    A1, A2, A3, A4 : QArray or array_like, shape (p, n), optional
        They are copied. None is zero, and costs nothing.

    Examples
    --------
    >>> A = qn.WidelyLinear([[0.5]], [[0.5]])  # keeps the complex part
    >>> A @ qn.from_components([[1, 2, 3, 4]])
    QArray([1+2i+0j+0k])
    >>> np.diag(A.to_real())
    array([1., 1., 0., 0.])
    """

    _dense = True

    def __init__(
        self,
        A1: QArrayLike | None = None,
        A2: QArrayLike | None = None,
        A3: QArrayLike | None = None,
        A4: QArrayLike | None = None,
    ) -> None:
        given = {unit: A for unit, A in enumerate((A1, A2, A3, A4)) if A is not None}
        if not given:
            raise ValueError("at least one of A1, A2, A3 and A4 must be given")
        blocks, dtype = promote(*given.values())
        if blocks[0].ndim != 3 or len({block.shape[1:] for block in blocks}) > 1:
            shapes = ", ".join(
                f"A{u + 1} {b.shape[1:]}" for u, b in zip(given, blocks, strict=True)
            )
            raise ValueError(
                f"the blocks must be matrices of one shape, not {shapes}{operands_hint(*blocks)}"
            )
        self.dtype, self._units = dtype, list(given)
        self._blocks = np.stack([widen(block, dtype) for block in blocks]).astype(
            dtype, "C", copy=False
        )
        self.device = "cuda" if on_device(self._blocks) else "cpu"
        self._strictly_linear, self._signs = self._units == [0], INVOLUTION_SIGNS[self._units]
        self.output_shape, self.input_shape = blocks[0].shape[1:2], blocks[0].shape[2:]

    @classmethod
    def from_real(cls, A_R: ArrayLike) -> "WidelyLinear":
        """Return the map whose real 4p×4n matrix is `A_R`. Blocks that are zero are left out."""
        real = real_array(A_R, "A_R")
        if real.ndim != 2 or real.shape[0] % 4 or real.shape[1] % 4:
            raise ValueError(f"A_R must have a shape (4p, 4n), not {real.shape}")
        tiles = real.reshape(4, real.shape[0] // 4, 4, real.shape[1] // 4)
        # Adding in pairs makes the blocks of a strictly linear matrix cancel exactly.
        terms = [np.tensordot(_TO_REAL[:, s], tiles[:, :, s], (0, 0)) for s in range(4)]
        blocks = ((terms[0] + terms[1]) + (terms[2] + terms[3])) / 4
        return cls(wrap(blocks[0]), *(wrap(block) if block.any() else None for block in blocks[1:]))

    @property
    def blocks(self) -> tuple[QArray | None, ...]:
        """A1, A2, A3 and A4, with None for those that are absent."""
        present = dict(zip(self._units, map(wrap, self._blocks), strict=True))
        return tuple(present.get(unit) for unit in range(4))

    def _real(self, dtype: np.dtype[Any]) -> Array:
        p, n = self.shape
        weights = _TO_REAL[:, :, self._units].reshape(4, 1, 4, -1).astype(dtype)
        rows = self._blocks.reshape(weights.shape[-1], p, n).swapaxes(0, 1)
        return (weights @ rows).reshape(4 * p, 4 * n)

    def to_augmented(self) -> QArray:
        """Return the banded 4p×4n matrix A_H, which acts on augmented quaternion vectors."""
        p, n = self.shape
        out = np.zeros((4, 4, p, 4, n), self.dtype)
        for unit, block in zip(self._units, self._blocks, strict=True):
            for row, signs in enumerate(INVOLUTION_SIGNS):
                out[:, row, :, row ^ unit] = _involute(block, signs)
        return wrap(out.reshape(4, 4 * p, 4 * n))

    def _column_energies(self) -> Array:
        return np.einsum("bcij,bcij->j", self._blocks, self._blocks, dtype=np.float64)

    def _sole_block(self) -> Array | None:
        return self._blocks[0] if self._strictly_linear else None

    def _single(self) -> Operator:
        twin = copy.copy(self)
        twin._blocks, twin.dtype = self._blocks.astype(np.float32), np.dtype(np.float32)
        return twin

    def _terms(self) -> list[tuple[Factor, Array]]:
        return list(zip(map(Factor, self._blocks), self._signs, strict=True))

    def _on_gpu(self) -> Operator:
        twin = copy.copy(self)
        twin._blocks, twin.device = to_gpu(self._blocks), "cuda"
        return twin

    def _apply(self, x: Array) -> Array:
        if self.device == "cuda" or on_device(x):
            image = cuda("products").multiply(self._blocks, as_columns(x), inner=self._units)
            return image.reshape(4, self.shape[0], *x.shape[2:])
        if x.size == 4 * x.shape[1] > 0:
            out, signs = np.empty((4, self.shape[0]), x.dtype), self._signs.astype(x.dtype)
            kernels.forward(self._blocks, signs, _vector(x), out, work=4 * self._blocks.size)
            return out.reshape(4, self.shape[0], *x.shape[2:])
        return np.sum([multiply(A, _involute(x, signs)) for A, signs in self._terms()], axis=0)

    def _apply_adjoint(self, r: Array) -> Array:
        if self.device == "cuda" or on_device(r):
            image = cuda("products").multiply(
                self._blocks.swapaxes(2, 3),
                as_columns(r),
                conjugated=(True, False),
                outer=self._units,
            )
            return image.reshape(4, self.shape[1], *r.shape[2:])
        if r.size == 4 * r.shape[1] > 0:
            parts = min(1 + self.shape[0] // _ROWS_PER_PART, _MOST_PARTS)
            totals = np.zeros((parts, len(self._units), 4, self.shape[1]), r.dtype)
            kernels.adjoint_terms(self._blocks, _vector(r), totals, work=4 * self._blocks.size)
            out = (totals.sum(axis=0) * self._signs[..., None]).sum(axis=0)
            return out.reshape(4, self.shape[1], *r.shape[2:])
        terms = [_involute(multiply(A.adjoint, r), signs) for A, signs in self._terms()]
        return np.sum(terms, axis=0)


def _vector(x: Array) -> Array:
    return np.require(x.reshape(4, -1), None, ("C", "A", "W"))


def _involute(x: Array, signs: Array) -> Array:
    return (x.T * signs).T
