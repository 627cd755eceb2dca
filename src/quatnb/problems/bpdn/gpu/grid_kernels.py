"""Q-ADMM with the whole grid on each step, for a large dictionary. Arrays have the signal last.

The two passes leave partial sums, of shape (lanes, sums, signals). Solved signals stay put.
"""

from typing import Any

from quatnb._cuda.runtime import Kernel, cuda
from quatnb._cuda.vectors import read, write
from quatnb._typing import Array
from quatnb.problems.bpdn.gpu.steps import (
    ACTIVE,
    ATOM_SUMS,
    COLUMNS,
    NEXT_RHO,
    NOTHING,
    RHO,
    ROW_SUMS,
    conclude_signal,
    log_signal,
    update_atom,
    update_row,
)


@Kernel
def rebalance(count: int, table: Array) -> None:
    for s in range(cuda.grid(1), count, cuda.gridsize(1)):
        table[s * COLUMNS + RHO] = table[s * COLUMNS + NEXT_RHO]


@Kernel
def solve_diagonal(rows: int, count: int, diagonals: Array, table: Array, x: Array) -> None:
    for i in range(cuda.grid(1), rows * count, cuda.gridsize(1)):
        rho = table[i % count * COLUMNS + RHO]
        x[i] /= diagonals[i // count] / rho + diagonals[rows + i // count]


@Kernel
def right_sides(
    size: int, count: int, target: Array, fit: Array, dual_fit: Array, table: Array, out: Array
) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        out[i] = target[i] - fit[i] + dual_fit[i] / table[i % count * COLUMNS + RHO]


@Kernel
def shrink_and_ascend(
    sizes: Any,
    relaxation: float,
    correlations: Array,
    beta: Array,
    norms: Array,
    weights: Array,
    table: Array,
    x: Array,
    dual: Array,
    out: Array,
) -> None:
    n, count, lanes, beta_rows, single, advance = sizes
    for t in range(cuda.grid(1), lanes * count, cuda.gridsize(1)):
        s, lane, sums = t % count, t // count, (NOTHING, NOTHING)
        settings = table[s * COLUMNS + RHO], relaxation, single, advance
        for j in range(lane if table[s * COLUMNS + ACTIVE] else n, n, lanes):
            i, atom = j * count + s, (beta[s % beta_rows * n + j], norms[j], weights[j])
            product = read(correlations, n * count, i)
            sums = update_atom(product, atom, settings, x, dual, n * count, i, sums)
        write(out, count, lane * ATOM_SUMS * count + s, sums[0])
        write(out, count, (lane * ATOM_SUMS + 4) * count + s, sums[1])


@Kernel
def follow_fit(
    sizes: Any,
    relaxation: float,
    y: Array,
    new_theta: Array,
    new_fit: Array,
    table: Array,
    theta: Array,
    fit: Array,
    dual_fit: Array,
    out: Array,
) -> None:
    m, count, lanes, pure, advance = sizes
    for t in range(cuda.grid(1), lanes * count, cuda.gridsize(1)):
        s, lane, sums = t % count, t // count, (NOTHING, NOTHING, NOTHING)
        settings = table[s * COLUMNS + RHO], relaxation, pure, advance
        for row in range(lane if table[s * COLUMNS + ACTIVE] else 4 * m, 4 * m, lanes):
            i = row * count + s
            theta[i] = new_theta[i]
            values = y[i], new_theta[i], new_fit[i]
            sums = update_row(values, row < m, settings, fit, dual_fit, i, sums)
        first = lane * ROW_SUMS * count + s
        write(out, count, first, sums[0])
        write(out, count, first + 4 * count, sums[1])
        write(out, count, first + 8 * count, sums[2])


@Kernel
def conclude(
    sizes: Any, rounding: float, tol: float, atoms: Array, rows: Array, table: Array, log: Array
) -> None:
    count, slot, pure, advance = sizes
    for s in range(cuda.grid(1), count, cuda.gridsize(1)):
        if table[s * COLUMNS + ACTIVE]:
            second, third = 4 * count + s, 8 * count + s
            of_atoms = read(atoms, count, s), read(atoms, count, second)
            of_rows = read(rows, count, s), read(rows, count, second), read(rows, count, third)
            conclude_signal(of_atoms, of_rows, (rounding, tol, pure, advance), table, s * COLUMNS)
        log_signal(table, s, slot, log)
