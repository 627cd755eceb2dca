"""The elementwise half of a Q-ADMM iteration for basis pursuit denoising."""

import math

import numpy as np
from numba import prange

from quatnb._kernels.algebra import add, dot, scale, subtract
from quatnb._kernels.generic import load, store
from quatnb._runtime.jit import Kernel, helper, serial
from quatnb._typing import Array
from quatnb.problems.bpdn.certificate import largest

# The columns of the sums: `measure_atoms`' first two figures, and then squared norms.
COST, PRESSURE, DISAGREEMENT, MOVEMENT, P_SIZE, Q_SIZE, U_SIZE = range(7)
SUM_COUNT = 7
#: Atoms in a piece of work. Sums are added piece by piece, so threads do not change them.
PIECE = 2048


@helper
def _piece(
    products: Array,
    beta: Array,
    weights: Array,
    rho: float,
    relaxation: float,
    start: int,
    p: Array,
    u: Array,
    sums: Array,
) -> None:
    first, count = np.uint64(start), np.uint64(min(PIECE, p.shape[1] - start))
    # Through buffers of its own, since the compiler cannot tell the twelve rows apart.
    points, shares, ratios = np.empty((4, PIECE)), np.empty(PIECE), np.empty(PIECE)
    cost = disagreement = movement = p_size = q_size = u_size = 0.0
    for j in range(first, first + count):
        old, dual, product = load(p, j), load(u, j), load(products, j)
        step, threshold = load(weights, j) / rho, load(beta, j)
        q = add(subtract(old, dual), scale(product, step))
        point = add(add(scale(q, relaxation), scale(old, 1 - relaxation)), dual)
        size = math.sqrt(dot(point, point))
        left = max(size - threshold * step, 0.0)
        new = scale(point, left / size if left > 0 else 0.0)
        apart, moved, metric = subtract(q, new), subtract(new, old), 1 / load(weights, j)
        cost += threshold * left
        disagreement += metric * dot(apart, apart)
        movement += metric * dot(moved, moved)
        p_size += metric * left * left
        q_size += metric * dot(q, q)
        u_size += metric * (size - left) ** 2
        ratios[j - first] = dot(product, product) / threshold**2 if threshold else 0.0
        store(points, j - first, point)
        shares[j - first] = left / size if left > 0 else 0.0
    for c in range(4):
        for j in range(first, first + count):
            p[c, j] = shares[j - first] * points[c, j - first]
            u[c, j] = points[c, j - first] - p[c, j]
    sums[COST], sums[PRESSURE] = cost, largest(ratios[:count])
    sums[DISAGREEMENT], sums[MOVEMENT] = disagreement, movement
    sums[P_SIZE], sums[Q_SIZE], sums[U_SIZE] = p_size, q_size, u_size


@Kernel
def shrink_and_ascend(
    signals: Array,
    rows: Array,
    correlations: Array,
    beta: Array,
    weights: Array,
    rho: Array,
    relaxation: float,
    p: Array,
    u: Array,
    sums: Array,
) -> None:
    """Form q from Dᴴθ, then do the p-update, the dual update and all sums in one pass.

    Atom j has the penalty ``rho / weights[j]``. `p` and `beta` are indexed by `signals`, and `u`
    and `rho` by `rows`. A number may stand for `weights`, or for each row of `beta`.
    """
    pieces = sums.shape[1]
    for task in prange(len(signals) * pieces):
        at, piece = np.int64(task) // pieces, np.int64(task) % pieces
        s, row = signals[at], rows[at]
        own, start, out = beta[s % len(beta)], piece * PIECE, sums[at, piece]
        _piece(correlations[at], own, weights, rho[row], relaxation, start, p[s], u[row], out)


@serial
def follow_fit(
    signals: Array,
    rows: Array,
    relaxation: float,
    excess: Array,
    y: Array,
    target: Array,
    misses: Array,
    new_fit: Array,
    fit: Array,
    sides: Array,
) -> None:
    """Keep D p, and carry the next right side ``target − D p + D u`` along by its recurrence.

    All are flat. `misses` is ``target − D q``, and `excess` gets the misfit at q less that at p.
    """
    for at in range(len(signals)):
        s, row, total = signals[at], rows[at], 0.0
        signal, wanted, miss, new, old, side = (
            y[s],
            target[s],
            misses[at],
            new_fit[at],
            fit[s],
            sides[row],
        )
        for i in range(len(signal)):
            at_q = wanted[i] - miss[i]
            side[i] += relaxation * (at_q - old[i]) + 2 * (old[i] - new[i])
            total += (new[i] - at_q) * (2 * signal[i] - at_q - new[i])
        for i in range(len(signal)):
            old[i] = new[i]
        excess[s] = total / 2
