"""The elementwise half of a Q-ADMM iteration for basis pursuit denoising."""

from quatnb._kernels.algebra import add, dot, scale, shrink, subtract
from quatnb._kernels.generic import load, store
from quatnb._runtime.jit import serial
from quatnb._typing import Array

# The columns of the squared norms that `shrink_and_ascend` reports.
DISAGREEMENT, MOVEMENT, P_SIZE, Q_SIZE, U_SIZE = range(5)
NORM_COUNT = 5


@serial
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
    squares: Array,
) -> None:
    """Form q from Dᴴθ, then do the p-update, the dual update and the residuals in one pass.

    Atom j has the penalty ``rho / weights[j]``. `p` and `beta` are indexed by `signals`;
    `u`, `rho` and `squares` by `rows`.
    """
    for position in range(len(signals)):
        s, row = signals[position], rows[position]
        sparse, dual, products = p[s], u[row], correlations[position]
        thresholds, reach = beta[s if len(beta) > 1 else 0], 1 / rho[row]
        disagreement = movement = p_size = q_size = u_size = 0.0
        for j in range(len(weights)):
            old, old_dual, step = load(sparse, j), load(dual, j), weights[j] * reach
            q = add(subtract(old, old_dual), scale(load(products, j), step))
            point = add(add(scale(q, relaxation), scale(old, 1 - relaxation)), old_dual)
            new = shrink(point, thresholds[j] * step)
            new_dual, apart, moved = subtract(point, new), subtract(q, new), subtract(new, old)
            store(sparse, j, new)
            store(dual, j, new_dual)
            metric = 1 / weights[j]
            disagreement += metric * dot(apart, apart)
            movement += metric * dot(moved, moved)
            p_size += metric * dot(new, new)
            q_size += metric * dot(q, q)
            u_size += metric * dot(new_dual, new_dual)
        squares[row, DISAGREEMENT], squares[row, MOVEMENT] = disagreement, movement
        squares[row, P_SIZE], squares[row, Q_SIZE], squares[row, U_SIZE] = p_size, q_size, u_size
