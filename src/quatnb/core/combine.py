"""Build one array from several."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import widen
from quatnb.core.operands import promote
from quatnb.core.qarray import QArray, wrap


def by_component(
    function: Callable[..., Array], values: Iterable[QArrayLike], **options: object
) -> QArray:
    """Apply a real-linear NumPy function of a list of arrays to each of the four components."""
    operands, dtype = promote(*values)
    widened = [widen(operand, dtype) for operand in operands]
    return wrap(np.array([function([a[c, ...] for a in widened], **options) for c in range(4)]))


def stack(arrays: Iterable[QArrayLike], axis: int = 0) -> QArray:
    """Join arrays of one shape along a new axis.

    Parameters
    ----------
    arrays : sequence of QArray or array_like
    axis : int

    Examples
    --------
    >>> qn.stack([qn.I, qn.J])
    QArray([0+1i+0j+0k, 0+0i+1j+0k])
    """
    return by_component(np.stack, arrays, axis=axis)


def concatenate(arrays: Iterable[QArrayLike], axis: int | None = 0) -> QArray:
    """Join arrays along an existing axis.

    Parameters
    ----------
    arrays : sequence of QArray or array_like
    axis : int or None
        None flattens them first.

    Examples
    --------
    >>> qn.concatenate([qn.ones(1), [qn.K]])
    QArray([1+0i+0j+0k, 0+0i+0j+1k])
    """
    return by_component(np.concatenate, arrays, axis=axis)


def where(condition: ArrayLike, x: QArrayLike, y: QArrayLike) -> QArray:
    """Take entries from `x` where `condition` is true, and from `y` elsewhere.

    Parameters
    ----------
    condition : array_like of bool
    x, y : QArray or array_like
        All three are broadcast together.

    Examples
    --------
    >>> qn.where([True, False], qn.I, 0)
    QArray([0+1i+0j+0k, 0+0i+0j+0k])
    """
    mask = np.asarray(condition)
    return by_component(lambda pair: np.where(mask, pair[0], pair[1]), (x, y))
