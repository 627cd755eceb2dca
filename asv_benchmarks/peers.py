"""Other solvers on the real form of each instance, held to the same certificate.

This module needs only NumPy until a peer is called, so that adelie, which needs NumPy 1, can run
it in an environment of its own: ``python -m asv_benchmarks.peers adelie patch``.
"""

import sys
import time
import warnings

import numpy as np

from . import instances


def certified_error(D, y, beta, x, theta, pure):
    """Return the larger of the relative gap and real part. With no `theta`, the residual serves."""
    used = x.any(axis=0)
    fit = (instances.real_form(D[:, :, used]) @ x[:, used].ravel()).reshape(y.shape)
    theta = y - fit if theta is None else theta
    theta = theta / max(1, instances.correlations(D, theta).max() / beta)
    objective = np.sum((y - fit) ** 2) / 2 + beta * np.linalg.norm(x, axis=0).sum()
    bound = np.vdot(y, theta) - np.sum(theta[int(pure) :] ** 2) / 2
    return max(
        abs(objective - bound) / objective, pure * np.linalg.norm(fit[0]) / np.linalg.norm(y)
    )


def best_time(function, repeat=5, budget=5.0):
    """Return the shortest of up to `repeat` calls, stopping once `budget` seconds are used."""
    times = []
    while len(times) < repeat and sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def _cvxpy(solver, options):
    def prepare(D, y, beta):
        import cvxpy as cp

        R, (_, m, n) = instances.real_form(D), D.shape

        def solve(tolerance):
            x, residual = cp.Variable((4, n)), cp.Variable(3 * m)
            flat = cp.vec(x, order="C")
            constraints = [R[:m] @ flat == 0, R[m:] @ flat + residual == y[1:].ravel()]
            objective = cp.sum_squares(residual) / 2 + beta * cp.sum(cp.norm(x, axis=0))
            cp.Problem(cp.Minimize(objective), constraints).solve(
                solver, **dict.fromkeys(options, tolerance)
            )
            return x.value, -np.concatenate([c.dual_value for c in constraints]).reshape(4, m)

        return solve

    return prepare


def _grouped(D):
    """Return the real form in Fortran order, with the four columns of each atom side by side."""
    _, m, n = D.shape
    grouped = instances.real_form(D).reshape(4 * m, 4, n).swapaxes(1, 2)
    return np.asfortranarray(grouped.reshape(4 * m, 4 * n))


def _skglm(D, y, beta):
    from skglm import GroupLasso

    X = _grouped(D)

    def solve(tolerance):
        scale = beta / len(X)
        model = GroupLasso(4, alpha=scale, tol=tolerance * scale, fit_intercept=False)
        return model.fit(X, y.ravel()).coef_.reshape(-1, 4).T, None

    solve(1e-1)  # compiles
    return solve


def _adelie(D, y, beta):
    import adelie

    X, n = _grouped(D), D.shape[2]
    largest = instances.correlations(D, y).max()

    def solve(tolerance, steps):
        state = adelie.grpnet(
            X,
            adelie.glm.gaussian(y.ravel()),
            groups=np.arange(0, 4 * n, 4),
            penalty=np.ones(n),
            lmda_path=np.geomspace(largest, beta, steps + 1)[1:] / len(X),
            tol=tolerance**2,
            max_iters=10**7,
            intercept=False,
            early_exit=False,
            progress_bar=False,
        )
        return state.betas[-1].toarray().reshape(-1, 4).T, None

    # Its screening works best along a path, so give it the best of several.
    steps = min((1, 4, 16), key=lambda s: best_time(lambda: solve(1e-7, s), repeat=1))
    return lambda tolerance: solve(tolerance, steps)


PEERS = {
    "scs": _cvxpy("SCS", ("eps_abs", "eps_rel")),
    "clarabel": _cvxpy("CLARABEL", ("tol_gap_abs", "tol_gap_rel", "tol_feas")),
    "skglm": _skglm,
    "adelie": _adelie,
}


def seconds(peer, D, y, beta, tol=1e-6):
    """Return a peer's time at the loosest of its own tolerances that passes the certificate."""
    with warnings.catch_warnings(action="ignore"):
        solve = PEERS[peer](D, y, beta)
        for tolerance in tol * 10.0 ** -np.arange(-1, 6):
            start = time.perf_counter()
            answer = solve(tolerance)
            first = time.perf_counter() - start
            if certified_error(D, y, beta, *answer, pure=peer in ("scs", "clarabel")) <= tol:
                return first if first > 5 else min(first, best_time(lambda t=tolerance: solve(t)))
    raise RuntimeError(f"{peer} did not reach {tol}")


def qmatmul_seconds(side):
    import qmatmul

    a, b = np.random.default_rng(0).standard_normal((2, side, side, 4))
    methods = qmatmul.qmatmul_algo_numpy_parallel, qmatmul.qmatmul_direct_numpy_parallel
    return min(best_time(lambda: method(a, b)) for method in methods)


if __name__ == "__main__":
    peer, size = sys.argv[1:]
    print(
        qmatmul_seconds(int(size)) if peer == "qmatmul" else seconds(peer, *instances.named(size))
    )
