import tracemalloc

import numpy as np
import pytest

import quatnb as qn
from quatnb._runtime.jit import PARALLEL_WORK
from tests.reference import assert_matches, to_peer


def by_definition(A, B):
    return (to_peer(A)[..., None] * to_peer(B)[..., None, :, :]).sum(axis=-2)


def test_order_of_factors():
    i, j = qn.asarray([[qn.I]]), qn.asarray([[qn.J]])
    assert i @ j == qn.K
    assert j @ i == -qn.K


# Each size takes another path: vector, direct, thin GEMMs, eight GEMMs and threads.
@pytest.mark.parametrize(
    "sizes",
    [
        (5, 7, 1),
        (1, 7, 5),
        (3, 4, 5),
        (90, 80, 3),
        (3, 80, 90),
        (33, 41, 29),
        (150, 201, 1),
        (150, PARALLEL_WORK // (16 * 150) + 1, 1),
    ],
)
@pytest.mark.parametrize("view", [lambda q: q, lambda q: q.T.copy().T, lambda q: q.H.copy().H])
def test_products_match_the_definition(sizes, view):
    A, B = qn.random.normal(sizes[:2], rng=0), qn.random.normal(sizes[1:], rng=1)
    assert_matches(view(A) @ view(B), by_definition(A, B))
    assert_matches(view(A) @ B.w, by_definition(A, qn.asarray(B.w)))
    assert_matches(A.w @ view(B), by_definition(qn.asarray(A.w), B))


@pytest.mark.parametrize(
    "shapes", [((2, 1, 3, 4), (5, 4, 2)), ((2, 30, 30), (30, 30)), ((3, 4), (6, 4, 1))]
)
def test_stacks_broadcast(shapes):
    A, B = (qn.random.normal(shape, rng=0) for shape in shapes)
    assert_matches(A @ B, by_definition(A, B))


@pytest.mark.parametrize(
    "shapes", [(3, 3), (3, (3, 2)), ((2, 3), 3), ((5, 2, 3), 3), (3, (5, 3, 2)), ((2, 0), (0, 3))]
)
def test_vectors_and_empty_matrices_follow_numpy(shapes):
    expected = np.ones(shapes[0]) @ np.ones(shapes[1])
    assert_matches(qn.ones(shapes[0]) @ qn.ones(shapes[1]), qn.asarray(expected))


def test_adjoint_product_does_not_copy_the_matrix():
    A, v = qn.random.normal((300, 400), rng=0), qn.random.normal(300, rng=1)
    A.H @ v
    tracemalloc.start()
    A.H @ v
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.components.nbytes / 50


@pytest.mark.parametrize(
    ("shapes", "message"),
    [(((2, 3), 2), "inner"), (((), 2), "scalar"), (((2, 1, 1), (3, 1, 1)), "stacks")],
)
def test_errors(shapes, message):
    with pytest.raises(ValueError, match=message):
        qn.ones(shapes[0]) @ qn.ones(shapes[1])
