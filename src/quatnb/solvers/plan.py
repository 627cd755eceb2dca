"""From what a problem says it is, to the methods that run. Nothing else chooses among them.

A cheap method gets a third of what the next, surer one would cost. It goes on, up to twice that
cost, while its rate says that it will finish for less. A wrong guess then wastes little, and one
more unknown never costs much more time. Costs are counts, never times.
"""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from quatnb._runtime.threads import serial_blas
from quatnb._typing import Array
from quatnb.solvers import settings, terms, variation
from quatnb.solvers.conic import program as conic
from quatnb.solvers.conic.interior_point import InteriorPoint
from quatnb.solvers.conic.standard_form import Choices
from quatnb.solvers.driver import Limits, Method, drive
from quatnb.solvers.methods.base import Recursion, Setting
from quatnb.solvers.methods.conjugate_gradients import ConjugateGradients
from quatnb.solvers.methods.multipliers import Multipliers
from quatnb.solvers.methods.newton import Newton
from quatnb.solvers.methods.splitting import Blocks
from quatnb.solvers.problem import Composite, Point
from quatnb.solvers.result import Result
from quatnb.solvers.state import Relay, Report, SelfCertified, SelfTested, Tested
from quatnb.solvers.work import Work

Turns = Iterator[tuple[Recursion, float]]
#: It is told the name of each method as that starts.
Announce = Callable[[str], None]
#: The steps between two looks of the plan at a method that it may want to end early.
_SLICE = 10


class Options(NamedTuple):
    """What a caller has asked for."""

    relaxation: float = 1.6
    accelerate: bool = True
    #: Makes the method that the call is named after, and says whether it alone may run.
    first: Callable[[Setting], Recursion] | None = None
    is_alone: bool = False


def _silently(method: str) -> None:
    pass


def solve(
    name: str,
    problem: Composite,
    limits: Limits,
    x: Array,
    warm_start: Any,
    report: Report,
    announce: Announce = _silently,
    options: Options = Options(),  # noqa: B008
) -> Result:
    """Solve from `x`."""
    with serial_blas(), np.errstate(all="ignore"):
        multipliers, nu, penalties = _resumed(problem, warm_start)
        is_worth_it = not options.first and problem.size >= 4 * _fewest_for_primal_dual(problem)
        if is_worth_it and (form := variation.recognised(problem)) is not None:
            steps = variation.Variation(problem, form, limits.tol, x, multipliers)
            relay = Relay(SelfCertified(steps, problem, report))
            with contextlib.closing(_variation(relay, steps, limits.tol, report, announce)) as plan:
                return drive(name, relay, limits, plan)
        state = started(problem, limits.tol, x, report, multipliers, nu)
        first = options.first and options.first(state.setting)
        if first:
            state.follow(first)
        try:
            return drive(name, state, limits, turns(state, options, first, penalties, announce))
        finally:
            state.close()


def _fewest_for_primal_dual(problem: Composite) -> float:
    if not problem.quadratics or len(problem.blocks) > 1:
        return settings.PICTURE_ENTRIES
    is_denoising = not any(part.K for part in problem.quadratics)
    return settings.PICTURE_ENTRIES * settings.PICTURE_SHARES[is_denoising]


