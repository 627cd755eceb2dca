"""Find the rows of a map that are so unlike each other that a problem is better put otherwise."""

from collections.abc import Sequence

import numpy as np

from quatnb._typing import Array
from quatnb.operators._protocol import Map
from quatnb.solvers import settings


def spread(sizes: Array) -> float:
    """Return the largest size over the lower quartile of those that are not zero."""
    if not (used := sizes[sizes > 0]).size:
        return 1.0
    return float(used.max() / np.partition(used, k := (used.size - 1) // 4)[k])


def heavy_fits(fits: Sequence[tuple[float, Map | None]], unknowns: int) -> list[bool]:
    """Tell which of these weighted sums of squares have rows that dwarf most others.

    The rounding of such a row's residual, times its weight, hides the others in the gradient. That
    does no harm if the heavy rows are enough to settle the unknowns that they hold.
    """
    mixes = [K is not None and K.is_matrix and not K.picks for _, K in fits]
    if not any(mixes):
        return mixes
    rows = [w * (K.row_energies.ravel() if K else np.ones(unknowns)) for w, K in fits]
    every = np.concatenate(rows)
    level = every.max(initial=0) / spread(every) * settings.HEAVY_ROW**2
    found = [does and own.max(initial=0) > level for does, own in zip(mixes, rows, strict=True)]
    if not any(found):
        return found
    columns = [w * K.column_energies() > level / len(every) for w, K in fits if K]
    held = max(map(np.count_nonzero, columns))
    return found if np.count_nonzero(every > level / len(every)) < held else [False] * len(fits)


def congruence(K: Map) -> Array | None:
    """Return factors dᵢdⱼ that even out the diagonal of K's matrices, unless it is even already.

    They keep a matrix semidefinite, where other factors on its entries would not.
    """
    sizes = np.sqrt(np.einsum("...ii->...i", K.row_energies))
    if not (used := sizes[sizes > 0]).size or used.max() <= settings.UNEVEN_ROWS * used.min():
        return None
    powers = np.log2(np.where(sizes > 0, sizes, np.median(used)))
    d = 2.0 ** np.round(-powers / 2)
    return d[..., :, None] * d[..., None, :]
