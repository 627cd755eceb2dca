"""The state of a solve: which steps run, when the gap is measured, and the multipliers."""

import math
from typing import Any

import numpy as np

from quatnb._kernels.variation_steps import RELAXATION, Field, Fit, PixelwiseSteps, mixed
from quatnb._kernels.vectors import norm, ratio
from quatnb._typing import Array
from quatnb.solvers.problem import Answer, Composite
from quatnb.solvers.result import Status
from quatnb.solvers.settings import EXACT_FIT
from quatnb.solvers.state import history_entry
from quatnb.solvers.stopping.certificate import Figures
from quatnb.solvers.variation.form import Form
from quatnb.solvers.variation.gap import Repair, Values
from quatnb.solvers.variation.others import Others
from quatnb.solvers.variation.planes import Planes, fit_gradient
from quatnb.solvers.variation.spectral import SpectralSteps

_FLOAT64 = np.dtype(np.float64)
#: Below this tolerance float32 data iterates in float64.
_FINEST_IN_FLOAT32 = 1e-5
#: It also does once the count has doubled, from at least the first number, and left this share of
#: an error that is small enough to be rounding.
_FIRST_STALL, _STALLED, _MOST_ROUNDING = 50, 0.6, 0.02
#: A proved gap is first expected to be this share of its estimate, as it is on blurred photographs.
_PROVED_SHARE = 0.6
#: With no proved bound, the optimum is taken to be within this share of x's length from it.
_RADIUS = 0.1
#: At each check from this iteration on, τ follows a power of the ratio of the gap's two parts. The
#: dual's part has these weights: as a bound, as an estimate, and as an estimate beside a blur. They
#: took the fewest iterations on inpainting, robust fits, demosaicking and deblurring.
_FIRST_BALANCE, _BALANCE_POWER = 8, 0.3
_BOUND_WEIGHT, _ESTIMATE_WEIGHT, _BLUR_WEIGHT = 0.3, 2.0, 1.0
#: Between checks the count grows by this power of the error over `tol`, and within these limits.
#: A check mostly costs a step or two, but four exact spectral ones, and twenty with a proof.
_OFTEN, _SELDOM = (0.25, 1.08, 1.7), (0.45, 1.2, 3.0)


