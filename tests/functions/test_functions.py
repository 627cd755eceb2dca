"""Each value and prox against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

import quatnb as qn
from asv_benchmarks.instances import real_form
from quatnb import functions as fn
from quatnb.functions._protocol import Term
from quatnb.operators import _dense
from tests import real_forms as real
from tests.real_forms import SETS, assert_close, flat, optimum
from tests.strategies import seeds

rng = np.random.default_rng(0)
(wide, R), (tall, S) = real.widely_linear(5, 12, rng), real.widely_linear(20, 12, rng)
M, b, y = (qn.random.normal(shape, rng=rng) for shape in [(5, 12), 5, 20])
weights = rng.random(12)

FUNCTIONS = {
    "l1": (fn.L1(1.5), lambda x: 1.5 * real.l1(x), (12,)),
    "weighted l1": (fn.L1(weights), lambda x: weights @ cp.norm(real.rows(x), axis=0), (12,)),
    "wide": (fn.SquaredError(wide, b), lambda x: cp.sum_squares(R @ x - flat(b)) / 2, (12,)),
    "tall": (fn.SquaredError(tall, y), lambda x: cp.sum_squares(S @ x - flat(y)) / 2, (12,)),
    "strictly linear": (
        fn.SquaredError(M, b),
        lambda x: cp.sum_squares(real_form(M.components) @ x - flat(b)) / 2,
        (12,),
    ),
    "distance": (fn.SquaredError(None, y), lambda x: cp.sum_squares(x - flat(y)) / 2, (20,)),
    "norm": (fn.Norm2(1.5), lambda x: 1.5 * cp.norm(x), (3, 4)),
    "largest": (fn.NormInf(3), lambda x: 3 * cp.max(cp.norm(real.rows(x), axis=0)), (12,)),
    "groups": (fn.GroupNorm(0, 3), lambda x: 3 * real.columns_norm(x, 4), (3, 4)),
    "huber": (fn.Huber(1.2), lambda x: cp.sum(cp.huber(cp.norm(real.rows(x), axis=0), 1.2)), (12,)),
    "linear": (fn.Linear(y), lambda x: flat(y) @ x, (20,)),
    "multiple": (np.float64(3) * fn.L1() / 2, lambda x: 1.5 * real.l1(x), (12,)),
    "smooth multiple": (2 * fn.SquaredError(None, y), lambda x: cp.sum_squares(x - flat(y)), (20,)),
    "smooth": (
        fn.Smooth(lambda q: np.exp(q.components).sum(), lambda q: qn.QArray(np.exp(q.components))),
        lambda x: cp.sum(cp.exp(x)),
        (12,),
    ),
} | {
    f"variation {shape}": (
        fn.TotalVariation(0.6),
        lambda x, s=shape: 0.6 * real.total_variation(x, s),
        shape,
    )
    for shape in [(12,), (4, 5), (2, 1, 3, 3)]
}
ALL_SETS = (
    SETS
    | {"affine": (fn.Affine(wide, b), lambda x: [R @ x == flat(b)])}
    | {
        "l1 ball": (
            fn.NormBall(fn.L1(weights), 2),
            lambda x: [weights @ cp.norm(real.rows(x), axis=0) <= 2],
        ),
        "round ball": (fn.NormBall(2 * fn.Norm2(), 3), lambda x: [cp.norm(x) <= 1.5]),
        "modulus ball": (
            fn.NormBall(fn.NormInf(), 1.5),
            lambda x: [cp.norm(real.rows(x), axis=0) <= 1.5],
        ),
    }
)


@pytest.mark.parametrize(("f", "cost", "shape"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_value_and_prox(f, cost, shape):
    v = qn.random.normal(shape, rng=1)
    assert f(v) == pytest.approx(cost(cp.Constant(flat(v))).value)
    x = cp.Variable(4 * v.size)
    optimum(0.8 * cost(x) + cp.sum_squares(x - flat(v)) / 2)
    assert_close(f.prox(v, 0.8), x.value, 1e-4)
    assert f.prox(v.astype(np.float32), 0.8).dtype == np.float32
    if hasattr(f, "gradient"):
        assert qn.calculus.check_gradient(f, v) < 1e-6


@pytest.mark.parametrize(("region", "constraints"), ALL_SETS.values(), ids=ALL_SETS)
def test_projection(region, constraints):
    v, x = qn.random.normal(12, rng=1), cp.Variable(48)
    optimum(cp.sum_squares(x - flat(v)), constraints(x))
    assert_close(region.project(v), x.value, 1e-4)
    assert (region(v), region(region.project(v))) == (np.inf, 0)


ITERATIVE = [name for name in FUNCTIONS if name == "smooth" or name.startswith("variation")]


@pytest.mark.parametrize(
    ("f", "shape"),
    [
        *((f, shape) for name, (f, _, shape) in FUNCTIONS.items() if name not in ITERATIVE),
        *((s, (12,)) for s, _ in ALL_SETS.values()),
    ],
)
def test_the_jacobian_of_a_prox(f, shape):
    v, directions = (qn.random.normal(own, rng=len(own)).components for own in (shape, (*shape, 1)))
    term, h = Term(f, "f"), 1e-6
    assert term.has_closed_prox
    ahead, behind = (term.prox(v + t * directions[..., 0], 0.8) for t in (h, -h))
    assert_close(term.prox_derivative(v, 0.8, directions)[..., 0], (ahead - behind) / (2 * h), 1e-4)


@pytest.mark.parametrize("name", ITERATIVE)
def test_an_iterative_prox_is_solved_without_its_jacobian(name, monkeypatch):
    """Differences of such a prox are mostly its own error, so no method may take them."""
    f, cost, shape = FUNCTIONS[name]
    derivative, v = Term.prox_derivative, qn.random.normal(shape, rng=1)

    def closed_only(term, *arguments):
        assert term.has_closed_prox
        return derivative(term, *arguments)

    monkeypatch.setattr(Term, "prox_derivative", closed_only)
    assert not Term(f, "f").has_closed_prox
    x = cp.Variable(4 * v.size)
    best = optimum(cost(x) + cp.sum_squares(x - flat(v)) / 2, solver="SCS")
    real.assert_optimal(qn.admm(fn.SquaredError(None, v), f, tol=1e-9), best)


@given(seeds)
def test_moreau_decomposition_of_the_self_dual_cones(seed):
    v = qn.random.normal(9, rng=seed)
    for cone in fn.NonNegative(), fn.LorentzCone():
        inside, opposite = cone.project(v), cone.project(-v)
        assert_close(inside - opposite, flat(v), 1e-14)
        assert abs(qn.inner(inside, opposite)) < 1e-13


def test_matrix_free_paths_agree_with_the_factorised_ones(monkeypatch):
    v = qn.random.normal(12, rng=1)
    expected = fn.Affine(wide, b).project(v), fn.SquaredError(wide, b).prox(v, 2)
    monkeypatch.setattr(_dense, "LARGEST_FACTORISED", 0)
    assert_close(fn.Affine(wide, b).project(v), flat(expected[0]), 1e-10)
    assert_close(fn.SquaredError(wide, b).prox(v, 2), flat(expected[1]), 1e-10)


def test_repeated_equations_are_fine_and_contradictions_are_not():
    twice, v = qn.concatenate([M, M]), qn.zeros(12)
    nearest = fn.Affine(twice, qn.concatenate([b, b])).project(v)
    assert_close(nearest, np.linalg.pinv(real_form(M.components)) @ flat(b), 1e-12)
    with pytest.raises(ValueError, match="contradict"):
        fn.Affine(twice, qn.concatenate([b, b + 1e-4])).project(v)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fn.L1(-1), "weight"),
        (lambda: fn.L1(weights)(qn.ones(3)), "weight of shape"),
        (lambda: fn.L1().prox(b, -1), "step"),
        (lambda: fn.Ball(np.nan), "radius"),
        (lambda: -2 * fn.L1(), "factor of a L1"),
        (lambda: fn.GroupNorm(2)(y), "axis"),
        (lambda: fn.Box(1, 0), "lower"),
        (lambda: fn.SquaredError(M, y), "y must have"),
        (lambda: fn.SquaredError(M * np.nan, b), "A holds NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("shape", [(38, 38), (39, 39), (30, 8, 8)])
def test_spectral_proxes_on_each_side_of_their_threshold(shape):
    A = qn.random.normal(shape, rng=0)
    C = qn.linalg.to_complex_adjoint(A)
    U, values, Vh = np.linalg.svd(C)
    assert fn.Nuclear()(A) == pytest.approx(values.sum() / 2)
    shrunk = (U * (values - 3).clip(0)[..., None, :]) @ Vh
    assert np.allclose(qn.linalg.to_complex_adjoint(fn.Nuclear().prox(A, 3)), shrunk)
    values, V = np.linalg.eigh((C + C.conj().mT) / 2)
    nearest = (V * values.clip(0)[..., None, :]) @ V.conj().mT
    assert np.allclose(qn.linalg.to_complex_adjoint(fn.PositiveSemidefinite().project(A)), nearest)
