import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from skimage import data

import quatnb as qn
from tests.real_forms import optimum

PHOTO = qn.pure(data.astronaut()[:400:8, :320:8] / 255)
SEEN = np.random.default_rng(0).random(PHOTO.shape) < 0.6


def singular_values(q):
    return np.linalg.svd(qn.linalg.to_complex_adjoint(q.astype(np.float64)), compute_uv=False)[::2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_certificates_on_a_photograph(scale, dtype):
    Y, tol = (PHOTO * scale).astype(dtype), 1.02e-6 if dtype == np.float64 else 1.02e-4
    split, filled = qn.robust_pca(Y), qn.complete_matrix(qn.where(SEEN, Y, np.nan), SEEN)
    assert abs(split.dual).max() <= 50**-0.5 * (1 + 1e-6) and not np.any(filled.dual[~SEEN])
    assert np.linalg.norm((filled.x - Y)[SEEN]) <= tol * np.linalg.norm(Y[SEEN])
    for result, rest in (split, abs(Y - split.x).sum(dtype=float) / 50**0.5), (filled, 0):
        objective = singular_values(result.x).sum() + rest
        assert (
            result.converged
            and result.x.dtype == dtype
            and singular_values(result.dual)[0] <= 1 + 1e-6
        )
        assert abs(objective - qn.inner(Y, result.dual)) <= tol * objective
        assert result.objective == pytest.approx(objective, rel=1e-5)
    assert qn.robust_pca(Y, warm_start=split).iterations <= 2


def test_planted_matrices_are_recovered():
    low = qn.random.normal((60, 3), rng=0) @ qn.random.normal((3, 70), rng=1)
    chance = np.random.default_rng(0).random(low.shape)
    for result in (
        qn.robust_pca(low + 40 * qn.K * (chance < 0.05)),
        qn.complete_matrix(low, chance < 0.6),
    ):
        assert np.linalg.norm(result.x - low) < 1e-4 * np.linalg.norm(low)
        assert qn.linalg.matrix_rank(result.x) == 3


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_against_cvxpy():
    Y, (w, x, y, z) = qn.random.normal((3, 2), rng=0), [cp.Variable((3, 2)) for _ in range(4)]
    form = cp.bmat([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])
    misses = cp.vstack(
        [cp.vec(p - q, order="C") for p, q in zip((w, x, y, z), Y.components, strict=True)]
    )
    value = optimum(cp.normNuc(form) / 4 + 0.6 * cp.sum(cp.norm(misses, axis=0)))
    assert qn.robust_pca(Y, 0.6).objective == pytest.approx(value, rel=3e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(2, 2), (12, 7), (5, 200), (31, 31), (32, 32)])
def test_certificates_of_small_matrices(shape, dtype):
    Y, weight = qn.random.normal(shape, rng=0).astype(dtype), max(shape) ** -0.5
    result = qn.robust_pca(Y)
    objective = singular_values(result.x).sum() + weight * abs(Y - result.x).sum(dtype=float)
    assert result.converged and abs(result.dual).max() <= weight * (1 + 1e-6)
    assert singular_values(result.dual)[0] <= 1 + 1e-6
    assert objective - qn.inner(Y, result.dual) <= (result.gap + 1e-6) * objective


