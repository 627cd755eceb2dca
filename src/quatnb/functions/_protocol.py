"""All that another room may use of this one, beside its public names.

A `Term` is a function or a set as solvers see it: its value, prox, conjugate, `Form`, and conic
form in `Cones`. The functions and sets here are those that models and solvers state for themselves.
"""

from quatnb.functions._base import Form
from quatnb.functions._cones import Cones, Real
from quatnb.functions._epigraphs import (
    Epigraph,
    LogisticEpigraph,
    NormEpigraph,
    RotatedCone,
    SecondOrderCone,
)
from quatnb.functions._hermitian import Hermitian
from quatnb.functions._matrix_bounds import SemidefinitePart, SpectralNorm
from quatnb.functions._quasi_newton import Oracle, QuasiNewton, first_step
from quatnb.functions._real_losses import Hinge, Logistic
from quatnb.functions._sets import Zero
from quatnb.functions._squared_error import HalfSquare
from quatnb.functions._term import Term

__all__ = [
    "Cones",
    "Epigraph",
    "Form",
    "HalfSquare",
    "Hermitian",
    "Hinge",
    "Logistic",
    "LogisticEpigraph",
    "NormEpigraph",
    "Oracle",
    "QuasiNewton",
    "Real",
    "RotatedCone",
    "SecondOrderCone",
    "SemidefinitePart",
    "SpectralNorm",
    "Term",
    "Zero",
    "first_step",
]
