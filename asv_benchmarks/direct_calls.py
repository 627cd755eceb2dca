"""`bpdn`, `least_squares`, total variation and the low-rank calls, as the releases spell them.

Each function returns a call. A release runs them too, so nothing here came after the first.
"""

import functools
from functools import partial

import numpy as np

import quatnb as qn
from quatnb import functions, operators

from . import instances

SETS = {
    "no set": None,
    "the Lorentz cone": functions.LorentzCone(),
    "non-negative": functions.NonNegative(),
    "a ball": functions.Ball(1.0),
}


def _photograph(side):
    from skimage import data

    step = max(1, 256 // side)
    return qn.pure(data.astronaut()[::step, ::step][:side, :side] / 255)


def _noisy(image, level, dtype):
    return (image + level * qn.random.pure(image.shape, rng=0)).astype(dtype)


def _blur(side, mode, dtype):
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.6**2))
    kernel = (np.outer(bell, bell) / bell.sum() ** 2).astype(dtype)
    return operators.Convolution(kernel, (side, side), mode=mode)


def gaussian(name, pure):
    D, y, beta = instances.named(name)
    return partial(qn.bpdn, qn.QArray(D), qn.QArray(y), beta, pure=pure)


def sparse_code(m, n, pure, seed):
    D, y = qn.random.normal((m, n), rng=seed), qn.random.pure(m, rng=seed + 100)
    return partial(qn.bpdn, D, y, 0.1 * abs(D.H @ y).max(), pure=pure)


def dense_fit(m, n, region, method, signals, seed=0):
    rng = np.random.default_rng(seed)
    P = qn.random.normal((m, n), rng=rng) / (2 * m**0.5)
    y = qn.random.normal((m, signals) if signals > 1 else m, rng=rng)
    return partial(qn.least_squares, P, y, constraint=SETS[region], method=method)


def smoothing(n, region):
    P = operators.Identity(n) + operators.Difference(n) / 4
    return partial(qn.least_squares, P, qn.random.normal(n, rng=0), constraint=SETS[region])


def ridge_deblurring(side, mode, region):
    A = _blur(side, mode, np.float64)
    P = operators.vstack([A, 0.2 * operators.Identity((side, side))])
    y = P @ _photograph(side)
    return partial(qn.least_squares, P, _noisy(y, 0.02, np.float64), constraint=SETS[region])


def variation(side, task, dtype, tol):
    image, weight = _photograph(side), 0.1
    if task == "denoising":
        A, y = None, _noisy(image, 0.1, dtype)
    elif task == "inpainting":
        A = operators.Mask(np.random.default_rng(1).random((side, side)) < 0.5)
        y = A @ _noisy(image, 0.1, dtype)
    else:
        A, weight = _blur(side, task.split()[0], dtype), 0.01
        y = _noisy(A @ image, 0.02, dtype)
    terms = functions.SquaredError(A, y), functions.TotalVariation(weight)
    return partial(qn.admm, *terms, tol=tol, max_iter=3000)


def signal_variation(n, seed):
    y = qn.random.normal(n, rng=seed)
    return partial(qn.admm, functions.SquaredError(None, y), functions.TotalVariation(0.5))


def low_rank(side, call, kind):
    if kind == "a photograph":
        Y = _photograph(side)
    else:
        rank, rng = max(1, side // 20), np.random.default_rng(0)
        Y = qn.random.normal((side, rank), rng=rng) @ qn.random.normal((rank, side), rng=rng)
        if call == "robust_pca":
            Y = Y + 10 * qn.random.normal(Y.shape, rng=rng) * (rng.random(Y.shape) < 0.05)
    seen = np.random.default_rng(1).random(Y.shape) < 0.5
    return partial(getattr(qn, call), Y, *[seen] * (call == "complete_matrix"))


@functools.lru_cache(8)
def _built(make, arguments):
    return make(*arguments)


def solve(make, *each):
    """Solve the problem of each tuple of arguments. The first time, that includes making it."""
    for arguments in each:
        if not _built(make, arguments)().converged:
            raise RuntimeError(f"{make.__name__}{arguments} was not solved")
