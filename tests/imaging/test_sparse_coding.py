from pathlib import Path

import numpy as np
import pytest

import quatnb as qn
from asv_benchmarks.instances import real_form
from quatnb import imaging
from tests.reference import assert_certified, assert_matches


def textbook_omp(D, y, count):
    R, target, n = real_form(D.components), y.components.ravel(), D.shape[1]
    x, chosen = np.zeros(4 * n), []
    for _ in range(count):
        scores = np.linalg.norm((R.T @ (target - R @ x)).reshape(4, n), axis=0)
        chosen += list(np.argmax(scores / np.linalg.norm(D, axis=0)) + n * np.arange(4))
        x[chosen] = np.linalg.lstsq(R[:, chosen], target)[0]
    return qn.QArray(x.reshape(4, n))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_omp_against_the_real_form(dtype, rtol):
    D = (qn.random.normal((13, 40), rng=0) + 2) * np.geomspace(0.1, 10, 40)
    Y = qn.random.normal((13, 5), rng=1)
    result = qn.omp(D.astype(dtype), Y.astype(dtype), n_nonzero=6)
    assert result.converged and result.x.dtype == dtype and np.all(result.iterations == 6)
    assert_matches(result.x, qn.stack([textbook_omp(D, y, 6) for y in Y.T], axis=1), rtol)
    assert_matches(result.dual, Y - D @ result.x, rtol)


def test_omp_says_how_it_ended():
    D, y = qn.random.normal((13, 40), rng=0), qn.random.normal(13, rng=1)
    D[:, 0], D[:, 1] = 0, D[:, 2]
    result = qn.omp(D, y, tol=0.3)
    assert result.converged and result.primal_residual <= 0.3
    assert np.linalg.norm(y - D @ result.x) <= 0.3 * np.linalg.norm(y)
    assert qn.omp(D, y, tol=0.3, n_nonzero=result.iterations - 1).status == "stopped"
    assert qn.omp(D, y).iterations == 13 and qn.omp(D, 0 * y).iterations == 0
    assert qn.omp(D, D[:, 5] * qn.K, n_nonzero=9).iterations == 1
    with pytest.warns(qn.ConvergenceWarning, match="infeasible"):
        assert qn.omp(D[:, :5], y, tol=0.1).iterations == 3
    with pytest.raises(ValueError, match="y holds NaN"):
        qn.omp(D, y * np.nan)


def test_k_svd_finds_planted_atoms():
    rng = np.random.default_rng(0)
    atoms = qn.random.normal((12, 20), rng=rng)
    atoms /= np.linalg.norm(atoms, axis=0)
    used = rng.random((20, 600)).argsort(axis=0) < 2
    signals = atoms @ (qn.random.normal((20, 600), rng=rng) * used)
    learnt = imaging.learn_dictionary(signals, 20, n_nonzero=2, iterations=25)
    assert np.mean(abs(atoms.H @ learnt).max(axis=1) > 0.99) >= 0.9
    assert np.array_equal(learnt, imaging.learn_dictionary(signals, 20, n_nonzero=2, iterations=25))


def test_patches_are_pure_and_in_order():
    image = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)
    patches = imaging.to_patches(image, 2, stride=2)
    assert_matches(patches[:, -1], qn.pure(image[2:, 3:].reshape(4, 3) / 255))
    np.testing.assert_allclose(imaging.from_patches(patches, image.shape, stride=2), image / 255)


def test_frame_is_tight_and_its_constraint_bites():
    D, y = imaging.CosineFrame((5, 6), size=4, shifts=2), qn.random.pure((5, 6), rng=0)
    R = D.to_real()
    np.testing.assert_allclose(R @ R.T, np.eye(120), atol=1e-13)
    dense = qn.WidelyLinear.from_real(R).blocks[0]
    np.testing.assert_allclose(real_form(dense.components), R, atol=1e-13)
    result = qn.bpdn(D, y, 0.5)
    flattened = qn.Result(**vars(result) | {"x": result.x.ravel(), "dual": result.dual.ravel()})
    assert_certified(dense, y.ravel(), 0.5, flattened)
    assert np.linalg.norm((D @ qn.bpdn(D, y, 0.5, pure=False).x).real) > 0.01 * np.linalg.norm(y)


@pytest.mark.parametrize("shape", [(), (0, 2), (3, 2)])
def test_saved_arrays_come_back(shape, tmp_path):
    q = qn.random.normal(shape, rng=0, dtype=np.float32).H
    qn.save(tmp_path / "atoms", q)
    assert np.array_equal(loaded := qn.load(tmp_path / "atoms"), q) and loaded.dtype == q.dtype


def test_format_1_still_opens():
    q = qn.load(Path(__file__).parents[1] / "fixtures" / "format-1.npz")
    assert np.array_equal(q.components, np.arange(24).reshape(4, 2, 3))


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "a.npz"
    for message, arrays in {
        "later version": {"quatnb_format": 2},
        "not written by": {"components": np.ones(4)},
        "damaged": {"quatnb_format": 1, "components": np.array([None] * 4)},
    }.items():
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            qn.load(path)
