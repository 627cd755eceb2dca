"""What Q-ADMM does to one atom, one row and one signal. Both layouts of its kernels call these.

`table` has a row for each signal. The dual λ = ρu is stored, so ρ changes freely. Sums over atoms
are two 4-tuples, which start with two maxima, and sums over rows are three.
"""

import math
from typing import Any

import numpy as np

from quatnb._cuda.runtime import device_function
from quatnb._cuda.vectors import read, write
from quatnb._kernels import algebra
from quatnb._typing import Array, Quat
from quatnb.problems.bpdn import certificate

add, subtract, scale, dot, shrink = map(
    device_function, (algebra.add, algebra.subtract, algebra.scale, algebra.dot, algebra.shrink)
)
judge = device_function(certificate.judge)

# The columns of the table. The first five are logged: three maxima over signals, and two sums.
GAP, REAL_PART, DUAL_EXCESS, OBJECTIVE, ACTIVE, ITERATIONS, RHO, FIRST_RHO, NEXT_RHO = range(9)
COLUMNS, LOGGED, MAXIMA = 9, 5, 3
ATOM_SUMS, ROW_SUMS = 8, 12
#: Iterations between two looks of the host.
BURST = 20
NOTHING = 0.0, 0.0, 0.0, 0.0


@device_function
def _rounded(value: float) -> Any:
    return np.float64(np.float32(value))


@device_function
def update_atom(
    product: Quat, atom: Any, settings: Any, x: Array, dual: Array, plane: int, i: int, sums: Any
) -> Any:
    """The p-update, the dual update, the residuals and the certificate's sums, from dᴴθ.

    Without `advance` it only measures x, and starts λ if `relaxation` is not zero.
    """
    threshold, norm, weight = atom
    rho, relaxation, single, advance = settings
    (pressure, reach, penalty, apart), others = sums
    new, ratio = read(x, plane, i), math.sqrt(dot(product, product)) / threshold
    if advance:
        old, u, step = new, scale(read(dual, plane, i), 1 / rho), weight / rho
        q = add(subtract(old, u), scale(product, step))
        point = add(add(scale(q, relaxation), scale(old, 1 - relaxation)), u)
        new = shrink(point, threshold * step)
        if single:  # the certificate must be about exactly what is returned
            new = _rounded(new[0]), _rounded(new[1]), _rounded(new[2]), _rounded(new[3])
        u, moved = subtract(point, new), subtract(new, old)
        write(x, plane, i, new)
        write(dual, plane, i, scale(u, rho))
        apart += dot(subtract(q, new), subtract(q, new)) / weight
        squares = dot(moved, moved), dot(new, new), dot(q, q), dot(u, u)
        others = add(others, scale(squares, 1 / weight))
    elif relaxation:
        write(dual, plane, i, scale(product, weight / max(ratio, 1.0)))
    pressure = pressure if ratio <= pressure else ratio if ratio == ratio else math.inf
    penalty += threshold * math.sqrt(dot(new, new))
    return (pressure, max(reach, norm / threshold), penalty, apart), others


@device_function
def update_row(
    values: Any, is_real: bool, settings: Any, fit: Array, dual_fit: Array, i: int, sums: Any
) -> Any:
    """Keep D x, carry D λ along by its recurrence, and take the certificate's sums."""
    signal, dual, fitted = values
    rho, relaxation, pure, advance = settings
    imaginary, real, errors = sums
    if advance:
        q_fit = 0.0 if pure and is_real else signal - dual
        dual_fit[i] += rho * (relaxation * (q_fit - fit[i]) + (fit[i] - fitted))
    fit[i] = fitted
    terms = signal * signal, signal * dual, dual * dual, 0.0
    errors = add(errors, ((signal - fitted) ** 2, 0.0, 0.0, 0.0))
    if is_real:
        errors = add(errors, (0.0, fitted * fitted, (dual - signal) * fitted, 0.0))
        return imaginary, add(real, terms), errors
    return add(imaginary, terms), real, errors


@device_function
def conclude_signal(atoms: Any, rows: Any, settings: Any, table: Array, at: int) -> None:
    """Judge the signal whose row starts `at`, and propose the ρ that would balance it."""
    (pressure, reach, penalty, apart), (moved, p_size, q_size, u_size) = atoms
    imaginary, real, (misfit, real_fit, slack, _) = rows
    rounding, tol, pure, advance = settings
    margin = rounding * math.sqrt(imaginary[2] + real[2])
    worst, objective = max(1.0, pressure + margin * reach), misfit / 2 + penalty
    gap, real_part, error = judge(
        objective, imaginary[:3], real[:3], real_fit, slack, worst, margin, pure
    )
    table[at + OBJECTIVE], table[at + GAP], table[at + REAL_PART] = objective, gap, real_part
    table[at + DUAL_EXCESS], table[at + ACTIVE] = worst - 1, 1.0 if error > tol else 0.0
    table[at + ITERATIONS] += advance
    above, below, factor = apart * u_size, moved * max(p_size, q_size), 1.0
    if above + below > 0:
        factor = 5.0 if above > 625 * below else max(0.2, math.sqrt(math.sqrt(above / below)))
    first = table[at + FIRST_RHO]
    table[at + NEXT_RHO] = min(max(table[at + RHO] * factor, 1e-9 * first), 1e9 * first)


@device_function
def log_signal(table: Array, s: int, slot: int, log: Array) -> None:
    """`log` is (signals, LOGGED, BURST)."""
    for column in range(LOGGED):
        log[(s * LOGGED + column) * BURST + slot] = table[s * COLUMNS + column]
