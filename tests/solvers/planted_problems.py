"""Seeded problems of 2 to 2,000 unknowns whose answer is planted, so that no solver is trusted.

Each is made in plain units from its optimality conditions, a Farkas certificate or a ray. Its rows
and unknowns are then scaled by powers of two, which changes nothing but the units.
"""

import numpy as np
from scipy import sparse

import quatnb as qn
from quatnb import functions as fn
from quatnb import model as qm
from quatnb import operators as op
from tests.solvers.hard_problems import Case


def _size(rng, most=2000):
    """Most are small, since size costs time and adds little else."""
    return int(2 * (most / 2) ** (rng.random() ** 4))


def _units(rng, n):
    """Return factors up to 10¹⁰ apart: all alike, all different, or one unlike the rest."""
    powers = rng.uniform(-0.5, 0.5, n) * rng.choice([0, 10, 33])
    powers = powers if rng.random() < 0.7 else 33 * (np.arange(n) == 0) * rng.choice([-1, 1])
    return 2.0 ** np.round(powers)


def _matrix(rng, m, n):
    """Return a quaternion matrix as an operator: dense if it is small, and otherwise banded."""
    if n <= 60 and rng.random() < 0.6:
        A = qn.random.normal((m, n), rng=rng)
        return lambda rows, columns: op.asoperator(A * rows[:, None] * columns)
    i = np.arange(m).repeat(4)
    j = (i * n // m + np.tile([0, 1, 2, 5], m)) % n
    parts = [sparse.csr_array((rng.standard_normal(4 * m), (i, j)), (m, n)) for _ in range(4)]
    return lambda rows, columns: op.Sparse(*(part * rows[:, None] * columns for part in parts))


def _complementary(rng, m, cone):
    """Return a point of the cone and one of its dual that are orthogonal, entry by entry."""
    if isinstance(cone, fn.NonNegative):
        v = rng.standard_normal((4, m))
    else:
        v = rng.standard_normal((4, m)) * np.c_[[2, 1, 1, 1]]
    return cone.project(qn.QArray(v)), cone.project(qn.QArray(-v))


class Program:
    """``min ⟨c, z⟩ + w/2 ‖z − y‖²`` with ``A z − b`` in a cone and ``E z = d``. z is x in units."""

    def __init__(self, rng):
        self.rng, self.n = rng, _size(rng)
        n, m, k = self.n, int(self.n * rng.uniform(1, 2.5)), max(1, self.n // 4)
        self.cone = fn.NonNegative() if rng.random() < 0.5 else fn.LorentzCone()
        self.units, self.rows, self.equations = (_units(rng, side) for side in (n, m, k))
        self._makers = _matrix(rng, m, n), _matrix(rng, k, n)
        self.A, self.E = (
            make(np.ones(side), np.ones(n)) for make, side in zip(self._makers, (m, k), strict=True)
        )
        self.z, (slack, self.price) = (
            qn.random.normal(n, rng=rng),
            _complementary(rng, m, self.cone),
        )
        self.b, self.d = self.A @ self.z - slack, self.E @ self.z
        self.c = self.A.H @ self.price + self.E.H @ qn.random.normal(k, rng=rng)
        self.weight = rng.choice([0, 1])
        self.x = qm.Variable(n)

    def model(self, shift=0):
        x, (make_A, make_E) = self.x - shift / self.units, self._makers
        A, E = make_A(self.rows, self.units), make_E(self.equations, self.units)
        cost = qm.inner(self.c * self.units, x)
        cost += qm.sum_squares(self.units * x - self.z) / 2 if self.weight else 0
        return cost, [
            (A @ x - self.b * self.rows).within(self.cone),
            E @ x == self.d * self.equations,
        ]

    def measure(self, x):
        z = qn.QArray(x[:, : self.n]) * self.units
        room = self.A @ z - self.b
        misses = abs(room - self.cone.project(room)).max(), abs(self.E @ z - self.d).max()
        return qn.inner(self.c, z) + self.weight * np.linalg.norm(z - self.z) ** 2 / 2, max(
            misses
        ) / 10


def planted_program(rng):
    """Some have a far bound that is never met, or a large datum beside them."""
    p = Program(rng)
    (cost, limits), large, other = p.model(), 10 ** rng.uniform(3, 10), qm.Variable(1)
    extra = rng.integers(5)
    if extra == 0:
        limits.append(qm.norm2(p.units * p.x) <= large * p.n)
    elif extra == 1:
        limits.append((p.units * p.x).within(fn.Box(-large, large)))
    elif extra == 2:
        limits.append(other == large)
    elif extra == 3:
        cost += qm.sum_squares(other - large)
    return Case(
        lambda: qm.solve(cost, limits), p.measure, "solved", qn.inner(p.c, p.z), 0, signed=True
    )


def planted_shift(rng):
    """The same, far from the origin. A ball around the answer is its only datum that is small."""
    p = Program(rng)
    shift = 10 ** rng.uniform(3, 8) * qn.random.unit(p.n, rng=rng)
    cost, limits = p.model(shift)
    limits.append(qm.norm2(p.units * p.x - shift - p.z) <= 3)
    # Rounding the shifted data moves the optimum itself.
    moved = 1e-14 * np.linalg.norm(shift) * np.linalg.norm(p.c)

    def measure(x):
        return p.measure(x - (shift / p.units).components)

    return Case(
        lambda: qm.solve(cost, limits), measure, "solved", qn.inner(p.c, p.z), moved, signed=True
    )


def planted_contradiction(rng):
    """Adding the rows up contradicts one more. Some have a falling ray, or a large datum."""
    p = Program(rng)
    (cost, limits), other = p.model(), qm.Variable(1)
    price = p.price + 1 if p.price.size < 3 else p.price
    # The cone implies ⟨Aᴴ price, z⟩ ≥ ⟨price, b⟩.
    normal, least = p.A.H @ price, qn.inner(price, p.b)
    least -= 10 ** rng.uniform(-2, 0) * (1 + qn.inner(abs(price), abs(p.b)))
    row = op.RealPart(1) @ op.asoperator((normal * p.units).conj()[None])
    limits.append((least - row @ p.x).within(fn.NonNegative()))
    extra = rng.integers(4)
    if extra == 0:
        cost += qm.inner(1, other)
    elif extra == 1:
        cost += qm.sum_squares(other - 10 ** rng.uniform(3, 10))
    elif extra == 2:
        limits.append(other == 10 ** rng.uniform(3, 10))
    return Case(lambda: qm.solve(cost, limits), None, "infeasible", 0, 0)


def planted_ray(rng):
    """One more unknown eases every row, and gains by it. A large ball makes some bounded again."""
    p, t = Program(rng), qm.Variable(1)
    A, room = p._makers[0](p.rows, p.units), p.cone.project(qn.random.normal(len(p.b), rng=rng) + 2)
    limits = [(A @ p.x + (room * p.rows)[:, None] @ t - p.b * p.rows).within(p.cone)]
    if rng.random() < 0.7:
        cost = qm.sum_squares(p.units * p.x - p.z) - qm.inner(10 ** rng.uniform(-3, 3), t)
        return Case(lambda: qm.solve(cost, limits), None, "diverged", 0, 0)
    radius = 10 ** rng.uniform(3, 10)
    cost = qm.sum_squares(p.units * p.x - p.z) - qm.inner(1, t)
    limits.append(qm.norm2(t) <= radius)

    def measure(x):
        z, last = qn.QArray(x[:, : p.n]) * p.units, x[:, -1]
        return np.linalg.norm(z - p.z) ** 2 - last[0], np.linalg.norm(last) / radius - 1

    return Case(lambda: qm.solve(cost, limits), measure, "solved", -radius, 0, signed=True)


def planted_twins(rng):
    """A fit with two columns that nearly coincide, or nearly cancel, and are both needed."""
    n, apart = _size(rng, 200), 10 ** rng.uniform(-7.5, -3)
    A, z = qn.random.normal((2 * n + 2, n), rng=rng), qn.QArray(rng.uniform(0.5, 1, (4, n)))
    noise = qn.random.normal(2 * n + 2, rng=rng)
    noise -= A @ np.linalg.lstsq(A, noise)[0]
    y, is_free, units = A @ z + noise, rng.random() < 0.5, _units(rng, n)
    # With cancelling columns the planted point, z₀ + z₁ / apart and z₁ / apart, is non-negative.
    A[:, 1] = apart * A[:, 1] + (A[:, 0] if is_free else -A[:, 0])
    A = A * units
    f, start, region = fn.SquaredError(A, y), qn.zeros(n), None if is_free else fn.NonNegative()
    loss = f if rng.random() < 0.7 or n > 60 else fn.Smooth(f, f.gradient)
    calls = (
        lambda: qn.least_squares(A, y, constraint=region),
        lambda: qn.least_squares(A, y, constraint=region, method="cg"),
        lambda: qn.gradient_descent(loss, start, g=region),
        lambda: qn.admm(loss, region, x0=start),
    )
    return Case(
        calls[rng.integers(4)],
        lambda x: (f(qn.QArray(x)), 0),
        "solved",
        qn.inner(noise, noise) / 2,
        0,
    )


def planted_lasso(rng):
    """A sparse point with its subgradient, under a quadratic or an ℓ₁ loss."""
    n = _size(rng)
    m, units = int(n * rng.uniform(0.6, 2)) + 1, _units(rng, n)
    make, residual = _matrix(rng, m, n), qn.random.normal(m, rng=rng)
    plain, is_robust = make(np.ones(m), np.ones(n)), rng.random() < 0.4
    pull = plain.H @ (residual / abs(residual) if is_robust else residual)
    is_used = rng.random(n) < 0.3
    z, beta = (
        pull * is_used * rng.random(n),
        abs(pull) * np.where(is_used, 1, rng.uniform(1.05, 2, n)),
    )
    y, A, x = plain @ z + residual, make(np.ones(m), units), qm.Variable(n)

    def cost(z):
        misses = abs(plain @ z - y)
        return (misses.sum() if is_robust else misses @ misses / 2) + beta @ abs(z)

    def solve():
        if is_robust:
            return qm.solve(qm.norm1(A @ x - y) + qm.term(fn.L1(beta * units), x))
        return qn.admm(fn.SquaredError(A, y), fn.L1(beta * units))

    return Case(solve, lambda x: (cost(qn.QArray(x) * units), 0), "solved", cost(z), 0)


KINDS = planted_program, planted_contradiction, planted_ray, planted_twins, planted_lasso