def _variation(
    relay: Relay, steps: variation.Variation, tol: float, report: Report, announce: Announce
) -> Generator[tuple[Method, float], None, None]:
    """Primal-dual steps slow down on kinks. They get Clarabel's work, if that is within reach."""
    own, problem = relay.state, steps.problem
    announce(own.name)
    yield own, settings.FEWEST_PRIMAL_DUAL
    work, step = Work(problem), settings.PYTHON_WORK + settings.FUSED_WORK * problem.size
    for is_recount in False, True:
        if is_recount and work.interior < math.inf:
            work.learn(program := conic.Program(problem))
        if (rival := work.interior / step) > settings.MOST_PRIMAL_DUAL:
            yield own, math.inf
        yield own, min(rival, settings.MOST_PRIMAL_DUAL / 4) - own.count
    point = steps.point
    relay.state = state = started(problem, tol, point.x, report, point.multipliers)
    state.count, state.name = own.count, own.name
    try:
        announce(InteriorPoint.name)
        for method, budget in _interior_point(state, program):
            yield state.follow(method), budget
        state.relax()
        last = Blocks(state.setting, state.setting.start_from(state.best_point()), None, 1.6, True)
        yield state.follow(last), math.inf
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
    start, state.is_warm = state.point, multipliers is not None
    if multipliers is not None and not problem.is_empty:
        state.judge(setting.unpaired(setting.start, multipliers, nu), thorough=True)
        state.point = state.point if state.verdict() else start
    elif x.any() or not x.size:  # a given start may be the answer
        state.judge(state.point, thorough=True)
        if not state.figures.error < 1:  # or so far from it that its gradient is no multiplier
            state.start_at(setting.paired(setting.start, [0 * z for z in setting.answer(start).z]))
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
    announce: Announce = _silently,
) -> Iterator[tuple[Tested, float]]:
    """Return the driver's plan: the `methods`, each under the state's tests."""
    name, setting = "", None
    while setting is not state.setting:  # it starts again when the state has changed its units
        for method, budget in methods(state, options, first, penalties):
            if method.name != name:
                announce(name := method.name)
            setting = state.setting
            yield state.follow(method), budget
            if setting is not state.setting and method is not first:
                break
        first, penalties, setting = None, None, setting or state.setting


def methods(
    state: Tested, options: Options, first: Recursion | None, penalties: Array | None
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
    has_oracles = bool(problem.smooth or problem.inequalities)
    if problem.quadratics and not (has_oracles or problem.blocks):
        yield from _conjugate_gradients(state, min(work.newton, work.interior) / work.step)
    newton_leads = problem.size <= settings.FEW_UNKNOWNS if has_oracles else not problem.blocks
    # The cones are written out only once a first, low count of their work has run out.
    for is_recount in False, True:
        if newton_leads and work.newton < math.inf:
            break
        if is_recount and work.interior < work.newton:
            work.learn(program := conic.Program(problem))
        rival = work.first_order_steps(state.is_warm)  # the cost of the next method, in steps
        if settings.FEWEST_STEPS <= rival < math.inf:
            cheap = cheap or first_order(state.point)
            while spent < max(rival / 3, settings.FEWEST_STEPS) or (
                spent < 2 * rival and state.steps_left() <= rival
            ):
                spent += _SLICE
                yield cheap, _SLICE

    if work.newton < work.interior:
        yield newton(), max(work.interior / work.newton_step, 2 * settings.NEWTON_STEPS)
    if problem.smooth and work.newton < math.inf:  # L-BFGS needs no Hessian from differences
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
        yield first_order(state.best_point()), math.inf  # if that has broken down
        return
    if cheap is not None and not has_oracles:
        yield cheap, settings.LAST_STEPS
    state.best_point()
    state.cause = "rounding stops the progress, so the problem is probably too ill-conditioned"


def _conjugate_gradients(state: Tested, rival: float) -> Turns:
    method = ConjugateGradients(state.setting, state.point)
    yield method, max(rival, settings.FEWEST_STEPS)
    if method.point is not state.point:  # it may have ended before a test was due
        state.judge(method.point, thorough=True)


def _interior_point(state: Tested, program: conic.Program) -> Turns:
    """Clarabel's answer may fail our test. It then runs again, with more care.

    The second run has its origin at that answer, and the third takes its units from the data.
    """
    centre = None

    def run(choices: Choices) -> Turns:
        nonlocal centre
        method = InteriorPoint(state.setting, program, state.best_point(), choices)
        yield method, math.inf
        centre = centre if method.u is None else method.u

    for careful, by_data in (False, False), (True, False), (True, True):
        if not state.has_ray and (centre is not None or careful == by_data):
            yield from run(Choices(None if by_data else centre, by_data, careful, with_cost=True))
        if careful and state.near_since < math.inf:
            state.relax()
        # A cost, or large data in rows that can be met, may hide a contradiction.
        if not state.is_feasible and (careful or centre is None):
            yield from run(Choices(centre, by_data, careful, with_cost=False))


def _to_the_end(state: Tested, method: Recursion) -> Turns:
    """With kinks, first-order steps may never reach the strict test. They get twice as long."""
    problem, before = state.setting.problem, -1
    has_kinks = bool(problem.blocks or problem.inequalities)
    while state.count > before and not (has_kinks and state.count > 2 * state.near_since + 25):
        before = state.count
        yield method, _SLICE
    state.relax()
    yield method, math.inf
