"""Check and convert the arguments of `bpdn`."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quatnb._runtime.devices import NoKernelError, on_device, to_host
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.coerce import operands_hint, real_array, widen
from quatnb.core.operands import promote
from quatnb.core.qarray import asarray
from quatnb.functions._base import right_side
from quatnb.operators import Operator
from quatnb.operators._matrices import Matrix
from quatnb.operators._tools import checked_operator
from quatnb.problems.bpdn.dictionary import Dictionary
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.solvers.result import Iterate

#: The methods form fourth powers of magnitudes, and these keep them inside float64.
_SMALLEST, _LARGEST = 1e-70, 1e70


def signals_first(components: Array, shape: Shape) -> Array:
    """Return a (4, *shape) or (4, *shape, N) array in the shape (N, 4, length)."""
    count = math.prod(components.shape[1 + len(shape) :])
    return components.reshape(4, math.prod(shape), count).transpose(2, 0, 1)


def _check_magnitudes(name: str, data: Array, norms: Array) -> None:
    """Check the norms of the columns of `data`. A column of zeros is fine."""
    suspect = ~((norms >= _SMALLEST) & (norms <= _LARGEST))
    if not suspect.any():
        return
    columns = to_host(data[..., suspect])
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if columns.any():
        raise ValueError(
            f"each non-zero column of {name} must have a norm between {_SMALLEST:g} and "
            f"{_LARGEST:g}; rescale the problem"
        )


def _checked_signals(signals: Array, shape: Shape) -> Array:
    batch = np.array(signals_first(widen(signals, np.dtype(np.float64)), shape), order="C")
    _check_magnitudes("y", batch.T, np.sqrt(np.einsum("sci,sci->s", batch, batch)))
    return batch


def data(
    D: Any, y: QArrayLike, pure: bool, gpu: bool = False
) -> tuple[Any, Array, Shape, np.dtype[Any]]:
    """Return the dictionary, the signals as (N, 4, m), the solution's shape, and its dtype."""
    if isinstance(D, Matrix):
        D = D.entries()
    elif isinstance(D, Operator) or hasattr(D, "tocsr"):
        if gpu:
            raise NoKernelError("a dictionary that is not a dense matrix")
        operator = checked_operator(D, "D")
        signals, shape, dtype = right_side(operator, y, "y")
        if len(shape) > len(operator.input_shape) + 1:
            raise ValueError(f"y must have shape {operator.output_shape}, or one more axis")
        batch = _checked_signals(signals, operator.output_shape)
        return OperatorDictionary(operator), batch, shape, dtype
    (matrix, signals), dtype = promote(D, y)
    if on_device(matrix) and not gpu:
        raise NoKernelError("this solver")
    signals = to_host(signals)
    hint = operands_hint(matrix, signals)
    if matrix.ndim != 3:
        raise ValueError(f"D must be a matrix, but its shape is {matrix.shape[1:]}{hint}")
    m, n = matrix.shape[1:]
    if signals.ndim not in (2, 3) or signals.shape[1] != m:
        raise ValueError(
            f"y must have shape ({m},) or ({m}, N) to match D of shape {(m, n)}, "
            f"but its shape is {signals.shape[1:]}{hint}"
        )
    if pure and len(signals) == 1 and signals.shape[2:] in ((3,), (4,)) and signals.any():
        raise ValueError(
            f"y is a real array of shape {signals.shape[1:]}, and no part of a real signal can "
            f"be fitted with pure=True{operands_hint(signals[:, 0])}"
        )
    kind: Any = Dictionary
    if gpu:
        from quatnb.problems.bpdn.on_gpu import GpuDictionary as kind
    dictionary = kind(matrix if len(matrix) == 4 else widen(matrix, dtype))
    _check_magnitudes("D", dictionary.components, dictionary.norms)
    return dictionary, _checked_signals(signals, (m,)), (n, *signals.shape[2:]), dtype


def weights(beta: ArrayLike, shape: Shape, dictionary: Dictionary | OperatorDictionary) -> Array:
    """Return β as (1, n), or as (N, n) if it differs between signals."""
    values = real_array(beta, "beta").astype(np.float64)
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError("beta must be positive and finite")
    n, axes = dictionary.n, len(dictionary.input_shape)
    count = math.prod(shape[axes:])
    if axes != 1 and values.ndim >= axes and values.shape[axes:] in ((), (1,), (count,)):
        with contextlib.suppress(ValueError):  # the error below says more
            tail = values.shape[axes:]
            values = np.broadcast_to(values, shape[:axes] + tail).reshape(n, math.prod(tail))
    if values.ndim == 1 and len(values) == n == count > 1:
        raise ValueError(
            f"beta of shape ({n},) is ambiguous with {n} atoms and {n} signals: "
            f"pass shape ({n}, 1) for one per atom, or (1, {n}) for one per signal"
        )
    if values.shape == (n,):
        values = values[:, None]
    table = np.atleast_2d(values)
    if table.ndim > 2 or table.shape[0] not in (1, n) or table.shape[1] not in (1, count):
        raise ValueError(
            f"beta must be a number, or hold one value per atom ({n}) or per signal ({count}), "
            f"but its shape is {values.shape}"
        )
    out = np.empty((table.shape[1], n))
    out[...] = table.T
    return out


def start(
    warm_start: Any, shape: Shape, dictionary: Dictionary | OperatorDictionary
) -> tuple[Array, Array | None]:
    """Return x and, if it is given, θ, each with the signal first."""
    given, inputs, outputs = (
        isinstance(warm_start, Iterate),
        dictionary.input_shape,
        dictionary.output_shape,
    )
    x = asarray(warm_start.x if given else warm_start).to_device("cpu")
    if x.shape != shape:
        raise ValueError(f"warm_start must have the solution's shape {shape}, not {x.shape}")
    theta = warm_start.dual if given else None
    if theta is not None and theta.shape != outputs + shape[len(inputs) :]:
        theta = None  # from another problem with the same unknowns
    if not all(np.isfinite(part).all() for part in (x, theta) if part is not None):
        raise ValueError("warm_start holds NaN or infinity")
    return signals_first(x.components, inputs), None if theta is None else signals_first(
        theta.components, outputs
    )
