"""Soft-threshold the singular values of one matrix after another, each near the last."""

import numpy as np

from quatnb import linalg, random
from quatnb._typing import Array
from quatnb.core.combine import concatenate
from quatnb.core.qarray import QArray

#: Directions that are followed beyond the rank, and the share of the side up to which that pays.
_SPARE, _PARTIAL_SHARE = 8, 0.3


class Thresholding:
    """For matrices that are not tall. While the rank is small it follows a subspace by power steps.

    The result has low rank and the singular values `sizes`, even where it is not the exact prox.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._basis: QArray | None = None
        self.sizes = np.zeros(0)

    def forget(self) -> None:
        self._basis = None

    def __call__(self, v: QArray, threshold: float) -> QArray:
        if self._basis is not None:
            basis = linalg.qr(v @ (self._basis.H @ v).H).Q
            turn, sizes, reduced = _left_vectors(basis.H @ v, threshold)
            if int(np.count_nonzero(sizes > threshold)) <= len(sizes) - _SPARE // 2:
                return self._shrunk(basis @ turn, sizes, turn, reduced, threshold)
        vectors, sizes, _ = _left_vectors(v, threshold)
        return self._shrunk(vectors, sizes, vectors, v, threshold)

    def _shrunk(
        self, vectors: QArray, sizes: Array, turn: QArray, reduced: QArray, threshold: float
    ) -> QArray:
        rank = int(np.count_nonzero(sizes > threshold))
        self.sizes, self._basis = sizes[:rank] - threshold, None
        if rank + _SPARE <= _PARTIAL_SHARE * self._rows:
            fresh = random.normal((self._rows, max(0, rank + _SPARE - len(sizes))), rng=rank)
            self._basis = concatenate(
                [vectors[:, : rank + _SPARE], fresh / self._rows**0.5], axis=1
            )
        return (vectors[:, :rank] * (self.sizes / sizes[:rank])) @ (turn[:, :rank].H @ reduced)


def _left_vectors(v: QArray, threshold: float) -> tuple[QArray, Array, QArray]:
    """Through the Gram matrix, which is faster, unless squaring would lose the threshold."""
    if linalg.norm(v) > 1e4 * threshold:
        vectors, sizes, _ = linalg.svd(v, full_matrices=False)
        return vectors, sizes, v
    squares, vectors = linalg.eigh(v @ v.H)
    return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0)), v
