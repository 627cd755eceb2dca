"""When ADMM's penalty ρ changes, and to what.

One ρ balances the two relative residuals. With a ρ for each block, the dual residual is common to
all of them, so each follows the ratio of how far its own two variables have moved instead.
"""

import math
from typing import Any

import numpy as np

from quatnb._typing import Array

#: The largest change at one review, for one ρ and for several, and the largest in all.
_LARGEST_FACTOR, _LARGEST_OF_SEVERAL, PENALTY_RANGE = 5.0, 10.0, 1e9
#: ρ stays fixed from here on, which is what ADMM's proof of convergence assumes.
_LAST_ITERATION = 20_000


class BalanceSchedule:
    """Says when ρ may change: at ever longer intervals, and in the end never."""

    def __init__(self) -> None:
        self._next = 10

    def is_due(self, iteration: int) -> bool:
        if iteration < self._next or iteration > _LAST_ITERATION:
            return False
        self._next = iteration + max(10, iteration // 4)
        return True


def check_penalty(rho: float | None, relaxation: float) -> None:
    if rho is not None and not 0 < rho < math.inf:
        raise ValueError(f"rho must be positive and finite, not {rho!r}")
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must be between 0 and 2 (1 is off), not {relaxation!r}")


def is_worthwhile(factor: Any) -> Any:
    """Tell whether a change of ρ repays a factorisation."""
    return (factor > 2) | (factor < 0.5)


def worthwhile_factor(primal: Any, dual: Any) -> Any:
    """`balancing_factor` of relative residuals, or 1 unless that `is_worthwhile`."""
    factor = balancing_factor(primal, 1.0, dual, 1.0)
    return np.where(is_worthwhile(factor), factor, 1.0)


def balancing_factor(primal: Any, primal_scale: Any, dual: Any, dual_scale: Any) -> Any:
    """Return the factor for ρ that brings the two relative residuals together."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.divide(primal, primal_scale) / np.divide(dual, dual_scale)
    return np.clip(np.sqrt(np.nan_to_num(ratio, nan=1.0)), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)


def towards_ratios(now: Array, wanted: Array, first: Array, spread: float, span: float) -> Array:
    """Move the penalties halfway to the `wanted`, within a factor `spread` of the `first`.

    A block whose z or λ stands still has no ratio. It stays within a factor `span` of the others.
    """
    factors = np.sqrt(np.where(np.isnan(wanted), 1.0, wanted / now))
    new = now * factors.clip(1 / _LARGEST_OF_SEVERAL, _LARGEST_OF_SEVERAL)
    new, is_informed = new.clip(first / spread, first * spread), (wanted > 0) & (wanted < np.inf)
    if is_informed.all() or not (is_informed.any() or span < _LARGEST_OF_SEVERAL):
        return new
    centre = np.exp(np.log(new[is_informed]).mean()) if is_informed.any() else first.mean()
    return np.where(is_informed, new, new.clip(centre / span, centre * span))