class Variation:
    """Iterates in the data's precision, and only on the components that are not plainly zero."""

    cause = ""

    def __init__(
        self, problem: Composite, form: Form, tol: float, x: Array, multipliers: list[Array] | None
    ) -> None:
        self.problem, self._form, self._tol = problem, form, tol
        self._count, self._due, self._share = 0, 0, _PROVED_SHARE
        self._start(problem.dtype if tol >= _FINEST_IN_FLOAT32 else _FLOAT64, x, multipliers)
        self._judge()
        self._milestone = _FIRST_STALL / 2, math.inf

    def _start(self, dtype: np.dtype[Any], x: Array, multipliers: list[Array] | None) -> None:
        form = self._form
        self._planes = planes = Planes(self.problem, form, dtype)
        fit, spectral = planes.fit(), None
        if multipliers is not None:
            planes.load_field(multipliers)
        self._holds_boxes = fit is not None and fit.axes is None
        is_boxed = not self._holds_boxes and bool(np.isfinite(planes.bounds).any())
        self._others = others = Others(form.others + form.boxes * is_boxed, planes, multipliers)
        self._steps: PixelwiseSteps | SpectralSteps
        self._is_bounded, self._length = False, 0.0
        if fit is None:
            self.name = "primal-dual steps with a spectral update"
            self._steps = spectral = SpectralSteps(planes, others, planes.own(x))
        else:
            self.name = "fused primal-dual steps"
            self._steps = self._pixelwise(fit, planes.own(x) if x.any() else None)
        self._repair = Repair(planes, fit, spectral)

    def _pixelwise(self, fit: Fit, start: Array | None) -> PixelwiseSteps:
        planes, others, quadratics = self._planes, self._others, self.problem.quadratics
        field, guess = planes.field, mixed(fit.axes, fit.target, turned=True)
        is_plain = len(quadratics) == 1 and quadratics[0].K is None and planes.has_all_of_the_pull
        self._constant = 0.0 if is_plain else planes.gradient(guess)[0]
        for _, part, gain in self._form.others:
            if part.b is not None:
                data = np.broadcast_to(part.b, (4, *part.shape(self.problem.shape)))
                guess = np.where(guess == 0, planes.own(part.back(data)) / gain, guess)
        if fit.axes is None and not (others.terms or field.mixes_planes):
            fit = fit.within_range()
        self._is_bounded = len(fit.target) == len(guess) and bool(
            np.all((fit.weights.min(axis=(1, 2)) > 0) | np.isfinite(fit.bounds).all(axis=1))
        )
        self._length, start = norm(guess), guess.copy() if start is None else start
        steps = PixelwiseSteps(
            field, fit, start, guess, others if others.terms else None, others.gain
        )
        others.set_step(steps.sigma)
        return steps

    def step(self) -> None:
        self._count += 1
        self._steps.step(RELAXATION if self._count < self._due else 1.0)
        if self._count >= self._due:
            self._judge()
            self._widen_if_stalled()

    def _widen_if_stalled(self) -> None:
        (count, before), error = self._milestone, max(self.figures.gap, self.figures.primal)
        if self._count >= 2 * count and self.status is None and self._planes.dtype != _FLOAT64:
            self._milestone = self._count, error
            if _STALLED * before < error < _MOST_ROUNDING:
                point = self.point
                self._start(_FLOAT64, point.x, point.multipliers)

    def _judge(self) -> None:
        self.figures, self.certified, imbalance = self._figures(
            self._feasible(), self._planes.field, must_prove=False
        )
        error = max(self.figures.gap, self.figures.primal)
        self.status = Status.SOLVED if error <= self._tol else None
        steps = self._steps
        if self._count >= _FIRST_BALANCE:
            steps.rescale(min(max(imbalance**_BALANCE_POWER, 0.5), 2.0))
        power, least, most = (
            _SELDOM if isinstance(steps, SpectralSteps) and steps.is_exact else _OFTEN
        )
        growth = min(max((error / self._tol) ** power, least), most) if error < math.inf else most
        self._due = max(int(growth * self._count), self._count + 4)

    def _feasible(self) -> Array:
        planes, x = self._planes, self._steps.x
        if self._others.terms:
            x = planes.whole(x)
            for term in self._others.terms:
                x = term.projected(x)
            x = planes.own(x)
        return x.clip(*planes.bounds.T[..., None, None]) if np.isfinite(planes.bounds).any() else x

    def _figures(self, x: Array, field: Field, *, must_prove: bool) -> tuple[Figures, bool, float]:
        """Return those of x, whether the gap is proved, and how far the dual lags the primal.

        The slack is how far the Lagrangian at x is below the objective.
        """
        planes, steps = self._planes, self._steps
        slopes, force = field.measure(x), field.divergence()
        objective, slack = slopes.variation, slopes.variation - slopes.alignment
        whole = planes.whole(x) if self._others.terms else x
        others = [(term, *term.standing(whole)) for term in self._others.terms]
        for term, standing, multiplier in others:
            objective, slack = objective + standing.value, slack + standing.slack
            force -= planes.own(term.part.back(multiplier))
        miss = max((standing.miss for _, standing, _ in others), default=0.0)
        penalties = objective
        if isinstance(steps, PixelwiseSteps):
            misfit, decrease = steps.fit.measure(x, force)
            objective += (misfit := misfit + self._constant)
        else:
            misfit, gradient = planes.gradient(x)
            objective, force = objective + misfit, force - gradient

        if is_proved := self._is_bounded:
            gap, imbalance = abs(slack) + decrease, _BOUND_WEIGHT * ratio(decrease, abs(slack))
        else:
            rest, taken = self._repair.absorbed(x, force)
            slack, length = slack + self._repair.cost(taken), norm(rest)
            # As if the optimum were no further from x than x is from its own neighbours.
            decrease = length * math.sqrt(slopes.squares)
            weight = _ESTIMATE_WEIGHT if isinstance(steps, PixelwiseSteps) else _BLUR_WEIGHT
            estimate = abs(slack) + _ESTIMATE_WEIGHT * decrease
            imbalance = weight * ratio(decrease, abs(slack))
            gap = self._share * estimate
            if must_prove or max(ratio(gap, objective), miss) <= self._tol:
                values = Values(objective - slack, misfit, objective * (1 - self._tol))
                bound = self._repair.bound(x, field, values, rest, taken, others)
                if bound is None:
                    gap = max(estimate, abs(slack) + length * _RADIUS * max(norm(x), self._length))
                else:
                    gap, is_proved = abs(objective - max(bound, 0.0)), True
                if not must_prove:
                    self._share = min(0.9 * ratio(gap, estimate), 1.0)
        if self._is_zero(x, objective, penalties, slopes.variation):  # no term is negative
            gap, is_proved = 0.0, True
        gap = ratio(gap, objective)
        return Figures(np.empty(0), objective, gap, miss, gap), is_proved, imbalance

    def _is_zero(self, x: Array, objective: float, penalties: float, variation: float) -> bool:
        """Tell if the objective is only rounding. `penalties` is all of it but the quadratics.

        Each kind of term has its own allowance, or that of a heavy fit would cover the others.
        """
        field, noise = self._planes.field, 10 * float(np.finfo(self._planes.dtype).eps)
        rounding = noise**2 * self._planes.at_zero
        if objective - variation > rounding:
            return False
        if objective <= rounding:
            return penalties <= noise * float(np.sum(field.weights)) * float(abs(x).sum())
        return penalties == variation and all(
            np.ptp(plane) <= max(noise, EXACT_FIT) * abs(plane.flat[0]) for plane in field.images(x)
        )

    def measured(self, *, must_prove: bool) -> Figures:
        """Return the figures of the current point, and bring `certified` up to date."""
        x, figures = self._feasible(), self.figures
        if self.status is None:
            figures, self.certified, _ = self._figures(
                x, self._planes.field.projected(), must_prove=must_prove
            )
        return figures._replace(x=self._planes.whole(x))

    @property
    def point(self) -> Answer:
        problem, planes = self.problem, self._planes
        x = planes.whole(self._feasible())
        multipliers = [np.zeros((4, *own.shape(problem.shape)), x.dtype) for own in problem.blocks]
        planes.store_field(multipliers)
        for term in self._others.terms:
            multipliers[term.block][...] = term.multiplier
        if self._form.boxes:
            force = -fit_gradient(problem.quadratics, x)[1]
            for part, multiplier in zip(problem.blocks, multipliers, strict=True):
                force -= part.back(multiplier)
            if not self._holds_boxes:
                force[planes.used] = 0
        for block, part, _ in self._form.boxes:
            bounds = part.term.form(problem.shape).bounds or (0, 0)
            lower, upper = (np.asarray(bound, x.dtype) for bound in bounds)
            own = force * np.where(force > 0, x >= upper, x <= lower)
            multipliers[block] += own
            force -= own
        return Answer(x, [], multipliers, np.empty(0))

    def release(self) -> None:
        """Free the working arrays, to make room for the result's."""
        del self._steps, self._planes, self._others, self._repair

    def verdict(self) -> Status | None:
        return self.status

    def record(self) -> dict[str, float]:
        return history_entry(self.figures)
