"""All that another room may use of this one, beside its public names.

A `Map` is an operator as solvers see it. `dense` and the Krylov methods solve with one. The rest
are the operators that models are made of, and what it takes to write one elsewhere.
"""

from quatnb.operators import _dense as dense
from quatnb.operators._base import LARGEST_WRITTEN_OUT, is_operator
from quatnb.operators._componentwise import Mixing, NeverWrittenOut
from quatnb.operators._elementary import call_on_components, read_only
from quatnb.operators._equations import Equations
from quatnb.operators._krylov import conjugate_gradients, conjugate_residuals, quotients
from quatnb.operators._map import SPARSE, Filters, Map
from quatnb.operators._matrices import Matrix, real_form
from quatnb.operators._pick import Pick, slices
from quatnb.operators._real_matrix import RealMatrix
from quatnb.operators._structure import ONE, Diagonalised
from quatnb.operators._sums import AxisSum, RunningSum

__all__ = [
    "LARGEST_WRITTEN_OUT",
    "ONE",
    "SPARSE",
    "AxisSum",
    "Diagonalised",
    "Equations",
    "Filters",
    "Map",
    "Matrix",
    "Mixing",
    "NeverWrittenOut",
    "Pick",
    "RealMatrix",
    "RunningSum",
    "call_on_components",
    "conjugate_gradients",
    "conjugate_residuals",
    "dense",
    "is_operator",
    "quotients",
    "read_only",
    "real_form",
    "slices",
]
