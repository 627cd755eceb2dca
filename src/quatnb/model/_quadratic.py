"""A factor L of a positive semidefinite matrix, with ``P = Lᴴ L``, so that a form is a square."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb import linalg
from quatnb._typing import Array
from quatnb.core.coerce import storage_dtype
from quatnb.core.qarray import wrap
from quatnb.model._constraint import ROUNDING, is_hermitian
from quatnb.model._text import Text

#: What is added to a sparse matrix with a unit diagonal, in turn, until it can be factorised.
_SHIFTS = 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4


def factor(P: Any, text: Text) -> Any:
    """P is a real SciPy sparse matrix, or four components, or the real one alone."""
    dtype = storage_dtype(P.dtype)
    allowed = ROUNDING[dtype.itemsize]
    attempt: Callable[[Any, Array, float], Any]
    if isinstance(P, np.ndarray):
        P, attempt = P.astype(np.float64), _dense
        diagonal, is_symmetric = P[0].diagonal(), is_hermitian(P, dtype)
    else:
        from scipy.sparse import csc_array

        P, attempt = csc_array(P, dtype=np.float64, copy=True), _sparse
        P.eliminate_zeros()
        P.sum_duplicates()
        skew, largest = (abs(own.data).max(initial=0) for own in (P - P.T, P))
        diagonal, is_symmetric = P.diagonal(), skew <= allowed * largest
    if not is_symmetric:
        raise ValueError(f"{text}: the matrix is not Hermitian; (P + P.H) / 2 has the same form")
    # Each row is judged in its own units, unless it holds only the rounding of the largest.
    floor = 16 * np.finfo(dtype).eps / allowed * abs(diagonal).max() or abs(P).max() or 1
    for sizes in np.where(diagonal > 0, diagonal, floor), np.maximum(diagonal, floor):
        if (found := attempt(P, np.sqrt(sizes), allowed)) is not None:
            return found.astype(dtype)
    raise ValueError(f"{text}: the matrix has a negative eigenvalue, so the form is not convex")


def _dense(data: Array, scales: Array, allowed: float) -> Any:
    data = data / np.outer(scales, scales)
    library: Any
    P, library = (wrap(data), linalg) if data[1:].any() else (data[0], np.linalg)
    try:
        lower = library.cholesky(P)
    except np.linalg.LinAlgError:
        values, vectors = library.eigh(P)
        if values[0] < -allowed * max(values[-1], 1):
            return None
        kept = values > 1e-15 * len(values) * values[-1]
        kept[-1] = True
        lower = vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
    return lower.conj().T * scales


def _sparse(P: Any, scales: Array, allowed: float) -> Any:
    """Factorise as LDLᵀ, in an order that keeps L sparse."""
    import qdldl
    from scipy import sparse

    counts, n = np.diff(P.indptr), len(scales)
    used, columns = (
        np.flatnonzero(counts) if P.nnz else np.zeros(1, int),
        np.arange(n).repeat(counts),
    )
    every = np.arange(len(used))
    if P.nnz == np.count_nonzero((diagonal := P.diagonal()) > 0):
        return sparse.csr_array(
            (np.sqrt(diagonal[used]), used, np.arange(len(used) + 1)), (len(used), n)
        )
    is_upper, numbers = (P.indices <= columns) & (counts[P.indices] > 0), np.cumsum(counts > 0) - 1
    places = [np.concatenate([numbers[own[is_upper]], every]) for own in (P.indices, columns)]
    unit = (P.data / scales[P.indices] / scales[columns])[is_upper]
    for shift in (own for own in _SHIFTS if own <= 10 * allowed):
        shifted = np.concatenate([unit, np.full(len(used), shift)]), tuple(places)
        try:
            solver = qdldl.Solver(sparse.csc_matrix(shifted, 2 * every.shape), upper=True)
        except RuntimeError:  # a pivot of exactly zero
            continue
        lower, pivots, order = solver.factors()
        if np.all(pivots > 0):
            lower = lower.tocsc()
            rows = np.concatenate([every.repeat(np.diff(lower.indptr)), every])
            sources = used[order[np.concatenate([lower.indices, every])]]
            values = np.concatenate([lower.data, np.ones(len(used))]) * np.sqrt(pivots)[rows]
            # A row that holds only the shift would make a singular matrix look definite.
            is_kept = np.bincount(rows, values**2) > min(1e3 * shift, 1e-3)
            values, places = values * scales[sources], [(is_kept.cumsum() - 1)[rows], sources]
            entries = values[is_kept[rows]], tuple(own[is_kept[rows]] for own in places)
            return sparse.csr_array(entries, (np.count_nonzero(is_kept), n))
    return None
