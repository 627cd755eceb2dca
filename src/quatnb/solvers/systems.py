"""The ways to solve ``Σ KᵢᵀwᵢKᵢ x = r``, chosen by what the maps say that they are."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels import vectors
from quatnb._kernels.vectors import norm
from quatnb._runtime import memory
from quatnb._runtime.threads import thread_count
from quatnb._typing import Array, Shape
from quatnb.operators._protocol import LARGEST_WRITTEN_OUT, SPARSE, Map, conjugate_residuals, dense
from quatnb.solvers import settings
from quatnb.solvers.dense import DenseSystem, is_wide
from quatnb.solvers.problem import Composite
from quatnb.solvers.sparse import SparseSystem, factor_work

Solve = Callable[[Array], Array]
#: The factor of a Gram matrix with this share of non-zeros is about full.
_FULL = 0.15


class Summand(NamedTuple):
    K: Map | None
    #: A number, or an array that broadcasts against the components of K's output.
    weights: Any


def _levelled(weights: Any) -> Any:
    """Return one number for weights that are all equal, which keeps a map's structure."""
    if isinstance(weights, float):
        return weights
    first = np.asarray(weights).flat[0] if np.size(weights) else 1.0
    return weights if np.count_nonzero(weights != first) else float(first)


def transforms(basis: str, shape: Shape) -> tuple[Solve, Solve]:
    """Return the transform into a spectral basis, and its inverse."""
    import scipy.fft

    options = {
        "axes": tuple(range(1, 1 + len(shape))),
        "workers": thread_count() if math.prod(shape) > 2**14 else 1,
    }
    if basis == "fourier":
        forward, inverse, options = scipy.fft.rfftn, scipy.fft.irfftn, options | {"s": shape}
    else:
        forward, inverse, options = scipy.fft.dctn, scipy.fft.idctn, options | {"norm": "ortho"}
    return functools.partial(forward, **options), functools.partial(inverse, **options)


