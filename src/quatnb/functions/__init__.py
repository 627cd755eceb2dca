"""Convex functions and sets.

A function has ``f(q)``, ``f.prox(v, step)`` and, where it is smooth, ``f.gradient(q)``. A set has
``project(v)``, and serves as its own indicator function. The solvers take any object with those
methods. ``2 * f`` is a function too.
"""

from quatnb.functions._affine import Affine
from quatnb.functions._huber import Huber
from quatnb.functions._l1 import L1
from quatnb.functions._linear import Linear
from quatnb.functions._norm_ball import NormBall
from quatnb.functions._norms import GroupNorm, Norm2, NormInf
from quatnb.functions._sets import Ball, Box, LorentzCone, NonNegative, Pure
from quatnb.functions._smooth import Smooth
from quatnb.functions._spectral import Nuclear, PositiveSemidefinite
from quatnb.functions._squared_error import SquaredError
from quatnb.functions._total_variation import TotalVariation

__all__ = [
    "L1",
    "Affine",
    "Ball",
    "Box",
    "GroupNorm",
    "Huber",
    "Linear",
    "LorentzCone",
    "NonNegative",
    "Norm2",
    "NormBall",
    "NormInf",
    "Nuclear",
    "PositiveSemidefinite",
    "Pure",
    "Smooth",
    "SquaredError",
    "TotalVariation",
]
