"""The array kernels at the sizes where an index could slip. `make bounds` checks every access."""

import numpy as np
import pytest

import quatnb as qn
from quatnb import linalg
from quatnb._runtime.jit import PARALLEL_WORK
from tests.real_forms import assert_close, flat, widely_linear
from tests.reference import assert_matches, to_peer

SHAPES = [(1, 1), (1, 9), (9, 1), (7, 17), (33, 25), (101, 97)]
SHAPES.append((131, PARALLEL_WORK // (32 * 131) + 1))  # reaches the parallel elementwise kernels


@pytest.mark.parametrize("shape", SHAPES)
def test_arithmetic_and_products(shape):
    A, v = qn.random.normal(shape, rng=0), qn.random.normal(shape[1], rng=1)
    assert_matches(A * v, to_peer(A) * to_peer(v))
    assert_matches(A @ v, (to_peer(A) * to_peer(v)).sum(axis=1))
    assert_matches(A.cumprod(axis=1), np.cumprod(to_peer(A), axis=1))
    assert_matches((A.H @ A)[:, 0], A.H @ A[:, 0])
    assert_matches(qn.vdot(v, v), (to_peer(v).conj() * to_peer(v)).sum())
    W, R = widely_linear(*shape, np.random.default_rng(0))
    assert_close(W.adjoint @ (W @ v), R.T @ R @ flat(v), 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_decompositions(shape):
    A = qn.random.normal(shape, rng=0)
    (U, S, Vh), (Q, R), (P, lower, upper) = linalg.svd(A, False), linalg.qr(A), linalg.lu(A)
    for product in (U * S) @ Vh, Q @ R, P @ lower @ upper:
        assert_matches(product, A)
    gram = A @ A.H + qn.eye(shape[0])
    (values, vectors), root = linalg.eigh(gram), linalg.cholesky(gram)
    for product in (vectors * values) @ vectors.H, root @ root.H:
        assert_matches(product, gram)
