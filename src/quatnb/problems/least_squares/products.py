"""Cheap stand-ins for P that steer the iterative methods. No test rests on them."""

from collections.abc import Callable

import numpy as np

from quatnb._kernels.vectors import column_norms, norm, probe
from quatnb._runtime import memory
from quatnb._typing import Array
from quatnb.operators._protocol import Map
from quatnb.solvers.systems import transforms

#: A gradient that follows float32 products is computed afresh once it has fallen by this factor.
TRUSTED = 1e-5
#: With fewer entries in all, or real ones for a column, converting costs more than float32 saves.
_FEWEST_ENTRIES, _FEWEST_IN_COLUMN = 2**15, 64
#: A preconditioner inverts eigenvalues down to this share of the largest.
_SMALLEST_EIGENVALUE = 1e-6


class Rounded:
    """Products of float64 vectors that are taken in float32, in little more than half the time."""

    def __init__(self, single: Map) -> None:
        self.apply, self.apply_adjoint = map(_in_float32, (single.apply, single.apply_adjoint))


def _in_float32(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def product(v: Array) -> Array:
        sizes = np.maximum(column_norms(v), 1e-300)
        if 1e-12 < sizes.min() <= sizes.max() < 1e12:  # scaling would be two more passes
            return apply(v.astype(np.float32)).astype(np.float64)
        return apply((v / sizes).astype(np.float32)) * sizes

    return product


def rounded(P: Map, gain: float) -> Rounded | None:
    """Return them where they pay, fit in memory and stay in float32's range."""
    entries = P.shape[0] * P.shape[1]
    if P.device == "cuda" or not 1e-12 < gain < 1e12 or entries < _FEWEST_ENTRIES:
        return None
    if P.is_dense:
        single = P.single() if entries <= memory.capacity() / 512 else None
        return None if single is None else Rounded(single)
    if not P.is_known or P.nonzeros < _FEWEST_IN_COLUMN * P.shape[1]:
        return None
    # The parts of an operator may overflow or cancel, though the whole is of a fair size.
    twin, v = Rounded(P), probe(P.input_shape)[..., None]
    exact, rough = (own.apply_adjoint(own.apply(v)) for own in (P, twin))
    return twin if norm(rough - exact) <= 0.1 * TRUSTED * norm(exact) else None


def spectral_inverse(P: Map) -> Callable[[Array, Array | float], Array] | None:
    """Return a function of r and ρ for ``(PᵀP + ρ)⁻¹ r``, if a transform diagonalises ``PᵀP``."""
    if P.is_dense or P.device == "cuda" or not P.is_known:
        return None
    if P.gram is None or P.gram.basis not in ("fourier", "cosine") or not np.any(P.gram.values):
        return None
    forward, backward = transforms(P.gram.basis, P.input_shape)
    values = np.asarray(P.gram.values, np.float64)[..., None]
    floor = _SMALLEST_EIGENVALUE * values.max()
    return lambda r, rho: backward(forward(r) / np.maximum(values + rho, floor))
