"""Random expressions against plain arithmetic on QArrays."""

import numpy as np
from hypothesis import given, settings

import quatnb as qn
from quatnb import model as qm
from quatnb import operators as op
from quatnb.model._expression import affine_of
from quatnb.operators._door import Map
from tests.strategies import seeds


def random_step(shape, rng):
    """Return a function that means the same on an expression and on an array."""

    def draw(*own):
        return qn.random.normal(own, rng=rng)

    c, mu, mask = draw(*shape), draw(), rng.random(shape) < 0.7
    steps = [
        lambda e, _: c - e, lambda e, _: e + mu, lambda e, _: -e / 3, lambda e, _: c * e,
        lambda e, _: e * c, lambda e, _: mu * e * mu, lambda e, _: e / c, lambda e, _: mask * e,
        lambda e, _: e.conj(), lambda e, _: e.imag, lambda e, _: e.real * qn.K, lambda e, _: e.T,
        lambda e, _: e.H, lambda e, _: e.reshape(-1), lambda e, _: e + e.sum(),
        lambda e, own: e + own[1].sum() * mu + own[0][0, 1],
        lambda e, _: (qn if isinstance(e, qn.QArray) else qm).involution(e, mu),
    ]  # fmt: skip
    if shape:
        A, B, v, picks = (
            draw(3, shape[0]),
            draw(shape[-1], 2),
            draw(shape[0]),
            rng.integers(shape[0], size=4),
        )
        W, tail = qn.WidelyLinear(A, None, A * mu), draw(shape[-1])
        steps += [
            lambda e, _: A @ e, lambda e, _: e @ B, lambda e, _: v @ e, lambda e, _: e @ tail,
            lambda e, _: W @ e, lambda e, _: A.w @ e, lambda e, _: e[picks], lambda e, _: e[::-1],
            lambda e, _: e.sum(axis=-1, keepdims=True), lambda e, _: e * tail,
            lambda e, _: op.Difference(shape, axis=0) @ e,
        ]  # fmt: skip
    if len(shape) == 2:
        mask[0, 0] = True
        steps += [
            lambda e, _: e[mask],
            lambda e, _: (np if isinstance(e, qn.QArray) else qm).trace(e),
        ]
    return steps[rng.integers(len(steps))]


@settings(max_examples=300)
@given(seeds)
def test_value_adjoint_and_declared_structure(seed):
    rng, shapes = np.random.default_rng(seed), [(3, 4), (2,)]
    variables, values = (
        [qm.Variable(s) for s in shapes],
        [qn.random.normal(s, rng=rng) for s in shapes],
    )
    e, expected = variables[0], values[0]
    for _ in range(rng.integers(1, 7)):
        step = random_step(e.shape, rng)
        e, expected = step(e, variables), qn.asarray(step(expected, values))
        assert e.shape == expected.shape
    keys = [next(iter(affine_of(x, "").parts)).key for x in variables]
    affine = affine_of(e, "")
    actual = affine.at(dict(zip(keys, (v.components for v in values), strict=True)))
    np.testing.assert_allclose(actual, expected.components, atol=1e-9 * (1 + abs(actual).max()))
    for unknown, linear in affine.parts.items():
        A = linear.whole(unknown.shape)
        R = A.to_real()
        np.testing.assert_allclose(A.adjoint.to_real(), R.T, atol=1e-9 * (1 + abs(R).max()))
        np.testing.assert_allclose(Map(A).real_matrix(), R, atol=1e-9 * (1 + abs(R).max()))
        assert np.linalg.norm(R, 2) <= Map(A).norm_bound * (1 + 1e-6) + 1e-12
        if (diagonal := Map(A).gram_diagonal) is not None:
            whole = np.broadcast_to(diagonal, (4, *A.input_shape)).ravel()
            np.testing.assert_allclose(R.T @ R, np.diag(whole), atol=1e-6 * (1 + whole.max()))
