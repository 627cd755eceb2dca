"""Soft-threshold singular values: of any stack, or of one matrix after another near the last."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from quatnb import linalg, random
from quatnb._runtime.threads import for_each, serial_blas
from quatnb._typing import Array, QArrayLike, Shape
from quatnb.core.coerce import operands_hint, real_array
from quatnb.core.combine import concatenate
from quatnb.core.complex_form import complex_matrix, from_complex_vectors
from quatnb.core.operands import operand
from quatnb.core.qarray import QArray, asarray, wrap
from quatnb.problems.low_rank import gram

#: How far below its largest singular value a Gram matrix is trusted, for each precision.
_RESOLUTION = {4: 1e-6, 8: 3e-3}
#: From this ratio of the sides on, Gram matrices take less time than the SVD.
_TALL = 3
#: Quaternions in a slice of a stack, so that its temporaries stay in cache.
_SLICE_ENTRIES = 2**15
#: Directions that are followed beyond the rank, and the share of the side up to which that pays:
#: the first part for the products that it saves, and the second, if square, for the decomposition.
_SPARE, _PRODUCTS_SHARE, _DECOMPOSITION_SHARE = 8, 0.12, 0.2
#: An SVD costs n for each entry, and this much in copies. Up to that work in all, one LAPACK call
#: is faster than the interpreter's share of the Gram matrices.
_COPY_WORK, _SMALL_WORK = 10, 40_000


def singular_value_threshold(A: QArrayLike, t: ArrayLike | Callable[[Array], ArrayLike]) -> QArray:
    """Return ``(U * max(S − t, 0)) @ Vh``, where ``U, S, Vh`` is the SVD of `A`.

    For one number this is the prox of ``t ‖·‖_*``. For thresholds that do not decrease from the
    largest singular value on, it minimises ``½‖X − A‖² + Σ tᵢ σᵢ(X)``, which is not convex unless
    they are equal. For thresholds that do not increase that sum is convex, and this is its prox
    as long as ``max(S − t, 0)`` stays in descending order.

    Parameters
    ----------
    A : QArray or array_like, shape (..., m, n)
    t : float, array_like or callable
        Not negative: a number, or one for each of the k = min(m, n) singular values from the
        largest. For a stack the shape may also be (..., k) or (..., 1). A function is called once,
        with the singular values (..., k), and returns such thresholds.

    Returns
    -------
    QArray
        Of the shape and precision of `A`.

    Examples
    --------
    >>> A = [[4 * qn.I, 0], [0, 2 * qn.J]]
    >>> np.allclose(qn.singular_value_threshold(A, 3), [[qn.I, 0], [0, 0]])
    True
    >>> np.allclose(qn.singular_value_threshold(A, lambda s: 2 / s), [[3.5 * qn.I, 0], [0, qn.J]])
    True
    """
    q = asarray(A)
    if q.ndim < 2:
        raise ValueError(
            f"A must be a matrix or a stack of them, but its shape is {q.shape}"
            + operands_hint(operand(A))
        )
    *batch, m, n = q.shape
    count, k = math.prod(batch), min(m, n)
    thresholds = np.zeros((count, k)) if callable(t) else _checked(t, (*batch, k), "t")
    if not q.size:
        return q.copy()
    tall = (q.H if m < n else q).components.reshape(4, count, max(m, n), k)
    largest = np.maximum(tall.max(axis=(0, 2, 3)), -tall.min(axis=(0, 2, 3)))
    if not np.isfinite(largest).all():
        raise ValueError("A holds NaN or infinity")
    # Squares must not overflow or vanish, and a power of two changes no digit.
    limit = np.finfo(q.dtype).maxexp - 4
    exponents = np.frexp(largest)[1].clip(-limit, limit)[:, None]
    units = 2.0 ** np.where(abs(exponents) > 60, exponents, 0)
    if is_scaled := bool(np.any(units != 1)):
        tall = tall / units[..., None].astype(q.dtype)

    step = max(1, _SLICE_ENTRIES // (m * n))
    slices = [slice(i, i + step) for i in range(0, count, step)]
    sizes, vectors = np.empty((count, k)), np.empty((4, count, k, k))
    out = np.empty(tall.shape, q.dtype)

    def decompose(own: slice) -> None:
        if max(m, n) < _TALL * k:
            _, values, rows = linalg.svd(wrap(tall[:, own]), full_matrices=False)
            basis = rows.H
        else:
            with np.errstate(over="ignore"):
                ignored = thresholds[own] / units[own]
            values, basis = gram.spectrum(tall[:, own], ignored, _RESOLUTION[q.dtype.itemsize])
        sizes[own], vectors[:, own] = values * units[own], basis.components

    def shrink(own: slice) -> None:
        shares = _shares(sizes[own], thresholds[own])
        gram.shrink(tall[:, own], wrap(vectors[:, own]), shares, out[:, own])

    with serial_blas():
        for_each(decompose, slices)
    if callable(t):
        thresholds = _checked(t(sizes.reshape(*batch, k).copy()), (*batch, k), "t(S)")
    with serial_blas():
        for_each(shrink, slices)
    if is_scaled:
        out *= units[..., None].astype(q.dtype)
    result = wrap(out.reshape(4, *batch, max(m, n), k))
    return result.H.copy() if m < n else result


def _checked(t: ArrayLike, shape: Shape, name: str) -> Array:
    """Return the thresholds as (count, k)."""
    values = real_array(t, name).astype(np.float64)
    fits = values.ndim <= len(shape) and all(
        own in (1, side) for own, side in zip(values.shape[::-1], shape[::-1], strict=False)
    )
    if not fits or (values.ndim == 1 and values.shape != shape[-1:]):
        stacked = f", or have the shape {shape} or {(*shape[:-1], 1)}" if shape[:-1] else ""
        raise ValueError(
            f"{name} must be a number or hold one threshold for each of the {shape[-1]} singular "
            f"values{stacked}, but its shape is {values.shape}"
        )
    if not np.all(values >= 0):
        raise ValueError(f"{name} must not be negative or NaN")
    return np.broadcast_to(values, shape).reshape(math.prod(shape[:-1]), shape[-1])


def _shares(sizes: Array, thresholds: Array | float) -> Array:
    """Return the share of each singular value that is left."""
    return np.maximum(sizes - thresholds, 0) / np.where(sizes > 0, sizes, 1)


class Thresholding:
    """For tall matrices. While the rank is small it follows a subspace by power steps.

    The result has low rank and the singular values `sizes`, even where it is not the exact prox.
    """

    def __init__(self, m: int, n: int, resolution: float) -> None:
        self._resolution = resolution
        self._widest = n * (_PRODUCTS_SHARE + _DECOMPOSITION_SHARE * math.sqrt(n / max(m, 1)))
        self._basis: QArray | None = None
        self.sizes = np.zeros(0)

    def forget(self) -> None:
        self._basis = None

    def apply(self, v: Array, threshold: float) -> None:
        """Threshold components (4, m, n) in place."""
        if v[0].size * (v.shape[2] + _COPY_WORK) <= _SMALL_WORK:
            return self._by_complex_form(v, threshold)
        if self._basis is not None:
            image = gram.multiply(v, self._basis)
            pulled = sum(gram.on_blocks(lambda rows: wrap(image[:, rows]).H @ wrap(v[:, rows]), v))
            basis = linalg.qr(asarray(pulled).H.astype(np.float64)).Q
            sizes, turn = self._spectrum(gram.multiply(v, basis, out=image), threshold)
            if np.count_nonzero(sizes > threshold) <= len(sizes) - _SPARE // 2:
                back = (turn * _shares(sizes, threshold)) @ (vectors := basis @ turn).H
                gram.multiply(image, back, out=v)
                return self._keep(sizes, vectors, threshold)
        sizes, vectors = self._spectrum(v, threshold)
        gram.shrink(v, vectors, _shares(sizes, threshold), v)
        return self._keep(sizes, vectors, threshold)

    def _by_complex_form(self, v: Array, threshold: float) -> None:
        """That has each singular value twice, and any choice of vectors gives the same result."""
        form = complex_matrix(v.astype(np.float64, copy=False))
        left, sizes, right = np.linalg.svd(form, full_matrices=False)
        sizes = np.maximum(sizes - threshold, 0)
        v[...], self.sizes = from_complex_vectors(left * sizes @ right[:, : v.shape[2]]), sizes[::2]

    def _spectrum(self, v: Array, threshold: float) -> tuple[Array, QArray]:
        ignored = np.full((1, v.shape[-1]), threshold)
        sizes, vectors = gram.spectrum(v[:, None], ignored, self._resolution)
        return sizes[0], vectors[0]

    def _keep(self, sizes: Array, vectors: QArray, threshold: float) -> None:
        rank, n = int(np.count_nonzero(sizes > threshold)), len(vectors)
        self.sizes, self._basis = sizes[:rank] - threshold, None
        if rank + _SPARE <= self._widest:
            fresh = random.normal((n, max(0, rank + _SPARE - len(sizes))), rng=rank)
            self._basis = concatenate([vectors[:, : rank + _SPARE], fresh / n**0.5], axis=1)
