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
