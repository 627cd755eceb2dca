"""Independent references: real forms in plain NumPy, CVXPY, and the certificate."""

import numpy as np
import quaternion

import quatnb as qn
from asv_benchmarks.instances import real_form


def to_peer(q):
    """Return a QArray as a numpy-quaternion array."""
    return quaternion.from_float_array(np.moveaxis(q.components, 0, -1).astype(float))


def assert_matches(q, expected, rtol=1e-12):
    """Compare with a QArray or a numpy-quaternion array, relative to the largest entry."""
    if isinstance(expected, qn.QArray):
        expected = expected.components
    else:
        expected = np.moveaxis(quaternion.as_float_array(expected), -1, 0)
    assert q.components.shape == expected.shape
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(q.components, expected, rtol=0, atol=rtol * scale)


def certificate(D, y, beta, x, theta, pure):
    """Return the objective, the gap, the real part and the dual infeasibility, all afresh."""
    R = real_form(D.components.astype(float))
    y, x, theta = (v.components.astype(float) for v in (y, x, theta))
    fit = (R @ x.ravel()).reshape(y.shape)
    objective = np.sum((y - fit) ** 2) / 2 + np.sum(beta * np.linalg.norm(x, axis=0))
    if pure:
        bound = y[0] @ y[0] / 2 + np.vdot(y[1:], theta[1:]) - np.sum(theta[1:] ** 2) / 2
    else:
        bound = np.vdot(y, theta) - np.sum(theta**2) / 2
    pressure = np.linalg.norm((R.T @ theta.ravel()).reshape(4, -1), axis=0) / beta
    return (
        objective,
        abs(objective - bound) / (objective or 1),
        pure * np.linalg.norm(fit[0]) / (np.linalg.norm(y) or 1),
        pressure.max(initial=0) - 1,
    )


def assert_certified(D, y, beta, result, pure=True, tol=1e-6):
    assert result.status == "solved"
    objective, gap, real_part, excess = certificate(D, y, beta, result.x, result.dual, pure)
    assert gap <= tol
    assert real_part <= tol
    assert excess <= 1e-12
    np.testing.assert_allclose(result.objective, objective, rtol=1e-9)
    # The reported gap allows for the rounding of θ, so it may only err upwards.
    assert gap - 1e-9 <= result.gap <= tol
    if result.x.dtype == np.float64:
        np.testing.assert_allclose(result.gap, gap, atol=1e-9)
    np.testing.assert_allclose(result.primal_residual, real_part, atol=1e-9)


def clarabel_objective(D, y, beta, pure):
    import cvxpy as cp

    m, n = D.shape
    x = cp.Variable((4, n))
    fit = real_form(D.components) @ cp.vec(x, order="C")
    cost = cp.sum_squares(fit - y.components.ravel()) / 2
    cost += cp.sum(cp.multiply(beta, cp.norm(x, axis=0)))
    problem = cp.Problem(cp.Minimize(cost), [fit[:m] == 0] if pure else [])
    return problem.solve("CLARABEL")


KINDS = (
    "random",
    "coherent",
    "smooth",
    "rank-deficient",
    "ill-conditioned",
    "real",
    "pure",
    "mean-free",
    "zero atoms",
    "repeated atoms",
    "unnormalised",
)


def dictionary(kind, m, n, rng, condition=1e5):
    D = rng.standard_normal((4, m, n))
    if kind == "coherent":
        D = rng.standard_normal((4, m, 1)) + 0.05 * D
    elif kind == "smooth":
        D = D.cumsum(axis=2)
    elif kind == "rank-deficient":
        rank = max(1, min(m, n) // 3)
        left = real_form(rng.standard_normal((4, m, rank)))
        D = (left @ D[:, :rank].reshape(4 * rank, n)).reshape(4, m, n)
    elif kind == "ill-conditioned":
        D = np.linalg.qr(rng.standard_normal((m, m)))[0] * np.geomspace(1, 1 / condition, m) @ D
    elif kind == "real":
        D[1:] = 0
    elif kind == "pure":
        D[0] = 0
    elif kind == "mean-free":
        D -= D.mean(axis=1, keepdims=True)
    D /= np.sqrt(np.sum(D**2, axis=(0, 1)))
    if kind == "zero atoms":
        D[:, :, 1::3] = 0
    elif kind == "repeated atoms":
        D[:, :, n - n // 2 :] = D[:, :, : n // 2]
    elif kind == "unnormalised":
        D *= 10 ** rng.uniform(-2, 2, n)
    return qn.QArray(D)


def problem(kind="random", m=12, n=40, fraction=0.1, seed=0):
    """Return D, a pure y, and β as a fraction of the one at which zero is sure to be optimal."""
    rng = np.random.default_rng(seed)
    D, y = dictionary(kind, m, n, rng), qn.random.pure(m, rng=rng)
    return D, y, fraction * float(abs(D.H @ y).max())


def sweep_problem(seed):
    """Return a problem drawn over kinds, sizes, conditioning, scales, dtypes and constraints."""
    rng = np.random.default_rng([7, seed])
    kind, m, n = rng.choice(KINDS), int(2 ** rng.uniform(1, 6)), int(2 ** rng.uniform(1, 9))
    D = dictionary(kind, m, n, rng, condition=10 ** rng.uniform(0, 8))
    y = qn.random.pure(m, rng=rng)
    if rng.random() < 0.5:
        planted = qn.random.normal(n, rng=rng) * (rng.random(n) < 4 / n)
        y = (D @ planted).imag + y * 10 ** rng.uniform(-3, -1)
    if rng.random() < 0.2:
        y += rng.standard_normal(m) * abs(y).mean()
    dtype = np.float32 if rng.random() < 0.25 else np.float64
    D, y = ((v * 10.0 ** rng.choice([-8, 0, 8])).astype(dtype) for v in (D, y))
    beta = 10 ** rng.uniform(-3, 0) * float(abs(D.H @ y).max())
    return D, y, beta, bool(rng.random() < 0.7), kind
