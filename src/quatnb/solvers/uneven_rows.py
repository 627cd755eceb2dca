"""Find the rows of a map that are so unlike each other that a problem is better put otherwise."""

from collections.abc import Sequence

import numpy as np

from quatnb._typing import Array
from quatnb.operators._protocol import Map
from quatnb.solvers import settings


def spread(sizes: Array, quantile: float) -> float:
    """Return the largest size over a quantile of those that are not zero."""
    if not (used := sizes[sizes > 0]).size:
        return 1.0
    return float(used.max() / np.partition(used, k := int((used.size - 1) * quantile))[k])


def heavy_fits(fits: Sequence[tuple[float, Map | None]], unknowns: int) -> list[bool]:
    """Tell which of these weighted sums of squares have rows that dwarf most others.

    The rounding of such a row's residual, times its weight, hides the others in the gradient. That
    does no harm if the heavy rows settle the unknowns that they hold.
    """
    maps = [K for _, K in fits if K]
    if all(K.picks or K.symbol for K in maps) or any(K.device == "cuda" for K in maps):
        return [False] * len(fits)
    rows = [w * (K.row_energies.ravel() if K else np.ones(unknowns)) for w, K in fits]
    every, apart = np.concatenate(rows), settings.HEAVY_ROW**2
    every = every[every > 0]
    if not (every.size and (level := every.max() / apart) > every.min()):
        return [False] * len(fits)
    mixes = [K is not None and not K.picks and (K.is_matrix or not K.gram) for _, K in fits]
    if not any(mixes):
        return mixes
    mixing = [(w, K) for (w, K), does in zip(fits, mixes, strict=True) if does and K]
    held = max(np.count_nonzero(w * K.column_energies() > 1e3 * level) for w, K in mixing)
    if np.count_nonzero(every > level) >= held and not _are_dependent(mixing, level):
        return [False] * len(fits)
    return [does and own.max(initial=0) > level for does, own in zip(mixes, rows, strict=True)]


def _are_dependent(fits: Sequence[tuple[float, Map]], level: float) -> bool:
    """Tell whether the rows above `level` leave their unknowns open, if that is cheap to find."""
    if any(K.entry_count > 2**16 or K.shape[1] != fits[0][1].shape[1] for _, K in fits):
        return False
    matrix = np.concatenate([w**0.5 * K.real_matrix() for w, K in fits])
    heavy = matrix[np.einsum("ij,ij->i", matrix, matrix) > level]
    sizes = np.linalg.norm(heavy, axis=0)
    heavy = heavy[:, sizes**2 > 1e3 * level] / sizes[sizes**2 > 1e3 * level]
    return bool(heavy.size and np.linalg.matrix_rank(heavy, rtol=1e-7) < heavy.shape[1])


def congruence(energies: Array, b: Array | None) -> Array | None:
    """Return factors dᵢdⱼ that even out the diagonal of ``K x − b``, unless it is even already.

    They keep a matrix semidefinite, where other factors on its entries would not. `energies` are
    those of K's rows, in the units of x.
    """
    sizes = np.sqrt(np.einsum("...ii->...i", energies))
    if b is not None:
        sizes = np.where(sizes > 0, sizes, abs(np.einsum("...ii->...i", b[0])))
    if spread(sizes, 0) <= settings.UNEVEN_ROWS:
        return None
    powers = np.log2(np.where(sizes > 0, sizes, np.median(sizes[sizes > 0])))
    d = 2.0 ** np.round(-powers / 2)
    return d[..., :, None] * d[..., None, :]
