"""A constraint: an expression that lies in a set."""

from collections.abc import Callable
from typing import Any, NoReturn

from quatnb._typing import Array
from quatnb.functions._door import Term
from quatnb.model._affine import Affine, new_key


class Constraint:
    """`scalar` turns the set's multiplier into that of an inequality between numbers."""

    def __init__(
        self,
        region: Any,
        argument: Affine,
        text: str,
        scalar: Callable[[Array], float] | None = None,
    ) -> None:
        self.region, self.term, self.argument, self.scalar = (
            region,
            Term(region, text),
            argument,
            scalar,
        )
        self.key = new_key()
        self.term.check(argument.shape)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"the constraint {self} has no truth value: put it in the list for solve, and write a "
            "chain such as a == b == c as two constraints"
        )

    def __repr__(self) -> str:
        return self.term.name
