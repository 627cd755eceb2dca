"""A problem as ``min qᵀu + ½‖r‖²`` with ``A u + (s, r) = b`` and s in a product of cones.

Each term writes its conic form in variables that stand for its argument, with no sight of its map.
Those are then replaced by ``K x − b``, and their share of the dual equation is the multiplier.
"""

import itertools
import math
from typing import Any

import numpy as np

from quatnb._kernels.vectors import against, fresh
from quatnb._typing import Array
from quatnb.functions._protocol import Cones, Real
from quatnb.solvers.problem import Composite, Part


def accepts(problem: Composite) -> bool:
    parts = problem.quadratics + problem.blocks
    is_stated = all(part.term.has_conic for part in problem.blocks)
    is_written = all(part.K.nonzeros < np.inf for part in parts if part.K)
    return is_stated and is_written and not (problem.smooth or problem.inequalities)


def _csr(counts: list[Array], columns: list[Array], values: list[Array], width: int) -> Any:
    """Return the sparse matrix that has these entries, with that many in each row."""
    from scipy.sparse import csr_array

    starts = np.concatenate([[0], *counts]).cumsum()
    return csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), (len(starts) - 1, width)
    )


class Program:
    """The unknowns u are the free components of x, and then the terms' own variables.

    Attributes
    ----------
    A : SciPy COO array
    cones : list of (str, int)
        The kind and the number of rows of each cone, in turn. The rows after them are those of r.
    groups : ndarray
        For each row, a number that it shares with the rows that must be scaled alike.
    """

    def __init__(self, problem: Composite) -> None:
        from scipy.sparse import coo_array

        self._problem, cones, parts = problem, Cones(), problem.blocks + problem.quadratics
        free = problem.free
        self._is_free = np.ones(problem.size, bool) if free is None else free.ravel()
        self._shapes = [(4, *part.shape(problem.shape)) for part in parts]
        maps = [self._map(part) for part in parts]
        counts, columns, values = ([own[k] for own in maps] for k in range(3))
        offsets = [
            np.full(s, 0.0 if p.b is None else -p.b, float).ravel()
            for p, s in zip(parts, self._shapes, strict=True)
        ]
        arguments, costs = [cones.variables(shape) for shape in self._shapes], [Real.of(0)]
        slots = cones.count
        for part, z, count, offset in zip(parts, arguments, counts, offsets, strict=True):
            if part.term.form(z.shape[1:]).bounds is None:  # a real argument needs smaller cones
                is_used = ((count > 0) | (offset != 0)).reshape(4, -1).any(axis=1)
                z = z if is_used.all() else z * against(is_used, z.constant)
            costs.append(part.term.conic(cones, z))
        self._cost = np.bincount(
            np.concatenate([own.numbers for own in costs]),
            np.concatenate([own.factors for own in costs]),
            cones.count,
        )
        blocks = self._with_squares(cones)
        self._forms = _csr(
            [np.full(rows.size, rows.numbers.shape[-1]) for _, rows in blocks],
            [rows.numbers.ravel() for _, rows in blocks],
            [rows.factors.ravel() for _, rows in blocks],
            cones.count,
        )
        self._forms.eliminate_zeros()

        # Each of the forms' variables is an affine function of u.
        is_own = np.bincount(self._forms.indices, minlength=cones.count)[slots:] > 0
        own = problem.unknowns + np.arange(np.count_nonzero(is_own))
        width = problem.unknowns + len(own)
        inner = _csr([*counts, is_own], [*columns, own], [*values, np.ones(len(own))], width)
        offset = np.concatenate([*offsets, np.zeros(len(is_own))])
        A, b = self._forms @ inner, self._forms @ offset
        b += np.concatenate([rows.constant.ravel() for _, rows in blocks])
        if any(kind == "semidefinite" for kind, _ in blocks):
            # Symmetry that holds by construction cancels only to rounding.
            sizes = abs(self._forms)
            A = A.multiply(abs(A) > 1e-13 * (sizes @ abs(inner))).tocsr()
            b *= abs(b) > 1e-13 * (sizes @ abs(offset))
        self._kept = kept = self._keep_rows(blocks, (lengths := np.diff(A.indptr)) > 0, b)
        rows = np.arange(len(kept)).repeat(lengths[kept])  # the others have no entries
        self.A, self.b = coo_array((-A.data, (rows, A.indices)), (len(kept), width)), b[kept]
        prices = inner.data * self._cost.repeat(np.diff(inner.indptr))
        self.q = np.bincount(inner.indices, prices, width).astype(float)
        if problem.linear is not None:
            self.q[: problem.unknowns] += problem.linear.ravel()[self._is_free]
        self.constant = problem.constant + self._cost @ offset
        self.constant += sum(float(own.constant) for own in costs)

    def _map(self, part: Part) -> tuple[Array, Array, Array]:
        """Return the arguments of `_csr` for a part's map on the free components."""
        is_free = self._is_free
        if part.K is None:
            return is_free, np.arange(self._problem.unknowns), np.ones(self._problem.unknowns)
        K = part.K.sparse_on(self._problem.shape)
        is_kept = is_free[K.indices]
        ends = np.concatenate([[0], is_kept.cumsum()])[K.indptr]
        return ends[1:] - ends[:-1], (is_free.cumsum() - 1)[K.indices[is_kept]], K.data[is_kept]

    def _with_squares(self, cones: Cones) -> list[tuple[str, Real]]:
        """A square that is only a cost goes in r, whose rows come last. Others need a cone."""
        in_cones, squares = np.zeros(cones.count, bool), [Real.of(np.empty((1, 0)))]
        for rows in [block.rows for block in cones.blocks] + [e for _, e in cones.squares]:
            in_cones[rows.numbers[rows.factors != 0]] = True
        for bound, e in cones.squares:
            if in_cones[number := bound.numbers[0]]:
                cones.second_order(bound + 0.5, Real.concatenate([(bound - 0.5).reshape(1), e]))
            else:
                squares.append(e.reshape(1, e.size) * self._cost[number] ** 0.5)
                self._cost[number] = 0
        return [*cones.blocks, *(("square", rows) for rows in squares)]

    def _keep_rows(self, blocks: list[tuple[str, Real]], varies: Array, b: Array) -> Array:
        """Drop the rows that say nothing, and set `cones` and `groups`."""
        self.cones: list[tuple[str, int]] = []
        kept, is_first, is_inequality, end = [], [], [], 0
        for kind, rows in blocks:
            own = slice(end, end := end + rows.size)
            is_missed = b[own] < 0 if kind == "non-negative" else b[own] != 0
            matters = (varies[own] | is_missed).reshape(rows.shape)
            starts = np.full(rows.shape, kind in ("zero", "non-negative", "square"))
            if kind == "second-order":
                matters[:, 0] = matters.any(axis=1)
            elif kind in ("exponential", "semidefinite"):
                matters[:] = True
            if kind != "square":
                self.cones += [(kind, count) for count in matters.sum(axis=1).tolist() if count]
            starts[:, :1] = True
            kept.append(matters.ravel())
            is_first.append(starts[matters])
            is_inequality.append(np.full(len(is_first[-1]), kind == "non-negative"))
        self.is_inequality = np.concatenate(is_inequality)
        self.groups = np.concatenate(is_first).cumsum() - 1
        self.height = sum(count for _, count in self.cones)
        return np.flatnonzero(np.concatenate(kept))

    def origin(self) -> Array:
        """Return the unknowns at the least of the diagonal quadratics, which takes offsets out."""
        problem, u = self._problem, np.zeros(len(self.q))
        pull, diagonal = np.zeros((2, 4, *problem.shape))
        for part in problem.quadratics:
            if part.b is not None and (own := part.K.gram_diagonal if part.K else 1.0) is not None:
                diagonal += part.term.weight * against(np.asarray(own), diagonal)
                pull += part.term.weight * part.back(fresh(part.b))
        least = pull / np.where(diagonal > 0, diagonal, np.inf)
        u[: problem.unknowns] = least.ravel()[self._is_free]
        return u

    def x(self, u: Array) -> Array:
        x = np.zeros(self._problem.size)
        x[self._is_free] = u[: self._problem.unknowns]
        return x.reshape(4, *self._problem.shape)

    def multipliers(self, y: Array, *, with_cost: bool) -> list[Array]:
        """Return each block's multiplier, given those of the cones. No square depends on one."""
        whole = np.zeros(self._forms.shape[0])
        whole[self._kept[: self.height]] = y
        joined = self._cost * with_cost - whole @ self._forms
        shapes = self._shapes[: len(self._problem.blocks)]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        return [
            own.reshape(shape) for own, shape in zip(np.split(joined, ends), shapes, strict=False)
        ]
