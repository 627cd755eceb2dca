"""Factors are checked on the complex adjoint in NumPy, and values against LAPACK there."""

import numpy as np
import pytest

import quatnb as qn
from quatnb import linalg


def chi(q):
    w, x, y, z = q.components.astype(float)
    return np.block([[w + 1j * x, y + 1j * z], [-y + 1j * z, w - 1j * x]])


def unitary(n, rng):
    left, _, right = np.linalg.svd(chi(qn.random.normal((n, n), rng=rng)))
    return linalg.from_complex_adjoint(left @ right)


def matrix(kind, m, n):
    rng, k = np.random.default_rng(0), min(m, n)
    a = qn.random.normal((m, n), rng=rng)
    spectra = {
        "rank-deficient": np.arange(k) < k // 3,
        "unitary": np.ones(k),
        "clustered": 1 + np.arange(k) % 2 + 1e-14 * np.arange(k),
        "graded": np.geomspace(1, 1e-12, k),
    }
    if kind in spectra:
        return (unitary(m, rng)[:, :k] * spectra[kind]) @ unitary(n, rng)[:k]
    others = {"zero": 0 * a, "identity": qn.asarray(np.eye(m, n)), "ones": qn.ones((m, n)) * qn.J}
    return (others | {"random": a, "real": qn.asarray(a.real), "pure": a.imag})[kind]


KINDS = ["random", "rank-deficient", "zero", "identity", "unitary", "real", "pure", "clustered"]
KINDS += ["graded", "ones"]
# The last three are large enough for the blocked and the threaded paths.
SHAPES = [(1, 1), (8, 8), (13, 5), (5, 13), (1, 6), (6, 1), (131, 131), (150, 99), (99, 150)]


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    return request.param


@pytest.fixture(params=[(k, s) for k in KINDS for s in SHAPES], ids=str)
def a(request, dtype):
    return matrix(request.param[0], *request.param[1]).astype(dtype)


def assert_small(difference, a, scale=None):
    scale = np.linalg.norm(chi(a), 2) if scale is None else scale
    assert np.abs(difference).max() <= 4 * max(*a.shape, 2) * np.finfo(a.dtype).eps * scale


def assert_orthonormal(columns, a):
    assert columns.dtype == a.dtype
    assert_small(chi(columns).conj().T @ chi(columns) - np.eye(2 * columns.shape[1]), a, 1)


def test_svd(a):
    k = min(a.shape)
    for full in True, False:
        U, S, Vh = linalg.svd(a, full_matrices=full)
        assert (U.shape[1], Vh.shape[0]) == (a.shape if full else (k, k))
        assert_orthonormal(U, a)
        assert_orthonormal(Vh.H, a)
        assert_small(chi(U[:, :k]) * np.tile(S, 2) @ chi(Vh[:k]) - chi(a), a)
    for values in S, linalg.svd(a, compute_uv=False):
        assert values.dtype == a.dtype
        assert_small(values - np.linalg.svd(chi(a), compute_uv=False)[::2], a)


def test_qr(a):
    for mode in "complete", "reduced":
        Q, R = linalg.qr(a, mode)
        assert Q.shape[1] == (len(a) if mode == "complete" else min(a.shape))
        assert_orthonormal(Q, a)
        assert_small(chi(Q) @ chi(R) - chi(a), a)
        assert not np.any(np.tril(R, -1)) and np.all(np.diag(R) == abs(np.diag(R).real))
    assert np.array_equal(linalg.qr(a, "r"), R)


def test_lu(a):
    P, L, U = linalg.lu(a)
    assert_small(chi(P @ L) @ chi(U) - chi(a), a)
    assert np.array_equal(P @ P.T, np.eye(len(a))) and abs(L).max() <= 1 + 1e-6
    assert np.array_equal(np.triu(L), np.eye(*L.shape)) and not np.any(np.tril(U, -1))


def test_eigh(a):
    k = min(a.shape)
    for h in a[:k, :k] + a[:k, :k].H, (a @ a.H + (a @ a.H).H):
        w, V = linalg.eigh(np.tril(h))
        assert_orthonormal(V, h)
        assert_small(chi(V) * np.tile(w, 2) @ chi(V).conj().T - chi(h), h)
        assert_small(w - np.linalg.eigvalsh(chi(h))[::2], h)
    assert_small(w - linalg.eigh(np.triu(h), "U").eigenvalues, h)


@pytest.mark.parametrize("n", [1, 8, 131])
@pytest.mark.parametrize("condition", [1, 1e4, 1e12])
def test_cholesky_solve_and_inv(n, condition):
    Q = unitary(n, 0)
    h = (Q * np.geomspace(1, 1 / condition, n)) @ Q.H
    L = linalg.cholesky(np.tril(h))
    assert_small(chi(L) @ chi(L).conj().T - chi(h), h)
    assert not np.any(np.triu(L, 1)) and np.all(np.diag(L) == abs(np.diag(L).real))
    assert np.array_equal(linalg.cholesky(np.tril(h).H, upper=True), L.H)
    a, b = h @ Q, qn.random.normal((n, 2), rng=1)
    assert_small(chi(a) @ chi(linalg.solve(a, b)) - chi(b), a, 10 * condition)
    assert_small(chi(a) @ chi(linalg.inv(a)) - np.eye(2 * n), a, condition)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        linalg.cholesky(h - 1.001 / (condition if n > 1 else 1) * qn.eye(n) - 1e-13 * qn.eye(n))


@pytest.mark.parametrize("kind", ["rank-deficient", "zero", "ones"])
@pytest.mark.parametrize("n", [2, 8, 60])
def test_singular_matrices_are_refused(kind, n):
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        linalg.inv(matrix(kind, n, n))


