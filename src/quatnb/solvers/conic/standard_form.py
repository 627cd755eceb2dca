"""A `Program` as Clarabel takes it: ``min ½vᵀPv + qᵀv`` with ``A v + s = b``.

The unknown v is the move from a centre, in equilibrated units.
"""

from typing import Any, NamedTuple

import numpy as np

from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.conic import equilibration
from quatnb.solvers.conic.program import Program


class Choices(NamedTuple):
    #: An earlier answer, whose digits are then not spent again.
    centre: Array | None
    #: Whether the data set the unknowns' units, and whether it trades speed for digits.
    by_data: bool
    careful: bool
    #: Without the cost it only seeks a feasible point, or a proof that there is none.
    with_cost: bool


class _Entries(NamedTuple):
    """Those of a sparse matrix, row by row. SciPy's own checks would cost more than the work."""

    values: Array
    rows: Array
    columns: Array

    def part(self, kept: Any) -> "_Entries":
        return _Entries(self.values[kept], self.rows[kept], self.columns[kept])

    def csc(self, height: int, width: int) -> Any:
        from scipy.sparse import csc_array

        order = np.argsort(self.columns, kind="stable")
        starts = np.bincount(self.columns + 1, minlength=width + 1).cumsum()
        return csc_array((self.values[order], self.rows[order], starts), (height, width))


def _gram(F: _Entries, height: int, width: int) -> Any:
    """Return the upper triangle of FᵀF, or None if it has far more entries than F."""
    counts = np.bincount(F.rows, minlength=1)
    squares = np.bincount(F.columns, F.values**2, width).astype(float)
    if counts.max() <= 1:
        return _Entries(squares[used := np.flatnonzero(squares)], used, used).csc(width, width)
    fill = min(int(counts @ counts), width**2)
    if counts.max() ** 2 > 3 * len(F.values) or fill > settings.MOST_NONZEROS:
        return None
    matrix, roots = F.csc(height, width), np.sqrt(squares)
    P = (matrix.T @ matrix).tocoo()
    # The factor of a sparse matrix has entries that cancel again, but for rounding.
    is_kept = (P.row <= P.col) & (abs(P.data) > 1e-12 * roots[P.row] * roots[P.col])
    if np.count_nonzero(is_kept) > 2 * len(F.values):
        return None
    return _Entries(P.data, P.row, P.col).part(is_kept).csc(width, width)


class StandardForm:
    """The squares go in P as their Gram matrix, which squares their condition too.

    If that would fill in, or it is `careful`, each is the square of an unknown of its own.
    """

    def __init__(self, program: Program, choices: Choices) -> None:
        centre, by_data, careful, with_cost = choices
        A, height, width = program.A, program.height, len(program.q)
        self.centre = u = program.origin() if centre is None else centre
        b = program.b - np.bincount(A.row, terms := A.data * u[A.col], len(program.b))
        lost = (1e-9 if with_cost else 1e-14) * np.bincount(A.row, abs(terms), len(b))
        residual, r = b[height:].copy(), b[height:] * (centre is not None)
        b[height:] -= r
        q = np.concatenate([program.q, r]) * with_cost
        rows, columns, self.cost = equilibration.units(
            program, b * (abs(b) > lost), q, by_data=by_data, with_cost=with_cost
        )
        self.rows, self.columns = rows[:height], columns[:width]
        self.constant, self.cones = program.constant + u @ program.q, program.cones

        first, scaled = np.searchsorted(A.row, height), A.data * columns[A.col]
        entries = _Entries(scaled * rows[A.row], A.row, A.col)
        F = _Entries(scaled * self.cost**0.5, A.row - height, A.col)
        F = F.part(slice(first if with_cost else A.nnz, None))
        self.P = None if careful and with_cost else _gram(F, len(r), width)
        if self.P is not None:
            pull = np.bincount(F.columns, F.values * residual[F.rows], width) * self.cost**0.5
            self.q, self.b = self.cost * (q * columns)[:width] - pull, (rows * b)[:height]
            self.A = entries.part(slice(first)).csc(height, width)
            self.constant += residual @ residual / 2
            return
        own = np.arange(width, len(q))
        added = _Entries(rows[height:] * columns[width:], np.arange(height, len(b)), own)
        whole = _Entries(*map(np.concatenate, zip(entries, added, strict=True)))
        self.A = whole.csc(len(b), len(q))
        self.P = _Entries(self.cost * columns[width:] ** 2, own, own).csc(len(q), len(q))
        self.q, self.b = self.cost * q * columns, rows * b
        self.constant += r @ r / 2
        self.cones = self.cones + [("zero", len(r))] * bool(len(r))