def test_edges_and_mistakes():
    assert qn.robust_pca(qn.zeros((3, 4))).iterations == 0
    assert not np.any(qn.complete_matrix(PHOTO, ~np.ones_like(SEEN)).x)
    with pytest.warns(qn.ConvergenceWarning, match="max_iter"):
        qn.robust_pca(PHOTO, max_iter=2)
    for error, message, call in (
        (ValueError, "NaN", lambda: qn.robust_pca(PHOTO * np.nan)),
        (ValueError, "quatnb.pure", lambda: qn.robust_pca(np.ones((6, 5, 3)))),
        (ValueError, "weight", lambda: qn.robust_pca(PHOTO, 0)),
        (TypeError, "booleans", lambda: qn.complete_matrix(PHOTO, 1.0 * SEEN)),
        (ValueError, "shape of Y", lambda: qn.complete_matrix(PHOTO, SEEN.T)),
    ):
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(150, 40), (40, 150)])
def test_missing_and_corrupted_entries(shape, dtype):
    low = qn.random.normal((shape[0], 2), rng=0) @ qn.random.normal((2, shape[1]), rng=1)
    chance = np.random.default_rng(0).random(shape)
    seen = chance < 0.8
    Y = qn.where(seen, low + 30 * qn.random.normal(shape, rng=2) * (chance < 0.03), np.nan)
    result = qn.robust_pca(Y.astype(dtype), observed=seen)
    assert np.linalg.norm(result.x - low) < 1e-3 * np.linalg.norm(low)
    assert result.x.dtype == dtype and not np.any(result.dual[~seen])
    weight, known = (150 * seen.mean()) ** -0.5, qn.where(seen, Y, 0)
    objective = singular_values(result.x).sum() + weight * abs(known - result.x)[seen].sum()
    assert abs(result.dual).max() <= weight * (1 + 1e-6)
    assert singular_values(result.dual)[0] <= 1 + 1e-6
    assert objective - qn.inner(known, result.dual) <= (result.gap + 1e-6) * objective


def test_a_row_with_nothing_observed_and_a_single_row():
    seen = SEEN.copy()
    seen[3] = False
    for result in qn.robust_pca(PHOTO, observed=seen), qn.complete_matrix(PHOTO, seen):
        assert result.converged and abs(result.x[3]).max() < 1e-4
    row = PHOTO[:1]
    for Y in row, row.H:  # with a weight above 1, the row itself is optimal
        assert qn.robust_pca(Y, 2).objective == pytest.approx(np.linalg.norm(row), rel=1e-6)
        assert np.allclose(qn.complete_matrix(Y, np.ones(Y.shape, bool)).x, Y, atol=1e-5)
    assert qn.robust_pca(qn.zeros((0, 3))).x.shape == (0, 3)
    with pytest.raises(ValueError, match="shape of Y"):
        qn.robust_pca(PHOTO, observed=SEEN[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tall_matrix_needs_few_copies_of_itself(dtype):
    scene = data.astronaut()[:120, :200] / 255
    frames = np.stack([scene] * 20)
    for number, frame in enumerate(frames):
        frame[40:60, 9 * number : 9 * number + 20] = 1, 0, 0
    Y = qn.pure(frames.reshape(20, -1, 3).swapaxes(0, 1)).astype(dtype)
    qn.robust_pca(Y[:100], tol=1e-3)
    tracemalloc.start()
    result = qn.robust_pca(Y, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 5 * Y.components.nbytes
    assert abs(result.x[:, 7] - qn.pure(scene.reshape(-1, 3))).mean() < 0.02
    assert singular_values(result.dual)[0] <= 1 + 1e-6


@pytest.mark.parametrize("weight", [2, 10, 30, 1e3, 1e5])
def test_a_heavy_weight_returns_float32_data_itself(weight):
    Y = (qn.random.normal((30, 2), rng=0) @ qn.random.normal((2, 20), rng=1)).astype(np.float32)
    result = qn.robust_pca(Y, weight)
    assert result.status == "solved"
    assert result.x.dtype == np.float32
    nuclear = qn.linalg.svd(Y.astype(np.float64), compute_uv=False).sum()
    assert result.objective == pytest.approx(nuclear, rel=1e-3)
    assert weight * abs(result.x - Y).sum() <= 1e-3 * nuclear


@pytest.mark.parametrize("damage", ["missing", "outliers"])
def test_a_planted_matrix_is_recovered_to_five_digits(damage):
    rng = np.random.default_rng(0)
    low = qn.random.normal((60, 3), rng=rng) @ qn.random.normal((3, 50), rng=rng)
    if damage == "missing":
        seen = rng.random(low.shape) < 0.5
        result = qn.complete_matrix(qn.where(seen, low, np.nan), seen)
    else:
        outliers = 20 * qn.random.normal(low.shape, rng=rng) * (rng.random(low.shape) < 0.1)
        result = qn.robust_pca(low + outliers)
    assert result.converged and np.linalg.norm(result.x - low) < 1e-5 * np.linalg.norm(low)
