"""What the methods for a `Composite` are given, and what they show to the stopping tests."""

import abc
import copy
import functools
import math
from typing import Any

import numpy as np

from quatnb._typing import Array
from quatnb.solvers.methods.hessians import Functions
from quatnb.solvers.problem import Answer, Composite, Point
from quatnb.solvers.scaling import Scaling, probed_curvatures

#: A multiplier is rounding if this many natural steps along it would not leave its set.
_FAR = 1e12
#: Curvatures within this factor of each other are alike.
_ALIKE = 30.0


class Setting:
    """A problem with its units, which are taken at the start `x`."""

    def __init__(self, problem: Composite, tol: float, x: Array, *, by_hessian: bool) -> None:
        problem.write_out()
        self.problem, self.tol, self.start = problem, tol, x.astype(np.float64, copy=False)
        self.functions, self._by_hessian = Functions(problem), by_hessian
        self.scaling = self._scaling_at(self.start)
        if problem.is_lowered and (congruences := self.scaling.congruences()):
            for i, factors in congruences.items():
                problem.rescale(i, factors)
            problem.write_out()
            self.scaling = self._scaling_at(self.start)

    def _scaling_at(self, x: Array) -> Scaling:
        if self._by_hessian:
            return Scaling(self.problem, self.functions.curvatures(x))
        return Scaling(self.problem, probed_curvatures(self.problem, x))

    def flatter_at(self, x: Array) -> "Setting | None":
        """Return the same in the units at `x`, if some unknown has far less curvature there."""
        scaling = self._scaling_at(x)
        if not (scaling.has_curvature and np.any(self.scaling.columns > _ALIKE * scaling.columns)):
            return None
        twin = copy.copy(self)
        twin.scaling, twin.penalty = scaling, scaling.first_penalty(x)
        return twin

    @functools.cached_property
    def penalty(self) -> float:
        """The natural factor on the weights of the blocks' rows."""
        return self.scaling.first_penalty(self.start)

    def paired(self, x: Array, multipliers: list[Array] | None, nu: Array | None = None) -> Point:
        """Make exact subgradients of estimates, by one step of each prox.

        With none, a sole block on x itself gets the one that balances the gradient.
        """
        problem, blocks = self.problem, self.scaling.blocks
        if multipliers is None and len(problem.blocks) == 1 and not problem.blocks[0].K and x.any():
            multipliers = [-problem.differentiable(x)[1]]
        v, rho = blocks.argument(x), self.penalty * blocks.w
        if multipliers is not None:
            fits = problem.blocks[len(multipliers) :]  # whose multipliers are their gradients
            multipliers = multipliers + [part.term.weight * part.argument(x) for part in fits]
            v += blocks.joined(multipliers) / rho
        steps = [1 / (self.penalty * weights) for weights in blocks.weights]
        z = v if problem.is_empty else blocks.prox(v, steps)
        return Point(x, z, rho * (v - z), np.zeros(len(problem.inequalities)) if nu is None else nu)

    def unpaired(self, x: Array, multipliers: list[Array], nu: Array | None = None) -> Point:
        """Keep multipliers that are already accurate, where a conjugate can vouch for them.

        A short step of each prox gives x the zeros that an interior point only comes near.
        """
        blocks = self.scaling.blocks
        argument, multipliers = blocks.argument(x), list(multipliers)
        for k, (part, z) in enumerate(zip(blocks.parts, blocks.split(argument), strict=True)):
            term = part.term
            if term.is_set and term.is_ours and term.prox and not term.is_cone:
                # A far boundary would magnify the rounding in its multiplier.
                far = z + _FAR / self.penalty / blocks.weights[k] * multipliers[k]
                multipliers[k] = multipliers[k] * (term.prox(far, 1.0) != far)
        y, values = blocks.conjugate(blocks.joined(multipliers).astype(np.float64, copy=False))
        factors = [
            1 / self.penalty if value is None else 0.0 if part.term.is_set else 1e-5 / self.penalty
            for part, value in zip(blocks.parts, values, strict=True)
        ]
        steps = [factor / weights for factor, weights in zip(factors, blocks.weights, strict=True)]
        v = argument + (step := blocks.filled(steps)) * y
        z = blocks.prox(v, steps)
        if None in values:
            y = np.where(blocks.filled([own is None for own in values]), (v - z) / step, y)
        return Point(x, z, y, np.zeros(len(self.problem.inequalities)) if nu is None else nu, False)

    def answer(self, point: Point) -> Answer:
        split = self.scaling.blocks.split
        return self.problem.balanced(Answer(point.x, split(point.z), split(point.y), point.nu))

    def start_from(self, point: Point) -> Point:
        """Return the point as a method can start from it."""
        if point.is_paired:
            return point
        return self.paired(point.x, self.answer(point).multipliers, point.nu)


class Recursion(abc.ABC):
    """A `Method` of the driver that moves a `point`.

    Attributes
    ----------
    error : float
        Its own cheap estimate, which only says when a test is worth its cost. NaN if it ran away.
    trend : (ndarray, ndarray) or None
        Directions in which x and the multipliers go without end, if it knows better than their
        changes do.
    penalties : ndarray or None
        The factor on each block's weights, for a warm start.
    """

    name: str
    point: Point
    error = math.inf
    trend: tuple[Array, Array] | None = None
    penalties: Array | None = None
    #: Whether a caller asked for these very iterates, which `fields` then gives.
    is_named = False
    #: Whether its points are few and costly, and whether they have to come from the GPU.
    is_second_order = is_remote = False

    @abc.abstractmethod
    def step(self) -> bool | None: ...

    def record(self) -> dict[str, float]:
        """Return those figures of the last step that it knows itself."""
        return {}

    def learn(self, primal: float, error: float) -> None:  # noqa: B027
        """Take note of the relative violation and the largest error that a test found."""

    def fields(self) -> dict[str, Any]:
        """Return the fields of an `Iterate`, if it `is_named`."""
        return {}

    def finish(self) -> None:  # noqa: B027
        """Bring `point` up to date, because a limit has ended the solve."""

    def abandon(self) -> None:  # noqa: B027
        """Let go of what it holds, without waiting."""
