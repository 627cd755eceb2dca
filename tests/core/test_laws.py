"""The laws of the algebra."""

import numpy as np
from hypothesis import given

import quatnb as qn
from tests.strategies import nonzero_quaternions, quaternions, seeds, sizes


def close(p, q, scale):
    return np.all(abs(p - q) <= 1e-13 * scale)


def test_hamiltons_relations():
    assert qn.I * qn.I == qn.J * qn.J == qn.K * qn.K == qn.I * qn.J * qn.K == -1


@given(quaternions, quaternions, quaternions)
def test_ring(p, q, r):
    assert close((p * q) * r, p * (q * r), abs(p) * abs(q) * abs(r))
    assert close(p * (q + r), p * q + p * r, abs(p) * (abs(q) + abs(r)))


@given(quaternions, quaternions)
def test_conjugate_reverses_products_and_modulus_multiplies(p, q):
    assert close((p * q).conj(), q.conj() * p.conj(), abs(p) * abs(q))
    assert close(abs(p * q), abs(p) * abs(q), abs(p) * abs(q))


@given(quaternions, nonzero_quaternions)
def test_division_is_on_the_right(p, q):
    assert close((p / q) * q, p, abs(p))
    assert close(qn.inverse(q) * q, 1, 1)


@given(quaternions, quaternions, nonzero_quaternions)
def test_rotation_is_an_automorphism(p, q, mu):
    assert close(qn.involution(p, mu), mu * p / mu, abs(p))
    product = qn.involution(p, mu) * qn.involution(q, mu)
    assert close(qn.involution(p * q, mu), product, abs(p) * abs(q))


@given(quaternions)
def test_involutions_recover_the_real_part_and_the_conjugate(q):
    total = sum(qn.involution(q, mu) for mu in (qn.I, qn.J, qn.K))
    assert close((q + total) / 4, q.real, abs(q))
    assert close((total - q) / 2, q.conj(), abs(q))


@given(nonzero_quaternions)
def test_functions_undo_each_other(q):
    modulus, axis, angle = qn.polar(q)
    for rebuilt in qn.exp(qn.log(q)), qn.sqrt(q) ** 2, modulus * qn.exp(axis * angle):
        assert close(rebuilt, q, abs(q))


@given(quaternions, quaternions, quaternions)
def test_soft_threshold_is_the_prox_of_the_modulus(v, other, t):
    def cost(q):
        return abs(t) * abs(q) + abs(q - v) ** 2 / 2

    best = qn.soft_threshold(v, abs(t))
    assert cost(best) <= cost(best + other / 100) * (1 + 1e-13)


@given(seeds, sizes, sizes, sizes)
def test_adjoint_reverses_matrix_products(seed, m, n, k):
    rng = np.random.default_rng(seed)
    A, B, C = (qn.random.normal(shape, rng=rng) for shape in ((m, n), (n, k), (m, k)))
    assert close((A @ B).H, B.H @ A.H, 100)
    assert close(qn.inner(A @ B, C), qn.inner(B, A.H @ C), 1000)
