"""The fused total-variation steps, and the updates that an operator's structure allows."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage, optimize
from scipy.sparse.linalg import aslinearoperator
from skimage import data

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from quatnb.operators import _dense
from quatnb.solvers import settings
from tests import real_forms as real

SHAPE = 7, 9
RNG = np.random.default_rng(0)
Y = qn.pure(RNG.normal(data.astronaut()[100:170:10, 200:290:10] / 255, 0.1))
BELL, SKEW = np.outer([1, 2, 1], [1, 2, 1]) / 16, np.array([[0.5, 0.2, 0], [0, 0.2, 0.1]])
MAPS = {
    "identity": op.Identity(SHAPE),
    "mask": op.Mask(RNG.random(SHAPE) < 0.5),
    "weights": op.Diagonal(RNG.random(SHAPE) + 0.1),
    "circular": op.Convolution(SKEW, SHAPE, mode="circular"),
    "reflect": op.Convolution(BELL, SHAPE, mode="reflect"),
    "same": op.Convolution(SKEW, SHAPE),
    "quaternion": op.Convolution(SKEW + BELL[:2] * qn.J, SHAPE, mode="circular"),
}


@pytest.mark.parametrize("path", ["fused", "dense", "matrix-free"])
@pytest.mark.parametrize("is_boxed", [False, True])
@pytest.mark.parametrize("A", MAPS.values(), ids=MAPS)
def test_total_variation_against_cvxpy(A, is_boxed, path, monkeypatch):
    monkeypatch.setattr(settings, "PICTURE_ENTRIES", 0 if path == "fused" else np.inf)
    monkeypatch.setattr(settings, "FEWEST_PRIMAL_DUAL", np.inf)
    if path == "matrix-free":
        monkeypatch.setattr(_dense, "LARGEST_FACTORISED", 0)
    x, v, box = qm.Variable(SHAPE), cp.Variable(4 * 63), fn.Box(0, qn.pure([0.7, 0.6, 0.5]))
    problem = qm.sum_squares(A @ x - Y) + 0.2 * qm.tv(x), [inside := x.within(box)][:is_boxed]
    cost = cp.sum_squares(A.to_real() @ v - real.flat(Y)) + 0.2 * real.total_variation(v, SHAPE)
    value = real.optimum(cost, [v >= 0, v <= np.repeat([0, 0.7, 0.6, 0.5], 63)] * is_boxed)
    result = qm.solve(*problem, tol=1e-5)
    assert (
        "primal-dual steps with" in result._settings["method"]
        or "fused" in result._settings["method"]
    ) == (path == "fused")
    v.value = real.flat(result[x])
    assert result.converged and result.objective == pytest.approx(cost.value, rel=1e-9)
    assert -1e-7 < cost.value / value - 1 <= result.gap + 1e-7
    assert not is_boxed or (box(result[x]) == 0 and np.any(result[inside]))
    assert qm.solve(*problem, tol=1e-5, warm_start=result).iterations <= 1


@pytest.mark.slow
def test_a_photograph_in_float32_needs_few_copies_of_itself():
    y = qn.pure(RNG.normal(data.astronaut() / 255, 0.1)).astype(np.float32)
    qn.admm(fn.SquaredError(None, y), fn.TotalVariation(0.1))  # compiles the parallel kernels
    tracemalloc.start()
    result = qn.admm(fn.SquaredError(None, y), fn.TotalVariation(0.1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.x.dtype == np.float32 and peak < 12 * y.components.nbytes
    exact = fn.TotalVariation(0.1).prox(y)
    assert np.linalg.norm(result.x - exact) ** 2 / 2 <= result.gap * result.objective


@pytest.mark.parametrize("shape", [(3, 5), (4, 2), (9, 13)])
def test_reflecting_convolution_is_scipys(shape):
    kernel, q = RNG.random(shape), qn.random.normal((4, 5), rng=0)
    A, origin = op.Convolution(kernel, q.shape, mode="reflect"), [n % 2 - 1 for n in shape]
    np.testing.assert_allclose((A @ q).x, ndimage.convolve(q.x, kernel, origin=origin))
    op.check_adjoint(A, tol=1e-12)


def test_other_additions_to_operators():
    q, M = qn.random.normal((4, 5), rng=0), RNG.standard_normal((6, 4))
    assert np.array_equal((op.Difference(q.shape, axis=-1) @ q)[:, :-1], np.diff(q))
    assert op.Difference((2, 3, 4), axis=(0, 2)).H.input_shape == (2, 2, 3, 4)
    assert np.allclose(op.asoperator(aslinearoperator(M)) @ q, M @ q)
    assert np.allclose(qn.least_squares(aslinearoperator(M), M @ q).x, q)
    with pytest.raises(TypeError, match="complex"):
        op.asoperator(M).to_scipy() @ np.ones(16, complex)


def test_many_small_bounded_problems():
    P, signals = (
        qn.random.normal((14, 10), rng=0) * np.geomspace(0.01, 100, 10),
        qn.random.normal((14, 40), rng=1),
    )
    R, sides = op.asoperator(P).to_real(), signals.components.reshape(56, 40).T
    result = qn.least_squares(P, signals, constraint=fn.NonNegative())
    np.testing.assert_allclose(
        result.objective, [optimize.nnls(R, b)[1] ** 2 / 2 for b in sides], rtol=1e-9
    )
    boxed = qn.least_squares(P, signals, constraint=fn.Box(-0.1, 0.2))
    np.testing.assert_allclose(
        boxed.objective,
        [optimize.lsq_linear(R, b, (-0.1, 0.2), "bvls").cost for b in sides],
        rtol=1e-6,
    )
    assert result.converged and boxed.converged and not result.iterations.any()
