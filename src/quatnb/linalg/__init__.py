"""Linear algebra of quaternion matrices, and of stacks of them, with NumPy's conventions.

As in NumPy, float32 input is computed in float64 and rounded.
"""

from numpy.linalg import LinAlgError

from quatnb.linalg import _numpy  # noqa: F401  (registers its overrides)
from quatnb.linalg._adjoint import from_complex_adjoint, to_complex_adjoint
from quatnb.linalg._conditioning import cond, det
from quatnb.linalg._gmres import gmres
from quatnb.linalg._matrix_functions import expm, logm, matrix_power, sqrtm
from quatnb.linalg._norms import matrix_rank, norm
from quatnb.linalg._qr import qr
from quatnb.linalg._schur import eig, schur
from quatnb.linalg._solve import inv, lstsq, pinv, solve, solve_triangular
from quatnb.linalg._spectral import eigh, svd
from quatnb.linalg._triangular import cholesky, lu
from quatnb.linalg._truncated import svds

__all__ = [
    "LinAlgError",
    "cholesky",
    "cond",
    "det",
    "eig",
    "eigh",
    "expm",
    "from_complex_adjoint",
    "gmres",
    "inv",
    "logm",
    "lstsq",
    "lu",
    "matrix_power",
    "matrix_rank",
    "norm",
    "pinv",
    "qr",
    "schur",
    "solve",
    "solve_triangular",
    "sqrtm",
    "svd",
    "svds",
    "to_complex_adjoint",
]
