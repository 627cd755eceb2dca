"""Quaternion Householder reductions, on stacks of float64 matrices (count, rows, 4, columns).

A reflector is a row v with ‖v‖² = 2, or zero, and stands for the Hermitian unitary G = I − vᴴv. It
leaves a quaternion where LAPACK's leaves a real number, so each reduction also returns the unit
quaternions, or phases, that make its result real. Entries must be scaled to at most about 1.
"""

import math
from typing import Any

import numpy as np
from numba import prange

from quatnb._kernels.algebra import conjugate, dot, hamilton, modulus, negative, scale, subtract
from quatnb._kernels.rows import at, put, subtract_multiple, times_adjoint
from quatnb._runtime.jit import Kernel, helper, inline, serial
from quatnb._typing import Array, Quat

#: Entries whose squares sum to less are dropped: a reflector made of them would not be unitary.
_NEGLIGIBLE = 1e-200
_ONE = (1.0, 0.0, 0.0, 0.0)


@helper
def _phase(q: Quat) -> Quat:
    size = modulus(q)
    return scale(q, 1 / size) if size > _NEGLIGIBLE else _ONE


@helper
def _make_reflector(rows: Array, i: int, start: int, out: Array, k: int) -> tuple[Quat, float]:
    """Set ``out[k] = s (x − β e)``, which maps x = rows[i, start:] to β e. Return β and s."""
    head, tail = at(rows, i, start), 0.0
    for j in range(start + 1, rows.shape[2]):
        tail += dot(at(rows, i, j), at(rows, i, j))
    if tail < _NEGLIGIBLE:
        return head, 0.0
    length = math.sqrt(tail + dot(head, head))
    beta = scale(_phase(head), -length)
    factor = 1 / math.sqrt(length * (length + modulus(head)))
    for j in range(start + 1, rows.shape[2]):
        put(out, k, j, scale(at(rows, i, j), factor))
    put(out, k, start, scale(subtract(head, beta), factor))
    return beta, factor


@inline
def _reflect(rows: Array, i: int, reflectors: Array, k: int, start: int) -> None:
    subtract_multiple(rows, i, times_adjoint(rows, i, reflectors, k, start), reflectors, k, start)


@helper
def _gather(sums: Array, out: Array, k: int, factor: float) -> None:
    """Set ``out[k]`` to `factor` times the total of the threads' sums, and clear those."""
    for c in range(4):
        for j in range(out.shape[2]):
            out[k, c, j] = 0
        for part in range(len(sums)):
            for j in range(out.shape[2]):
                out[k, c, j] += factor * sums[part, c, j]
                sums[part, c, j] = 0


@serial
def apply_reversed(stack: Array, reflectors: Array) -> None:
    """Multiply each matrix on the right by its reflectors, from the last to the first."""
    for s in range(len(stack)):
        rows, own = stack[s], reflectors[s]
        for k in range(len(own) - 1, -1, -1):
            for i in range(len(rows)):
                _reflect(rows, i, own, k, k)


@serial
def triangularise(stack: Array, reflectors: Array) -> None:
    """Replace each W by the lower triangular W G₀ G₁ …. `reflectors` starts as zeros."""
    for s in range(len(stack)):
        rows, own = stack[s], reflectors[s]
        for k in range(len(own)):
            beta, _ = _make_reflector(rows, k, k, own, k)
            for j in range(k, rows.shape[2]):
                put(rows, k, j, scale(beta, 1.0 if j == k else 0.0))
            for i in range(k + 1, len(rows)):
                _reflect(rows, i, own, k, k)


@Kernel
def bidiagonalise(
    stack: Array, parts: int, left: Array, right: Array, phases: Array, real: Array
) -> None:
    """Factor each wide W as ``H₁ H₂ … L B R … G₁ G₀``, with B real and lower bidiagonal.

    H is in `left`, G in `right`, Lᴴ and R in the two rows of `phases`, and B in `real`; all start
    as zeros. One pass over the rows finishes H, applies G and gathers the next H's product.
    """
    m, n = stack.shape[1], stack.shape[3]
    sums, product, column = np.zeros((parts, 4, n)), np.zeros((1, 4, n)), np.zeros((1, 4, m))
    for s in range(len(stack)):
        rows, H, G, turn = stack[s], left[s], right[s], phases[s]
        put(turn, 0, 0, _ONE)
        for k in range(m):
            subtract_multiple(rows, k, conjugate(at(H, k, k)), product, 0, k)
            diagonal, _ = _make_reflector(rows, k, k, G, k)
            real[s, k, k] = modulus(diagonal)
            put(turn, 1, k, _phase(hamilton(at(turn, 0, k), diagonal)))
            if k + 1 == m:
                break
            for part in prange(parts):
                _bidiagonal_pass(rows, k, np.int64(part), H, G, product, column, sums)
            below, factor = _make_reflector(column, 0, k + 1, H, k + 1)
            _gather(sums, product, 0, factor)
            subtract_multiple(product, 0, scale(below, factor), rows, k + 1, k)
            real[s, k + 1, k] = modulus(below)
            put(turn, 0, k + 1, _phase(hamilton(at(turn, 1, k), below)))


