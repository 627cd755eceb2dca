"""Check and convert the arguments of `bpdn`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core._coerce import operands_hint, real_array, widen
from quatnb.core.qarray import asarray, promote
from quatnb.problems.bpdn.dictionary import Dictionary
from quatnb.solvers.result import Iterate

#: The methods form fourth powers of magnitudes, and these keep them inside float64.
_SMALLEST, _LARGEST = 1e-70, 1e70


def signals_first(components: Array) -> Array:
    """Return a (4, length) or (4, length, N) array as a view of shape (N, 4, length)."""
    return components[None] if components.ndim == 2 else components.transpose(2, 0, 1)


def _check_magnitudes(name: str, data: Array, norms: Array) -> None:
    """Check the norms of the columns of `data`. A column of zeros is fine."""
    suspect = ~((norms >= _SMALLEST) & (norms <= _LARGEST))
    if not suspect.any():
        return
    columns = data[..., suspect]
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if columns.any():
        raise ValueError(
            f"each non-zero column of {name} must have a norm between {_SMALLEST:g} and "
            f"{_LARGEST:g}; rescale the problem"
        )


def data(
    D: QArrayLike, y: QArrayLike, pure: bool
) -> tuple[Dictionary, Array, Shape, np.dtype[Any]]:
    """Return the dictionary, the signals as (N, 4, m), the solution's shape, and its dtype."""
    (matrix, signals), dtype = promote(D, y)
    hint = operands_hint(matrix, signals)
    if matrix.ndim != 3:
        raise ValueError(f"D must be a matrix, but its shape is {matrix.shape[1:]}{hint}")
    m, n = matrix.shape[1:]
    if signals.ndim not in (2, 3) or signals.shape[1] != m:
        raise ValueError(
            f"y must have shape ({m},) or ({m}, N) to match D of shape {(m, n)}, "
            f"but its shape is {signals.shape[1:]}{hint}"
        )
    if pure and len(signals) == 1 and signals.shape[2:] in ((3,), (4,)) and signals.any():
        raise ValueError(
            f"y is a real array of shape {signals.shape[1:]}, and no part of a real signal can "
            f"be fitted with pure=True{operands_hint(signals[:, 0])}"
        )
    dictionary = Dictionary(matrix if len(matrix) == 4 else widen(matrix, dtype))
    _check_magnitudes("D", dictionary.components, dictionary.norms)
    batch = np.array(signals_first(widen(signals, np.dtype(np.float64))), order="C")
    _check_magnitudes("y", batch.T, np.sqrt(np.einsum("sci,sci->s", batch, batch)))
    return dictionary, batch, (n, *signals.shape[2:]), dtype


def weights(beta: ArrayLike, shape: Shape) -> Array:
    """Return β as (1, n), or as (N, n) if it differs between signals."""
    values = real_array(beta, "beta").astype(np.float64)
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError("beta must be positive and finite")
    n, count = shape[0], shape[1] if len(shape) == 2 else 1
    if values.ndim == 1 and len(values) == n == count > 1:
        raise ValueError(
            f"beta of shape ({n},) is ambiguous with {n} atoms and {n} signals: "
            f"pass shape ({n}, 1) for one per atom, or (1, {n}) for one per signal"
        )
    if values.shape == (n,):
        values = values[:, None]
    table = np.atleast_2d(values)
    if table.ndim > 2 or table.shape[0] not in (1, n) or table.shape[1] not in (1, count):
        raise ValueError(
            f"beta must be a number, or hold one value per atom ({n}) or per signal ({count}), "
            f"but its shape is {values.shape}"
        )
    out = np.empty((table.shape[1], n))
    out[...] = table.T
    return out


def start(warm_start: Any, shape: Shape, m: int) -> tuple[Array, Array | None]:
    """Return x and, if it is given, θ, each with the signal first."""
    given = isinstance(warm_start, Iterate)
    x = asarray(warm_start.x if given else warm_start)
    if x.shape != shape:
        raise ValueError(f"warm_start must have the solution's shape {shape}, not {x.shape}")
    theta = warm_start.dual if given else None
    if theta is not None and theta.shape != (m, *shape[1:]):
        theta = None  # from another problem with the same unknowns
    if not all(np.isfinite(part).all() for part in (x, theta) if part is not None):
        raise ValueError("warm_start holds NaN or infinity")
    return signals_first(x.components), None if theta is None else signals_first(theta.components)
