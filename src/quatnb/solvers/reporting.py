"""Show a solve: a line while it runs, and a plot afterwards."""

import sys
import time
from typing import Any

import numpy as np

from quatnb._runtime import extras
from quatnb._typing import Array

_ERRORS = "gap", "primal_residual", "dual_residual"


class Progress:
    """Writes to standard error: over one line on a terminal, and otherwise a line now and then."""

    def __init__(self, name: str, tol: float) -> None:
        self._name, self._tol, self._terminal = name, tol, sys.stderr.isatty()
        self._started = self._due = time.monotonic()

    def show(self, count: int, figures: dict[str, float], ending: str | None = None) -> None:
        names = _ERRORS[:2] if "gap" in figures else _ERRORS
        error = max(figures.get(name, 0.0) for name in names)
        self._write(f"iteration {count}, error {error:.1e} of {self._tol:.0e}", ending)

    def show_share(self, done: int, count: int, ending: str | None) -> None:
        self._write(f"{done} of {count} signals", ending)

    def _write(self, news: str, ending: str | None) -> None:
        now = time.monotonic()
        if now < self._due and ending is None:
            return
        self._due = now + (0.1 if self._terminal else 5.0)
        line = f"{self._name}: {news}, "
        line += f"{now - self._started:.1f} s" + (f", {ending}" if ending else "")
        end = "" if self._terminal and ending is None else "\n"
        print("\r" * self._terminal + line, end=end, file=sys.stderr, flush=True)


def plot_history(history: dict[str, Array], title: str, ax: Any) -> Any:
    if ax is None:
        ax = extras.require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for name in _ERRORS:
        values = history.get(name, np.empty(0))
        if np.any(values > 0):
            steps, shown = np.arange(1, len(values) + 1), np.where(values > 0, values, np.nan)
            ax.semilogy(
                steps, shown, ".-" if len(values) < 50 else "-", label=name.replace("_", " ")
            )
    ax.set(title=title, xlabel="iteration", ylabel="relative error")
    if ax.lines:
        ax.legend()
    return ax
