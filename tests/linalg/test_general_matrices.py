"""Schur forms, matrix functions and GMRES, against LAPACK on the complex adjoint."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from skimage import data

import quatnb as qn
from quatnb import linalg, operators
from quatnb.linalg import norm
from quatnb.linalg import to_complex_adjoint as adjoint
from tests.reference import assert_matches

EPS = np.finfo(float).eps


def turned(a, rng):
    Q = linalg.qr(qn.random.normal(a.shape, rng=rng)).Q
    return Q @ a @ Q.H


def matrices(n, seed=0):
    rng = np.random.default_rng([n, seed])
    a, grades, real = (
        qn.random.normal((n, n), rng=rng),
        np.geomspace(1, 1e-14, n),
        rng.normal(size=(n, n)),
    )
    jordan, cycle = qn.eye(n, k=1), np.roll(np.eye(n), 1, 0)
    return {
        "random": a,
        "real": real,
        "skew": real - real.T,
        "complex": a.w + 1j * a.x,
        "Hermitian": a + a.H,
        "skew-Hermitian": a - a.H,
        "unitary": linalg.qr(a).Q,
        "repeated": turned(qn.eye(n) * (1 + qn.I * (np.arange(n) % 2)), rng),
        "one class": turned(qn.eye(n) * qn.J, rng),
        "nearly one class": turned(qn.eye(n) * qn.J, rng) + a * 10 ** rng.uniform(-15, -5),
        "defective": turned(jordan + (2 + qn.I) * qn.eye(n), rng),
        "nilpotent": turned(jordan, rng),
        "lower Jordan": jordan.T * qn.K + qn.eye(n) * qn.J,
        "graded": a * grades[:, None] * grades,
        "graded upwards": a * grades[::-1, None] ** 8,
        "units": a * grades[:, None] / grades,
        "cycle": cycle,
        "quaternion cycle": cycle * np.sign(a),
        "sparse": np.round(a / 3),
        "rank one": a[:, :1] @ a[:1],
        "zero": 0 * a,
        "huge": a * 1e300,
        "tiny": a * 1e-300,
        "photograph": qn.pure(data.astronaut()[seed : seed + n, 100 : 100 + n] / 255),
    }


def check_schur_and_eig(a, name):
    a, n = qn.asarray(a), len(a)
    T, Z = linalg.schur(a)
    limit, size = 4 * (n + 3) * EPS, norm(a)
    assert norm(Z.H @ Z - qn.eye(n), 2) <= limit and norm(Z @ T @ Z.H - a) <= limit * size, name
    diagonal = np.diagonal(T)
    assert not np.any(np.tril(T, -1)) and not diagonal.components[2:].any() and min(diagonal.x) >= 0
    values, V = linalg.eig(a)
    assert norm(a @ V - V * values, axis=0).max() <= limit * size, name
    np.testing.assert_allclose(norm(V, axis=0), 1)
    return values, V


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 8, 17, 40, 100])
def test_schur_and_eig(n):
    for name, a in matrices(n).items():
        values, V = check_schur_and_eig(a, name)
        if name in ("random", "real", "units", "repeated", "cycle"):
            ours = values.w + 1j * values.x
            distances = abs(np.r_[ours, ours.conj()][:, None] - np.linalg.eigvals(adjoint(a)))
            assert distances[scipy.optimize.linear_sum_assignment(distances)].max() < 1e-9, name
        if name in ("repeated", "one class", "Hermitian", "zero"):
            assert linalg.cond(V) < 1e3, name


def test_small_matrices_of_small_integers_never_stall():
    rng = np.random.default_rng(0)
    for n in 2, 3, 4, 5:
        a = qn.QArray(rng.integers(-1, 2, (4, 3000, n, n)) * (rng.random((4, 3000, n, n)) < 0.2))
        T, Z = linalg.schur(a)
        assert abs(Z @ T @ Z.H - a).max() < 1e-13


@pytest.mark.parametrize("n", [1, 2, 5, 24])
def test_matrix_functions(n):
    cases = matrices(n)
    a = cases["random"]
    assert np.allclose(adjoint(linalg.expm(a / 2)), scipy.linalg.expm(adjoint(a) / 2))
    assert np.allclose(adjoint(linalg.logm(a)), scipy.linalg.logm(adjoint(a)))
    assert np.allclose(adjoint(linalg.matrix_power(a, -5)), np.linalg.matrix_power(adjoint(a), -5))
    negative = turned(-qn.eye(n), np.random.default_rng(0))
    block = qn.eye(n, k=1) * qn.J - qn.eye(n)
    names = "random", "real", "Hermitian", "unitary", "repeated", "defective", "cycle"
    for a in *(qn.asarray(cases[name]) for name in names), negative, block:
        root = linalg.sqrtm(a)
        assert_matches(root @ root, a, 1e-11)
        assert_matches(linalg.expm(linalg.logm(a)), a, 1e-11)
    gram = cases["rank one"] @ cases["rank one"].H
    assert_matches(linalg.matrix_power(linalg.sqrtm(gram), 2), gram, 1e-11)


def test_what_has_no_answer_is_refused():
    for function in linalg.sqrtm, linalg.logm:
        with pytest.raises(linalg.LinAlgError, match=r"defective|Singular"):
            function([[0, qn.J], [0, 0]])
    for name in "schur", "eig", "det", "expm", "logm", "sqrtm", "cond":
        with pytest.raises(linalg.LinAlgError, match="NaN"):
            getattr(linalg, name)(qn.eye(3) * np.nan)
    assert linalg.cond(qn.zeros((2, 2))) == linalg.cond(qn.ones((2, 2)), 1) == np.inf


def test_stacks_float32_and_numpys_spelling():
    a = qn.random.normal((2, 3, 4, 4), rng=0, dtype=np.float32)
    values = np.linalg.svdvals(adjoint(a))[..., ::2]
    np.testing.assert_allclose(np.linalg.det(a), values.prod(-1), rtol=1e-4)
    np.testing.assert_allclose(np.exp(np.linalg.slogdet(a).logabsdet), values.prod(-1), rtol=1e-4)
    np.testing.assert_allclose(np.linalg.cond(a), np.linalg.cond(adjoint(a)), rtol=1e-4)
    for function in linalg.expm, linalg.sqrtm, linalg.logm, np.linalg.eigvals, np.linalg.pinv:
        assert function(a).dtype == np.float32
        assert_matches(function(a)[1, 2], function(a[1, 2]), 1e-5)
        assert function(qn.zeros((0, 0))).size == 0
    assert linalg.det(np.diag([1e200, 1e200, 1e-200, 1e-200])) == pytest.approx(1)
    assert linalg.det(qn.zeros((0, 0))) == 1 and linalg.matrix_power(a, 0).shape == a.shape
    np.testing.assert_allclose(
        np.linalg.vector_norm(a, axis=(0, 1, 2)) ** 2, (abs(a) ** 2).sum((0, 1, 2)), 1e-5
    )
    assert np.array_equal(np.fft.fftn(a, axes=(0, 2)), qn.fft.fft2(a, axes=(0, 2)))


@pytest.mark.parametrize("lower", [False, True])
def test_solve_triangular(lower):
    a, b = qn.random.normal((2, 9, 9), rng=0), qn.random.normal((9, 11), rng=1)
    triangle = np.tril(a) if lower else np.triu(a)
    for trans, used in enumerate([triangle, triangle.swapaxes(1, 2), triangle.H]):
        assert np.allclose(used @ linalg.solve_triangular(a, b, trans, lower), b)
    unit = triangle[0] * (1 - np.eye(9)) + qn.eye(9)
    assert np.allclose(unit @ linalg.solve_triangular(a[0], b[:, 0], 0, lower, True), b[:, 0])
    with pytest.raises(linalg.LinAlgError, match="zero"):
        linalg.solve_triangular(a * (1 - np.eye(9)), b)


def test_gmres():
    A, b, steps = qn.random.normal((30, 30), rng=0), qn.random.normal(30, rng=1), []
    x, info = linalg.gmres(A, b, rtol=1e-10, restart=30, callback=steps.append)
    assert info == 0 and len(steps) <= 30  # the real form would need 60
    assert_matches(x, linalg.solve(A, b), 1e-8)
    assert linalg.gmres(A, b, restart=2, maxiter=3)[1] == 3
    assert linalg.gmres(A, b, restart=3, M=linalg.inv(A + qn.eye(30) / 50))[1] == 0
    assert linalg.gmres(A[:, :1] @ A[:1], b)[1] > 0
    assert np.allclose(linalg.gmres(2 * scipy.sparse.eye_array(30), b)[0], b / 2)
    picture = qn.pure(data.astronaut()[:40, :50] / 255).astype(np.float32)
    kernel = qn.asarray([[0, qn.I, 0], [qn.J, 5, 1], [0, qn.K, 0]], dtype=np.float32)
    blur = operators.Convolution(kernel, picture.shape, mode="circular")
    x, info = linalg.gmres(blur, blur @ picture, restart=5)
    assert info == 0 and x.dtype == np.float32 and abs(x - picture).max() < 1e-3
    with pytest.raises(ValueError, match="not strictly linear"):
        linalg.gmres(qn.WidelyLinear(A, A), b)
