"""The functions and sets that only models use, against CVXPY with SCS and against their laws."""

import cvxpy as cp
import numpy as np
import pytest

from quatnb import functions as fn
from quatnb.functions._epigraphs import (
    Epigraph,
    LogisticEpigraph,
    NormEpigraph,
    RotatedCone,
    SecondOrderCone,
)
from quatnb.functions._matrix_bounds import SemidefinitePart, SpectralNorm
from quatnb.functions._real_losses import Hinge, Logistic
from tests.model.random_models import embedded

WEIGHTS = np.array([0, 0.5, 1, 3])


def tail(x):
    return cp.vec(x[:, 1:], order="C")


def semidefinite_part(x):
    R = embedded(cp.vec(x, order="C"), (2, 2))
    return 0, [R + R.T >> 0]


#: name: (the function, the shape, its cost and constraints on components of shape (4, n))
CASES = {
    "hinge": (Hinge(WEIGHTS), (4,), lambda x: (WEIGHTS @ cp.pos(x[0]), [])),
    "logistic": (Logistic(WEIGHTS), (4,), lambda x: (WEIGHTS @ cp.logistic(x[0]), [])),
    "spectral": (
        SpectralNorm(),
        (2, 3),
        lambda x: (cp.sigma_max(embedded(cp.vec(x, order="C"), (2, 3))), []),
    ),
    "semidefinite part": (SemidefinitePart(), (2, 2), semidefinite_part),
    "cones": (
        SecondOrderCone(),
        (2, 5),
        lambda x: (0, [cp.norm(x[:, 5:], axis=0) <= x[0, :5]]),
    ),
    "rotated cones": (
        RotatedCone(),
        (2, 5),
        lambda x: (
            0,
            [cp.quad_over_lin(x[1:, 5 + k], 2 * x[0, 5 + k]) <= x[0, k] for k in range(5)],
        ),
    ),
    "logistic bound": (
        LogisticEpigraph(),
        (2, 4),
        lambda x: (0, [cp.logistic(x[0, 4:]) <= x[0, :4]]),
    ),
    "sum of lengths": (
        NormEpigraph(fn.GroupNorm(0), "", (1, 4)),
        (5,),
        lambda x: (0, [cp.sum(cp.norm(x[:, 1:], axis=0)) <= x[0, 0]]),
    ),
    "largest modulus": (
        NormEpigraph(fn.NormInf(), "", (4,)),
        (5,),
        lambda x: (0, [cp.norm(x[:, 1:], axis=0) <= x[0, 0]]),
    ),
    "nuclear bound": (
        NormEpigraph(fn.Nuclear(), "", (2, 2)),
        (5,),
        lambda x: (0, [cp.normNuc(embedded(tail(x), (2, 2))) / 4 <= x[0, 0]]),
    ),
    "spectral bound": (
        NormEpigraph(SpectralNorm(), "", (2, 2)),
        (5,),
        lambda x: (0, [cp.sigma_max(embedded(tail(x), (2, 2))) <= x[0, 0]]),
    ),
    "any function": (
        Epigraph(fn.Huber(0.5), "", (4,)),
        (5,),
        lambda x: (0, [cp.sum(cp.huber(cp.norm(x[:, 1:], axis=0), 0.5)) <= x[0, 0]]),
    ),
}


def points(shape):
    """The heights put a point below the set, beside it and inside it."""
    for seed, height in enumerate([-20, -1, 0.5, 3, 20]):
        v = np.random.default_rng(seed).standard_normal((4, *shape))
        v[0, 0] += height
        yield v


@pytest.mark.parametrize("name", CASES)
def test_prox(name):
    f, shape, real_form = CASES[name]
    x, v = cp.Variable((4, np.prod(shape))), cp.Parameter((4, np.prod(shape)))
    cost, limits = real_form(x)
    problem = cp.Problem(cp.Minimize(0.7 * cost + cp.sum_squares(x - v) / 2), limits)
    for point in points(shape):
        v.value = point.reshape(4, -1)
        problem.solve("SCS", eps=1e-9)
        np.testing.assert_allclose(f._prox(point, 0.7).reshape(4, -1), x.value, atol=1e-5)
        assert f._prox(point.astype(np.float32), 0.7).shape == point.shape


@pytest.mark.parametrize("name", [name for name in CASES if name != "any function"])
def test_conjugate(name):
    f, shape, _ = CASES[name]
    for v in points(shape):
        x, direction = f._prox(v, 1.0), np.random.default_rng(9).standard_normal(v.shape)
        value, (y, bound) = 0 if hasattr(f, "project") else f._value(x), f._conjugate(v - x)
        np.testing.assert_allclose(y, v - x, atol=1e-9)
        assert value + bound == pytest.approx(np.vdot(x, v - x), abs=1e-8)  # Fenchel and Young
        y, bound = f._conjugate(direction)
        assert value + bound >= np.vdot(x, y) - 1e-8


@pytest.mark.parametrize("name", ["hinge", "logistic", "cones", "rotated cones"])
def test_jacobian(name):
    f, shape, _ = CASES[name]
    for v in points(shape):
        direction = np.random.default_rng(9).standard_normal(v.shape)
        slope = f._prox_derivative(v, 1.0, direction[..., None])
        change = f._prox(v + 1e-6 * direction, 1.0) - f._prox(v - 1e-6 * direction, 1.0)
        np.testing.assert_allclose(slope[..., 0], change / 2e-6, atol=1e-6)


def test_the_logistic_prox_at_any_size():
    v = np.zeros((4, 7))
    v[0] = [-1e300, -800, -30, 0, 30, 1e8, np.nan]
    for step in 1e-12, 1.0, 1e3, 1e12:
        with np.errstate(invalid="ignore"):
            u = Logistic()._prox(v, step)[0]
        pull = step * np.exp(-np.logaddexp(0, -u[:-1]))
        np.testing.assert_allclose(u[:-1] + pull, v[0, :-1], rtol=1e-12, atol=1e-11)
        assert np.isnan(u[-1])
