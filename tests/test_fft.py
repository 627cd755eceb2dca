"""Transforms and convolutions against their defining sums, in numpy-quaternion."""

import numpy as np
import pytest
from scipy import signal

import quatnb as qn
from tests.reference import assert_matches, to_peer

each_side = pytest.mark.parametrize("side", ["left", "right"])


def by_definition(values, mu, side):
    """Transform along the last axis."""
    n = values.shape[-1]
    waves = np.exp(-2 * np.pi / n * np.outer(range(n), range(n)) * to_peer(mu))
    return (waves * values[..., None, :] if side == "left" else values[..., None, :] * waves).sum(
        -1
    )


@each_side
@pytest.mark.parametrize("mu", [qn.I, qn.K, -qn.J, qn.pure([2, -3, 6]) / 7], ids=str)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_transforms(side, mu, dtype, rtol):
    q, options = qn.random.normal((5, 6), rng=0, dtype=dtype), {"mu": mu, "side": side}
    rows = by_definition(to_peer(q), mu, side)
    assert_matches(qn.fft.fft(q, **options), rows, rtol)
    assert_matches(qn.fft.fft(q.T, axis=0, **options), rows.T, rtol)
    assert_matches(spectrum := qn.fft.fft2(q, **options), by_definition(rows.T, mu, side).T, rtol)
    assert_matches(qn.fft.ifft2(spectrum, **options), q, rtol)
    assert_matches(qn.fft.ifft(qn.fft.fft(q, 9, **options), **options)[:, :6], q, rtol)
    assert spectrum.dtype == dtype
    assert np.isclose(np.linalg.norm(qn.fft.fft2(q, norm="ortho", **options)), np.linalg.norm(q))


@pytest.mark.parametrize("mu", [1, 2 * qn.I, 0, np.nan, [qn.I, qn.J]], ids=str)
def test_mu_must_be_a_pure_unit(mu):
    with pytest.raises(ValueError, match="pure unit"):
        qn.fft.fft([1, 2], mu=mu)


@each_side
@pytest.mark.parametrize("taps", [(3, 4), (1, 1), (7, 2)])
def test_convolution(side, taps):
    kernel, q = qn.random.normal(taps, rng=0), qn.random.normal((5, 6), rng=1)
    full, circular = np.zeros(np.add(taps, (4, 5)), np.quaternion), np.zeros((5, 6), np.quaternion)
    for (i, j), tap in np.ndenumerate(to_peer(kernel)):
        term = tap * to_peer(q) if side == "left" else to_peer(q) * tap
        full[i : i + 5, j : j + 6] += term
        circular += np.roll(term, (i - (taps[0] - 1) // 2, j - (taps[1] - 1) // 2), (0, 1))
    for mode, expected in ("full", full), ("circular", circular):
        A = qn.operators.Convolution(kernel, q.shape, mode=mode, side=side)
        assert_matches(A @ q, expected)
        assert_matches((A @ qn.stack([q, q], axis=2))[..., 1], expected)
        assert qn.operators.check_adjoint(A) < 1e-12


@pytest.mark.parametrize("mode", ["same", "valid", "full"])
def test_real_kernels_agree_with_scipy(mode):
    kernel, q = np.random.default_rng(0).random((3, 4)), qn.random.normal((7, 11), rng=1)
    A = qn.operators.Convolution(kernel, q.shape, mode=mode)
    assert_matches(A @ q, qn.QArray([signal.convolve(c, kernel, mode) for c in q.components]))
    assert qn.operators.check_adjoint(A) < 1e-12


def test_two_sided_transform_is_its_definition():
    q = qn.random.normal((3, 5), rng=0)
    rows, columns = (-2 * np.pi * np.outer(range(n), range(n)) / n for n in q.shape)
    for mu, (left, right) in ((qn.I, qn.J), (qn.I, qn.J)), (qn.K, (qn.K, qn.K)):
        spectrum = qn.fft.fft2(q, mu=mu, side="both")
        assert np.allclose(spectrum, qn.exp(left * rows) @ q @ qn.exp(right * columns))
        assert np.allclose(qn.fft.ifftn(spectrum, mu=mu, side="both"), q)
    with pytest.raises(ValueError, match="two axes"):
        qn.fft.fft(q, side="both")
