"""Conic forms and conjugates against the proxes, and Clarabel under the driver's limits."""

import _thread
import threading
import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

import quatnb as qn
from asv_benchmarks import programs
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from quatnb.functions._protocol import Term
from quatnb.solvers import plan, settings
from quatnb.solvers.conic.program import Program
from quatnb.solvers.problem import Composite, Part
from tests.shared_data import files

SHAPE = 3, 3
V = qn.random.normal(SHAPE, rng=0) * 2
NORMS = [fn.L1([1, 0, 2]), fn.Norm2(2), fn.NormInf(3), fn.GroupNorm(1, 2), fn.Nuclear(2)]
TERMS = [
    *NORMS,
    *(fn.NormBall(norm, 4) for norm in NORMS),
    3 * fn.Huber(0.5),
    fn.NonNegative(),
    fn.LorentzCone(),
    fn.Pure(),
    fn.Ball(1, center=qn.I),
    fn.Box(qn.QArray([-1, 0, -np.inf, 0.5]), qn.QArray([np.inf, 0, 1, 2])),
    fn.PositiveSemidefinite(),
]
OTHERS = [fn.TotalVariation(), fn.Affine(V[:1], V[1:2]), fn.SquaredError(V, V.T), fn.Linear(V.T)]


@pytest.fixture
def _by_clarabel(monkeypatch):
    monkeypatch.setattr(settings, "MOST_UNKNOWNS", 0)
    monkeypatch.setattr(settings, "PICTURE_ENTRIES", np.inf)
    monkeypatch.setattr(plan, "_conjugate_gradients", lambda state, rival: ())
    monkeypatch.setattr(plan.Work, "first_order_steps", lambda work, is_warm: 0)


@pytest.mark.usefixtures("_by_clarabel")
@pytest.mark.parametrize("v", [V, V.real, V.real + V.x * qn.I], ids=["all", "real", "complex"])
@pytest.mark.parametrize("f", TERMS + OTHERS, ids=lambda f: type(f).__name__)
def test_the_conic_form_gives_the_prox(f, v):
    result, nearest = qn.admm(fn.SquaredError(None, v), f), f.prox(v)
    assert (
        result.converged
        and result.certified
        and ("Clarabel" in result.method or not result.iterations)
    )
    assert np.allclose(result.x, nearest, atol=1e-3)
    assert f in OTHERS[2:] or np.allclose(result.dual, v - nearest, atol=1e-3)


@pytest.mark.parametrize("f", TERMS, ids=lambda f: type(f).__name__)
def test_the_conjugate_meets_fenchel_and_young(f):
    term, v = Term(f, "f").times(1.5), V.components
    z = term.prox(v, 1.0)
    y, value = term.conjugate(v - z)
    assert np.allclose(y, v - z) and term.value(z) + value == pytest.approx(np.vdot(y, z), abs=1e-9)
    y, value = term.conjugate(qn.random.normal(SHAPE, rng=1).components * 9)
    assert term.value(z) + value >= np.vdot(y, z) - 1e-9 and term.dual_norm(y) <= 1 + 1e-9


@pytest.mark.parametrize(("used", "side"), [(1, 3), (2, 6), (4, 12)])
def test_a_semidefinite_cone_is_as_small_as_its_matrices(used, side):
    free = qn.QArray(np.where(np.arange(4) < used, np.inf, 0))
    parts = [Part(Term(f, "")) for f in (fn.Box(qn.QArray(-free.components), free), TERMS[-1])]
    program = Program(Composite(SHAPE, parts, np.dtype(float)))
    assert len(program.q) == 9 * used and program.cones[-1] == (
        "semidefinite",
        side * (side + 1) // 2,
    )


@pytest.mark.usefixtures("_by_clarabel")
def test_limits_reach_each_of_its_iterations():
    problem, threads = programs.trend_filter(200)[0](), threading.active_count()
    whole = qm.solve(*problem)
    assert "Clarabel" in whole.method and whole == qm.solve(*problem, callback=lambda step: None)
    assert len(whole.history["gap"]) == whole.iterations and whole.certified
    assert qm.solve(*problem, warm_start=whole).iterations == 0
    stopped = qm.solve(*problem, callback=lambda step: step.iterations == 5)
    with pytest.warns(qn.ConvergenceWarning, match="max_iter"):
        short = qm.solve(*problem, max_iter=5)
    assert (stopped.status, stopped.iterations, short.iterations) == ("stopped", 5, 5)
    assert whole.objective < short.objective == stopped.objective < 10 * whole.objective
    with pytest.warns(qn.ConvergenceWarning, match="time_limit"):
        assert (
            qm.solve(*problem, time_limit=0.5, callback=lambda step: time.sleep(0.3)).iterations
            <= 2
        )
    with pytest.raises(KeyboardInterrupt):
        qm.solve(*problem, callback=lambda step: _thread.interrupt_main())
    for thread in threading.enumerate():
        if thread.name == "Clarabel":
            thread.join(60)
    assert threading.active_count() <= threads


def test_a_users_function_is_solved_on_residuals():
    class Own:
        __call__ = staticmethod(fn.L1())
        prox = staticmethod(fn.L1().prox)

    f = fn.SquaredError(V, V[0])
    ours, theirs = qn.admm(f, fn.L1()), qn.admm(f, Own())
    assert ours.certified and theirs.converged and not theirs.certified
    assert theirs.objective == pytest.approx(ours.objective, rel=2e-6)


def test_a_sparse_map_gets_a_sparse_factorisation(monkeypatch):
    monkeypatch.setattr(op.Operator, "to_real", None)
    monkeypatch.setattr(op.Operator, "_real", None)
    n = 3000
    S, y = (
        sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)),
        qn.random.normal(n, rng=0),
    )
    result = qn.admm(fn.SquaredError(None, y), fn.L1(0.5), S, rho=2.0, tol=1e-5)
    exact = fn.TotalVariation(0.5).prox(y)
    assert result.converged and result.certified
    assert np.linalg.norm(result.x - exact) ** 2 / 2 <= result.gap * result.objective


@pytest.mark.parametrize("name", [name for name in programs.SEMIDEFINITE if name != "theta1"])
@pytest.mark.filterwarnings("ignore::quatnb.ConvergenceWarning")
def test_sdplib(name):
    result = qm.solve(*programs.semidefinite(files("programs", f"{name}.dat-s")[0])[0]())
    known = programs.SEMIDEFINITE[name]
    found = result.objective if result.converged else result.status
    assert found == (known if isinstance(known, str) else pytest.approx(known, rel=5e-6))


@pytest.mark.usefixtures("_by_clarabel")
def test_the_tails_of_a_kernel_do_not_set_the_units():
    rng, times = np.random.default_rng(0), np.arange(120)
    A = np.exp(-((times[:, None] - times) ** 2) / 18)
    y, x = (
        A @ (rng.random(120) < 0.1) + 0.01 * rng.standard_normal(120),
        qm.Variable(120, real=True),
    )
    result = qm.solve(qm.sum_squares(A @ x - y), [x >= 0, x.sum() <= 100])
    assert "Clarabel" in result.method and result.certified
    assert result.objective == pytest.approx(nnls(A, y, maxiter=10_000)[1] ** 2, rel=1e-6)
