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
from quatnb.core.qarray import asarray, wrap
from quatnb.operators._protocol import Map, is_operator
from quatnb.problems.bpdn import structure
from quatnb.problems.bpdn.dictionary import Dense, check_magnitudes, is_in_range
from quatnb.problems.bpdn.matrix_free import OperatorDictionary
from quatnb.problems.bpdn.prepared import Dictionary
from quatnb.solvers.result import Iterate


def signals_first(components: Array, shape: Shape) -> Array:
    """Return a (4, *shape) or (4, *shape, N) array in the shape (N, 4, length)."""
    count = math.prod(components.shape[1 + len(shape) :])
    return components.reshape(len(components), math.prod(shape), count).transpose(2, 0, 1)


def dictionary_and_signals(
    D: Any, y: QArrayLike, pure: bool, gpu: bool = False
) -> tuple[Any, Array, Shape, np.dtype[Any]]:
    """Return the dictionary, a view (N, 4 or 1, m) of y, the solution's shape, and its dtype."""
    D, kept = (D._source, D._atoms) if isinstance(D, Dictionary) else (D, None)
    y = y.toarray() if hasattr(y, "tocsr") else y
    if is_operator(D):
        operator = Map.checked(D, "D")
        if gpu and not (operator.is_dense and operator.is_strictly_linear):
            raise NoKernelError("a dictionary that is not a dense matrix")
        if gpu:
            return dictionary_and_signals(wrap(operator.entries()), y, pure, gpu)
        (signals,), dtype = promote(y)
        outputs = operator.output_shape
        if signals.shape[1 : 1 + len(outputs)] != outputs or signals.ndim > len(outputs) + 2:
            raise ValueError(
                f"y must have the operator's output shape {outputs}, or one more axis, "
                f"not {signals.shape[1:]}{operands_hint(signals)}"
            )
        dictionary = kept or structure.of_operator(operator)
        dtype = np.promote_types(dtype, operator.dtype or dtype)
    else:
        matrix, signals, dtype = _matrix_and_signals(D, y, pure, gpu)
        if gpu:
            dictionary = _on_gpu(widen(matrix, dtype) if len(matrix) == 1 else matrix)
        else:
            dictionary = kept or structure.of_matrix(matrix)
    shape = dictionary.input_shape + signals.shape[1 + len(dictionary.output_shape) :]
    return dictionary, signals_first(signals, dictionary.output_shape), shape, dtype


def _matrix_and_signals(
    D: Any, y: QArrayLike, pure: bool, gpu: bool
) -> tuple[Array, Array, np.dtype[Any]]:
    (matrix, signals), dtype = promote(D, y)
    if on_device(matrix) and not gpu:
        raise NoKernelError("this solver")
    signals = to_host(signals)
    structure.check_matrix(matrix, signals)
    m, n = matrix.shape[1:]
    if signals.ndim not in (2, 3) or signals.shape[1] != m:
        raise ValueError(
            f"y must have shape ({m},) or ({m}, N) to match D of shape {(m, n)}, "
            f"but its shape is {signals.shape[1:]}{operands_hint(matrix, signals)}"
        )
    if pure and len(signals) == 1 and signals.shape[2:] in ((3,), (4,)) and signals.any():
        raise ValueError(
            f"y is a real array of shape {signals.shape[1:]}, and no part of a real signal can "
            f"be fitted with pure=True{operands_hint(signals[:, 0])}"
        )
    return matrix, signals, dtype


def _on_gpu(components: Array) -> Any:
    from quatnb.problems.bpdn.gpu.dictionary import GpuDictionary

    dictionary = GpuDictionary(components)
    check_magnitudes("D", dictionary.components, dictionary.norms)
    return dictionary


def check_signals(signals: Array, seen: Array | None) -> None:
    """Check a view (N, 4 or 1, m) where it is seen."""
    signals = signals if seen is None else np.where(seen[:, None], signals, 0)
    with np.errstate(over="ignore"):
        energies = np.einsum("sci,sci->s", signals, signals, dtype=np.float64)
    check_magnitudes("y", signals.T, np.sqrt(energies))


def copied(signals: Array, seen: Array | None = None) -> Array:
    """Return a float64 copy (N, 4, m) of such a view, with zeros where it is not seen."""
    if seen is None and signals.shape[1] == 4:
        return np.array(signals, np.float64, order="C")
    batch = np.zeros((len(signals), 4, signals.shape[2]))
    np.copyto(batch[:, : signals.shape[1]], signals, where=True if seen is None else seen[:, None])
    return batch


def checked_signals(signals: Array, seen: Array | None = None) -> Array:
    batch = copied(signals, seen)
    if not (len(batch) == 1 and is_in_range(math.sqrt(np.vdot(batch, batch)))):
        check_signals(batch, None)
    return batch


def seen(observed: ArrayLike, shape: Shape, dictionary: Any) -> Array:
    """Return `observed` as a view (N, m)."""
    mask, outputs = np.asarray(observed), dictionary.output_shape
    wanted = outputs + shape[len(dictionary.input_shape) :]
    if mask.dtype != bool:
        raise TypeError(f"observed must hold booleans, not {mask.dtype}")
    if mask.shape not in (wanted, outputs, (*outputs, 1)):
        raise ValueError(f"observed must have the shape of y, {wanted}, not {mask.shape}")
    count = math.prod(wanted[len(outputs) :])
    columns = mask.reshape(dictionary.m, math.prod(mask.shape[len(outputs) :]))
    return np.broadcast_to(columns.T, (count, dictionary.m))


def bounds(max_residual: ArrayLike, count: int) -> Array:
    values = real_array(max_residual, "max_residual").astype(np.float64)
    if values.shape not in ((), (count,)) or not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(
            "max_residual must be finite and not negative: one number, or one for each signal"
        )
    return np.broadcast_to(values, count)


def weights(beta: ArrayLike, shape: Shape, dictionary: Dense | OperatorDictionary) -> Array:
    """Return a view of β as (1, n), or as (N, n) if it differs between signals."""
    if isinstance(beta, float | int) and 0 < beta < math.inf:  # the rest would slow a small solve
        return np.full((1, dictionary.n), float(beta))
    values = real_array(beta, "beta").astype(np.float64)
    if not ((values >= 0) & (values < np.inf)).all():
        raise ValueError("beta must be finite and not negative")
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
    if n and not table.any(axis=0).all():
        raise ValueError("beta must be positive for some atom; with none, use least_squares")
    return np.broadcast_to(table.T, (table.shape[1], n))


def start(
    warm_start: Any, shape: Shape, dictionary: Dense | OperatorDictionary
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
