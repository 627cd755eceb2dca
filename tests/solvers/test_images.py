"""The fused total-variation steps, and the updates that an operator's structure allows."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage, optimize, sparse
from scipy.sparse.linalg import aslinearoperator
from skimage import data

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from quatnb.operators import _dense
from quatnb.solvers import settings
from quatnb.solvers.systems import NormalSystem
from quatnb.solvers.work import Work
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


def test_sums_of_squares_alone_go_to_conjugate_gradients():
    shape, kernel = (24, 24), np.outer([1, 2, 1], [1, 2, 1]) / 16
    blur, slopes = op.Convolution(kernel, shape), op.Difference(shape)
    x, y = qm.Variable(shape), qn.random.normal(shape, rng=0)
    result = qm.solve(qm.sum_squares(blur @ x - y) + 0.01 * qm.sum_squares(slopes @ x))
    B, D = (A.to_real()[: A.shape[0], :576] for A in (blur, slopes))  # alike on each component
    best = np.linalg.solve(B.T @ B + 0.01 * D.T @ D, B.T @ y.components.reshape(4, -1).T)
    assert "conjugate gradients" in result.method and result.certified
    np.testing.assert_allclose(result[x].components.reshape(4, -1).T, best, atol=1e-6)


def test_a_wiener_filter_is_one_transform():
    shape, kernel = (64, 64), np.outer([1, 2, 1], [1, 2, 1]) / 16
    x, y = qm.Variable(shape), qn.random.normal(shape, rng=0)
    blur = op.Convolution(kernel, shape, mode="circular")
    result = qm.solve(qm.sum_squares(blur @ x - y) + 1e-6 * qm.sum_squares(x))
    gains = np.fft.fft2(np.roll(np.pad(kernel, (0, 61)), -1, (0, 1)))
    best = np.fft.ifft2(gains.conj() / (abs(gains) ** 2 + 1e-6) * np.fft.fft2(y.components)).real
    assert result.certified and result.iterations <= 3
    np.testing.assert_allclose(result[x].components, best, atol=1e-6)


@pytest.mark.parametrize("products", [0, 5, np.inf])
@pytest.mark.parametrize("is_pure", [False, True])
def test_a_costly_factor_waits_for_conjugate_gradients(products, is_pure, monkeypatch):
    monkeypatch.setattr(settings, "FREE_PRODUCTS", 0)
    monkeypatch.setattr(NormalSystem, "products_per_factor", products)
    monkeypatch.setattr(Work, "first_order_steps", lambda work, is_warm: 5000)
    S = sparse.random_array((120, 60), density=0.04, random_state=0, format="csr")
    x, y, v = qm.Variable(60, pure=is_pure), qn.random.normal(120, rng=1), cp.Variable((60, 4))
    start = qn.ones(60)  # which is not pure
    result = qm.solve(qm.norm1(S @ x - y) + qm.sum_squares(x), warm_start=start)
    cost = cp.sum(cp.norm(S @ v - y.components.T, axis=1)) + cp.sum_squares(v)
    best = cp.Problem(cp.Minimize(cost), [v[:, 0] == 0] * is_pure).solve("SCS", eps=1e-8)
    assert result.certified and result.objective == pytest.approx(best, rel=2e-6)
    assert ("conjugate gradients" in result.method) == (products == np.inf)


def test_full_rows_beside_a_singular_sparse_map_set_no_floor():
    """Without pivoting, the sparse factor of this system is good to only four digits."""
    A, x = qn.random.normal((50, 1024), rng=1), qm.Variable((32, 32))
    y = qn.random.normal(50, rng=2)
    result = qm.solve(qm.sum_squares(A @ x.reshape(1024) - y) + qm.tv(x), tol=1e-4, max_iter=300)
    # The residual of a solution is a multiplier, whose dual value is the optimum.
    residual = A @ result[x].reshape(1024) - y
    dual = -2 * qn.inner(residual, y) - qn.inner(residual, residual)
    assert result.certified and result.objective == pytest.approx(dual, rel=1e-3)


def test_compressed_sensing_with_total_variation():
    A, y, x = qn.random.normal((50, 256), rng=1), qn.random.normal(50, rng=2), qm.Variable((16, 16))
    result = qm.solve(qm.sum_squares(A @ x.reshape(256) - y) + qm.tv(x), tol=1e-4)
    v = cp.Variable(4 * 256)
    fit = cp.sum_squares(op.asoperator(A).to_real() @ v - real.flat(y))
    best = cp.Problem(cp.Minimize(fit + real.total_variation(v, (16, 16)))).solve("SCS", eps=1e-6)
    assert result.converged and result.iterations < 500
    assert result.objective == pytest.approx(best, rel=2e-4)
