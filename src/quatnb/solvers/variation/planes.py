"""State a problem on the components of x that are not plainly zero, as the kernels take it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.variation_steps import Field, Fit, grid, mixed
from quatnb._typing import Array
from quatnb.solvers.problem import Composite, Part
from quatnb.solvers.variation.form import ROUNDING, Form, largest_gain, pixelwise


def fit_gradient(quadratics: list[Part], x: Array) -> tuple[float, Array]:
    """Return the quadratics' value and gradient."""
    value, gradient = 0.0, np.zeros_like(x)
    for part in quadratics:
        residual = part.argument(x)
        value += part.term.weight * float(np.sum(np.square(residual), dtype=np.float64)) / 2
        gradient += part.term.weight * part.back(residual)
    return value, gradient


def _gram(matrices: Array) -> Array:
    return np.einsum("ri...,rj...->ij...", matrices, matrices)


def _reached(force: Array) -> Array:
    sizes = abs(force).reshape(4, -1).max(axis=1)
    return sizes > ROUNDING * sizes.max()


class Planes:
    """Moves between components (4, *shape) and the kernels' (planes, rows, width).

    Attributes
    ----------
    used : ndarray
        The components that the steps would move from zero.
    pull : ndarray
        The quadratics' gradient at zero, where their value is `at_zero`.
    """

    def __init__(self, problem: Composite, form: Form, dtype: np.dtype[Any]) -> None:
        self.problem, self._form, self.dtype = problem, form, dtype
        self.at_zero, pull = fit_gradient(problem.quadratics, np.zeros((4, *problem.shape), dtype))
        maps = [part.K for part in problem.quadratics]
        self._diagonals: list[Any] = [1.0 if K is None else K.gram_diagonal for K in maps]
        self._is_diagonal = all(diagonal is not None for diagonal in self._diagonals)
        self.used = self._used(pull)
        self.shape = len(self.used), *grid(problem.shape)
        self.pull, self.bounds = self.own(pull), form.bounds[self.used].astype(dtype)
        self.has_all_of_the_pull = not np.delete(pull, self.used, 0).any()
        self.field = self._field()

    def own(self, x: Array) -> Array:
        return x[self.used].astype(self.dtype, copy=False).reshape(self.shape)

    def whole(self, own: Array) -> Array:
        x = np.zeros((4, *self.problem.shape), own.dtype)
        x[self.used] = own.reshape(-1, *self.problem.shape)
        return x

    def gradient(self, own: Array) -> tuple[float, Array]:
        value, gradient = fit_gradient(self.problem.quadratics, self.whole(own))
        return value, self.own(gradient)

    def hessian(self, x: Array) -> Array:
        images = (p.term.weight * p.back(p.forward(x)) for p in self.problem.quadratics)
        return sum(images, np.zeros_like(x))

    def curved(self, own: Array) -> Array:
        """Apply the quadratics' Hessian to planes."""
        return self.own(self.hessian(self.whole(own)))

    def _used(self, pull: Array) -> Array:
        form, (lower, upper) = self._form, self._form.bounds.T
        is_free = (lower < 0) | (upper > 0)
        is_used = pull.reshape(4, -1).any(axis=1) | (lower > 0) | (upper < 0)
        links = np.zeros((4, 4), bool)
        for _, _, matrices, b in form.variations:
            # Neighbours with unlike matrices link any two components that share a row.
            is_uniform = matrices[0, 0].size == 1
            sizes = abs(
                _gram(matrices[..., 0, 0] if is_uniform else abs(matrices).max(axis=(2, 3)))
            )
            links |= sizes > ROUNDING * sizes.max()
            if b is not None:
                is_used |= matrices[b.reshape(4, -1).any(axis=1)].any(axis=(0, 2, 3))
        is_used |= bool(form.others)  # no probe shows all that a term which is not linear moves
        is_used &= is_free
        while (is_free & ~is_used).any():
            reached = links[is_used].any(axis=0) | self._probed(is_used)
            if not (reached & is_free & ~is_used).any():
                break
            is_used |= reached & is_free
        return np.flatnonzero(is_used) if is_used.any() else np.array([0])

    def _probed(self, is_used: Array) -> Array:
        """Tell into which components the quadratics carry those that are used."""
        if self._is_diagonal:
            return np.zeros(4, bool)
        probe = vectors.probe(self.problem.shape)
        probe[~is_used] = 0
        return _reached(self.hessian(probe))

    def _field(self) -> Field:
        """Stack the terms' matrices, each with no needless row and all with a norm of 1."""
        #: For each term, its block, and the matrix from its planes of the field to components.
        self._bases: list[tuple[int, Array]] = []
        rows, offsets, weights = [], [], []
        for block, weight, matrices, b in self._form.variations:
            own = matrices[:, self.used]
            is_kept: Any = own.any(axis=(1, 2, 3)) | (
                b is not None and b.reshape(4, -1).any(axis=1)
            )
            is_kept[0] |= not is_kept.any()  # the kernels take no rows for the identity
            basis = np.eye(4)[:, is_kept]
            if b is None and own[0, 0].size == 1:
                left, sizes, _ = np.linalg.svd(own[:, :, 0, 0], full_matrices=False)
                if 0 < (rank := np.count_nonzero(sizes > ROUNDING * sizes[0])) < basis.shape[1]:
                    basis = left[:, :rank]
            size = largest_gain(_gram(own)) ** 0.5 or 1.0
            self._bases.append((block, basis / size))
            rows.append(np.tensordot(basis.T / size, own, 1))
            offsets.append(None if b is None else np.tensordot(-basis.T / size, b, 1))
            weights.append(weight * size)
        spread = np.broadcast_shapes(*(own.shape[2:] for own in rows))
        mixing = np.concatenate([np.broadcast_to(own, own.shape[:2] + spread) for own in rows])
        size, counts = largest_gain(_gram(mixing)) ** 0.5 or 1.0, list(map(len, rows))
        offset: Array | None = None
        self._bases = [(block, basis / size) for block, basis in self._bases]
        if any(b is not None for b in offsets):
            offset = np.zeros((len(mixing), *self.shape[1:]), self.dtype)
            for plane, b in zip(np.split(offset, np.cumsum(counts)[:-1]), offsets, strict=True):
                plane[...] = 0 if b is None else b.reshape(plane.shape) / size
        is_plain = offset is None and np.array_equal(
            mixing, np.eye(len(self.used))[..., None, None]
        )
        stacked = None if is_plain else np.ascontiguousarray(mixing / size, self.dtype)
        radii = [weight * size for weight in weights]
        return Field(self.problem.shape, counts, radii, self.dtype, stacked, offset)

    def _flows(self, multipliers: list[Array]) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each term's basis, and for each direction its field and its multiplier."""
        shape, terms = self.problem.shape, np.split(self.field.values, self.field.ends[:-1], axis=1)
        for (block, basis), values in zip(self._bases, terms, strict=True):
            multiplier = multipliers[block].reshape(4, len(shape), *self.shape[1:])
            for axis, own in zip(np.flatnonzero(np.array(shape) > 1), values, strict=False):
                yield basis, own, multiplier[:, axis]

    def load_field(self, multipliers: list[Array]) -> None:
        for basis, own, multiplier in self._flows(multipliers):
            own[...] = np.tensordot(np.linalg.pinv(basis), multiplier, 1)
        for axis, own in enumerate(self.field.values):  # no difference leaves the far edge
            sides = [side for side in self.problem.shape if side > 1] or [1]
            own.reshape(len(own), *sides).swapaxes(0, axis + 1)[-1] = 0
        self.field.ascend(np.zeros_like(self.field.values[0]), 0.0)

    def store_field(self, multipliers: list[Array]) -> None:
        """Add the field to the terms' multipliers."""
        for basis, own, multiplier in self._flows(multipliers):
            for c, r in np.argwhere(basis):
                multiplier[c] += self.dtype.type(basis[c, r]) * own[r]

    def fit(self) -> Fit | None:
        """Return the quadratics, up to a constant, if they are pixelwise."""
        shape, quadratics = self.problem.shape, self.problem.quadratics
        is_blurred = any(part.K and part.K.convolves and not part.K.picks for part in quadratics)
        axes, pull, bounds = None, self.pull, self.bounds
        if self._is_diagonal:
            pairs = zip(quadratics, self._diagonals, strict=True)
            weights = np.asarray(sum(part.term.weight * d for part, d in pairs), self.dtype)
            weights = weights.reshape(weights.shape or (1,) * (1 + len(shape)))
            weights = weights[self.used] if len(weights) > 1 else weights
            if weights[0].size > 1:
                weights = np.broadcast_to(weights, (len(weights), *shape))
            weights = weights.reshape(len(weights), *grid(weights.shape[1:]))
        elif is_blurred or (hessian := pixelwise(self.hessian, shape)) is None:
            return None
        else:
            weights, axes = _diagonalised(hessian[np.ix_(self.used, self.used)], self.dtype)
            if axes is not None:
                pull = mixed(axes, pull)
                bounds = np.tile(np.array([-np.inf, np.inf], self.dtype), (len(axes), 1))
        weights = np.array(np.broadcast_to(weights, (*weights.shape[:2], self.shape[2])), order="C")
        return Fit(pull / -np.where(weights > 0, weights, np.inf), weights, bounds, axes)


def _diagonalised(hessian: Array, dtype: np.dtype[Any]) -> tuple[Array, Array | None]:
    """Return the eigenvalues that are anywhere positive, and the eigenvectors unless plain."""
    noise, diagonal = ROUNDING * np.trace(hessian), np.einsum("ii...->i...", hessian)
    if np.all(abs(hessian[~np.eye(len(hessian), dtype=bool)]) <= noise):
        return np.where(diagonal > noise, diagonal, 0).astype(dtype), None
    values, axes = np.linalg.eigh(hessian.transpose(2, 3, 0, 1))
    values = np.where(values > noise[..., None], values, 0).transpose(2, 0, 1)
    is_kept = values.any(axis=(1, 2))
    axes = np.ascontiguousarray(axes.transpose(3, 2, 0, 1)[is_kept], dtype)
    return values[is_kept].astype(dtype), axes
