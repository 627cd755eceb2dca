"""Assertions on quaternion arrays."""

import numpy as np

from quatnb._typing import QArrayLike
from quatnb.core.qarray import asarray

__all__ = ["assert_allclose"]


def assert_allclose(
    actual: QArrayLike,
    desired: QArrayLike,
    rtol: float = 1e-7,
    atol: float = 0,
    equal_nan: bool = True,
    err_msg: str = "",
    verbose: bool = True,
    *,
    strict: bool = False,
) -> None:
    """Raise AssertionError unless ``|actual − desired| ≤ atol + rtol |desired|`` everywhere.

    The bars are moduli. The arguments are those of `numpy.testing.assert_allclose`: shapes must
    agree unless one is a single number, and with `strict` so must those, and the dtypes.

    Examples
    --------
    >>> qn.testing.assert_allclose(qn.exp(np.pi * qn.J), -1)
    """
    __tracebackhide__ = True
    p, q = asarray(actual).to_device("cpu"), asarray(desired).to_device("cpu")
    if p.shape != q.shape and (strict or (p.ndim and q.ndim)):
        lines = [f"The shapes {p.shape} and {q.shape} differ"]
    elif strict and p.dtype != q.dtype:
        lines = [f"The dtypes {p.dtype} and {q.dtype} differ"]
    elif (wrong := ~np.isclose(p, q, rtol, atol, equal_nan)).any():
        with np.errstate(all="ignore"):
            errors = np.where(wrong, abs(p - q), 0)
            shares = np.where(wrong, errors / abs(q), 0)
        worst = tuple(map(int, np.unravel_index(np.argmax(errors), errors.shape)))
        lines = [
            f"Mismatched elements: {wrong.sum()} / {wrong.size}",
            f"Max absolute difference among violations: {errors.max():.6g}, at {worst}",
            f"Max relative difference among violations: {shares.max():.6g}",
        ]
    else:
        return
    arrays = [f" ACTUAL: {p!r}", f" DESIRED: {q!r}"] * verbose
    heading = f"Not equal to tolerance rtol={rtol:g}, atol={atol:g}"
    raise AssertionError("\n".join(filter(None, [heading, err_msg, *lines, *arrays])))
