"""Test an operator's adjoint."""

from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb.operators._matrices import asoperator


def check_adjoint(A: Any, *, tol: float = 1e-6, rng: Any = 0) -> float:
    """Test ``inner(A @ q, r) == inner(q, A.adjoint @ r)`` on random arrays.

    Parameters
    ----------
    A : Operator or matrix
    tol : float
        The largest relative mismatch that passes.
    rng : int or numpy.random.Generator

    Returns
    -------
    float
        The relative mismatch.

    Raises
    ------
    ValueError
        If it is above `tol`.

    Examples
    --------
    >>> qn.operators.check_adjoint(qn.operators.Difference((4, 5))) < 1e-14
    True
    """
    operator, generator = asoperator(A), np.random.default_rng(rng)
    pairs = []
    for _ in range(4):
        q = generator.standard_normal((4, *operator.input_shape))
        r = generator.standard_normal((4, *operator.output_shape))
        pairs.append([np.vdot(operator._apply(q), r), np.vdot(q, operator._apply_adjoint(r))])
    forward, backward = np.transpose(pairs)
    mismatch = vectors.ratio(vectors.norm(forward - backward), vectors.norm(forward))
    if not mismatch <= tol:
        raise ValueError(f"the adjoint is wrong: the inner products differ by {mismatch:.1e}")
    return mismatch