def test_badly_scaled_matrices_are_not_singular():
    a, scales = matrix("random", 5, 5), np.geomspace(1e-100, 1e100, 5)
    assert np.allclose(linalg.inv(a * scales) * scales[:, None], linalg.inv(a))
    assert np.allclose(linalg.inv(a * scales[:, None]) * scales, linalg.inv(a))


@pytest.mark.parametrize("kind", ["random", "rank-deficient", "zero"])
@pytest.mark.parametrize("shape", [(13, 6), (6, 13)])
def test_pinv_lstsq_and_rank(kind, shape, dtype):
    a, b = matrix(kind, *shape).astype(dtype), qn.random.normal((shape[0], 2), rng=1, dtype=dtype)
    expected, atol = np.linalg.pinv(chi(a), 1e-5), 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(chi(linalg.pinv(a)), expected, atol=atol)
    x, residuals, rank, _ = linalg.lstsq(a, b)
    _, squares, double_rank, _ = np.linalg.lstsq(chi(a), chi(b)[:, :2], 1e-5)
    np.testing.assert_allclose(chi(x), expected @ chi(b), atol=atol)
    np.testing.assert_allclose(residuals, squares, rtol=atol)
    assert rank == linalg.matrix_rank(a) == double_rank // 2
    assert x.dtype == dtype and linalg.lstsq(a, b[:, 0])[0].shape == shape[1:]


def _hermitian(function):
    return lambda a: function(a @ a.H + qn.eye(a.shape[-2], dtype=a.dtype))


CALLS = {
    "svd": linalg.svd,
    "qr": linalg.qr,
    "lu": linalg.lu,
    "pinv": lambda a: [linalg.pinv(a)],
    "rank": lambda a: [linalg.matrix_rank(a)],
    "eigh": _hermitian(linalg.eigh),
    "cholesky": _hermitian(lambda h: [linalg.cholesky(h)]),
    "inv": _hermitian(lambda h: [linalg.inv(h)]),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
def test_a_stack_is_its_matrices(call):
    stack = qn.random.normal((2, 400, 9, 7), rng=0)
    before, results = stack.copy(), call(stack)
    assert np.array_equal(stack, before)
    for index in (0, 0), (0, 1), (1, 399):
        for whole, single in zip(results, call(stack[index]), strict=True):
            assert np.allclose(whole[index], single)


@each_call
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (0, 3, 3), (2, 0, 3)])
def test_empty_matrices_have_numpys_shapes(call, shape):
    results = call(qn.zeros(shape))
    assert all(np.shape(part)[: len(shape) - 2] == shape[:-2] for part in results)
    if call in (linalg.svd, linalg.qr):
        for ours, theirs in zip(
            results, getattr(np.linalg, call.__name__)(np.zeros(shape)), strict=True
        ):
            assert np.array_equal(ours, theirs)


@each_call
def test_bad_input(call):
    with pytest.raises(np.linalg.LinAlgError, match="NaN"):
        call(qn.ones((3, 3)) * np.nan)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    a = matrix("random", 6, 4)
    assert np.allclose(linalg.svd(a * scale).S / scale, linalg.svd(a).S)
    assert np.allclose(linalg.qr(a * scale).R / scale, linalg.qr(a).R)
    assert np.allclose(linalg.lu(a * scale)[2] / scale, linalg.lu(a)[2])
    assert np.allclose(linalg.eigh(a[:4] * scale)[0] / scale, linalg.eigh(a[:4])[0])
    assert np.isclose(linalg.norm(a * scale) / scale, linalg.norm(a))


def test_norms_and_the_complex_adjoint():
    a = qn.random.normal((3, 5, 4), rng=0)
    assert np.array_equal(linalg.to_complex_adjoint(a), chi(a))
    assert np.array_equal(linalg.from_complex_adjoint(chi(a)), a)
    with pytest.raises(ValueError, match="not a complex adjoint"):
        linalg.from_complex_adjoint(np.ones((2, 2)))
    for order, factor in (2, 1), (-2, 1), ("nuc", 2), ("fro", 2**0.5):
        expected = np.linalg.norm(chi(a), order, (1, 2), keepdims=True) / factor
        np.testing.assert_allclose(linalg.norm(a, order, (1, 2), keepdims=True), expected)
        assert np.linalg.norm(a[0], order) == pytest.approx(expected[0].item())
    for order in 0, 1, 2, 3, np.inf, -np.inf:
        expected = np.linalg.norm(np.linalg.norm(a.components, axis=0), order, axis=1)
        np.testing.assert_allclose(linalg.norm(a, order, axis=1), expected)


@pytest.mark.parametrize("kind", ["random", "graded", "zero", "unitary", "ones"])
@pytest.mark.parametrize(("shape", "k"), [((90, 70), 5), ((20, 60), 5), ((9, 7), 7)])
def test_svds(kind, shape, k):
    a = matrix(kind, *shape)
    A = qn.operators.FromFunctions(a.__matmul__, a.H.__matmul__, *shape[::-1])
    for given in a, A:
        U, S, Vh = linalg.svds(given, k)
        assert_orthonormal(U, a)
        assert_orthonormal(Vh.H, a)
        expected = np.linalg.svd(chi(a), compute_uv=False)[: 2 * k : 2]
        np.testing.assert_allclose(S, expected, atol=1e-7 * expected[0])


def test_svds_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="widely linear"):
        linalg.svds(qn.operators.RealPart(9), 2)
    with pytest.raises(np.linalg.LinAlgError, match="restarts"):
        linalg.svds(matrix("random", 90, 70), 2, max_iter=1)
