"""Public calls on small data, which between them reach every kernel as users' calls do.

`quatnb compile` and `make wheel` compile what these run, in float32 and float64.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import quatnb as qn
from quatnb import I, J, functions, imaging, linalg, model, operators, random


def _normal(dtype: Any, *shape: int) -> Any:
    return random.normal(shape, rng=len(shape), dtype=dtype)


def _arrays(dtype: Any) -> None:
    q, A = _normal(dtype, 40), _normal(dtype, 40, 40)
    for ufunc in np.add, np.subtract, np.multiply, np.divide:
        for other in q, 2.0, I, q.w:
            ufunc(q, other)
    for function in abs, np.negative, np.conj, np.exp, np.log, np.sqrt, np.cumprod, qn.inverse:
        function(q)
    _ = I * q, q**2, q**q, qn.soft_threshold(q, 1.0), qn.soft_threshold(q, abs(q))
    _ = qn.polar(q), qn.involution(q, J), qn.involution(q, q), qn.vdot(q, q)
    _ = A @ q, A.H @ q, A @ A, A[:3] @ A[:, :3], operators.WidelyLinear(A, A, A, A).H @ q


def _decompositions(dtype: Any) -> None:
    for side in 4, 100:  # the blocked forms have kernels of their own
        A = _normal(dtype, side, side)
        for function in linalg.svd, linalg.eigh, linalg.qr, linalg.lu, linalg.inv:
            function(A)
        linalg.solve_triangular(linalg.cholesky(A @ A.H + qn.eye(side, dtype=dtype)), A)
        linalg.svds(A, 2, tol=1e-2)
        linalg.gmres(A, A[0], maxiter=1)
        linalg.lstsq(A[:, :3], A[0])


def _general_matrices(dtype: Any) -> None:
    for side in 4, 100:
        A = _normal(dtype, side, side)
        for function in linalg.eig, linalg.sqrtm, linalg.expm:
            function(A)


def _instances(dtype: Any) -> Iterator[tuple[Any, Any]]:
    """Yield dictionaries with a signal or a batch: wide, tall and orthonormal, pure or not."""
    for m, n, count in (10, 50, ()), (10, 200, ()), (16, 300, (40,)), (30, 12, (3,)):
        D, y = _normal(dtype, m, n), _normal(dtype, m, *count).imag
        yield D, y
        yield D.imag, y
    yield linalg.qr(_normal(dtype, 16, 16)).Q, _normal(dtype, 16, 40).imag
    yield _normal(dtype, 16, 48).w, _normal(dtype, 16, 40).imag


def _bpdn(dtype: Any) -> None:
    for D, y in _instances(dtype):
        for is_pure in True, False:
            for beta in 3.0, 0.3:
                qn.bpdn(D, y, beta, pure=is_pure, max_iter=300)
        qn.bpdn(
            D, y, 2.0, warm_start=qn.bpdn(D, y, np.full(D.shape[1], 3.0), max_iter=20), max_iter=20
        )


def _forms_of_bpdn(dtype: Any) -> None:
    for D, y in _instances(dtype):
        qn.bpdn(D, y, 3.0, method="admm", max_iter=20)
        qn.bpdn(D, y, 3.0, observed=abs(y) > 1, max_iter=100)
        for bound in 0.0, 2.0:
            qn.bpdn(D, y, max_residual=bound, max_iter=60)
        qn.bpdn(operators.WidelyLinear(D, D / 2), y, 3.0, max_iter=20)
        qn.bpdn_path(D, y, n_betas=3, max_iter=20)
    # Rows of unlike size take Newton's method on to its float64 factors.
    rows, y = np.geomspace(1, 1e-6, 12, dtype=dtype)[:, None], _normal(dtype, 12, 20).imag
    qn.bpdn(rows * _normal(dtype, 12, 40), y, max_residual=0.0, max_iter=60)
    bank = operators.FilterBank(_normal(dtype, 3, 4, 4), (32, 32))
    bank @ qn.bpdn(bank, _normal(dtype, 32, 32).imag, 30.0, max_iter=20).x
    qn.bpdn(imaging.CosineFrame((64, 64)), _normal(dtype, 64, 64).imag, 1.0, max_iter=20)


def _pursuit(dtype: Any) -> None:
    for D, y in _instances(dtype):
        qn.omp(D, y, n_nonzero=3)
        qn.omp(D, y, tol=1.0)
        qn.omp(operators.WidelyLinear(D, D / 2), y, n_nonzero=3)


def _solvers(dtype: Any) -> None:
    A, y, picture = _normal(dtype, 30, 8), _normal(dtype, 30, 5), _normal(dtype, 80, 80).imag
    for constraint in None, functions.NonNegative(), functions.LorentzCone(), functions.Box(-1, 1):
        for P in A, operators.WidelyLinear(A, A / 2):
            qn.least_squares(P, y, constraint=constraint, max_iter=100)
            qn.least_squares(P, y[:, 0], constraint=constraint, max_iter=100)
    for P in A, A.w:  # many signals share a Gram matrix
        qn.least_squares(P, _normal(dtype, 30, 300), constraint=functions.NonNegative())
    error = functions.SquaredError(A, y[:, 0])
    qn.gradient_descent(error, 0 * A[0], g=functions.L1())
    qn.admm(error, functions.L1())
    qn.minimize(error, 0 * A[0], equality=(A[:2], y[:2, 0]))
    qn.admm(functions.SquaredError(None, picture), functions.TotalVariation(0.1))


def _models(dtype: Any) -> None:
    A, y, picture = _normal(dtype, 30, 8), _normal(dtype, 30), _normal(dtype, 80, 80).imag
    blur = operators.Convolution(np.ones((3, 3), dtype) / 9, picture.shape, mode="circular")
    for x in model.Variable(picture.shape), model.Variable(picture.shape, pure=True):
        for misfit in x - picture, (x - picture)[abs(picture) > 1], blur @ x - picture:
            model.solve(model.sum_squares(misfit) + model.tv(x), max_iter=30)
        model.solve(model.norm1(x - picture) + model.tv(x) + model.tv(x.imag), max_iter=30)
    for x in model.Variable(8), model.Variable(8, pure=True):
        error = A @ x - y
        model.solve(model.sum_squares(error) + model.norm1(x))
        model.solve(model.huber(error, 1) + model.norm_inf(x), [model.norm1(x) <= 1])
        model.solve(model.norm1(x), [model.norm2(error) <= 0.99 * linalg.norm(y)])
        model.solve(model.sum_squares(I * x * J - y[:8]) + model.tv(x), [A[:2] @ x == y[:2]])
    scores, t = (A @ x).w, model.Variable((), real=True)
    model.solve(model.logistic(scores).sum() + abs(t), [model.sum_squares(x - y[:8]) <= t])
    model.solve(model.quad_form(x, A.H @ A))
    model.solve(model.norm1(x), [x[1:].x >= x[:-1].x + 1])  # sparse, so that Clarabel goes first
    X = model.Variable((4, 4), hermitian=True)
    objective = model.sum_squares(A[:4, :4] @ X @ A[:4, :4] - 1) + model.norm_nuc(X)
    model.solve(objective, [X.within(functions.PositiveSemidefinite())])


def _low_rank(dtype: Any) -> None:
    for shape in (20, 20), (300, 12):
        for Y in _normal(dtype, *shape), _normal(dtype, *shape).imag:
            qn.robust_pca(Y, max_iter=30)
            qn.complete_matrix(Y, abs(Y) > 1, max_iter=30)


def _pictures(dtype: Any) -> Iterator[Any]:
    """Yield noisy pictures in colour and in grey. Integers are restored in float32."""
    rng, ramp = np.random.default_rng(0), np.linspace(0.2, 0.8, 72)[:, None, None]
    image = (ramp + 0.05 * rng.standard_normal((72, 72, 3))).clip(0, 1).astype(dtype)
    yield from (image, image[..., 0])
    if dtype == np.float32:
        yield from ((255 * image).astype(np.uint8), (65535 * image).astype(np.uint16))


def _denoising(dtype: Any) -> None:
    for image in _pictures(dtype):
        for method in "auto", "fast", "bpdn":
            imaging.denoise(image, method=method)
        imaging.denoise(image, 0.2 * image.max())


def _inpainting_and_deblurring(dtype: Any) -> None:
    for image in _pictures(dtype):
        imaging.inpaint(image, np.random.default_rng(0).random(image.shape[:2]) > 0.7)
        imaging.inpaint(image, np.pad(np.ones((24, 24), bool), 24))
        imaging.deblur(image, 1.0)


def _learning(dtype: Any) -> None:
    image = next(_pictures(dtype))
    D = imaging.learn_dictionary(imaging.to_patches(image, 4, stride=2), 20, iterations=2)
    imaging.denoise(image, method="bpdn", dictionary=D)


#: Long workloads come first in each part.
PARTS: dict[str, list[Callable[[Any], None]]] = {
    "bpdn": [_bpdn, _forms_of_bpdn, _pursuit],
    "imaging": [_denoising, _inpainting_and_deblurring, _learning],
    "linalg": [_decompositions, _general_matrices],
    "solvers": [_models, _solvers, _low_rank],
    "arrays": [_arrays],
}
