"""Solve a batch in parts, and join their results."""

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import starmap
from typing import Any

import numpy as np

from quatnb._runtime.tasks import in_order
from quatnb._typing import Array
from quatnb.core.combine import concatenate
from quatnb.solvers.result import Result, Status


def solve_in_parts(
    solve: Callable[..., Result],
    task: Callable[[slice], tuple[Any, ...]],
    count: int,
    size: int,
    executor: Executor | None,
) -> Result:
    """`task` gives the arguments of `solve` for a slice of `size` of the `count` signals."""
    tasks = (task(slice(start, start + size)) for start in range(0, max(count, 1), size))
    parts = list(starmap(solve, tasks) if executor is None else in_order(solve, tasks, executor))
    figures = "objective", "primal_residual", "dual_residual", "gap", "iterations", "solved"
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in figures
    }
    return Result(
        x=concatenate([part.x for part in parts], axis=-1),
        dual=concatenate([part.dual for part in parts], axis=-1),
        **joined,
        status=next((part.status for part in parts if not part.converged), Status.SOLVED),
        history={name: _joined(name, parts) for name in ("objective", "gap", *figures[1:3])},
    )


def _joined(name: str, parts: list[Result]) -> Array:
    """Return one history, in which a part keeps its last figure once it has ended."""
    combine = np.sum if name == "objective" else np.max
    table = np.empty((len(parts), max(len(part.history[name]) for part in parts)))
    for row, part in zip(table, parts, strict=True):
        row[:] = combine(getattr(part, name), initial=0)
        row[: len(part.history[name])] = part.history[name]
    return combine(table, axis=0)
