"""State a convex problem in quaternion variables as on paper, and solve it.

Expressions are widely affine in variables. Terms of them add up to an objective, and `solve` picks
a solver.
"""

from quatnb.model._expression import Variable, involution, trace
from quatnb.model._solve import solve
from quatnb.model._terms import (
    group_norm,
    huber,
    inner,
    norm1,
    norm2,
    norm_inf,
    norm_nuc,
    sum_squares,
    term,
    tv,
)

__all__ = [
    "Variable",
    "group_norm",
    "huber",
    "inner",
    "involution",
    "norm1",
    "norm2",
    "norm_inf",
    "norm_nuc",
    "solve",
    "sum_squares",
    "term",
    "trace",
    "tv",
]
