"""Twelve models that cover every term and constraint, each beside its real form in CVXPY."""

import numpy as np

import quatnb as qn
from quatnb import functions
from quatnb import model as qm

from .instances import real_form

NAMES = (
    "pure lasso", "huber in a box", "square-root lasso", "minimax", "group lasso", "nuclear",
    "total variation", "linear cost in a cone", "l1 ball", "two variables", "elastic net",
    "semidefinite",
)  # fmt: skip


def pair(name, n, seed=0):
    """Return builders of our objective and constraints, and CVXPY's, for about n unknowns."""
    rng, m = np.random.default_rng(seed), 2 * n // 3 if "lasso" in name else 3 * n // 2
    A, y = qn.random.normal((m, n), rng=rng) / (2 * m**0.5), qn.random.pure(m, rng=rng)
    side = max(2, round(n**0.5 / (2 if name in ("nuclear", "semidefinite") else 1)))
    Y, Z = qn.random.normal((side, side), rng=rng), qn.random.normal((m, 3), rng=rng)
    C, c = A[: n // 4], 2 + qn.random.pure(n, rng=rng) / 2
    d = C @ qn.ones(n)

    def ours():
        x, e, X = qm.Variable(n), qm.Variable(m, pure=True), qm.Variable((n // 3, 3))
        S, r = qm.Variable((side, side), hermitian=name == "semidefinite"), A @ x - y
        return {
            "pure lasso": lambda: (qm.sum_squares(r) / 2 + qm.norm1(x), [(A @ x).real == 0]),
            "huber in a box": lambda: (qm.huber(r, 1), [x.within(functions.Box(-0.5, 1))]),
            "square-root lasso": lambda: (qm.norm2(r) + 0.1 * qm.norm1(x), []),
            "minimax": lambda: (qm.norm_inf(r), [qm.sum_squares(x) <= n / 4]),
            "group lasso": lambda: (
                qm.sum_squares(A[:, : n // 3] @ X - Z) + 6 * qm.group_norm(X, 1),
                [],
            ),
            "nuclear": lambda: (qm.norm_nuc(S), [qm.norm_inf(S - Y) <= 1]),
            "total variation": lambda: (qm.sum_squares(r) + qm.tv(x), [x.sum() == 1]),
            "linear cost in a cone": lambda: (
                qm.inner(c, x),
                [C @ x == d, x.within(functions.LorentzCone())],
            ),
            "l1 ball": lambda: (qm.sum_squares(r), [qm.norm1(x) <= n / 4, qm.norm2(x[::2]) <= 1]),
            "two variables": lambda: (qm.sum_squares(r + e) + qm.norm1(e) + qm.norm2(x), []),
            "elastic net": lambda: (
                qm.sum_squares(r) + qm.sum_squares(x) / 9 + qm.term(functions.L1(), x),
                [],
            ),
            "semidefinite": lambda: (
                qm.sum_squares(S - Y),
                [S.within(functions.PositiveSemidefinite()), qm.trace(S) == 1],
            ),
        }[name]()

    def theirs():
        import cvxpy as cp

        x, e, X = cp.Variable((4, n)), cp.Variable((4, m)), cp.Variable((4 * (n // 3), 3))
        flat, R = cp.vec(x, order="C"), real_form(A.components)
        fit = cp.reshape(R @ flat, (4, m), order="C")
        r, l1 = fit - y.components, cp.sum(cp.norm(x, axis=0))
        w, i, j, k = parts = [cp.Variable((side, side)) for _ in range(4)]
        S = cp.bmat([[w, -i, -j, -k], [i, w, -k, j], [j, k, w, -i], [k, -j, i, w]])
        miss = cp.vstack(
            [cp.vec(p - q, order="C") for p, q in zip(parts, Y.components, strict=True)]
        )
        rows = cp.hstack([X[k * (n // 3) : (k + 1) * (n // 3)] for k in range(4)])
        return {
            "pure lasso": lambda: (cp.sum_squares(r) / 2 + l1, [fit[0] == 0]),
            "huber in a box": lambda: (
                cp.sum(cp.huber(cp.norm(r, axis=0), 1)),
                [x >= -0.5, x <= 1],
            ),
            "square-root lasso": lambda: (cp.norm(r, "fro") + 0.1 * l1, []),
            "minimax": lambda: (cp.max(cp.norm(r, axis=0)), [cp.norm(flat) <= n**0.5 / 2]),
            "group lasso": lambda: (
                cp.sum_squares(
                    real_form(A.components[..., : n // 3]) @ X - Z.components.reshape(-1, 3)
                )
                + 6 * cp.sum(cp.norm(rows, axis=1)),
                [],
            ),
            "nuclear": lambda: (cp.normNuc(S) / 4, [cp.norm(miss, axis=0) <= 1]),
            "total variation": lambda: (
                cp.sum_squares(r) + cp.sum(cp.norm(cp.diff(x, axis=1), axis=0)),
                [cp.sum(x, axis=1) == np.eye(4)[0]],
            ),
            "linear cost in a cone": lambda: (
                c.components.ravel() @ flat,
                [real_form(C.components) @ flat == d.components.ravel(), cp.SOC(x[0], x[1:])],
            ),
            "l1 ball": lambda: (cp.sum_squares(r), [l1 <= n / 4, cp.norm(x[:, ::2], "fro") <= 1]),
            "two variables": lambda: (
                cp.sum_squares(r + e) + cp.sum(cp.norm(e, axis=0)) + cp.norm(flat),
                [e[0] == 0],
            ),
            "elastic net": lambda: (cp.sum_squares(r) + cp.sum_squares(x) / 9 + l1, []),
            "semidefinite": lambda: (cp.sum_squares(miss), [S >> 0, S == S.T, cp.trace(w) == 1]),
        }[name]()

    return ours, theirs


def solver(name, n):
    build = pair(name, n)[0]
    return lambda: qm.solve(*build())


class Models:
    params = [12, 240], list(NAMES)
    param_names = "unknowns", "model"

    def setup(self, n, name):
        self.build = pair(name, n)[0]
        qm.solve(*self.build())

    def time_build(self, n, name):
        self.build()

    def time_solve(self, n, name):
        qm.solve(*self.build())
