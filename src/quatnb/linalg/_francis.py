"""The QR iteration of Bunse-Gerstner, Byers and Mehrmann, "A quaternion QR algorithm".

Only real numbers commute with the matrix, so each sweep takes the real quadratic whose roots are a
shift and its conjugate. That cannot part two similar eigenvalues, such as a real matrix's complex
pair, so a 2×2 block is split by one of its eigenvectors instead.

Matrices are (rows, 4, columns), with a spare row and spare columns of zeros up to whole lanes. A
reflector is ``I − τ u uᴴ`` with u = (1, u₁, u₂), kept as the nine numbers u₁, u₂ and τ.
"""

import math
from typing import Any

import numpy as np

from quatnb._kernels import lanes
from quatnb._kernels.algebra import (
    add,
    conjugate,
    dot,
    hamilton,
    modulus,
    scale,
    subtract,
)
from quatnb._kernels.lanes import WIDTH
from quatnb._kernels.rows import at, put
from quatnb._runtime.jit import inline, leaf, serial
from quatnb._typing import Array, Index, Quat
from quatnb.linalg._corner import corner_schur

_EPS, _TINY = 2.0**-52, 1e-140
_ZERO, _ONE = (0.0, 0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0)
#: Sweeps allowed for one eigenvalue, and those after which the shift is a made-up one.
_MOST_SWEEPS, _STALL = 400, 10


@leaf
def _make_reflector(a: Quat, b: Quat, c: Quat, out: Array, k: Index) -> None:
    """Set ``out[k]`` to the reflector that maps (a, b, c) to a multiple of (1, 0, 0)."""
    head, tail = modulus(a), math.hypot(modulus(b), modulus(c))
    length = math.hypot(head, tail)
    turn, tau = _ZERO, 0.0
    if tail > 1e-290:
        turn = scale(conjugate(a), 1 / head) if head > 1e-300 else _ONE
        turn, tau = scale(turn, 1 / (head + length)), 1 + head / length
    out[k, 0], out[k, 1], out[k, 2], out[k, 3] = hamilton(b, turn)
    out[k, 4], out[k, 5], out[k, 6], out[k, 7] = hamilton(c, turn)
    out[k, 8] = tau


@inline
def _reflected(a: Any, b: Any, c: Any, u: Any, v: Any, tau: Any) -> Any:
    s = scale(add(add(a, hamilton(conjugate(u), b)), hamilton(conjugate(v), c)), tau)
    return subtract(a, s), subtract(b, hamilton(u, s)), subtract(c, hamilton(v, s))


@inline
def _read(rows: Array, i: Index, j: Index) -> Any:
    read = lanes.read
    return (
        read(rows, (i, 0, j)),
        read(rows, (i, 1, j)),
        read(rows, (i, 2, j)),
        read(rows, (i, 3, j)),
    )


@inline
def _write(rows: Array, i: Index, j: Index, q: Any) -> None:
    lanes.write(rows, (i, 0, j), q[0])
    lanes.write(rows, (i, 1, j), q[1])
    lanes.write(rows, (i, 2, j), q[2])
    lanes.write(rows, (i, 3, j), q[3])


@inline
def _spread(reflectors: Array, k: Index, c: Index) -> Any:
    each, own = lanes.repeat, reflectors
    return each(own, (k, c)), each(own, (k, c + 1)), each(own, (k, c + 2)), each(own, (k, c + 3))


