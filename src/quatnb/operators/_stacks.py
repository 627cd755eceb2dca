"""Block rows and block columns of operators."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.operators import _sparse_forms
from quatnb.operators._base import Operator
from quatnb.operators._matrices import asoperator
from quatnb.operators._structure import Diagonalised, sum_of


class _Stack(Operator):
    def __init__(self, parts: list[Operator], shared: str) -> None:
        if len({part.input_shape for part in parts}) != 1:
            shapes = [part.input_shape for part in parts]
            raise ValueError(f"the operators must have one {shared} shape, not {shapes}")
        self._parts, self._ends = parts, np.cumsum([part.shape[0] for part in parts])
        self.input_shape, self.output_shape = parts[0].input_shape, (int(self._ends[-1]),)
        self._inherit(*parts)
        # A few rows that need no matrix, such as a bound's, leave a dense stack dense.
        held = sum(part.shape[0] for part in parts if part._dense)
        is_trusted = all(part._dense or part._is_sound for part in parts)
        self._dense = is_trusted and self._may_be_written_out and 2 * held >= self.shape[0]

    def _apply(self, x: Array) -> Array:
        batch = x.shape[1 + len(self.input_shape) :]
        images = [part._apply(x).reshape(4, part.shape[0], *batch) for part in self._parts]
        return np.concatenate(images, axis=1)

    def _apply_adjoint(self, r: Array) -> Array:
        out = np.zeros((4, *self.input_shape, *r.shape[2:]), r.dtype)
        for part, piece in zip(self._parts, np.split(r, self._ends[:-1], axis=1), strict=True):
            out += part._apply_adjoint(piece.reshape(4, *part.output_shape, *r.shape[2:]))
        return out

    def _nonzeros(self) -> float:
        return sum(part._nonzeros() for part in self._parts)

    def _real(self, dtype: np.dtype[Any]) -> Array:
        p, n = self.shape
        pieces = [part._real(dtype).reshape(4, part.shape[0], 4 * n) for part in self._parts]
        return np.concatenate(pieces, axis=1).reshape(4 * p, 4 * n)

    def _sparse(self) -> Any:
        return _sparse_forms.stacked([part._sparse() for part in self._parts])

    def _gram(self) -> Diagonalised | None:
        return sum_of(*(part._gram() for part in self._parts))

    def _norm_bound(self) -> float:
        if self._gram():
            return super()._norm_bound()
        return math.hypot(*(part._norm_bound() for part in self._parts))


def vstack(operators: Iterable[Any]) -> Operator:
    """Return the operator that applies each of `operators`, and joins the flattened outputs.

    Examples
    --------
    >>> qn.operators.vstack([qn.eye(1), [[qn.I]]]) @ [qn.J]
    QArray([0+0i+1j+0k, 0+0i+0j+1k])
    """
    return _Stack([asoperator(A) for A in operators], "input")


def hstack(operators: Iterable[Any]) -> Operator:
    """Return the operator that splits a vector among `operators`, and adds their outputs.

    Examples
    --------
    >>> qn.operators.hstack([qn.eye(1), [[qn.I]]]) @ [1, qn.J]
    QArray([1+0i+0j+1k])
    """
    return _Stack([asoperator(A).adjoint for A in operators], "output").adjoint
