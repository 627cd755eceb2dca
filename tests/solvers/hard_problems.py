"""Seeded small problems in bad units, each with its true status and optimum.

The truth comes from SCS or LAPACK on the real form, before the unknowns and the equations are put
in bad units. The reference is trusted only if SCS says that it is accurate.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import quatnb as qn
from asv_benchmarks.instances import real_form
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from tests import real_forms as real


class Case(NamedTuple):
    solve: Any
    #: The objective, and the relative violation of the constraints, at components in float64.
    measure: Any
    status: str
    optimum: float
    #: An objective this small counts as zero.
    floor: float
    #: Whether the optimum is exact, so that an objective below it is as wrong as one above.
    signed: bool = False


class Draw:
    """A fit ``A q ≈ y`` whose unknowns are ``q = z / units``."""

    def __init__(self, rng, *, tall=False):
        self.rng, self.n = rng, int(rng.integers(2, 9))
        self.m = int(rng.integers(self.n + 2 if tall or rng.random() < 0.75 else 2, 3 * self.n + 4))
        self.dtype = np.float32 if rng.random() < 0.2 else np.float64
        self.units = 10 ** rng.uniform(-3, 3, self.n) if rng.random() < 0.6 else np.ones(self.n)
        self.rows = 10 ** rng.uniform(-3, 3, self.m) if rng.random() < 0.3 else np.ones(self.m)
        a, y = rng.standard_normal((4, self.m, self.n)), rng.standard_normal((4, self.m))
        self.offset = 0
        if rng.random() < 0.2:
            a[..., -1], self.units[-1] = a[..., 0], 4 * self.units[0]
        elif rng.random() < 0.25:
            a[..., 0], self.offset = (
                np.eye(4)[0, :, None],
                10 ** rng.uniform(1, 3 if self.dtype == np.float32 else 6),
            )
            y[0] += self.offset
        self.A = qn.QArray((a * self.units * self.rows[:, None]).astype(self.dtype))
        self.y = qn.QArray((y * self.rows).astype(self.dtype))
        self.R, self.target = (
            real_form(np.float64(self.A.components)),
            np.float64(real.flat(self.y)),
        )
        shift = np.eye(4 * self.n)[0] * self.offset
        self.z = (free := cp.Variable(4 * self.n)) + shift
        self.q = cp.multiply(self.z, np.tile(1 / self.units, 4))
        scaled, self.size = self.R / np.tile(self.units, 4), np.median(self.rows)
        self.residual = (scaled @ free + (scaled @ shift - self.target)) / self.size
        self.start = qn.zeros(self.n, dtype=self.dtype)

    def misfit(self, x):
        return np.linalg.norm((self.R @ x.ravel() - self.target).reshape(4, -1), axis=0)

    def region(self):
        """Return a set in the bad units, its constraints, and the distance from it."""
        name = self.rng.choice(
            ["non-negative", "lorentz", "pure", "box", "ball"], p=[0.3, 0.25, 0.1, 0.25, 0.1]
        )
        name = "non-negative" if self.offset else name
        region, limits = (
            real.SETS[name][0],
            real.SETS[name][1](self.q if name == "ball" else self.z),
        )
        if name == "box":
            region = fn.Box(-0.1 / self.units, 0.2 / self.units)
        units = 1 if name == "ball" else self.units

        def distance(x):
            miss = (region.project(qn.QArray(x)).components - x) * units
            return np.linalg.norm(miss) / (np.linalg.norm(x * units) or 1)

        return region, limits, distance

    def equations(self, count):
        """Return equations in bad units that a point of the positive orthant meets."""
        rows = 10 ** self.rng.uniform(-3, 3, count)
        plain = qn.random.normal((count, self.n), rng=self.rng)
        inside = self.rng.uniform(0.1, 1, (4, self.n))
        C, d = (
            (plain * self.units * rows[:, None]).astype(self.dtype),
            plain @ qn.QArray(inside) * rows,
        )
        d, scale = d.astype(self.dtype), np.tile(rows, 4)
        S = real_form(np.float64(C.components)) / scale[:, None]
        side = real.flat(d) / scale

        def distance(x):
            return np.linalg.norm(S @ x.ravel() - side) / np.linalg.norm(side)

        return C, d, [S / np.tile(self.units, 4) @ self.z == side], distance, inside


def _truth(cost, limits, factor):
    problem = cp.Problem(cp.Minimize(cost), limits)
    try:
        problem.solve("SCS", eps=1e-8, max_iters=20_000)
    except cp.SolverError:
        return None, 0
    if problem.status == "infeasible" and not isinstance(cost, int):  # a huge cost can fool it
        return ("infeasible", 0) if _truth(0, limits, 1)[0] == "infeasible" else (None, 0)
    names = {"optimal": "solved", "infeasible": "infeasible", "unbounded": "diverged"}
    return names.get(problem.status), factor * problem.value


def _fit(d, solve, limits=(), distance=lambda x: 0, penalty=(0, lambda x: 0)):
    truth = _truth(cp.sum_squares(d.residual) / 2 + penalty[0] / d.size**2, list(limits), d.size**2)
    if not limits and isinstance(penalty[0], int):
        scaled = d.R / np.linalg.norm(d.R, axis=0)
        truth = (
            "solved",
            np.sum((scaled @ np.linalg.lstsq(scaled, d.target)[0] - d.target) ** 2) / 2,
        )
    floor = (
        np.linalg.norm(d.target) * (1e-5 if d.dtype == np.float32 else 1e-9)
    ) ** 2 + 1e-7 * d.size**2
    return Case(
        solve, lambda x: (np.sum(d.misfit(x) ** 2) / 2 + penalty[1](x), distance(x)), *truth, floor
    )


def _loss(d):
    f = fn.SquaredError(d.A, d.y)
    return f if d.rng.random() < 0.7 or d.dtype == np.float32 else fn.Smooth(f, f.gradient)


def free_fit(rng):
    d, method = Draw(rng), rng.choice(["auto", "cg", "gradient"])
    f = _loss(d)
    calls = (
        lambda: qn.least_squares(d.A, d.y, method=method),
        lambda: qn.gradient_descent(f, d.start),
        lambda: qn.minimize(f, d.start),
    )
    return _fit(d, calls[rng.integers(3)])


def constrained_fit(rng):
    d, method = Draw(rng), rng.choice(["auto", "explicit", "cg"])
    f, (region, limits, distance) = _loss(d), d.region()
    calls = (
        lambda: qn.least_squares(d.A, d.y, constraint=region, method=method),
        lambda: qn.gradient_descent(f, d.start, g=region),
        lambda: qn.admm(f, region, x0=d.start),
    )
    return _fit(d, calls[rng.integers(3)], limits, distance)


def lasso(rng):
    d = Draw(rng)
    weights, f = d.size**2 * (d.units if rng.random() < 0.5 else np.ones(d.n)), _loss(d)
    penalty = (
        (weights / d.units) @ cp.norm(real.rows(d.z), axis=0),
        lambda x: weights @ np.linalg.norm(x, axis=0),
    )
    calls = (
        lambda: qn.admm(f, fn.L1(weights), x0=d.start),
        lambda: qn.gradient_descent(f, d.start, g=fn.L1(weights)),
    )
    return _fit(d, calls[rng.integers(2)], penalty=penalty)


def robust_fit(rng):
    d = Draw(rng, tall=True)
    calls = (
        lambda: qn.admm(fn.L1(0), fn.L1(1), d.A, -op.Identity(d.m), d.y),
        lambda: qn.admm(None, fn.L1(), d.A, c=d.y),
    )
    truth = _truth(real.l1(d.residual), [], d.size)
    return Case(calls[rng.integers(2)], lambda x: (d.misfit(x).sum(), 0), *truth, 0)


def stacked_constraints(rng):
    """``q ≥ 0`` and ``C q ≥ d``, and in some cases a last row that contradicts the first."""
    d = Draw(rng)
    C, side, _, _, _ = d.equations(2)
    if rng.random() < 0.4:
        C, side = (
            qn.concatenate([C, -C[:1]]),
            qn.concatenate([side, -side[:1] + abs(side[0]) * 10 ** rng.uniform(-2, 0)]),
        )
    stack, offsets = (
        op.vstack([op.Identity(d.n), C]),
        qn.concatenate([d.start, side]).astype(d.dtype),
    )
    S = real_form(np.float64(C.components)) / np.tile(d.units, 4)
    sizes = np.linalg.norm(S, axis=1)
    S, lowest = S / sizes[:, None], real.flat(side) / sizes

    def distance(x):
        z = (x * d.units).ravel()
        return np.linalg.norm(np.r_[z, S @ z - lowest].clip(max=0)) / np.linalg.norm(z)

    solve = lambda: qn.admm(fn.SquaredError(d.A, d.y), fn.NonNegative(), stack, c=offsets)  # noqa: E731
    return _fit(d, solve, [d.z >= 0, S @ d.z >= lowest], distance)


def ball_and_equations(rng):
    d = Draw(rng)
    C, side, limits, distance, inside = d.equations(1)
    center = qn.QArray(inside + rng.standard_normal(inside.shape) * rng.choice([0.2, 3]))
    radius = rng.uniform(1.5, 3)
    ball = fn.Smooth(
        lambda q: np.linalg.norm(q * d.units - center) ** 2 - radius**2,
        lambda q: 2 * (q * d.units - center) * d.units,
    )
    limits.append(cp.norm(d.z - real.flat(center)) <= radius)
    return _fit(
        d,
        lambda: qn.minimize(
            fn.SquaredError(d.A, d.y), d.start, inequalities=[ball], equality=(C, side)
        ),
        limits,
        lambda x: max(distance(x), ball(qn.QArray(x)) / radius**2),
    )


def linear_program(rng):
    """It is unbounded about half of the time."""
    d = Draw(rng)
    C, side, limits, distance, _ = d.equations(1)
    name, c = rng.choice(["non-negative", "lorentz"]), rng.standard_normal((4, d.n)) / 2
    c += rng.choice([0, 2]) * (np.eye(4)[0, :, None] if name == "lorentz" else 1)
    (cone, inside), cost = real.SETS[name], c * d.units
    f = fn.Linear(qn.QArray(cost))
    f = f if rng.random() < 0.6 else fn.Smooth(f, f.gradient)
    truth = _truth(c.ravel() @ d.z, limits + inside(d.z), 1)
    both = op.vstack([op.Identity(d.n), C, -C]), qn.concatenate([d.start, side, -side])
    if name == "lorentz":
        truth, distance = _truth(c.ravel() @ d.z, inside(d.z), 1), lambda x: 0
        truth = truth[0], 0.0  # over a cone alone the optimum is zero, if there is one
        calls = (
            lambda: qn.admm(f, cone, x0=d.start),
            lambda: qn.gradient_descent(f, d.start, g=cone),
        )
    else:
        calls = (lambda: qn.admm(f, cone, both[0], c=both[1]),) * 2
    return Case(calls[rng.integers(2)], lambda x: (np.vdot(cost, x), distance(x)), *truth, 1e-7)


def basis_pursuit(rng):
    d = Draw(rng)
    C, side, limits, distance, _ = d.equations(max(1, d.n // 2))
    weights = d.units if rng.random() < 0.5 else np.ones(d.n)
    cost = (weights / d.units) @ cp.norm(real.rows(d.z), axis=0)
    calls = (
        lambda: qn.admm(fn.Affine(C, side), fn.L1(weights)),
        lambda: qn.minimize(fn.L1(weights), d.start, equality=(C, side)),
    )
    size = np.median(weights / d.units)
    return Case(
        calls[rng.integers(2)],
        lambda x: (weights @ np.linalg.norm(x, axis=0), distance(x)),
        *_truth(cost / size, limits, size),
        0,
    )


def random_model(rng):
    """A loss, up to two penalties and up to two constraints, some of which contradict."""
    d = Draw(rng)
    x = qm.Variable(d.n)
    r, z, moduli = (
        (d.A @ x - d.y) / d.size,
        d.units.astype(d.dtype) * x,
        cp.norm(real.rows(d.z), axis=0),
    )
    lengths = cp.norm(real.rows(d.residual), axis=0)
    losses = [
        (qm.sum_squares(r), cp.sum_squares(d.residual), lambda e: np.sum(e**2)),
        (qm.norm2(r), cp.norm(d.residual), np.linalg.norm),
        (qm.norm1(r), cp.sum(lengths), np.sum),
        (qm.norm_inf(r), cp.max(lengths), np.max),
        (
            qm.huber(r),
            cp.sum(cp.huber(lengths)),
            lambda e: np.sum(np.where(e < 1, e**2, 2 * e - 1)),
        ),
    ]
    penalties = [
        (qm.norm1(z), cp.sum(moduli), lambda v: abs(v).sum()),
        (qm.norm_inf(z), cp.max(moduli), lambda v: abs(v).max()),
        (qm.tv(z), real.total_variation(d.z, (d.n,)), lambda v: abs(np.diff(v)).sum()),
    ]
    total = rng.uniform(0.5, 3)
    limits = [
        (qm.norm1(z) <= 2, cp.sum(moduli) <= 2, lambda v: abs(v).sum() / 2 - 1),
        (qm.norm2(z) <= 1, cp.norm(d.z) <= 1, lambda v: np.linalg.norm(v) - 1),
        (
            z.sum() == total,
            cp.sum(real.rows(d.z), axis=1) == total * np.eye(4)[0],
            lambda v: abs(v.sum() / total - 1),
        ),
    ]
    loss = losses[rng.integers(5)]
    penalties, limits = (
        [own[i] for i in rng.permutation(3)[: rng.integers(3)]] for own in (penalties, limits)
    )

    def measure(q):
        v = qn.QArray(q) * d.units
        value = loss[2](d.misfit(q) / d.size) + sum(own[2](v) for own in penalties)
        return value, max((own[2](v) for own in limits), default=0)

    ours, theirs = (sum(own[side] for own in (loss, *penalties)) for side in (0, 1))
    floor = np.linalg.norm(d.target) / d.size * (1e-5 if d.dtype == np.float32 else 1e-9) + 1e-7
    truth = _truth(theirs, [own[1] for own in limits], 1)
    return Case(lambda: qm.solve(ours, [own[0] for own in limits]), measure, *truth, floor)


KINDS = (
    random_model,
    free_fit,
    constrained_fit,
    lasso,
    robust_fit,
    stacked_constraints,
    ball_and_equations,
    linear_program,
    basis_pursuit,
)
