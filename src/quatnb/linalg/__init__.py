"""Linear algebra of quaternion matrices, and of stacks of them, with NumPy's conventions.

As in NumPy, float32 input is computed in float64 and rounded.
"""

from numpy.linalg import LinAlgError

from quatnb.linalg._adjoint import from_complex_adjoint, to_complex_adjoint
from quatnb.linalg._norms import matrix_rank, norm
from quatnb.linalg._qr import qr
from quatnb.linalg._solve import inv, lstsq, pinv, solve
from quatnb.linalg._spectral import eigh, svd
from quatnb.linalg._triangular import cholesky, lu
from quatnb.linalg._truncated import svds

__all__ = [
    "LinAlgError",
    "cholesky",
    "eigh",
    "from_complex_adjoint",
    "inv",
    "lstsq",
    "lu",
    "matrix_rank",
    "norm",
    "pinv",
    "qr",
    "solve",
    "svd",
    "svds",
    "to_complex_adjoint",
]