class NormalSystem:
    """`solver` makes the inverse for given factors on the summands, reusing what it can.

    The last summand is a damping. With `free`, only those components of x move.

    Attributes
    ----------
    kind : {"diagonal", "spectral", "sparse", "dense", "opaque"}
        There is no inverse for the last.
    """

    def __init__(
        self, summands: Sequence[Summand], problem: Composite, free: Array | None = None
    ) -> None:
        shape, core, self._grams, self._free = problem.shape, problem.core, problem.grams, free
        self._works, self._sparse_work = problem.factor_works, 0.0
        summands = [Summand(K, _levelled(weights)) for K, weights in summands]
        self._summands, self._shape, self._core = summands, shape, core
        self._batch = (1,) * (len(shape) - len(core))
        self._diagonals = [self._diagonal(summand) for summand in summands]
        self._others = [i for i, diagonal in enumerate(self._diagonals) if diagonal is None]
        self._maps = [K for i in self._others if (K := summands[i].K) is not None]
        bases = {K.gram.basis if K.gram else None for K in self._maps}
        is_level = not any(np.ndim(s.weights) for s in summands) and not any(
            map(np.ndim, self._diagonals)
        )
        if not self._others:
            self.kind = "diagonal"
        elif is_level and bases in ({"fourier"}, {"cosine"}) and self._is_held_evenly:
            self.kind, self._basis = "spectral", str(bases.pop())
        elif self._suits_sparse_factorisation():
            self.kind = "sparse"
        else:
            self.kind = "dense" if self._suits_factorisation() else "opaque"

    @property
    def _is_held_evenly(self) -> bool:
        return self._free is None or not np.ptp(self._free.reshape(4, -1).view("u1"), axis=1).any()

    def _suits_sparse_factorisation(self) -> bool:
        """A few full rows do no harm. A batch whose weights differ has no dense form to share."""
        entries = sum(K.nonzeros for K in self._maps) * math.prod(self._shape[len(self._core) :])
        n, heights = math.prod(self._core), [K.shape[0] for K in self._maps]
        moving = 1.0 if self._free is None else float(self._free.mean())
        is_thin = entries * moving <= SPARSE * 4 * n * sum(heights) and max(heights) > 8
        is_large = 4 * n > settings.FEW_COLUMNS
        is_wanted = (is_large and is_thin) or not self._is_batch_even
        if not (is_wanted and entries <= settings.MOST_NONZEROS / 4):
            return False
        counts, width = np.diff(self._stack.indptr), self._stack.shape[1]
        counts = counts[counts > 0]
        is_full = counts.size and len(counts) * np.median(counts) ** 2 >= _FULL * width**2
        if (key := (*self._maps, self._free is None)) not in self._works:
            self._works[key] = factor_work(self._stack, settings.SMALL_FACTOR)
        self._sparse_work = settings.SPARSE_WORK * self._works[key]
        dense_work = settings.DENSE_WORK * width**2 * (len(counts) + width / 3) / 2
        if (is_full or dense_work < self._sparse_work) and self._suits_factorisation():
            self._sparse_work = dense_work
            return False
        return self._sparse_work <= settings.CHEAP_WORK

    @property
    def products_per_factor(self) -> float:
        """For sparse maps, how many products with the matrix cost as much as its factorisation."""
        if not self._sparse_work:
            return 0.0
        batch = math.prod(self._shape[len(self._core) :])
        each = sum(K.nonzeros * (1 if K.is_dense else 10) for K in self._maps) * batch
        work = self._sparse_work + settings.ASSEMBLY_WORK * self._stack.nnz
        return work / (settings.PYTHON_WORK + settings.PRODUCT_WORK * each)

    @functools.cached_property
    def _is_batch_even(self) -> bool:
        """Whether the weights are the same for each member of a batch."""
        weights = [s.weights for s in self._summands] + [self._free]
        count = len(self._batch)
        return not (
            count
            and any(
                np.ndim(w) and np.ptp(1.0 * w, tuple(range(-min(count, w.ndim), 0))).any()
                for w in weights
            )
        )

    @functools.cached_property
    def _stack(self) -> Any:
        from scipy.sparse import vstack

        stack = vstack([K.sparse_on(self._shape) for K in self._maps], format="csr")
        return stack if self._free is None else stack[:, np.flatnonzero(self._free)]

    @functools.cached_property
    def _sparse(self) -> SparseSystem:
        return SparseSystem(self._stack)

    def _sparse_solver(self, factors: Sequence[float], diagonal: Any) -> Solve:
        free = np.ones((4, *self._shape), bool) if self._free is None else self._free
        batch = self._shape[len(self._core) :]
        weights = [
            np.full((4, *K.output_shape, *batch), factors[i] * self._summands[i].weights).ravel()
            for i, K in zip(self._others, self._maps, strict=True)
        ]
        inverse = self._sparse.solver(np.concatenate(weights), (diagonal * free)[free])

        def solve(r: Array) -> Array:
            x = np.zeros(r.shape)
            x[free] = inverse(r[free])
            return x

        return solve

    def krylov_solver(
        self, factors: Sequence[float], units: Any, allowed: float, steps: int
    ) -> Solve:
        """Return an approximate inverse, which only applies the maps."""
        roots = units**-0.5 * (1 if self._free is None else self._free)
        return lambda r: (
            roots
            * conjugate_residuals(
                lambda d: roots * self.apply(factors, roots * d), roots * r, allowed, steps
            )
        )

    def _diagonal(self, summand: Summand) -> Any:
        K, weights = summand
        if K is None:
            return weights
        if (gram := K.gram_diagonal) is None:
            return None
        if K.picks and np.ndim(weights):
            whole = 4, *K.output_shape, *self._shape[len(self._core) :]
            return K.apply_adjoint(np.zeros(whole) + weights)
        if not np.ndim(weights):
            return weights * (
                gram.item() if gram.size == 1 else gram.reshape(gram.shape + self._batch)
            )
        v = vectors.probe(self._shape)
        diagonal, image = (K.apply_adjoint(weights * K.apply(u)) for u in (np.ones_like(v), v))
        return diagonal if np.all(abs(image - diagonal * v) <= 1e-12 * diagonal) else None

    @functools.cached_property
    def _is_filled(self) -> bool:
        """Whether the diagonal is all there, as a factorisation on the rows' side needs."""
        total = sum(diagonal for diagonal in self._diagonals[:-1] if diagonal is not None)
        return len(self._others) == len(self._summands) - 1 or bool(np.all(total > 0))

    def _suits_factorisation(self) -> bool:
        rows, columns = sum(K.shape[0] for K in self._maps), math.prod(self._core)
        largest = max([LARGEST_WRITTEN_OUT, *(4 * K.entry_count for K in self._maps if K.is_dense)])
        return (
            self._is_batch_even
            and 0
            < (rows if self._is_filled and is_wide(rows, columns) else columns)
            <= dense.LARGEST_FACTORISED
            and all(K.entry_count <= largest for K in self._maps)
            and 4 * 128.0 * rows * columns <= memory.capacity()
        )

    def apply(self, factors: Sequence[float], x: Array) -> Array:
        out = self.diagonal(factors) * x
        for i, K in zip(self._others, self._maps, strict=True):
            out += K.apply_adjoint(factors[i] * self._summands[i].weights * K.apply(x))
        return out

    def diagonal(self, factors: Sequence[float]) -> Any:
        """Return the sum of the summands that are diagonal."""
        return sum(f * d for f, d in zip(factors, self._diagonals, strict=True) if d is not None)

    def solver(self, factors: Sequence[float]) -> Solve:
        diagonal = self.diagonal(factors)
        if self.kind == "sparse":
            return self._sparse_solver(factors, diagonal)
        if self._free is not None and self.kind != "spectral":
            diagonal = np.where(self._free, diagonal, 1e60)
        if self.kind == "diagonal":
            inverse = 1 / diagonal
            return lambda r: r * np.asarray(inverse, r.dtype)
        if self.kind == "dense":
            return self._dense.solver(
                [factors[i] for i in self._others], self._flat(diagonal, self._core)
            )
        forward, backward = transforms(self._basis, self._core)
        for i, K in zip(self._others, self._maps, strict=True):
            assert K.gram is not None
            diagonal = diagonal + factors[i] * self._summands[i].weights * K.gram.values
        inverse = 1 / diagonal.reshape(diagonal.shape + self._batch)
        return lambda r: backward(forward(r) * inverse.astype(r.dtype, copy=False))

    @functools.cached_property
    def _dense(self) -> DenseSystem:
        """A batch shares its weights, so the first member's are taken."""
        weights = [self._summands[i].weights for i in self._others]
        weights = [
            w if isinstance(w, float) else self._flat(w, K.output_shape)
            for K, w in zip(self._maps, weights, strict=True)
        ]
        free = None if self._free is None else self._flat(self._free, self._core)
        is_even = not any(
            np.ndim(d) > len(self._shape) and np.ptp(d, 0).any() for d in self._diagonals
        )
        return DenseSystem(self._maps, weights, free, self._grams, is_even, self._is_filled)

    def _flat(self, weights: Any, shape: Shape) -> Array:
        whole = np.empty((4, *shape, *self._shape[len(self._core) :]), np.result_type(weights))
        whole[...] = weights
        return whole.reshape(4, math.prod(shape), -1)[..., 0]


def largest_eigenvalue(apply: Solve, v: Array, steps: int = 20) -> float:
    """Estimate from above, with a margin, that of a map whose eigenvalues are not negative."""
    size = 0.0
    for _ in range(steps):
        v = apply(v / (norm(v) or 1))
        size = norm(v)
    return 1.1 * size
