"""Total variation with terms that move other components, single entries, and extreme weights."""

import numpy as np
import pytest
from scipy import ndimage

import quatnb as qn
from quatnb import model as qm

SHAPE = 46, 46
RNG = np.random.default_rng(0)
RED, Y = RNG.random(SHAPE) * qn.I, qn.pure(RNG.random((*SHAPE, 3)))
SEEN, GREY = RNG.random(SHAPE) < 0.5, qn.pure([1, 1, 1]) / 3**0.5


def test_a_robust_term_moves_components_that_the_data_lacks():
    x = qm.Variable(SHAPE)
    cost = qm.sum_squares(x - RED) + 0.1 * qm.tv(x) + qm.norm1((GREY * x).real)
    result = qm.solve(cost, tol=1e-4)
    assert result.status == "solved"
    assert result.objective == pytest.approx(301.83, rel=2e-4)


def test_a_single_entry_may_be_pinned_or_penalised():
    x = qm.Variable(SHAPE)
    cost = qm.sum_squares(x - Y) + 0.1 * qm.tv(x)
    for entry, row in [
        ((cost, [x[0, 0] == qn.I]), (cost, [x[0, :1] == qn.I])),
        ((cost + qm.norm1(x[0, 0]),), (cost + qm.norm1(x[0, :1]),)),
    ]:
        result = qm.solve(*entry, tol=1e-4)
        assert result.status == "solved"
        assert result.objective == pytest.approx(qm.solve(*row, tol=1e-4).objective, rel=2e-4)


def test_the_rounding_of_a_heavy_fit_does_not_cover_the_variation():
    x = qm.Variable(SHAPE)
    cost = 1e12 * qm.sum_squares((x - Y.astype(np.float32))[SEEN]) + qm.tv(x)
    assert qm.solve(cost, tol=1e-3, max_iter=400).objective == pytest.approx(1180.6, rel=2e-3)


def test_a_constant_picture_is_filled_in():
    x = qm.Variable(SHAPE)
    result = qm.solve(qm.tv(x), [x[SEEN] == 1], tol=1e-3)
    assert result.status == "solved"
    assert result.objective < 1e-10 and abs(result[x] - 1).max() < 1e-9


@pytest.mark.filterwarnings("ignore::quatnb.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", ["circular", "same"])
def test_the_bound_beside_a_blur_is_below_every_objective(mode, dtype):
    bell, weight = np.exp(-(np.arange(-3, 4) ** 2) / 4), 0.01
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    boundary = {"circular": "wrap", "same": "constant"}[mode]
    blocks = np.kron(np.random.default_rng(1).random((3, 6, 6)), np.ones((8, 8)))

    def blurred(planes):
        return ndimage.convolve(planes, kernel[None], mode=boundary)

    y = (blurred(blocks) + 0.02 * np.random.default_rng(2).normal(size=blocks.shape)).astype(dtype)

    def objective(result):
        x = result.x.components[1:].astype(np.float64)
        slopes = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (1, 2)]
        variation = np.sqrt(np.square(slopes).sum(axis=(0, 1))).sum()
        return np.square(blurred(x) - y).sum() / 2 + weight * variation

    A = qn.operators.Convolution(kernel.astype(dtype), y.shape[1:], mode=mode)
    fit = qn.functions.SquaredError(A, qn.pure(y.transpose(1, 2, 0)))
    terms = fit, qn.functions.TotalVariation(weight)
    best = qn.admm(*terms, tol=2e-5, max_iter=2000)
    assert best.status == "solved"
    for result in [best, *(qn.admm(*terms, tol=2e-5, max_iter=n) for n in (1, 5, 20, 80))]:
        assert result.certified and result.objective == pytest.approx(objective(result), rel=2e-6)
        assert result.objective * (1 - result.gap) <= objective(best)