@leaf
def _reflect_rows(rows: Array, reflectors: Array, k: Index, start: Index, stop: Index) -> None:
    u, v, tau = (
        _spread(reflectors, k, 0),
        _spread(reflectors, k, 4),
        lanes.repeat(reflectors, (k, 8)),
    )
    for j in range(start // WIDTH * WIDTH, stop, WIDTH):
        a, b, c = _reflected(
            _read(rows, k, j), _read(rows, k + 1, j), _read(rows, k + 2, j), u, v, tau
        )
        _write(rows, k, j, a)
        _write(rows, k + 1, j, b)
        _write(rows, k + 2, j, c)


@leaf
def _reflect_near_diagonal(T: Array, reflectors: Array, k: Index, last: Index) -> None:
    """Reflect columns k to k + 2, in the rows that later reflectors of the sweep still read."""
    r = reflectors
    u, v = (r[k, 0], r[k, 1], r[k, 2], r[k, 3]), (r[k, 4], r[k, 5], r[k, 6], r[k, 7])
    for i in range(k // WIDTH * WIDTH, min(k + 3, last) + 1):
        a, b, c = conjugate(at(T, i, k)), conjugate(at(T, i, k + 1)), conjugate(at(T, i, k + 2))
        a, b, c = _reflected(a, b, c, u, v, r[k, 8])
        put(T, i, k, conjugate(a))
        put(T, i, k + 1, conjugate(b))
        put(T, i, k + 2, conjugate(c))


@leaf
def _reflect_above(T: Array, reflectors: Array, first: Index, last: Index, strip: Array) -> None:
    """Do the rest of the columns' reflections, on the adjoint of eight rows at a time."""
    for top in range(0, last - WIDTH, WIDTH):
        start = max(first, top + WIDTH)
        for c in range(4):
            sign = 1.0 if c == 0 else -1.0
            for i in range(WIDTH):
                for j in range(np.uint64(start), np.uint64(last + 2)):
                    strip[j, c, i] = sign * T[np.uint64(top + i), c, j]
        for k in range(start, last):
            _reflect_rows(strip, reflectors, k, np.int64(0), np.int64(WIDTH))
        for c in range(4):
            sign = 1.0 if c == 0 else -1.0
            for i in range(WIDTH):
                for j in range(np.uint64(start), np.uint64(last + 1)):
                    T[np.uint64(top + i), c, j] = sign * strip[j, c, i]


@leaf
def _block_start(T: Array, last: Index, floor: float) -> Index:
    """Return where the unreduced block that ends at `last` starts, and make the split exact."""
    for k in range(last, 0, -1):
        beside = modulus(at(T, k - 1, k - 1)) + modulus(at(T, k, k))
        if not modulus(at(T, k, k - 1)) > max(_EPS * beside, floor):
            put(T, k, k - 1, _ZERO)
            return k
    return 0


@leaf
def _first_reflector(T: Array, k: Index, real: float, imaginary: float, out: Array) -> None:
    """Reflect the first column of ``(T − real)² + imaginary²``."""
    a, c = subtract(at(T, k, k), scale(_ONE, real)), at(T, k + 1, k)
    d = subtract(at(T, k + 1, k + 1), scale(_ONE, real))
    unit = 1 / (modulus(a) + modulus(c) + imaginary)  # against underflow
    small_a, small_c = scale(a, unit), scale(c, unit)
    top = add(hamilton(a, small_a), hamilton(at(T, k, k + 1), small_c))
    top = add(top, scale(_ONE, imaginary * unit * imaginary))
    middle = add(hamilton(c, small_a), hamilton(d, small_c))
    _make_reflector(top, middle, hamilton(at(T, k + 2, k + 1), small_c), out, k)


@serial
def iterate(T: Array, Zh: Array, n: int, budget: float, state: Array) -> bool:
    """Go on making T triangular for about `budget` rows' work. Tell whether nothing has failed.

    `state` is the last row that is not done, and the sweeps spent on it. `Zh` takes the same
    reflectors from the left.
    """
    reflectors, work = np.zeros((n, 9)), np.zeros((8, 4), np.complex128)
    strip = lanes.aligned((n + 1) * 4 * WIDTH).reshape(n + 1, 4, WIDTH)
    last, sweeps = state[0], state[1]
    while last > 0 and budget > 0:
        # Small entries keep their relative accuracy, unless that stalls the iteration.
        first = _block_start(T, last, _EPS if sweeps > 2 * _STALL else _TINY)
        if first == last:
            last, sweeps = last - 1, 0
            continue
        size, sweeps = corner_schur(T, last - 1, work), sweeps + 1
        if sweeps > _MOST_SWEEPS or (size == 0 and first + 1 == last):
            return False
        corner = at(T, last, last)
        target = complex(corner[0], math.sqrt(max(dot(corner, corner) - corner[0] ** 2, 0.0)))
        shift = complex(math.inf, 0)
        for i in range(4):
            value = complex(work[i, i].real, abs(work[i, i].imag)) * size
            shift = value if abs(value - target) < abs(shift - target) else shift
        if sweeps % _STALL == 0 or size == 0:
            spread = modulus(at(T, last, last - 1)) + modulus(at(T, first + 1, first))
            shift = target + spread * complex(0.75 * math.cos(sweeps), 0.5 * abs(math.sin(sweeps)))
        if first + 1 == last:
            upper = work[4, 0].real, work[4, 0].imag, -work[6, 0].real, work[6, 0].imag
            lower = work[5, 0].real, work[5, 0].imag, -work[7, 0].real, work[7, 0].imag
            _make_reflector(upper, lower, _ZERO, reflectors, first)
        else:
            _first_reflector(T, first, shift.real, shift.imag, reflectors)
        for k in range(first, last):
            if k > first:
                third = at(T, k + 2, k - 1)
                _make_reflector(at(T, k, k - 1), at(T, k + 1, k - 1), third, reflectors, k)
            _reflect_rows(T, reflectors, k, max(k - 1, first), n)
            if k > first:
                put(T, k + 1, k - 1, _ZERO)
                put(T, k + 2, k - 1, _ZERO)
            _reflect_rows(Zh, reflectors, k, np.int64(0), n)
            _reflect_near_diagonal(T, reflectors, k, last)
        _reflect_above(T, reflectors, first, last, strip)
        if first + 1 == last:
            put(T, last, first, _ZERO)
        budget -= last - first
    state[0], state[1] = last, sweeps
    return True
