"""Learn about an operator by applying it to a few vectors."""

from typing import Any

import numpy as np

from quatnb._kernels import vectors as _vectors
from quatnb._typing import Array
from quatnb.operators._base import Operator
from quatnb.operators._matrices import asoperator, named_operator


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
    mismatch = _vectors.ratio(_vectors.norm(forward - backward), _vectors.norm(forward))
    if not mismatch <= tol:
        raise ValueError(f"the adjoint is wrong: the inner products differ by {mismatch:.1e}")
    return mismatch


def checked_operator(A: Any, name: str) -> Operator:
    """Convert an argument of a solver, which would certify nonsense if the adjoint were wrong."""
    operator = named_operator(A, name)
    with np.errstate(all="ignore"):
        q = operator._probe(operator.input_shape)
        image = operator._apply(q)
        _vectors.require_finite(image, name)
        if operator._dense or operator.device == "cuda":
            return operator
        r = image + _vectors.probe(operator.output_shape)[::-1] * np.abs(image).max(initial=0)
        mismatch = abs(np.vdot(image, r) - np.vdot(q, operator._apply_adjoint(r)))
    if not mismatch <= 1e-5 * _vectors.norm(image) * _vectors.norm(r):
        raise ValueError(f"the adjoint of {name} is wrong; see quatnb.operators.check_adjoint")
    return operator


def gram_diagonal(A: Operator) -> Array | None:
    """Return the diagonal of AᵀA, shape (4, *input_shape), if the rest of that matrix is zero."""
    v = _vectors.probe(A.input_shape)
    diagonal = A._apply_adjoint(A._apply(np.ones_like(v)))
    error = np.abs(A._apply_adjoint(A._apply(v)) - diagonal * v)
    return diagonal if np.all(error <= 1e-12 * diagonal) else None


def is_isotropic(A: Operator) -> bool:
    """Tell whether AᵀA is a positive multiple of the identity."""
    v, gain = A._probe(A.input_shape), typical_gain(A)
    return _vectors.norm(A._apply_adjoint(A._apply(v)) - gain * v) < 1e-12 * gain * _vectors.norm(v)


def typical_gain(A: Operator) -> float:
    """Estimate the mean eigenvalue of AᵀA."""
    v = A._probe(A.input_shape)
    return _vectors.ratio(_vectors.norm(A._apply(v)), _vectors.norm(v)) ** 2
