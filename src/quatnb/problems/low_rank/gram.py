"""Singular values and right vectors of tall matrices, from Gram matrices of blocks of rows.

A Gram matrix has its eigenvalues to about ``ε σ₁²``, which loses the small singular values. So only
the leading ones are taken from it, and the rest from the Gram matrix of the matrix's restriction to
the remaining directions, and so on. Arrays are components (4, ..., m, n).
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from quatnb import linalg
from quatnb._runtime.threads import for_each
from quatnb._typing import Array
from quatnb.core.matmul import UNIT_PRODUCTS
from quatnb.core.qarray import QArray, wrap

Value = TypeVar("Value")

#: Quaternions in a block of rows, so that it stays in cache between its products.
_BLOCK_ENTRIES = 2**15
_EPSILON = float(np.finfo(np.float64).eps)


def on_blocks(task: Callable[[slice], Value], a: Array) -> list[Value]:
    """Call `task` for each block of rows, in parallel. The blocks do not depend on the threads."""
    m, n = a.shape[-2:]
    count = max(1, m // max(4 * n, _BLOCK_ENTRIES // max(n, 1)))
    if count == 1:
        return [task(slice(0, m))]
    values: dict[int, Value] = {}

    def run(i: int) -> None:
        values[i] = task(slice(i * m // count, (i + 1) * m // count))

    for_each(run, range(count))
    return [values[i] for i in range(count)]


def _half_gram(block: Array) -> Array:
    """Return a G with ``G + Gᴴ = blockᴴ block``, in float64, from six real products' work."""
    parts = block.astype(np.float64, copy=False)
    turned, out = parts.swapaxes(-1, -2), np.zeros((*parts.shape[:-2], *parts.shape[-1:] * 2))
    used = [c for c in range(4) if parts[c].any()]
    for c in used:
        out[0] += turned[c] @ parts[c]
    out[0] /= 2
    if len(used) == 4:  # only the skew parts count, and these four products have them all
        (_, x, y, z), (wt, _, yt, zt) = parts, turned
        first, second = wt @ x, zt @ y
        out[1], common = first + second, first - second
        out[2], out[3] = (wt - zt) @ (x + y) - common, (wt + yt) @ (x + z) - common
        return out
    for c, p, q in (1, 2, 3), (2, 3, 1), (3, 1, 2):
        for left, right in (0, c), (q, p):
            if left in used and right in used:
                out[c] += turned[left] @ parts[right]
    return out


def gram(a: Array) -> QArray:
    """Return ``aᴴ a`` in float64."""
    half = wrap(np.asarray(sum(on_blocks(lambda rows: _half_gram(a[..., rows, :]), a))))
    return half + half.H


def _product(a: QArray, b: QArray) -> QArray:
    """Multiply matrices, or stacks of them by sixteen real stacks, with no loop over the stack."""
    if a.ndim == 2:
        return a @ b
    if len(a) == 1:
        return (a[0] @ b[0])[None]
    out, right = np.zeros((4, *a.shape[:-1], b.shape[-1]), a.dtype), b.components
    for part, signs in zip(a.components, UNIT_PRODUCTS, strict=True):
        if part.any():
            for image, (c,), sign in zip(
                part @ right, map(np.flatnonzero, signs), signs.sum(axis=1), strict=True
            ):
                (np.add if sign > 0 else np.subtract)(out[c], image, out=out[c])
    return wrap(out)


def multiply(a: Array, *factors: QArray, out: Array | None = None) -> Array:
    """Return `a` times small factors on its right, in its own precision. `out` may be `a`."""
    small = [factor.astype(a.dtype, copy=False) for factor in factors]
    result = np.empty((*a.shape[:-1], small[-1].shape[-1]), a.dtype) if out is None else out

    def task(rows: slice) -> None:
        block = wrap(a[..., rows, :])
        for factor in small:
            block = _product(block, factor)
        result[..., rows, :] = block.components

    on_blocks(task, a)
    return result


def spectrum(a: Array, ignored: Array, resolution: float) -> tuple[Array, QArray]:
    """Return the singular values, descending, and the right vectors of a stack (4, count, m, n).

    Each Gram matrix is trusted down to `resolution` times its largest singular value, so errors
    are about ``ε σ₁ / resolution``. A value below its entry of `ignored`, (count, n), is only
    known to be so.
    """
    squares, vectors = linalg.eigh(gram(a))
    sizes, basis = np.sqrt(squares[:, ::-1].clip(0)), vectors.components[..., ::-1].copy()
    floor, n = resolution * sizes[:, :1], a.shape[-1]
    ignored = np.maximum(ignored, _EPSILON * sizes[:, :1])
    is_open = np.any((sizes < floor) & (ignored < floor), axis=1)
    trusted = np.where(is_open, (sizes >= floor).sum(axis=1), n)
    for k in set(trusted[is_open].tolist()):
        chosen = slice(None) if len(sizes) == 1 else np.flatnonzero(trusted == k)
        rest = wrap(basis[:, chosen, :, k:])
        sizes[chosen, k:], turn = spectrum(
            multiply(a[:, chosen], rest), ignored[chosen, k:], resolution
        )
        basis[:, chosen, :, k:] = _product(rest, turn).components
    return np.minimum.accumulate(sizes, axis=1), wrap(basis)


def shrink(a: Array, vectors: QArray, shares: Array, out: Array) -> None:
    """Write ``a V diag(shares) Vᴴ`` to `out`, which may be `a`."""
    kept = np.flatnonzero(shares.reshape(-1, shares.shape[-1]).any(axis=0))
    (m, n), vectors = a.shape[-2:], vectors[..., kept]
    scaled = vectors * shares[..., None, kept]
    # A thin product takes about twice the time for each multiplication.
    if 4 * m * len(kept) <= n * (m + 2 * len(kept)):
        multiply(a, scaled, vectors.H, out=out)
    else:
        multiply(a, _product(scaled, vectors.H), out=out)
