"""Sums of total variations on pixelwise maps, against CVXPY on the real form."""

import cvxpy as cp
import numpy as np
import pytest
from skimage import data

import quatnb as qn
from asv_benchmarks.comparisons.images import blurred
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from quatnb.solvers import settings, variation
from tests import real_forms as real

SHAPE = 6, 8
RNG = np.random.default_rng(0)
Y = qn.pure(RNG.normal(data.astronaut()[100:160:10, 200:280:10] / 255, 0.1))
SEEN, GAINS = RNG.random(SHAPE) < 0.6, RNG.uniform(0.5, 2, SHAPE)
GREY = qn.pure([1, 1, 1]) / 3**0.5
ANGLES = np.tile(np.radians([[180, 90], [270, 0]]), (3, 4))
ANALYSERS = (1 + np.cos(ANGLES) * qn.I + np.sin(ANGLES) * qn.J) / 2
RAW = abs(Y) * (1 + 0.9 * np.cos(ANGLES)) / 2 + RNG.uniform(0, 0.1, SHAPE)
BLUR = op.Convolution([[0.5, 0.2], [0.1, 0.2]], SHAPE, mode="circular")

MAPS = {
    "x": lambda x: x,
    "value": lambda x: (GREY * x).real,
    "saturation": lambda x: (GREY * x).imag,
    "real": lambda x: qn.asarray(x.real) if isinstance(x, qn.QArray) else x.real,
    "imag": lambda x: x.imag,
    "weighted": lambda x: GAINS * x,
    "turned": lambda x: x * (1 + GAINS * qn.J),
    "guided": lambda x: 2 * x - Y * qn.K,
    "guided value": lambda x: (GREY * x).real - Y,
    "miss": lambda x: x - Y,
    "seen": lambda x: (x - Y)[SEEN],
    "miss of value": lambda x: (GREY * (x - Y)).real,
    "mosaic": lambda x: (ANALYSERS.conj() * x).real - RAW,
    "blurred": lambda x: BLUR @ x - Y,
}
TERMS = {
    "tv": (qm.tv, lambda v: real.total_variation(v, SHAPE)),
    "squares": (qm.sum_squares, cp.sum_squares),
    "l1": (qm.norm1, real.l1),
    "huber": (
        lambda e: qm.huber(e, 0.1),
        lambda v: cp.sum(cp.huber(cp.norm(real.rows(v), axis=0), 0.1)),
    ),
}
SETS = real.SETS | {
    "zero": (fn.Box(0, 0), lambda v: [v == 0]),
    "cube": (fn.Box(0, qn.pure([0.6] * 3)), lambda v: [v >= 0, v <= 0.6, real.rows(v)[0] == 0]),
}
COLOURS = "0.1 tv value, 0.3 tv saturation"
STOKES = "0.02 tv real, 0.01 tv imag"
#: name: the terms, the sets, and whether the gap is proved
PROBLEMS = {
    "colours": (f"1 squares miss, {COLOURS}", "", True),
    "overlapping": (f"1 squares miss, 0.1 tv x, {COLOURS}", "cube x", True),
    "holes": (f"1 squares seen, {COLOURS}", "", True),
    "coupled": (f"1 squares miss, 3 squares miss of value, {COLOURS}", "cube x", True),
    "deblurring": (f"9 squares blurred, {COLOURS}", "pure x", True),
    "demosaicking": (f"1 squares mosaic, {STOKES}", "lorentz x", True),
    "interpolating": (STOKES, "zero mosaic, lorentz x", True),
    "cone": (f"1 squares miss, {STOKES}", "lorentz x", True),
    "robust": (f"0.3 l1 miss, {COLOURS}", "", True),
    "huber": ("1 huber seen, 0.1 tv x", "non-negative x", True),
    "bounded": ("1 tv x", "ball miss", True),
    "varying": ("1 squares miss, 0.1 tv weighted, 0.1 tv turned", "", True),
    "offsets": ("1 squares seen, 0.1 tv guided, 0.1 tv guided value", "", True),
    "pinned": ("1 squares mosaic, 0.1 tv x", "pure x", True),
    "idle": ("1 squares miss, 0.1 tv real", "cube x", True),
    "unproved": ("1 squares seen, 0.1 tv weighted", "", False),
}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(settings, "PICTURE_ENTRIES", 0)
    monkeypatch.setattr(settings, "FEWEST_PRIMAL_DUAL", np.inf)


def on_real_vector(name, v):
    """Write an affine map out, by `QArray` arithmetic alone."""
    images = [
        real.flat(qn.asarray(MAPS[name](qn.QArray(unit.reshape(4, *SHAPE)))))
        for unit in np.eye(v.size + 1, v.size)
    ]
    return (np.array(images[:-1]) - images[-1]).T @ v + images[-1]


@pytest.mark.parametrize(("terms", "sets", "is_proved"), PROBLEMS.values(), ids=PROBLEMS)
def test_against_cvxpy(terms, sets, is_proved):
    x, v, ours, theirs, constraints, wanted = qm.Variable(SHAPE), cp.Variable(4 * 48), 0, 0, [], []
    for weight, term, name in (own.split(" ", 2) for own in terms.split(", ")):
        ours += float(weight) * TERMS[term][0](MAPS[name](x))
        theirs += float(weight) * TERMS[term][1](on_real_vector(name, v))
    for region, name in (own.split(" ", 1) for own in sets.split(", ") if own):
        constraints.append(MAPS[name](x).within(SETS[region][0]))
        wanted += SETS[region][1](on_real_vector(name, v))
    value = real.optimum(theirs, wanted)
    result = qm.solve(ours, constraints, tol=1e-5)
    assert result.converged and "primal-dual" in result.method and result.certified == is_proved
    v.value = real.flat(result[x])
    assert result.objective == pytest.approx(theirs.value, rel=1e-9)
    assert max((np.max(own.violation()) for own in wanted), default=0) < 3e-5
    assert -3e-5 < result.objective / value - 1 <= result.gap + 1e-7
    assert qm.solve(ours, constraints, tol=2e-5, warm_start=result).iterations <= 20

    def the_gap_is_a_bound(step):
        assert not step.certified or step.objective - value <= (step.gap + 1e-7) * step.objective

    qm.solve(ours, constraints, tol=1e-2, callback=the_gap_is_a_bound)


