"""Models with inequalities and losses, against their real forms in CVXPY."""

from quatnb import model as qm

from ..convex_models import NAMES, many_constraints, pair
from .models import _against_cvxpy
from .timing import median_row


def _against_the_faster(label, ours, theirs, is_small):
    """Clarabel is tried only where it has a chance: on what is small or sparse."""
    rows = [
        _against_cvxpy(label, lambda: qm.solve(*ours()), theirs, with_scs)
        for with_scs in (True, False)[: 1 + is_small]
    ]
    return min(rows, key=lambda row: row[2])


def convex_models(small):
    every = []
    for n in (12,) if small else (20, 200):
        rows = []
        for name in NAMES[:: 5 if small else 1]:
            (ours, theirs), is_small = pair(name, n), n <= 20 or name == "portfolio"
            rows.append(_against_the_faster(f"{name}, {n}", ours, theirs, is_small))
            yield rows[-1]
        every += rows
        yield median_row(f"the median model, {n}: CVXPY", rows)
    yield median_row("the median of both sizes: CVXPY", every)
    ours, theirs = many_constraints(count := 20 if small else 1000)
    yield _against_the_faster(f"{count} small constraints", ours, theirs, True)


ALL = {"convex_models": convex_models}
