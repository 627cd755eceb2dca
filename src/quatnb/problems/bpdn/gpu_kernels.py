"""The kernels of Q-ADMM for basis pursuit denoising. Arrays have the signal last.

`table` has a row for each signal. The two passes leave partial sums, of shape (lanes, sums,
signals). Finished signals are left as they are. The dual λ = ρu is stored, so ρ changes freely.
"""

import math
from typing import Any

import numpy as np

from quatnb._cuda.runtime import Kernel, cuda, device_function
from quatnb._cuda.vectors import read, write
from quatnb._kernels import algebra
from quatnb._typing import Array
from quatnb.problems.bpdn import certificate

add, subtract, scale, dot, shrink = map(
    device_function, (algebra.add, algebra.subtract, algebra.scale, algebra.dot, algebra.shrink)
)
judge = device_function(certificate.judge)

# The columns of the table. The first five are reduced by their largest, and the next two summed.
GAP, REAL_PART, DUAL_EXCESS, ERROR, RHO, OBJECTIVE, ACTIVE, ITERATIONS, FIRST_RHO = range(9)
COLUMNS, MAXIMA = 9, 5
#: The sums over atoms, of which the first two are maxima, and those over rows.
ATOM_SUMS, ROW_SUMS = 8, 12


@Kernel
def solve_diagonal(
    size: int, count: int, gram: Array, penalised: Array, table: Array, x: Array
) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        x[i] /= gram[i // count] / table[i % count * COLUMNS + RHO] + penalised[i // count]


@Kernel
def right_sides(
    size: int, count: int, target: Array, fit: Array, dual_fit: Array, table: Array, out: Array
) -> None:
    for i in range(cuda.grid(1), size, cuda.gridsize(1)):
        out[i] = target[i] - fit[i] + dual_fit[i] / table[i % count * COLUMNS + RHO]


@Kernel
def shrink_and_ascend(
    sizes: Any,
    correlations: Array,
    beta: Array,
    norms: Array,
    weights: Array,
    table: Array,
    relaxation: float,
    x: Array,
    dual: Array,
    sums: Array,
) -> None:
    """The p-update, the dual update, the residuals and the certificate's sums in one pass.

    Without `advance` it only measures x, and starts λ from Dᴴθ if `relaxation` is not zero.
    """
    n, count, lanes, beta_columns, single, advance = sizes
    plane = n * count
    for t in range(cuda.grid(1), lanes * count, cuda.gridsize(1)):
        s, lane = t % count, t // count
        pressure = reach = penalty = apart = moved = p_size = q_size = u_size = 0.0
        rho = table[s * COLUMNS + RHO]
        for j in range(lane if table[s * COLUMNS + ACTIVE] else n, n, lanes):
            i, threshold = j * count + s, beta[j * beta_columns + s % beta_columns]
            product, new = read(correlations, plane, i), read(x, plane, i)
            ratio = math.sqrt(dot(product, product)) / threshold
            if advance:
                old, u, step = new, scale(read(dual, plane, i), 1 / rho), weights[j] / rho
                q = add(subtract(old, u), scale(product, step))
                point = add(add(scale(q, relaxation), scale(old, 1 - relaxation)), u)
                new = shrink(point, threshold * step)
                if single:  # the certificate must be about exactly what is returned
                    new = _rounded(new[0]), _rounded(new[1]), _rounded(new[2]), _rounded(new[3])
                u = subtract(point, new)
                write(x, plane, i, new)
                write(dual, plane, i, scale(u, rho))
                apart += dot(subtract(q, new), subtract(q, new)) / weights[j]
                moved += dot(subtract(new, old), subtract(new, old)) / weights[j]
                p_size += dot(new, new) / weights[j]
                q_size += dot(q, q) / weights[j]
                u_size += dot(u, u) / weights[j]
            elif relaxation:
                write(dual, plane, i, scale(product, weights[j] / max(ratio, 1.0)))
            pressure = pressure if ratio <= pressure else ratio if ratio == ratio else math.inf
            reach = max(reach, norms[j] / threshold)
            penalty += threshold * math.sqrt(dot(new, new))
        write(sums, count, lane * ATOM_SUMS * count + s, (pressure, reach, penalty, apart))
        write(sums, count, (lane * ATOM_SUMS + 4) * count + s, (moved, p_size, q_size, u_size))


@device_function
def _rounded(value: float) -> Any:
    return np.float64(np.float32(value))


@Kernel
def follow_fit(
    sizes: Any,
    y: Array,
    new_theta: Array,
    new_fit: Array,
    table: Array,
    relaxation: float,
    theta: Array,
    fit: Array,
    dual_fit: Array,
    sums: Array,
) -> None:
    """Keep θ and D x, carry D λ along by its recurrence, and take the certificate's sums."""
    m, count, lanes, pure, advance = sizes
    for t in range(cuda.grid(1), lanes * count, cuda.gridsize(1)):
        s, lane = t % count, t // count
        totals = real_totals = errors = 0.0, 0.0, 0.0, 0.0
        for row in range(lane if table[s * COLUMNS + ACTIVE] else 4 * m, 4 * m, lanes):
            i = row * count + s
            signal, dual, fitted = y[i], new_theta[i], new_fit[i]
            if advance:
                q_fit = 0.0 if pure and row < m else signal - dual
                change = relaxation * (q_fit - fit[i]) + (fit[i] - fitted)
                dual_fit[i] += table[s * COLUMNS + RHO] * change
            theta[i], fit[i] = dual, fitted
            terms = signal * signal, signal * dual, dual * dual, 0.0
            errors = add(errors, ((signal - fitted) ** 2, 0.0, 0.0, 0.0))
            if row < m:
                real_totals = add(real_totals, terms)
                errors = add(errors, (0.0, fitted * fitted, (dual - signal) * fitted, 0.0))
            else:
                totals = add(totals, terms)
        first = lane * ROW_SUMS * count + s
        write(sums, count, first, totals)
        write(sums, count, first + 4 * count, real_totals)
        write(sums, count, first + 8 * count, errors)


@Kernel
def conclude(
    count: int, atoms: Array, rows: Array, settings: Any, rounding: float, tol: float, table: Array
) -> None:
    """Judge each signal, and with `balance` adapt its ρ."""
    pure, advance, balance = settings
    for s in range(cuda.grid(1), count, cuda.gridsize(1)):
        at = s * COLUMNS
        if not table[at + ACTIVE]:
            continue
        pressure, reach, penalty, apart = read(atoms, count, s)
        moved, p_size, q_size, u_size = read(atoms, count, 4 * count + s)
        imaginary, real = read(rows, count, s)[:3], read(rows, count, 4 * count + s)[:3]
        misfit, real_fit, slack, _ = read(rows, count, 8 * count + s)
        margin = rounding * math.sqrt(imaginary[2] + real[2])
        worst = max(1.0, pressure + margin * reach)
        objective = misfit / 2 + penalty
        gap, real_part, error = judge(
            objective, imaginary, real, real_fit, slack, worst, margin, pure
        )
        table[at + OBJECTIVE], table[at + GAP], table[at + REAL_PART] = objective, gap, real_part
        table[at + DUAL_EXCESS], table[at + ERROR] = worst - 1, error
        table[at + ACTIVE] = 1.0 if error > tol else 0.0
        table[at + ITERATIONS] += advance
        if balance and apart * u_size + moved * max(p_size, q_size) > 0:
            above, below = apart * u_size, moved * max(p_size, q_size)
            factor = 5.0 if above > 625 * below else max(0.2, math.sqrt(math.sqrt(above / below)))
            first = table[at + FIRST_RHO]
            table[at + RHO] = min(max(table[at + RHO] * factor, 1e-9 * first), 1e9 * first)
