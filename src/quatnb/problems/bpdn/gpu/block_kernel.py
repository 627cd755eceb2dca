"""Q-ADMM with a block for each signal, and many iterations in a launch. The signal comes first."""

from typing import Any

import numpy as np

from quatnb._cuda.runtime import Kernel, cuda, device_function
from quatnb._cuda.vectors import read, write
from quatnb._kernels import algebra
from quatnb._typing import Array, Quat
from quatnb.problems.bpdn.gpu.steps import (
    ACTIVE,
    COLUMNS,
    NEXT_RHO,
    NOTHING,
    RHO,
    conclude_signal,
    log_signal,
    update_atom,
    update_row,
)

add, conjugate, hamilton = map(device_function, (algebra.add, algebra.conjugate, algebra.hamilton))
MOST_THREADS = 128
#: Shared memory holds each thread's twenty sums, and then their totals.
_SUMS = 20
_TOTALS = _SUMS * MOST_THREADS
_SHARED = _TOTALS + _SUMS


def scratch_size(m: int) -> int:
    """Return the numbers that a signal needs for two vectors, or for the parts of D x."""
    return 4 * max(2 * m, MOST_THREADS)


@device_function
def _column_times(matrix: Array, first: int, size: int, v: Array, at: int) -> float:
    total = 0.0
    for k in range(size):
        total += matrix[first + k * size] * v[at + k]
    return total


@device_function
def _wide(q: Quat) -> Quat:
    return add(NOTHING, q)


@Kernel
def iterate(
    sizes: Any,
    numbers: Any,
    D: Array,
    Dt: Array,
    bases: Array,
    diagonals: Array,
    beta: Array,
    norms: Array,
    weights: Array,
    y: Array,
    x: Array,
    dual: Array,
    theta: Array,
    fit: Array,
    dual_fit: Array,
    scratch: Array,
    table: Array,
    log: Array,
) -> None:
    """Do `steps` iterations. The bits of `rebalances` say which of them start with a new ρ."""
    m, n, count, beta_rows, room, pure, single, steps, rebalances = sizes
    relaxation, rounding, tol = numbers
    shared = cuda.shared.array(_SHARED, np.float64)
    t, threads, size = cuda.threadIdx.x, cuda.blockDim.x, 4 * m
    parts = max(threads // m, 1)
    for s in range(cuda.blockIdx.x, count, cuda.gridDim.x):
        row, work, at = s * size, s * room, s * COLUMNS
        for step in range(steps):
            if table[at + ACTIVE]:
                rho = table[at + (NEXT_RHO if rebalances >> step & 1 else RHO)]
                for r in range(t, size, threads):
                    target = 0.0 if pure and r < m else y[row + r]
                    scratch[work + r] = target - fit[row + r] + dual_fit[row + r] / rho
                cuda.syncthreads()
                for r in range(t, size, threads):
                    coordinate = _column_times(bases, r, size, scratch, work)
                    scratch[work + size + r] = coordinate / (
                        diagonals[r] / rho + diagonals[size + r]
                    )
                cuda.syncthreads()
                for r in range(t, size, threads):
                    theta[row + r] = _column_times(
                        bases, size * size + r, size, scratch, work + size
                    )
                cuda.syncthreads()

                atoms = NOTHING, NOTHING
                for j in range(t, n, threads):
                    product = NOTHING
                    for i in range(m):
                        entry = conjugate(_wide(read(D, m * n, i * n + j)))
                        product = add(product, hamilton(entry, read(theta, m, row + i)))
                    atom = beta[s % beta_rows * n + j], norms[j], weights[j]
                    settings = rho, relaxation, single, 1
                    atoms = update_atom(product, atom, settings, x, dual, n, 4 * n * s + j, atoms)
                write(shared, MOST_THREADS, t, atoms[0])
                write(shared, MOST_THREADS, 4 * MOST_THREADS + t, atoms[1])
                cuda.syncthreads()

                for k in range(t, parts * m, threads):
                    total = NOTHING
                    for j in range(k // m, n, parts):
                        value = read(x, n, 4 * n * s + j)
                        if value[0] != 0 or value[1] != 0 or value[2] != 0 or value[3] != 0:
                            total = add(
                                total, hamilton(_wide(read(Dt, m * n, j * m + k % m)), value)
                            )
                    write(scratch, m, work + k // m * size + k % m, total)
                cuda.syncthreads()

                rows = NOTHING, NOTHING, NOTHING
                for r in range(t, size, threads):
                    fitted = 0.0
                    for part in range(parts):
                        fitted += scratch[work + part * size + r]
                    values, settings = (
                        (y[row + r], theta[row + r], fitted),
                        (rho, relaxation, pure, 1),
                    )
                    rows = update_row(values, r < m, settings, fit, dual_fit, row + r, rows)
                write(shared, MOST_THREADS, 8 * MOST_THREADS + t, rows[0])
                write(shared, MOST_THREADS, 12 * MOST_THREADS + t, rows[1])
                write(shared, MOST_THREADS, 16 * MOST_THREADS + t, rows[2])
                cuda.syncthreads()

                for c in range(t, _SUMS, threads):
                    whole = 0.0
                    for k in range(c * MOST_THREADS, c * MOST_THREADS + threads):
                        whole = max(whole, shared[k]) if c < 2 else whole + shared[k]
                    shared[_TOTALS + c] = whole
                cuda.syncthreads()
                if t == 0:
                    table[at + RHO] = rho
                    atoms = read(shared, 1, _TOTALS), read(shared, 1, _TOTALS + 4)
                    imaginary, real = read(shared, 1, _TOTALS + 8), read(shared, 1, _TOTALS + 12)
                    rows = imaginary, real, read(shared, 1, _TOTALS + 16)
                    conclude_signal(atoms, rows, (rounding, tol, pure, 1), table, at)
                cuda.syncthreads()
            if t == 0:
                log_signal(table, s, step, log)
