"""quatnb compile: fill the kernel cache, by using each part of the library on small data."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from quatnb import functions, imaging, linalg, model, operators, random
from quatnb._runtime import jit
from quatnb.core import maths
from quatnb.core.creation import I, J, eye, pure
from quatnb.problems.bpdn.solve import bpdn
from quatnb.problems.least_squares.solve import least_squares
from quatnb.problems.low_rank.solve import complete_matrix, robust_pca
from quatnb.problems.omp.solve import omp
from quatnb.solvers.admm.solve import admm
from quatnb.solvers.gradient_descent import gradient_descent


def _normal(dtype: Any, *shape: int) -> Any:
    return random.normal(shape, rng=len(shape), dtype=dtype)


def _arrays(dtype: Any) -> None:
    q, A = _normal(dtype, 40), _normal(dtype, 40, 40)
    for ufunc in np.add, np.subtract, np.multiply, np.divide:
        for other in q, 2.0, I, q.w:
            ufunc(q, other)
    for function in abs, np.negative, np.conj, np.exp, np.log, np.sqrt, np.cumprod, maths.inverse:
        function(q)
    _ = I * q, q**2, maths.soft_threshold(q, 1.0), maths.soft_threshold(q, abs(q))
    _ = maths.polar(q), maths.involution(q, J), maths.involution(q, q), maths.vdot(q, q)
    _ = A @ q, A.H @ q, A @ A, A[:3] @ A[:, :3], operators.WidelyLinear(A, A, A, A).H @ q


def _linear_algebra(dtype: Any) -> None:
    for side in 4, 100:  # the blocked forms have kernels of their own
        A = _normal(dtype, side, side)
        for function in linalg.svd, linalg.eigh, linalg.qr, linalg.lu, linalg.eig, linalg.sqrtm:
            function(A)
        linalg.solve_triangular(linalg.cholesky(A @ A.H + eye(side, dtype=dtype)), A)


def _sparse_coding(dtype: Any) -> None:
    for m, n, count in (10, 200, ()), (16, 300, (40,)):
        D, y = _normal(dtype, m, n), _normal(dtype, m, *count).imag
        for options in {}, {"method": "admm"}, {"observed": abs(y) > 1}:
            bpdn(D, y, 3.0, max_iter=20, **options)
        bpdn(D, y, max_residual=0.0, max_iter=60)
        bpdn(operators.WidelyLinear(D, D / 2), y, 3.0, max_iter=20)
        omp(D, y, n_nonzero=3)
    bpdn(imaging.CosineFrame((64, 64)), _normal(dtype, 64, 64).imag, 1.0, max_iter=20)


def _solvers(dtype: Any) -> None:
    A, y, picture = _normal(dtype, 30, 8), _normal(dtype, 30, 5), _normal(dtype, 80, 80).imag
    for constraint in functions.NonNegative(), functions.LorentzCone(), functions.Box(-1, 1):
        least_squares(A, y, constraint=constraint)
    gradient_descent(functions.SquaredError(A, y[:, 0]), 0 * A[0], g=functions.L1())
    seen, x = abs(picture) > 1, model.Variable(picture.shape)
    admm(functions.SquaredError(None, picture), functions.TotalVariation(0.1))
    blur = operators.Convolution(np.ones((3, 3), dtype) / 9, picture.shape, mode="circular")
    for misfit in (x - picture)[seen], blur @ x - picture:
        model.solve(model.sum_squares(misfit) + model.tv(x), max_iter=20)
    x = model.Variable(8)
    model.solve(model.huber(A @ x - y[:, 0], 1) + model.norm_inf(x), [model.norm1(x) <= 1])
    robust_pca(picture[:20, :20], max_iter=5)
    complete_matrix(picture[:20, :20], seen[:20, :20], max_iter=5)


def _imaging(dtype: Any) -> None:
    image = np.random.default_rng(0).random((48, 48, 3)).astype(dtype)
    for method in "auto", "fast", "bpdn":
        imaging.denoise(image, 0.1, method=method)
    imaging.denoise(image)
    imaging.inpaint(image, image[..., 0] > 0.7)
    imaging.deblur(image, 1.0)
    imaging.learn_dictionary(pure(image.reshape(16, -1, 3)), 20)


_PARTS: dict[str, Callable[[Any], None]] = {
    "arrays": _arrays,
    "linalg": _linear_algebra,
    "bpdn": _sparse_coding,
    "solvers": _solvers,
    "imaging": _imaging,
}


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "compile",
        help="compile the kernels now, so that first calls are fast",
        description="Fill the kernel cache for float32 and float64. It takes a few minutes. Set "
        "NUMBA_CACHE_DIR to choose the folder, and run it on the processor that will use it.",
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}; by default all"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    if unknown := set(options.parts) - set(_PARTS):
        raise ValueError(f"there is no part {min(unknown)!r}; choose among {', '.join(_PARTS)}")
    if numba.config.DISABLE_JIT:
        raise ValueError("NUMBA_DISABLE_JIT is set, so there is nothing to compile")
    if not jit.has_cache():
        raise ValueError("no cache folder can be written; name one in NUMBA_CACHE_DIR")
    jit.notice.has_spoken = True
    steps = [(name, dtype) for name in options.parts or _PARTS for dtype in ("float64", "float32")]
    for number, (name, dtype) in enumerate(steps, 1):
        print(f"[{number}/{len(steps)}] {name}, {dtype}: ", end="", flush=True)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # solves are cut short on purpose
            _PARTS[name](np.dtype(dtype))
        jit.compile_twins()
        print(f"{time.perf_counter() - start:.0f} s", flush=True)
    print("The kernels are cached.")
    return 0
