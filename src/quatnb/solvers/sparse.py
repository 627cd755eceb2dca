"""Sparse factorisations: what one would cost, and that of ``Σ KᵀWK`` plus a diagonal."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.solvers import settings

#: A row with more entries than this, and than its like, would fill the Gram matrix by itself.
_FULL_ROW = 30


def factor_work(A: Any, enough: float) -> float:
    """Estimate the multiply-adds that factorise ``[[I, Aᵀ], [A, −I]]``, or show them few `enough`.

    It is those of the envelope after reverse Cuthill-McKee, which costs only a pass to find.
    """
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    A = A.tocoo()
    full = float(A.nnz) * min(A.shape) + min(A.shape) ** 3 / 3
    if full <= enough:  # no pattern could make it costly, so it is taken for a band
        return min(full, float(_FULL_ROW * A.nnz))
    counts, is_shared = np.bincount(A.row).astype(float), np.bincount(A.col) > _FULL_ROW
    if 2 * np.count_nonzero(is_shared[A.col]) > A.nnz:  # a dense core, whose rows go first
        full = min(full, 4 * counts @ counts + np.count_nonzero(is_shared) ** 3 / 3)
    graph = block_array([[None, A.T], [A, None]], format="csr")
    is_full = np.diff(graph.indptr) > 3 * math.sqrt(graph.shape[0])  # an ordering puts these last
    if is_full.all():
        return full
    graph = graph[~is_full][:, ~is_full] if is_full.any() else graph
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first, is_linked = places.copy(), np.diff(graph.indptr) > 0
    if graph.nnz:
        first[is_linked] = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1][is_linked])
    heights = np.cumsum(np.bincount(np.minimum(first, places), minlength=len(places)) - 1)
    return min(
        full,
        float(np.sum((heights + float(is_full.sum())) ** 2)) / settings.ENVELOPE
        + float(is_full.sum()) ** 3 / 3,
    )


class SparseSystem:
    """Inverts ``Bᵀ diag(w) B + diag(d)``, and keeps QDLDL's ordering for other w and d."""

    def __init__(self, B: Any) -> None:
        self._B, self._counts = B, np.diff(B.indptr)
        self._is_full = self._counts > max(_FULL_ROW, 5 * np.median(self._counts))
        self._factor: Any = None
        self._entries = -1

    def solver(self, weights: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Full rows stay rows of a larger, quasi-definite matrix."""
        import qdldl
        from scipy import sparse

        B, n, is_full = self._B, len(diagonal), self._is_full.repeat(self._counts)
        values, extra = B.data * np.sqrt(weights).repeat(self._counts), int(self._is_full.sum())
        rest = sparse.csr_array((values * ~is_full, B.indices.copy(), B.indptr.copy()), B.shape)
        rest.eliminate_zeros()
        gram = (rest.T @ rest).tocoo()
        # Without pivoting, rounding must not decide a pivot's sign.
        own = np.bincount(B.indices, values**2 * np.where(is_full, 1e-12, 1e-15), n)
        is_upper, every = gram.row <= gram.col, np.arange(n + extra)
        rows = np.r_[gram.row[is_upper], B.indices[is_full], every]
        columns = np.r_[gram.col[is_upper], every[n:].repeat(self._counts[self._is_full]), every]
        values = np.r_[gram.data[is_upper], values[is_full], diagonal + own, -np.ones(extra)]
        upper = sparse.csc_matrix((values, (rows, columns)), shape=2 * every.shape)
        if upper.nnz == self._entries:
            self._factor.update(upper, upper=True)
        else:
            self._factor, self._entries = qdldl.Solver(upper, upper=True), upper.nnz
        return lambda r: self._factor.solve(np.concatenate([r, np.zeros(extra)]))[:n]
