"""Decompositions beside LAPACK on the complex adjoint, and beside QuatIca."""

import importlib
from functools import partial

import numpy as np
import scipy.linalg

import quatnb as qn

from ..linalg import matrix
from .timing import row

#: name: (side, module, function, options)
QUATICA = {
    "svd": (512, "qsvd", "classical_qsvd_full", {}),
    "qr": (512, "qsvd", "qr_qua", {}),
    "eigh": (128, "eigen", "quaternion_eigendecomposition", {}),
    "lu": (128, "LU", "quaternion_lu", {"return_p": True}),
}


def lapack(small):
    for name in "svd", "eigh", "qr", "lu", "cholesky":
        a, theirs = matrix(name, 8 if small else 512), getattr(np.linalg, name, scipy.linalg.lu)
        ours, adjoint = partial(getattr(qn.linalg, name), a), qn.linalg.to_complex_adjoint(a)
        yield row(f"`{name}`, {len(a)}: LAPACK", ours, partial(theirs, adjoint))


def schur(small):
    a = qn.random.normal((side := 8 if small else 256, side), rng=0)
    theirs = partial(scipy.linalg.schur, qn.linalg.to_complex_adjoint(a))
    yield row(f"`schur`, {side}: LAPACK", partial(qn.linalg.schur, a), theirs)


def stacks(small):
    a = qn.random.normal((2 if small else 10_000, 36, 60), rng=0)
    theirs = partial(np.linalg.svd, qn.linalg.to_complex_adjoint(a), False)
    yield row(f"{len(a):,} SVDs of 36×60: NumPy", partial(qn.linalg.svd, a, False), theirs)


def quatica(small):
    for name, (side, module, function, options) in QUATICA.items():
        a, owner = (
            matrix(name, 8 if small else side),
            importlib.import_module(f"quatica.decomp.{module}"),
        )
        theirs = partial(getattr(owner, function), a.to_numpy_quaternion(), **options)
        yield row(f"`{name}`, {len(a)}: QuatIca", partial(getattr(qn.linalg, name), a), theirs)


ALL = {f.__name__: f for f in (lapack, schur, stacks, quatica)}
