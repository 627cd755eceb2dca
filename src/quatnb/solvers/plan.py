"""From what a problem says it is, to the methods that run. Nothing else chooses among them.

A cheap method gets a third of what the next, surer one would cost. It goes on, up to twice that
cost, while its rate says that it will finish for less. A wrong guess then wastes little, and one
more unknown never costs much more time. Costs are counts, never times.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array
from quatnb.solvers import settings, terms, variation
from quatnb.solvers.conic import program as conic
from quatnb.solvers.conic.interior_point import InteriorPoint
from quatnb.solvers.conic.standard_form import Choices
from quatnb.solvers.driver import Limits, drive
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.methods.multipliers import Multipliers
from quatnb.solvers.methods.newton import Newton
from quatnb.solvers.methods.splitting import Blocks
from quatnb.solvers.problem import Composite, Point
from quatnb.solvers.result import Result
from quatnb.solvers.state import Report, SelfCertified, SelfTested, Tested
from quatnb.solvers.work import Work

Turns = Iterator[tuple[Recursion, float]]
#: The steps between two looks of the plan at a method that it may want to end early.
_SLICE = 10


class Options(NamedTuple):
    """What a caller has asked for."""

    relaxation: float = 1.6
    accelerate: bool = True
    #: Makes the method that the call is named after, and says whether it alone may run.
    first: Callable[[Setting], Recursion] | None = None
    is_alone: bool = False


def solve(
    name: str,
    problem: Composite,
    limits: Limits,
    x: Array,
    warm_start: Any,
    report: Report,
    announce: Callable[[str], None] = lambda method: None,
    options: Options = Options(),  # noqa: B008
) -> Result:
    """Solve from `x`. `announce` is told the name of each method as it starts."""
    with serial_blas(), np.errstate(all="ignore"):
        multipliers, nu, penalties = _resumed(problem, warm_start)
        if not options.first and (form := variation.recognised(problem)) is not None:
            own = SelfCertified(
                variation.Variation(problem, form, limits.tol, x, multipliers), problem, report
            )
            announce(own.name)
            return drive(name, own, limits, [(own, math.inf)])
        state = started(problem, limits.tol, x, report, multipliers, nu)
        first = options.first and options.first(state.setting)
        if first:
            state.follow(first)
        try:
            return drive(
                name,
                state,
                limits,
                turns(state, options, first, penalties, multipliers is not None, announce),
            )
        finally:
            state.close()


def solve_unseen(name: str, method: Recursion, limits: Limits) -> Result:
    """Run a method whose data only the GPU holds, on its own residuals."""
    return drive(name, SelfTested(method, limits.tol), limits, [(method, math.inf)])


def started(
    problem: Composite,
    tol: float,
    x: Array,
    report: Report,
    multipliers: list[Array] | None = None,
    nu: Array | None = None,
) -> Tested:
    setting = Setting(problem, tol, x, by_hessian=problem.size <= settings.FEW_UNKNOWNS)
    state = Tested(setting, setting.paired(setting.start, multipliers, nu), report)
    if multipliers is not None and not problem.is_empty:
        start = state.point
        state.judge(setting.unpaired(setting.start, multipliers, nu), thorough=True)
        state.point = state.point if state.verdict() else start
    elif x.any() or not x.size:  # a given start may be the answer
        state.judge(state.point, thorough=True)
    return state


def _resumed(problem: Composite, warm_start: Any) -> tuple[Any, Any, Any]:
    """Return the multipliers, ν and penalties of an earlier solve of a problem of the same form."""
    shapes = [(4, *part.shape(problem.shape)) for part in problem.blocks]
    found = [terms.carried(warm_start, f"multiplier {i}", np.empty(0)) for i in range(len(shapes))]
    nu, penalties = getattr(warm_start, "nu", None), terms.carried(warm_start, "penalties", None)
    return (
        found if [m.shape for m in found] == shapes and warm_start is not None else None,
        nu.astype(np.float64) if nu is not None and len(nu) == len(problem.inequalities) else None,
        penalties if penalties is not None and len(penalties) == len(shapes) else None,
    )


def turns(
    state: Tested,
    options: Options,
    first: Recursion | None = None,
    penalties: Array | None = None,
    is_warm: bool = False,
    announce: Callable[[str], None] = lambda method: None,
) -> Iterator[tuple[Tested, float]]:
    """Return the driver's plan: the `methods`, each under the state's tests."""
    name, setting = "", None
    while setting is not state.setting:  # it starts again when the state has changed its units
        for method, budget in methods(state, options, first, penalties, is_warm):
            if method.name != name:
                announce(name := method.name)
            setting = state.setting
            yield state.follow(method), budget
            if setting is not state.setting and method is not first:
                break
        first, penalties, setting = None, None, setting or state.setting


def methods(
    state: Tested, options: Options, first: Recursion | None, penalties: Array | None, is_warm: bool
) -> Turns:
    """Yield the methods from the cheapest to the surest, each with its budget."""
    if first is not None and options.is_alone:
        yield from _to_the_end(state, first)
    elif first is not None:
        for _ in range(settings.GPU_STEPS if first.is_remote else settings.DESCENT_STEPS):
            yield first, 1
            if first.is_remote and state.has_missed:  # each further test would be a download
                break
    setting, problem = state.setting, state.setting.problem

    def first_order(start: Point) -> Recursion:
        if problem.inequalities or not problem.blocks:
            return Multipliers(setting, setting.start_from(start))
        return Blocks(
            setting, setting.start_from(start), penalties, options.relaxation, options.accelerate
        )

    def newton() -> Newton:
        return Newton(setting, setting.start_from(state.best_point()))

    work, spent, program, cheap = Work(problem), 0, None, None
    is_curved = bool(problem.smooth or problem.inequalities)
    newton_leads = problem.size <= settings.FEW_UNKNOWNS if is_curved else not problem.blocks
    # The cones are written out only once a first, low count of their work has run out.
    for is_recount in () if newton_leads and work.newton < math.inf else (False, True):
        if is_recount and work.interior < work.newton:
            work.learn(program := conic.Program(problem))
        rival = work.first_order_steps(is_warm)
        if settings.FEWEST_STEPS <= rival < math.inf:
            cheap = cheap or first_order(state.point)
            while spent < max(rival / 3, settings.FEWEST_STEPS) or (
                spent < 2 * rival and state.steps_left() <= rival
            ):
                spent += _SLICE
                yield cheap, _SLICE

    if work.newton < work.interior:
        yield newton(), max(work.interior / work.newton_step, 2 * settings.NEWTON_STEPS)
    if problem.smooth and work.newton < math.inf:  # secants see what differences of gradients miss
        yield Multipliers(setting, setting.start_from(state.best_point())), settings.LAST_STEPS
    is_small = work.newton < settings.CHEAP_WORK
    if work.interior < math.inf:
        yield from _interior_point(state, program or conic.Program(problem))
        if is_small or work.newton < 100 * work.interior:
            yield newton(), settings.LAST_STEPS
    if min(work.newton, work.interior) < math.inf:
        state.relax()
        cheap = first_order(state.best_point())
    if not is_small:
        yield from _to_the_end(state, cheap or first_order(state.point))
        return
    if cheap is not None and not is_curved:
        yield cheap, settings.LAST_STEPS
    state.best_point()
    state.cause = "rounding stops the progress, so the problem is probably too ill-conditioned"


def _interior_point(state: Tested, program: conic.Program) -> Turns:
    """Its answer may fail our test. It then runs again: from that answer, and in other units."""
    centre = None

    def run(attempt: int, with_cost: bool) -> Turns:
        nonlocal centre
        by_data = attempt == 2
        choices = Choices(
            None if by_data and with_cost else centre, by_data, attempt > 0, with_cost
        )
        method = InteriorPoint(state.setting, program, state.best_point(), choices)
        yield method, math.inf
        centre = centre if method.u is None else method.u

    for attempt in range(3):
        if not state.has_ray and (centre is not None or attempt != 1):
            yield from run(attempt, True)
        if attempt and state.near_since < math.inf:
            state.relax()
        # A cost, or large data in rows that can be met, may hide a contradiction.
        if not state.is_feasible and (attempt or centre is None):
            yield from run(attempt, False)


def _to_the_end(state: Tested, method: Recursion) -> Turns:
    """With kinks, first-order steps may never reach the strict test. They get thrice as long."""
    problem, before = state.setting.problem, -1
    has_kinks = bool(problem.blocks or problem.inequalities)
    while state.count > before and not (has_kinks and state.count > 3 * state.near_since + 25):
        before = state.count
        yield method, _SLICE
    state.relax()
    yield method, math.inf
