"""How far a point is from its constraints, and from stationarity, row by row."""

import math
from collections.abc import Sequence

import numpy as np

from quatnb._kernels.vectors import dot, ratio
from quatnb._typing import Array
from quatnb.solvers import settings
from quatnb.solvers.problem import Point
from quatnb.solvers.scaling import Scaling
from quatnb.solvers.stack import moduli
from quatnb.solvers.stopping.sizes import Data, Sizes, without_offsets


class Evaluation:
    """What one pass over every part gives at the x that a point would report.

    A subgradient y of h at z gives the minorant ``h(z) + ⟨y, · − z⟩``. A quadratic's z is its
    argument.

    Attributes
    ----------
    miss : ndarray
        ``K x − b − z``.
    costs : list of float
        What each constraint's misses are worth. One row's does not make up for another's.
    slack : float
        How far the minorants at x are from the objective.
    gradient, fixed : ndarray
        That of the Lagrangian, and its part from the linear and smooth terms and the inequalities.
    dual_scale, objective_slope : float
        The largest dual norm of any part's share of that gradient, and of the objective's parts.
    is_constraint : list of bool
        Whether each part is a set, or is infinite at x.
    """

    def __init__(self, scaling: Scaling, point: Point) -> None:
        problem, stack, count = scaling.problem, scaling.every, scaling.blocks.size
        self._stack, self._zs = stack, scaling.blocks.split(point.z.astype(np.float64, copy=False))
        self.x = x = problem.reported(point.x, self._zs)
        self.objective, self.fixed = problem.smooth_part(x)
        self.dual_scale = self.objective_slope = scaling.dual_norm(self.fixed)
        self._level_slack = 0.0
        self.levels = [oracle(x) for oracle in problem.inequalities]
        for (level, gradient), nu in zip(self.levels, point.nu, strict=True):
            self.fixed += nu * gradient
            self._level_slack += nu * abs(level)
            self.dual_scale = max(self.dual_scale, nu * scaling.dual_norm(gradient))

        arguments = stack.argument(x)
        self.z, self.y = arguments.copy(), arguments * stack.w
        self.z[:, :count], self.y[:, :count] = point.z, point.y
        self.miss = arguments - self.z
        self._values = [
            p.term.value(a) for p, a in zip(stack.parts, stack.split(arguments), strict=True)
        ]
        self.is_constraint = [False] * len(stack.parts)
        for i, part in enumerate(problem.blocks):
            if part.term.is_set or not math.isfinite(self._values[i]):
                self.is_constraint[i], self._values[i] = True, part.term.value(self._zs[i])
        self.objective += sum(self._values)
        self.gradient = stack.back(self.y, self.fixed)
        norms = zip(stack.dual_norms(self.y).tolist(), self.is_constraint, strict=True)
        for size, is_constraint in norms:
            self.dual_scale = max(self.dual_scale, size)
            self.objective_slope = max(self.objective_slope, 0.0 if is_constraint else size)
        known = [None] * len(self._zs) if point.is_paired else scaling.blocks.conjugate(point.y)[1]
        self.costs = [0.0] * len(stack.parts)
        if any(self.is_constraint):
            self.costs = (stack.row_dots(self.y, self.miss) * self.is_constraint).tolist()
        self.slack = self.gap(self.y, known)

    def gap(self, y: Array, conjugates: Sequence[float | None]) -> float:
        """Add up the Fenchel-Young gaps. With no conjugate, y must be a subgradient at z."""
        stack, total = self._stack, self._level_slack
        at_z, beyond = stack.dots(y, self.z).tolist(), stack.dots(y, self.miss).tolist()
        for i, conjugate in enumerate(conjugates):
            value = self._values[i]
            if self.is_constraint[i]:
                total += max(abs(beyond[i]), self.costs[i])
                total += 0 if conjugate is None else abs(value + conjugate - at_z[i])
            elif conjugate is None:
                total += abs(value - stack.parts[i].term.value(self._zs[i]) - beyond[i])
            else:
                total += abs(value + conjugate - at_z[i] - beyond[i])
        return total


def violation(
    scaling: Scaling, at: Evaluation, data: Data, sizes: Sizes, tol: float, leeway: float
) -> float:
    """Return the largest miss of a constraint's row, relative to that row's own sizes.

    `leeway` multiplies the allowance for cancellation, in rows no larger than the data.
    """
    problem, stack, worst = scaling.problem, scaling.every, 0.0
    rounding = 8 * float(np.finfo(problem.dtype).eps) / tol
    misses = stack.rows(at.miss) * stack.filled(at.is_constraint)
    if misses.any():
        magnitudes, floor = stack.rows(sizes.magnitudes), sizes.floors
        # A row's size is that of the nearest point of its set, but for the bounds that are met.
        size = stack.rows(at.z * ((at.miss != 0) | ~stack.is_bounds))
        # Its offset counts too, unless it is that of a small set far from the origin.
        is_plain = stack.is_bounds | (size == 0)
        offsets = np.where(is_plain, data.offsets, np.minimum(data.offsets, 100 * size))
        least = np.maximum(magnitudes, settings.HOMOGENEOUS * leeway**0.5 * floor)
        size = np.maximum(np.maximum(size, offsets), np.minimum(least, floor))
        counted = without_offsets(magnitudes, size)
        if leeway > 1:
            counted = np.maximum(counted, leeway * np.minimum(counted, sizes.largest / data.roots))
        size = np.maximum(size, np.maximum(settings.CANCELLATION * counted, rounding * magnitudes))
        worst = (misses / size).max(where=misses != 0, initial=0)
        if stack.has_ties:  # a large entry of a cone must not hide a small one
            size = settings.IN_A_ROW * leeway**0.5 * sizes.of_entries()
            size = np.maximum(size, rounding * magnitudes)
            worst = (moduli(at.miss) / size).max(where=misses != 0, initial=worst)
    for oracle, (level, gradient) in zip(problem.inequalities, at.levels, strict=True):
        own = max(dot(abs(gradient), abs(at.x)), sizes.floor * scaling.dual_norm(gradient))
        lost = max(settings.CANCELLATION * leeway, rounding) * own
        if tol * lost < level <= tol * own:
            # The set may be small and far from the origin. The gradient's turn on the way to its
            # boundary is about the miss over its radius.
            step = gradient / scaling.columns
            change = oracle(at.x - level / dot(gradient, step) * step)[1] - gradient
            turn = ratio(scaling.dual_norm(change), scaling.dual_norm(gradient))
            own = min(own, max(lost, 100 * ratio(level, turn)))
        worst = np.maximum(worst, ratio(max(level, 0.0), own))
    return float(worst)
