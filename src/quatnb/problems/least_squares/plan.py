"""Which methods run on a batch of least-squares problems, and for how long."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from quatnb._kernels.vectors import fresh
from quatnb._runtime.devices import on_device
from quatnb._typing import Array
from quatnb.functions._protocol import HalfSquare, Term
from quatnb.operators._protocol import dense
from quatnb.problems.least_squares.batch import Batch
from quatnb.problems.least_squares.constrained import Constrained
from quatnb.problems.least_squares.projected_gradient import ProjectedGradient
from quatnb.problems.least_squares.q_updates import Explicit, Iterative
from quatnb.problems.least_squares.unconstrained import Direct, Unconstrained
from quatnb.solvers import plan as general
from quatnb.solvers import settings
from quatnb.solvers.driver import Method, steps_of
from quatnb.solvers.methods.admm import Admm
from quatnb.solvers.problem import Composite, Part
from quatnb.solvers.uneven_rows import heavy_fits
from quatnb.solvers.work import Work

Turns = Generator[tuple[Method, float], None, None]
#: The steps after which a surer method takes over, and the most that this gets for one signal.
_PATIENCE, _MOST_STEPS = 500, 3000
#: Q-ADMM usually ends within this many steps, and always gets them.
_FIRST_STEPS = 100
#: The products that Q-ADMM with inner solves takes on an operator that is not well conditioned.
_PRODUCTS = 1000


class Options(NamedTuple):
    factorises: bool
    conjugate: bool
    rho: Array
    adapt: bool
    relaxation: float
    accelerate: bool
    #: Whether the caller has left the method open.
    is_open: bool


def free(batch: Batch, options: Options) -> Turns:
    """Plan the problem with no constraint."""
    can_factorise = dense.suits_factorisation(batch.P) and not on_device(batch.y)
    if options.factorises or (can_factorise and _has_heavy_rows(batch)):
        (direct := Direct(batch)).step()
        yield direct, 0
    elif _has_heavy_rows(batch):
        yield from _by_the_general_plan(batch, Term(None, "constraint"))
        return
    yield (
        Unconstrained(batch, conjugate=options.conjugate),
        _PATIENCE if can_factorise else math.inf,
    )
    yield Direct(batch), 1


def within(region: Term, batch: Batch, options: Options) -> Turns:
    """Plan the problem over a set."""
    project, count = _projection(region, batch.unit), len(batch.solved)
    batch.level *= settings.CURVED[True] if region.is_cone else 1
    if options.adapt and _has_heavy_rows(batch):  # no test of the gradient could be trusted
        batch.x, batch.dual = project(batch.x), np.zeros_like(batch.x)
        yield from _by_the_general_plan(batch, region)
        return
    is_matrix = options.factorises or batch.P.is_dense
    steps = min(batch.P.shape) // settings.ROWS_PER_STEP if is_matrix else _PRODUCTS
    if options.is_open and count == 1 and steps >= settings.FEWEST_PRODUCTS:
        yield ProjectedGradient(batch, project, steps), math.inf
    splitting = Constrained(
        batch,
        Explicit(batch) if options.factorises else Iterative(batch, conjugate=options.conjugate),
        project,
        rho=options.rho,
        relaxation=options.relaxation if options.factorises else min(options.relaxation, 1.5),
    )
    admm = _Named(
        "Q-ADMM", Admm(splitting, adapt=options.adapt, accelerate=options.accelerate).step
    )
    if options.adapt and not on_device(batch.y):
        yield admm, _FIRST_STEPS
        # Then it may spend about what the surer methods would on the signals that are left.
        each = Work(_problem(batch, region, 0)).first_order_steps(is_warm=True)
        most = _PATIENCE + min(batch.P.shape[1] ** 2 // 20, _MOST_STEPS)
        yield admm, min(each * np.count_nonzero(~batch.solved) / 2, most) - _FIRST_STEPS
        yield from _by_the_general_plan(batch, region)
        return
    # As in the general plan, steps that cannot reach the strict test get thrice as long.
    steps = 0
    while not batch.residual.max(initial=0) <= batch.tol:
        steps += settings.FEWEST_PRODUCTS
        yield admm, settings.FEWEST_PRODUCTS
    yield admm, 2 * steps + settings.FEWEST_PRODUCTS
    batch.level = batch.tol
    yield admm, math.inf


def _has_heavy_rows(batch: Batch) -> bool:
    return not on_device(batch.y) and heavy_fits([(1.0, batch.P)], 0)[0]


def _problem(batch: Batch, region: Term, signal: int) -> Composite:
    fit = Part(Term(HalfSquare(), "P"), batch.original, fresh(batch.y[..., signal]))
    return Composite(batch.P.input_shape, [fit, Part(region)], np.dtype(np.float64))


class _Named(NamedTuple):
    name: str
    step: Callable[[], bool | None]


def _by_the_general_plan(batch: Batch, region: Term) -> Turns:
    for signal in np.flatnonzero(~batch.solved).tolist():
        yield from _one_signal(batch, region, signal)


def _one_signal(batch: Batch, region: Term, signal: int) -> Turns:
    x = batch.x[..., signal] * (batch.unit[..., 0] if batch.unit.ndim else 1)
    problem = _problem(batch, region, signal)
    state = general.started(problem, batch.tol, x, lambda p, at: {"dual": p.subgradient(1, at)})
    turns = steps_of(general.turns(state, general.Options()))
    # The signals of a large batch share the limit on iterations.
    stride = 1 + 20 * int(np.count_nonzero(~batch.solved) > 20)

    def step() -> bool:
        if batch.solved[signal] or state.count >= _MOST_STEPS:
            return False
        ended = [state.verdict() or next(turns, False) is False for _ in range(stride)]
        batch.iterations[signal] += 1
        batch.method = state.name
        if state.verdict() or any(ended) or state.count >= _MOST_STEPS:
            state.count = _MOST_STEPS
            batch.take(signal, state.iterate(final=True))
        return True

    try:
        yield _Named("", step), math.inf
    finally:
        state.close()


def is_entrywise(region: Term) -> bool:
    return region.is_set and not region.coupled_axes(1)


def _projection(region: Term, unit: Array) -> Callable[[Array], Array]:
    prox = region.prox
    assert prox is not None

    def project(z: Array) -> Array:
        # Sets broadcast their data from the right, so the signals go in front.
        if z.shape[-1] == 1 and not unit.ndim:
            return fresh(prox(z[..., 0], 1.0))[..., None]
        points = np.moveaxis(z * unit, -1, 1)
        if is_entrywise(region):
            points = prox(points, 1.0)
        else:
            for signal in range(points.shape[1]):
                points[:, signal] = prox(fresh(points[:, signal]), 1.0)
        return np.divide(np.moveaxis(points, 1, -1), unit, order="C")

    return project
