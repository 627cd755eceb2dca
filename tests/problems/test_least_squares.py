"""The shortcuts of `least_squares`, against LAPACK and SciPy on the real matrix."""

import numpy as np
import pytest
from scipy.optimize import nnls

import quatnb as qn
from quatnb import operators

NON_NEGATIVE = qn.functions.NonNegative()


def real(P):
    return operators.asoperator(P).to_real()


def distance(result, expected):
    return np.linalg.norm(result.x.components.ravel() - expected) / np.linalg.norm(expected)


def with_spectrum(m, n, values):
    U, V = (qn.linalg.qr(qn.random.normal((side, len(values)), rng=side)).Q for side in (m, n))
    return (U * values) @ V.H


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-3, 1e-4, 1e-6, 0])
def test_the_direct_solution_is_as_accurate_as_the_svd(shape, smallest):
    P = with_spectrum(*shape, np.append(np.ones(11), smallest))
    y = qn.random.normal(shape[0], rng=1)
    expected = np.linalg.lstsq(real(P), y.components.ravel())[0]
    assert distance(qn.least_squares(P, y), expected) <= 1e-13 / (smallest or 1)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e30])
@pytest.mark.parametrize("shape", [(260, 130), (130, 260)])
@pytest.mark.parametrize("smallest", [0.3, 0.01])
def test_float32_products_keep_the_solution_of_least_norm(shape, smallest, scale):
    P = scale * with_spectrum(*shape, np.geomspace(1, smallest, 100))
    y = qn.random.normal(shape[0], rng=1) / scale
    result = qn.least_squares(P, y, method="cg")
    assert result.status == "solved"
    expected = np.linalg.lstsq(real(P), y.components.ravel())[0]
    assert distance(result, expected) <= (1e-5 if shape[0] > shape[1] else 1e-7)
    assert np.linalg.norm(result.x.components) == pytest.approx(np.linalg.norm(expected), rel=1e-8)


@pytest.mark.parametrize("method", ["cg", "gradient"])
def test_inner_steps_in_float32_reach_a_fine_tolerance(method):
    P, y = qn.random.normal((520, 64), rng=0), qn.random.normal((520, 2), rng=1)
    result = qn.least_squares(P, y, constraint=NON_NEGATIVE, method=method, tol=1e-9)
    assert result.status == "solved" and result.method == "Q-ADMM"
    expected = np.stack([nnls(real(P), own.components.ravel())[0] for own in y.T], axis=1)
    assert distance(result, expected.ravel()) <= 1e-11


@pytest.mark.parametrize("kernel", [[1, 1], [1, 3, 1], [1, 2.01, 1]])
def test_a_circular_convolution_is_inverted_at_once(kernel):
    P = operators.Convolution(np.array(kernel, float), 64, mode="circular")
    y = qn.random.normal(64, rng=0)
    result = qn.least_squares(P, y, method="cg")
    assert result.status == "solved" and result.iterations <= 2
    assert distance(result, np.linalg.lstsq(real(P), y.components.ravel())[0]) <= 1e-8


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_long_convolution_over_a_set_meets_the_optimality_conditions(method):
    P = operators.Convolution(np.array([1.0, 3, 1]), 2000, mode="circular")
    y = qn.random.normal(2000, rng=0)
    result = qn.least_squares(P, y, constraint=NON_NEGATIVE, method=method)

    def blurred(x):
        return 3 * x + np.roll(x, 1, 1) + np.roll(x, -1, 1)

    x = result.x.components
    assert result.status == "solved" and ("gradient" in result.method) == (method == "auto")
    assert abs(np.minimum(x, blurred(blurred(x) - y.components))).max() <= 1e-7


@pytest.mark.parametrize("large", [0, 1e6, 1e40])
@pytest.mark.parametrize("region", [None, NON_NEGATIVE])
def test_an_operator_whose_parts_float32_cannot_hold(region, large):
    kernel, shape = np.random.default_rng(0).random((5, 5)) / 10, (40, 40)
    blur, identity = operators.Convolution(kernel, shape, mode="same"), operators.Identity(shape)
    plain = operators.vstack([blur, identity])
    P = plain if not large else operators.vstack([blur, (large * identity) @ (identity / large)])
    if large == 1e6:
        P = operators.vstack([blur, (large + 1) * identity - large * identity])
    y = qn.random.normal(3200, rng=0)
    result = qn.least_squares(P, y, constraint=region)
    x, gradient = result.x.components, (plain.adjoint @ (plain @ result.x - y)).components
    assert result.status == "solved"
    assert abs(gradient if region is None else np.minimum(x, gradient)).max() <= 1e-7
