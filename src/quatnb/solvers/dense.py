"""The dense factorisation of ``Σ KᵀWK`` plus a diagonal, on the side of its columns or its rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.core import matmul
from quatnb.core.complex_form import complex_matrix, complex_vectors, from_complex_vectors
from quatnb.operators._protocol import Map, dense, real_form
from quatnb.solvers.settings import FEW_COLUMNS


def is_wide(rows: int, columns: int) -> bool:
    """Tell whether the rows' side repays the two products that each solve then takes."""
    return 1.2 * rows < columns


def _gram(entries: Array) -> Array:
    """Return ``AᴴA`` of components (4, p, n), or its upper triangle for a real A of (1, p, n)."""
    diagonal: Any = 0.0
    if entries.shape[2] > FEW_COLUMNS:  # a row with one entry needs no product
        is_single = np.count_nonzero(entries.any(axis=0), axis=1) <= 1
        if 0 < np.count_nonzero(is_single) < len(is_single):
            singles, entries = entries[:, is_single], entries[:, ~is_single]
            diagonal = np.einsum("cij,cij->j", singles, singles)
    if len(entries) == 1:
        gram = dense.gram_of(entries[0])[None]
    else:
        gram = matmul.product(matmul.Factor(entries).adjoint, matmul.Factor(entries), entries.dtype)
    np.einsum("ii->i", gram[0])[...] += diagonal
    return gram


class DenseSystem:
    """It works on the complex form if all commutes with quaternions, and else on the real one.

    Parameters
    ----------
    weights
        For each map a number, or one for each of its rows' components.
    free
        The components that move, if not all do.
    grams
        The Gram matrices that several systems share.
    is_even, is_filled
        Whether the diagonal treats an entry's components alike, and whether it has no zero.
    """

    def __init__(
        self,
        maps: Sequence[Map],
        weights: Sequence[Any],
        free: Array | None,
        grams: dict[Any, Array],
        is_even: bool,
        is_filled: bool,
    ) -> None:
        self._free, n = free, maps[0].shape[1]
        self._rows: tuple[Array, Array, Array] | None = None
        # Quaternions take a quarter of the work, which repays their conversions unless it is small.
        are_linear = [
            free is None and 4 * n > FEW_COLUMNS and K.is_strictly_linear
            and (isinstance(w, float) or not np.ptp(w, axis=0).any())
            for K, w in zip(maps, weights, strict=True)
        ]  # fmt: skip
        self._is_complex = is_even and all(are_linear)
        keys = [(K, self._is_complex, free is None) for K in maps]
        is_known = [
            key in grams and isinstance(w, float) for key, w in zip(keys, weights, strict=True)
        ]
        heights = [K.shape[0] for K in maps]
        self._is_wide = is_filled and is_wide(sum(heights), n)
        may_be_wide = is_filled and not any(is_known) and is_wide(np.dot(heights, are_linear), n)
        forms = {}
        if self._is_wide or may_be_wide:  # the real form may have far fewer rows
            forms = {i: self._entries(K, weights[i], self._is_complex) for i, K in enumerate(maps)}
            self._is_wide = is_wide(sum(own.shape[1] for own in forms.values()), forms[0].shape[2])
        self._factors = [w if isinstance(w, float) else 1.0 for w in weights]
        self._matrices = list(forms.values()) if self._is_wide else []
        if self._is_wide:
            return
        for i, (K, w, key) in enumerate(zip(maps, weights, keys, strict=True)):
            if is_known[i]:
                self._matrices.append(grams[key])
                continue
            entries = forms[i] if forms else self._entries(K, w, are_linear[i])
            self._matrices.append(self._square(_gram(entries)))
            if isinstance(w, float):
                grams[key] = self._matrices[-1]

    def _entries(self, K: Map, weights: Any, is_linear: bool) -> Array:
        """Return the weighted components, or the rows of the real form that are not zero."""
        if is_linear:
            entries = K.entries().astype(np.float64, copy=False)
            return entries if isinstance(weights, float) else entries * np.sqrt(weights[0])[:, None]
        matrix = K.real_matrix(self._free)
        if not isinstance(weights, float):
            matrix *= np.sqrt(weights).reshape(-1, 1)
        is_used = np.asarray(matrix.any(axis=1))
        is_used[0] = True
        return (matrix if is_used.all() else matrix[is_used])[None]

    def _square(self, gram: Array) -> Array:
        """Return a Gram matrix in Fortran's order, in which the transpose is the conjugate."""
        if len(gram) == 1:
            return gram[0]
        return complex_matrix(gram).conj().T if self._is_complex else real_form(gram, gram.dtype).T

    def solver(self, factors: Sequence[float], diagonal: Array) -> Callable[[Array], Array]:
        """`diagonal` has the shape (4, n)."""
        free, n = self._free, diagonal.shape[1]
        scales = [a * b for a, b in zip(factors, self._factors, strict=True)]
        count = 2 if self._is_complex else 4
        diagonal = diagonal[:count].ravel() if free is None else diagonal[free]
        if self._is_wide:
            solve = self._by_rows(scales, diagonal)
        else:
            gram = scales[0] * self._matrices[0]
            for scale, other in zip(scales[1:], self._matrices[1:], strict=True):
                gram += scale * other
            solve = dense.damped_inverse(gram, diagonal)

        def on_components(r: Array) -> Array:
            if self._is_complex:
                columns = solve(complex_vectors(r.reshape(4, n, -1)))
                return from_complex_vectors(columns).reshape(r.shape)
            if free is None:
                return solve(r.reshape(4 * n, -1)).reshape(r.shape)
            x = np.zeros((4, n, r.size // (4 * n)))
            x[free] = solve(r.reshape(x.shape)[free])
            return x.reshape(r.shape)

        return on_components

    def _by_rows(self, scales: list[float], diagonal: Array) -> Callable[[Array], Array]:
        """With the diagonal D, use ``(D + KᴴWK)⁻¹ = D⁻¹ − D⁻¹Kᴴ(W⁻¹ + KD⁻¹Kᴴ)⁻¹KD⁻¹``."""
        unit = float(diagonal.max())
        roots = (unit / diagonal) ** 0.5
        # Other penalties often change the diagonal only by a factor, which keeps the Gram matrix.
        if self._rows is None or abs(roots / self._rows[0] - 1).max() > 1e-14:
            S = np.concatenate([own * roots[: own.shape[2]] for own in self._matrices], 1)
            turned = S.swapaxes(1, 2)
            turned = turned * np.array([1, -1, -1, -1])[:, None, None] if len(S) > 1 else turned
            gram = self._square(_gram(turned))
            self._rows = roots, complex_matrix(S) if self._is_complex else S[0], gram
        roots, (_, S, gram) = roots[:, None], self._rows
        shifts = np.repeat(unit / np.array(scales), [own.shape[1] for own in self._matrices])
        inverse = dense.damped_inverse(gram, np.tile(shifts, 1 + self._is_complex))

        def solve(columns: Array) -> Array:
            columns = roots * columns
            return roots / unit * (columns - (S.T @ inverse(S @ columns).conj()).conj())

        return solve
