"""Check a stack of matrices, and run a decomposition over it in the kernels' layout.

That layout is called rows here: float64 of shape (count, rows, 4, columns).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatnb._runtime.threads import for_each, thread_count
from quatnb._typing import Array, QArrayLike
from quatnb.core.coerce import operands_hint
from quatnb.core.operands import factor, operand
from quatnb.core.qarray import QArray, asarray, wrap

#: Quaternions in a slice of a stack, so that its temporaries stay in cache.
_SLICE_ENTRIES = 2**15
_ROWS_PER_THREAD, _STRIP = 64, 64
CONJUGATE = np.array([1.0, -1, -1, -1])


def matrices(a: QArrayLike, *, square: bool = False) -> QArray:
    q = asarray(a)
    if q.ndim < 2 or (square and q.shape[-1] != q.shape[-2]):
        raise np.linalg.LinAlgError(
            f"a must be a {'square ' * square}matrix or a stack of them, but its shape is "
            f"{q.shape}{operands_hint(operand(a))}"
        )
    return q


def require_finite(data: Array, name: str = "a") -> None:
    if not np.isfinite(data).all():
        raise np.linalg.LinAlgError(f"{name} holds NaN or infinity")


def normalise(rows: Array, axes: tuple[int, ...] = (1, 2, 3)) -> Array:
    """Scale exactly, in place, so that the largest entry is about 1. Return the divisors."""
    largest = np.maximum(rows.max(axes, keepdims=True), -rows.min(axes, keepdims=True))
    require_finite(largest)
    exponents = np.frexp(largest)[1].clip(-1000, 1000)
    rows *= 2.0**-exponents
    return 2.0**exponents


def thread_parts(rows: Array) -> int:
    """Return among how many threads to split the rows of a lone matrix."""
    return max(1, min(thread_count(), rows.shape[1] // _ROWS_PER_THREAD)) if len(rows) == 1 else 1


class Stack:
    """The input of a decomposition. With `adjoint` the task sees each matrix's adjoint."""

    def __init__(self, q: QArray, *, adjoint: bool) -> None:
        self._dtype, self._batch = q.dtype, q.shape[:-2]
        self._count, self._adjoint = math.prod(self._batch), adjoint
        stored = factor(q)
        data = stored.data.reshape(4, self._count, *q.shape[-2:])
        self._rows = _rows_view(data, adjoint)
        self._signs = CONJUGATE[:, None] if adjoint != stored.conjugated else 1.0

    def run(self, task: Callable[[Array, slice], None]) -> None:
        """Call ``task(rows, where)`` on slices of the stack, in parallel. It may change `rows`."""
        if self._rows.size == 0:
            return

        def on_slice(where: slice) -> None:
            rows = np.empty(self._rows[where].shape)
            _copy(self._rows[where], self._signs, rows)
            task(rows, where)

        size = max(1, 4 * _SLICE_ENTRIES // self._rows[0].size)
        for_each(on_slice, [slice(i, i + size) for i in range(0, self._count, size)])

    def reals(self, *shape: int) -> Array:
        return np.zeros((self._count, *shape), self._dtype)

    def quaternions(self, m: int, n: int, *, identity: bool = False) -> Array:
        out = np.zeros((4, self._count, m, n), self._dtype)
        if identity:
            out[0, :, range(min(m, n)), range(min(m, n))] = 1
        return out

    def result(self, out: Array) -> Any:
        """Give what `reals` or `quaternions` made the stack's own shape."""
        if out.ndim == 4:
            return wrap(out.reshape(4, *self._batch, *out.shape[2:]))
        return out.reshape(*self._batch, *out.shape[1:])


def _rows_view(components: Array, transposed: bool) -> Array:
    return components.transpose((1, 3, 0, 2) if transposed else (1, 2, 0, 3))


def _copy(source: Array, signs: Any, target: Array) -> None:
    """Multiply into `target`. A transposition goes in strips, or it would miss the cache."""
    length = source.shape[-1]
    strip = length if source.strides[-1] == target.strides[-1] or source.size < 2**17 else _STRIP
    for start in range(0, length, strip):
        part = slice(start, start + strip)
        np.multiply(source[..., part], signs, out=target[..., part])


def write(rows: Array, components: Array, *, adjoint: bool, factor: Array | None = None) -> None:
    """Store `rows` times a real `factor`, or the adjoints of that, in (4, count, m, n)."""
    for c, part in enumerate(components):
        source = rows[:, :, c] if factor is None else rows[:, :, c] * factor[..., 0, :]
        _copy(source.swapaxes(1, 2) if adjoint else source, CONJUGATE[c] if adjoint else 1.0, part)


def as_matrices(rows: Array) -> QArray:
    """Return a view of `rows` as a stack of quaternion matrices."""
    return wrap(np.moveaxis(rows, -2, 0))
