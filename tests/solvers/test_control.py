"""What every general solver owes its caller, whatever the problem."""

import _thread
import pickle
import tracemalloc

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks.instances import real_form
from quatnb import functions as fn
from quatnb import operators as op
from quatnb._runtime import memory
from tests.real_forms import SETS, assert_close, flat, matrix_free, optimum

P, y = qn.random.normal((20, 12), rng=0), qn.random.normal(20, rng=1)
cone = fn.LorentzCone()


def _start(P):
    return qn.zeros(12, dtype=P.dtype)


def _ball(center, radius):
    return fn.Smooth(
        lambda q: qn.inner(q - center, q - center) - radius**2, lambda q: 2 * (q - center)
    )


SOLVERS = {
    "explicit": lambda P, y, **k: qn.least_squares(P, y, constraint=cone, **k),
    "gradient": lambda P, y, **k: qn.least_squares(P, y, constraint=cone, method="gradient", **k),
    "cg": lambda P, y, **k: qn.least_squares(P, y, constraint=cone, method="cg", **k),
    "cgls": lambda P, y, **k: qn.least_squares(P, y, method="cg", **k),
    "admm": lambda P, y, **k: qn.admm(fn.SquaredError(P, y), cone, **k),
    "composite": lambda P, y, **k: qn.admm(fn.SquaredError(P, y), cone, P[:7], **k),
    "descent": lambda P, y, **k: qn.gradient_descent(fn.SquaredError(P, y), _start(P), **k),
    "proximal": lambda P, y, **k: qn.gradient_descent(
        fn.SquaredError(P, y), _start(P), g=cone, **k
    ),
    "minimize": lambda P, y, **k: qn.minimize(
        fn.SquaredError(P, y),
        _start(P),
        inequalities=[_ball(0, 0.5)],
        equality=(P[:2], 0 * y[:2]),
        **k,
    ),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@each_solver
def test_zero_is_solved_at_once(solve):
    result = solve(P, 0 * y)
    assert result.converged and result.iterations <= 1 and not np.any(result.x)


@each_solver
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale_changes_nothing(solve, scale):
    plain, scaled = solve(P, y), solve(P * scale, y * scale)
    assert scaled.converged
    assert_close(scaled.x, flat(plain.x), 1e-4)
    assert scaled.iterations <= 1.3 * plain.iterations + 3


@each_solver
def test_float32(solve):
    result = solve(P.astype(np.float32), y.astype(np.float32))
    assert result.converged and result.x.dtype == np.float32
    assert result.objective == pytest.approx(solve(P, y).objective, rel=1e-4)


def _assert_is_the_optimum(result, x, cost, constraints):
    """Put the answer into CVXPY's own cost and constraints, and compare with SCS."""
    best = optimum(cost, constraints, solver="SCS")
    x.value = flat(result.x)
    assert result.converged and cost.value == pytest.approx(best, rel=1e-4)
    with np.errstate(invalid="ignore"):  # CVXPY divides by zero at a cone's tip
        assert all(np.max(constraint.violation()) <= 1e-5 for constraint in constraints)


@pytest.mark.parametrize("name", SOLVERS)
def test_zero_and_repeated_columns(name):
    degenerate = P.copy()
    degenerate[:, 0], degenerate[:, 1] = 0, P[:, 2]
    x, (_, in_cone) = cp.Variable(48), SETS["lorentz"]
    constraints = {
        "cgls": [],
        "descent": [],
        "composite": in_cone(real_form(degenerate[:7].components) @ x),
        "minimize": [cp.norm(x) <= 0.5, real_form(degenerate[:2].components) @ x == 0],
    }.get(name, in_cone(x))
    cost = cp.sum_squares(real_form(degenerate.components) @ x - flat(y)) / 2
    _assert_is_the_optimum(SOLVERS[name](degenerate, y), x, cost, constraints)


@each_solver
def test_bad_data_is_named(solve):
    with pytest.raises(ValueError, match="y holds NaN or infinity"):
        solve(P, y + np.inf)
    with pytest.raises(ValueError, match=r"[PA] holds NaN"):
        solve(P * np.nan, y)
    with pytest.raises(ValueError, match="y must have"):
        solve(P, y[1:])
    with pytest.raises(ValueError, match="warm_start"):
        solve(P, y, warm_start=y)


@each_solver
def test_limits_warn_once(solve):
    with pytest.warns(qn.ConvergenceWarning, match="relative .* tolerance 1.00e-06") as caught:
        assert solve(P, y, max_iter=1).status == "max_iter"
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(qn.ConvergenceWarning, match="time_limit"):
        assert solve(P, y, time_limit=0).status == "time_limit"


@each_solver
def test_repeats_pickles_and_restarts(solve):
    result = solve(P, y)
    assert result == solve(P, y) == pickle.loads(pickle.dumps(result))
    assert solve(P, y, warm_start=result).iterations <= 1
    stopped = solve(P, y, callback=lambda step: step.iterations == 3)
    assert stopped.status == "stopped"
    assert solve(P, y, warm_start=stopped).objective == pytest.approx(result.objective, rel=2e-6)


@each_solver
def test_ctrl_c(solve):
    with pytest.raises(KeyboardInterrupt):
        solve(P, y, callback=lambda step: _thread.interrupt_main())


@each_solver
def test_progress_and_plot(solve, capsys):
    matplotlib.use("agg")
    result = solve(P, y, progress=True)
    assert capsys.readouterr().err.rstrip().endswith("solved")
    assert len(result.plot().lines[-1].get_xdata()) == result.iterations


def _apart(gap):
    one, row = qn.ones(3) / 3**0.5, P[:1, :3]
    twice, sides = qn.concatenate([row, row]), qn.asarray([1, 1 + max(gap, 0)])
    f, far, start = fn.SquaredError(None, y[:3]), one * (2 + gap), qn.zeros(3)
    return {
        "balls": lambda: qn.admm(fn.Ball(1), fn.Ball(1, center=far), x0=start),
        "boxes": lambda: qn.admm(fn.Box(0, 1), fn.Box(1 + gap, 2), x0=start),
        "cone": lambda: qn.admm(cone, fn.Affine(qn.ones((1, 3)), [1 + (1 + gap) * qn.I])),
        "image": lambda: qn.admm(f, fn.Ball(0), twice, c=sides),
        "inequalities": lambda: qn.minimize(f, start, inequalities=[_ball(0, 1), _ball(far, 1)]),
        "mixed": lambda: qn.minimize(
            f, start, inequalities=[_ball(0, 1)], equality=(one[None], [1 + gap])
        ),
        "equations": lambda: qn.minimize(f, start, equality=(twice, sides)),
        "least squares": lambda: qn.least_squares(P[:, :3], y, constraint=fn.Affine(twice, sides)),
        "descent": lambda: qn.gradient_descent(f, start, g=fn.Affine(twice, sides)),
    }


@pytest.mark.parametrize("name", _apart(0))
@pytest.mark.parametrize("gap", [1e-4, 1])
def test_constraints_that_miss_each_other(name, gap):
    with pytest.warns(qn.ConvergenceWarning, match="infeasible"):
        assert _apart(gap)[name]().status == "infeasible"


@pytest.mark.parametrize("name", _apart(0))
def test_constraints_that_barely_meet(name):
    x, one, edge = cp.Variable(12), qn.ones(3) / 3**0.5, 1 - 1e-4

    def equation(A, b):
        return real_form(A.components) @ x == flat(qn.asarray([b]))

    balls = [cp.norm(x) <= 1, cp.norm(x - flat(one * (1 + edge))) <= 1]
    constraints = {
        "balls": balls,
        "boxes": [x >= edge, x <= 1],
        "cone": [*SETS["lorentz"][1](x), equation(qn.ones((1, 3)), 1 + edge * qn.I)],
        "inequalities": balls,
        "mixed": [balls[0], equation(one[None], edge)],
    }.get(name, [equation(P[:1, :3], 1)])
    cost = cp.sum_squares(x - flat(y[:3])) / 2
    if name == "least squares":
        cost = cp.sum_squares(real_form(P[:, :3].components) @ x - flat(y)) / 2
    elif name in ("balls", "boxes", "cone"):  # any point of both sets will do
        cost = cp.Constant(0)
    _assert_is_the_optimum(_apart(-1e-4)[name](), x, cost, constraints)


def test_divergence_is_reported():
    slope = fn.Smooth(lambda q: q.w.sum(), lambda q: qn.ones(q.shape))
    for solve in (
        lambda: qn.gradient_descent(fn.SquaredError(P, y), _start(P), step=1),
        lambda: qn.gradient_descent(slope, _start(P)),
        lambda: qn.minimize(slope, _start(P)),
    ):
        with pytest.warns(qn.ConvergenceWarning, match="diverged"):
            assert solve().status == "diverged"


def test_factorisation_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 1e4)
    with pytest.raises(MemoryError, match="needs about"):
        qn.least_squares(P, y, constraint=cone, method="explicit")
    x = cp.Variable(48)
    cost = cp.sum_squares(real_form(P.components) @ x - flat(y)) / 2
    _assert_is_the_optimum(qn.least_squares(P, y, constraint=cone), x, cost, SETS["lorentz"][1](x))


def test_matrix_free_memory_is_linear():
    signal = qn.random.normal(20_000, rng=0)
    A = matrix_free(op.Identity(20_000) + op.Difference(20_000) / 4)
    qn.least_squares(A, signal, constraint=cone)
    tracemalloc.start()
    result = qn.least_squares(A, signal, constraint=cone)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 30 * signal.components.nbytes
    # The cone is its own dual, so at the optimum it holds x and the gradient, at right angles.
    x, gradient, size = result.x, A.H @ (A @ result.x - signal), np.linalg.norm(signal)
    for q in x, gradient:
        assert np.linalg.norm((abs(q.imag) - q.real).clip(0)) <= 1e-5 * size
    assert abs(qn.inner(x, gradient)) <= 1e-5 * size**2