@helper
def _bidiagonal_pass(
    rows: Array, k: int, part: Any, H: Array, G: Array, product: Array, column: Array, sums: Array
) -> None:
    # A row stays with one thread from step to step, and so in that thread's cache.
    for i in range(k + 1 + (part - k - 1) % len(sums), len(rows), len(sums)):
        subtract_multiple(rows, i, conjugate(at(H, k, i)), product, 0, k)
        _reflect(rows, i, G, k, k)
        entry = conjugate(at(rows, i, k))
        put(column, 0, i, entry)
        subtract_multiple(sums, part, negative(entry), rows, i, k)


@Kernel
def tridiagonalise(stack: Array, parts: int, G: Array, phases: Array, real: Array) -> None:
    """Factor each Hermitian W as ``G₁ G₂ … Rᴴ T R … G₂ G₁``, with T real and tridiagonal.

    R is the one row of `phases`, and T's lower half goes to `real`; all start as zeros.
    """
    n = stack.shape[1]
    sums, partner = np.zeros((parts, 4, n)), np.zeros((1, 4, n))
    for s in range(len(stack)):
        rows, own, turn = stack[s], G[s], phases[s]
        put(turn, 0, 0, _ONE)
        for k in range(n):
            _reflect_both_sides(rows, k, own, k, partner)
            real[s, k, k] = rows[k, 0, k]
            if k + 1 == n:
                break
            beside, _ = _make_reflector(rows, k, k + 1, own, k + 1)
            real[s, k + 1, k] = modulus(beside)
            put(turn, 0, k + 1, _phase(hamilton(at(turn, 0, k), beside)))
            for part in prange(parts):
                _tridiagonal_pass(rows, k, np.int64(part), own, partner, sums)
            _gather(sums, partner, 0, 1.0)
            half = times_adjoint(partner, 0, own, k + 1, k + 1)[0] / 2
            subtract_multiple(partner, 0, scale(_ONE, half), own, k + 1, k + 1)
        _gather(sums, partner, 0, 0.0)


@helper
def _reflect_both_sides(rows: Array, i: int, G: Array, k: int, partner: Array) -> None:
    """Update row i of ``G W G = W − vᴴw − wᴴv``, where w is the `partner` of v = G[k]."""
    subtract_multiple(rows, i, conjugate(at(G, k, i)), partner, 0, k)
    subtract_multiple(rows, i, conjugate(at(partner, 0, i)), G, k, k)


@helper
def _tridiagonal_pass(
    rows: Array, k: int, part: Any, G: Array, partner: Array, sums: Array
) -> None:
    for i in range(k + 1 + (part - k - 1) % len(sums), len(rows), len(sums)):
        _reflect_both_sides(rows, i, G, k, partner)
        subtract_multiple(sums, part, negative(at(G, k + 1, i)), rows, i, k)


@serial
def to_hessenberg(stack: Array, G: Array) -> None:
    """Replace each W by the upper Hessenberg ``… G₂ G₁ W G₁ G₂ …``. `G` starts as zeros."""
    n = stack.shape[1]
    column, product = np.zeros((1, 4, n)), np.zeros((1, 4, n))
    for s in range(len(stack)):
        rows, own = stack[s], G[s]
        for k in range(1, n - 1):
            for i in range(k, n):
                put(column, 0, i, conjugate(at(rows, i, k - 1)))
                put(rows, i, k - 1, scale(_ONE, 0.0))
            below, _ = _make_reflector(column, 0, k, own, k)
            product[:] = 0
            for i in range(n):
                _reflect(rows, i, own, k, k)
                if i >= k:
                    subtract_multiple(product, 0, negative(at(own, k, i)), rows, i, k)
            for i in range(k, n):
                subtract_multiple(rows, i, conjugate(at(own, k, i)), product, 0, k)
            put(rows, k, k - 1, conjugate(below))
