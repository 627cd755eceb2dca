import operator
import tracemalloc

import numpy as np
import pytest
import quaternion

import quatnb as qn
from tests.reference import assert_matches, to_peer

Q = qn.QArray([1, 2, 3, 4])
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv]
FUNCTIONS = [qn.exp, qn.log, qn.sqrt, qn.inverse, np.conjugate, np.negative]


@pytest.mark.parametrize("op", OPERATORS)
@pytest.mark.parametrize(
    "shapes",
    [((), ()), (7, 7), ((3, 5), (3, 5)), ((3, 1), 5), ((), 4), ((2, 1, 9000), (3, 1)), (0, 0)],
)
def test_operators_match_numpy_quaternion(op, shapes):
    p, q = (qn.random.normal(shape, rng=seed) for seed, shape in enumerate(shapes))
    assert_matches(op(p, q), op(to_peer(p), to_peer(q)))


@pytest.mark.parametrize("op", OPERATORS)
@pytest.mark.parametrize("real", [2, 2.5, np.arange(1, 5), np.float64(3)])
def test_real_operands_on_either_side(op, real):
    q = qn.random.normal(4, rng=0)
    assert_matches(op(q, real), op(to_peer(q), real * 1.0))
    assert_matches(op(real, q), op(real * 1.0, to_peer(q)))


def test_ndarray_on_the_left_is_not_taken_for_components():
    assert np.array_equal((np.arange(4) * Q).components, np.outer([1, 2, 3, 4], np.arange(4)))


def test_functions_match_numpy_quaternion():
    q = qn.random.normal(50, rng=0)
    for function in np.exp, np.log, np.sqrt, np.reciprocal, np.conjugate, np.negative, np.square:
        assert_matches(function(q), function(to_peer(q)))
    for exponent in -1, 0, 0.5, 1, 2, 7, -2.5:
        assert_matches(q**exponent, to_peer(q) ** exponent)
    assert_matches(q ** q[::-1], to_peer(q) ** to_peer(q[::-1]))
    np.testing.assert_allclose(abs(q), np.abs(to_peer(q)))


def test_parallel_kernels_give_the_serial_result():
    p, q = qn.random.normal((2, 40_000), rng=0)
    p, q, t = p.copy(), q.copy(), np.linspace(0, 3, 40_000)
    assert_matches(p * q, to_peer(p) * to_peer(q))
    assert np.array_equal((p * q)[:100], p[:100] * q[:100])
    np.testing.assert_allclose(abs(p), np.abs(to_peer(p)))
    assert_matches(qn.soft_threshold(p, t), to_peer(p) * np.maximum(0, 1 - t / np.abs(to_peer(p))))


def test_rotation_matches_the_rotation_matrix():
    mu, v = qn.random.normal(rng=0), np.random.default_rng(1).standard_normal((5, 3))
    expected = v @ quaternion.as_rotation_matrix(to_peer(mu)).T
    assert_matches(qn.involution(qn.pure(v), mu), qn.pure(expected))


def test_exact_values():
    assert qn.QArray([-28, 4, 6, 8]) == Q**2
    assert Q**0 == 1
    assert qn.sqrt(-4) == 2 * qn.I
    assert qn.sqrt(-4) ** 2 == -4
    assert_matches(qn.exp(qn.log(-1)), qn.asarray(-1))
    assert qn.soft_threshold(0, 0) == 0


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e200), (float, 1e-200), (np.float32, 1e30), (np.float32, 1e-30)]
)
def test_extreme_magnitudes(dtype, scale):
    q = (Q * scale).astype(dtype)
    assert abs(q) / scale == pytest.approx(30**0.5)
    assert q / q == 1
    assert abs(qn.soft_threshold(q, scale)) / scale == pytest.approx(30**0.5 - 1)
    assert_matches(qn.inverse(q) * q, qn.asarray(1), 1e-6)


def test_float32_stays_float32():
    q = qn.random.normal((3, 3), rng=0, dtype=np.float32)
    results = [q * 2.0, 2 * q, q + 1, q / q, q**2, q * qn.I, q + 1j, q @ q, q @ q[0], q.H, q.imag]
    results += [abs(q), q.sum(), q.mean(0), q.prod(), q.cumprod(), qn.vdot(q, q), qn.inner(q, q)]
    results += [qn.involution(q, Q), qn.soft_threshold(q, 0.5), qn.where(q.w > 0, q, 0)]
    results += [*qn.polar(q), *(function(q) for function in FUNCTIONS)]
    assert {result.dtype for result in results} == {np.dtype(np.float32)}
    assert (q * np.ones(3)).dtype == np.float64


def test_outputs_that_overlap_inputs():
    a = qn.random.normal(20_000, rng=0)
    old = to_peer(a)
    a *= a
    assert_matches(a, old * old)
    old = to_peer(a)
    a[1:] *= a[:-1]
    assert_matches(a[1:], old[1:] * old[:-1])
    old = to_peer(a)
    np.multiply(a[::-1], a, out=a)
    assert_matches(a, old[::-1] * old)
    old = to_peer(a)
    a *= a.x
    assert_matches(a, old * quaternion.as_float_array(old)[:, 1])


def test_nan_and_infinity_propagate():
    assert all(np.isnan(function(Q * np.nan)) for function in FUNCTIONS)
    assert np.isnan(qn.soft_threshold(Q * np.nan, 1))
    assert abs(qn.asarray(np.inf)) == np.inf
    assert qn.soft_threshold(Q * np.inf, 1) == Q * np.inf
    assert qn.exp(-np.inf) == 0
    assert qn.log(0) == -np.inf
    assert np.isinf(Q / 0.0)


def test_broadcasting_makes_no_full_size_temporary():
    p, q = qn.random.normal((600, 1), rng=0), qn.random.normal(600, rng=1)
    p[:2] * q
    tracemalloc.start()
    size = (p * q).components.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * size


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qn.ones(2) * qn.ones(3), ValueError, "do not broadcast"),
        (lambda: qn.ones(5) * np.ones((5, 4)), ValueError, "from_components"),
        (lambda: qn.involution(Q, 0), ValueError, "mu"),
        (lambda: qn.soft_threshold(Q, -1), ValueError, "negative"),
        (lambda: qn.vdot(qn.ones(2), qn.ones(3)), ValueError, "same size"),
        (lambda: Q < Q, TypeError, "not supported"),
        (lambda: np.floor(Q), TypeError, "no order"),
        (lambda: np.sort(qn.ones(2)), TypeError, "sort"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
