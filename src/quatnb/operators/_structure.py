"""Maps that are diagonal in a known basis, which is what makes a linear system cheap."""

from typing import Any, Literal, NamedTuple

import numpy as np

Basis = Literal["any", "entries", "fourier", "cosine"]


class Diagonalised(NamedTuple):
    """Multiplication by `values` in a basis. Each of the four components is mapped on its own.

    In "any" basis `values` is one number. In "entries" it broadcasts against the components, in
    "fourier" against their ``rfftn``, and in "cosine" against their ``dctn`` of type 2.
    """

    basis: Basis
    values: Any

    def scaled(self, factor: float) -> "Diagonalised":
        return Diagonalised(self.basis, factor * self.values)

    def adjoint(self) -> "Diagonalised":
        return Diagonalised(self.basis, np.conj(self.values))

    def squared(self) -> "Diagonalised":
        return Diagonalised(self.basis, np.abs(self.values) ** 2)


ONE = Diagonalised("any", 1.0)


def _combined(operation: Any, parts: tuple[Diagonalised | None, ...]) -> Diagonalised | None:
    total = parts[0]
    for part in parts[1:]:
        if total is None or part is None or len({total.basis, part.basis} - {"any"}) > 1:
            return None
        basis = part.basis if total.basis == "any" else total.basis
        total = Diagonalised(basis, operation(total.values, part.values))
    return total


def sum_of(*parts: Diagonalised | None) -> Diagonalised | None:
    """Return the sum, if all parts are known and share a basis."""
    return _combined(np.add, parts)


def product_of(*parts: Diagonalised | None) -> Diagonalised | None:
    return _combined(np.multiply, parts)


def on_entries(values: Any) -> Diagonalised:
    """Return multiplication by `values`, which have an axis for the components."""
    first = values.flat[0] if values.size else 1.0
    is_uniform = np.all(values == first)
    return Diagonalised("any", float(first)) if is_uniform else Diagonalised("entries", values)