def test_multipliers_price_the_constraints():
    x = qm.Variable(SHAPE)

    def solved(top):
        inside, fixed = x.within(fn.Box(0, qn.pure([top] * 3))), x[0] == top / 2 * GREY
        cost = qm.sum_squares(x - Y) + 0.2 * qm.tv((GREY * x).imag) + 0.1 * qm.tv(x)
        result = qm.solve(cost, [inside, fixed], tol=1e-8)
        assert "primal-dual" in result.method
        above = result[inside].components[1:].clip(0).sum()
        return result.objective, -above - qn.inner(result[fixed].sum(), GREY) / 2

    slope = (solved(0.601)[0] - solved(0.599)[0]) / 0.002
    assert solved(0.6)[1] == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("shape", [(60,), (3, 4, 5), (1, 60), (20, 1, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_terms_on_orthogonal_parts_are_separate_proxes(shape, dtype):
    y, x = qn.random.normal(shape, rng=0, dtype=dtype), qm.Variable(shape)
    result = qm.solve(qm.sum_squares(x - y) / 2 + 0.3 * qm.tv(x.real) + qm.tv(x.imag), tol=1e-5)
    exact = fn.TotalVariation(0.3).prox(y.real) + fn.TotalVariation(1).prox(y.imag)
    assert result.certified and result.x.dtype == dtype
    assert np.linalg.norm(result.x - exact) ** 2 / 2 <= (result.gap + 1e-7) * result.objective


def test_a_set_of_ones_own():
    class Disc:
        def project(self, v):
            return v / np.maximum(abs(v) / 0.5, 1)

    x = qm.Variable(SHAPE)
    cost = qm.sum_squares(x - Y) + 0.2 * qm.tv(x)
    result = qm.solve(cost, [x.within(Disc())])
    v = cp.Variable(4 * 48)
    theirs = cp.sum_squares(v - real.flat(Y)) + 0.2 * real.total_variation(v, SHAPE)
    real.assert_optimal(result, real.optimum(theirs, [cp.norm(real.rows(v), axis=0) <= 0.5]))
    assert result.certified and abs(result.x).max() <= 0.5 + 1e-12


def test_what_the_steps_cannot_settle_goes_elsewhere(monkeypatch):
    monkeypatch.setattr(variation.Variation, "step", None)
    x = qm.Variable(SHAPE)
    cost = qm.sum_squares(x - Y) + qm.tv(x)
    with pytest.warns(qn.ConvergenceWarning):
        assert qm.solve(cost, [x[0] == 2 * qn.I, x.within(fn.Box(-1, 1))]).status == "infeasible"
    result, v = qm.solve(cost + qm.tv(x[::-1] + x), tol=1e-3), cp.Variable(4 * 48)
    mirrored = v[np.arange(4 * 48).reshape(4, *SHAPE)[:, ::-1].ravel()]
    theirs = cp.sum_squares(v - real.flat(Y)) + real.total_variation(v, SHAPE)
    theirs += real.total_variation(mirrored + v, SHAPE)
    best, v.value = real.optimum(theirs, solver="SCS"), real.flat(result[x])
    assert result.converged and theirs.value == pytest.approx(best, rel=1e-3)


def test_float32_deblurring_reaches_the_default_tolerance():
    _, A, y = blurred(64)
    x = qm.Variable(y.shape)
    single, double = (
        qm.solve(qm.sum_squares(A @ x - own) / 2 + 0.003 * qm.tv(x), tol=1e-4, max_iter=500)
        for own in (y, y.astype(np.float64))
    )
    assert single.converged and single.certified and single.x.dtype == np.float32
    assert single.objective == pytest.approx(double.objective, rel=1e-4)


def test_steps_that_slow_down_give_way_to_clarabel(monkeypatch):
    monkeypatch.setattr(settings, "FEWEST_PRIMAL_DUAL", 100)
    rng, x = np.random.default_rng(0), qm.Variable((8, 8), real=True)
    picture = np.kron(rng.random((2, 2)), np.ones((4, 4))) + 0.1 * rng.standard_normal((8, 8))
    counts = []
    result = qm.solve(
        qm.tv(x), [abs(x - picture) <= 0.2], callback=lambda step: counts.append(step.iterations)
    )
    v = cp.Variable((8, 8))
    down = cp.vstack([cp.diff(v, axis=0), np.zeros((1, 8))])
    across = cp.hstack([cp.diff(v, axis=1), np.zeros((8, 1))])
    slopes = cp.vstack([cp.vec(own, order="C") for own in (down, across)])
    theirs = cp.Problem(cp.Minimize(cp.sum(cp.norm(slopes, axis=0))), [cp.abs(v - picture) <= 0.2])
    best = theirs.solve("SCS", eps=1e-7)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-5)
    assert "Clarabel" in result.method and counts == list(range(1, result.iterations + 1))
    assert {len(values) for values in result.history.values()} == {result.iterations}
