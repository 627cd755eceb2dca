"""Coordinate descent for basis pursuit denoising, on a working set of atoms.

An atom's 4×4 Gram block is |d|² I, so a coordinate step is one soft-threshold. The constraint
Re(D x) = 0 enters as an augmented Lagrangian: the real rows of the residual hold the multiplier
over the penalty, minus Re(D x), and the multiplier takes a step after every sweep.
"""

import math

import numpy as np

from quatnb._kernels.algebra import add, conjugate, dot, hamilton, scale, shrink, subtract
from quatnb._kernels.generic import load, store
from quatnb._kernels.lanes import WIDTH, aligned, read, spread, total, write
from quatnb._runtime.jit import helper, inline, section, serial
from quatnb._typing import Array, Quat
from quatnb.problems.bpdn.extrapolation import extrapolate

_MEMORY = 8
#: An extrapolation is undone if the squared step after it is this much above the best so far.
_SETBACK = 16.0
SWEEPS = 50
#: A working set is solved to this fraction of the violation that remains outside it.
_ACCURACY = 0.1
#: The penalty on Re(D x) grows by this factor, up to the largest, after a round that stalls.
_PENALTY_GROWTH, _LARGEST_PENALTY = 3.0, 9.0
#: The fixed cost of visiting an atom, as a number of rows.
VISIT_ROWS = 24

# The rows of the table that carries each signal's settings from round to round.
PENALTY, TOLERANCE, SPENT = range(3)

# The rows of the table that describes the working set, a column for each atom.
_CURVATURE, _NORM, _BETA = range(3)


@inline
def _atom_rows(atoms: Array, slot: int, i: int) -> Quat:
    w, x = read(atoms, (slot, 0, i)), read(atoms, (slot, 1, i))
    return w, x, read(atoms, (slot, 2, i)), read(atoms, (slot, 3, i))


@inline
def _rows(vector: Array, i: int) -> Quat:
    return read(vector, (0, i)), read(vector, (1, i)), read(vector, (2, i)), read(vector, (3, i))


@inline
def _subtract_atom(atoms: Array, slot: int, coefficient: Quat, residual: Array) -> None:
    w, x, y, z = coefficient
    factor = spread(w), spread(x), spread(y), spread(z)
    for i in range(0, residual.shape[1], WIDTH):
        rest = subtract(_rows(residual, i), hamilton(_atom_rows(atoms, slot, i), factor))
        write(residual, (0, i), rest[0])
        write(residual, (1, i), rest[1])
        write(residual, (2, i), rest[2])
        write(residual, (3, i), rest[3])


@helper
def _sweep(
    atoms: Array, slots: Array, table: Array, penalty: float, x: Array, residual: Array
) -> float:
    """Update each coefficient once. Return the largest gradient step, relative to β."""
    largest, zero, weight = 0.0, spread(0.0), spread(penalty)
    for k in range(len(slots)):
        slot, sums = slots[k], (zero, zero, zero, zero)
        for i in range(0, residual.shape[1], WIDTH):
            w, a, b, c = _rows(residual, i)
            sums = add(sums, hamilton(conjugate(_atom_rows(atoms, slot, i)), (weight * w, a, b, c)))
        correlation = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
        step = 1 / table[_CURVATURE, k]
        old = load(x, k)
        new = shrink(add(old, scale(correlation, step)), step * table[_BETA, k])
        change = subtract(new, old)
        moved = dot(change, change)
        if moved > 0:
            store(x, k, new)
            _subtract_atom(atoms, slot, change, residual)
            largest = max(largest, moved / (step * table[_BETA, k]) ** 2)
    return math.sqrt(largest)


@section
def _iterate(
    atoms: Array,
    slots: Array,
    table: Array,
    penalty: float,
    pure: bool,
    energy: float,
    tolerance: float,
    sweeps: int,
    state: Array,
) -> int:
    """Sweep and extrapolate `state`: coefficients, multiplier and residual, one after another.

    `energy` is ‖y‖². Returns the number of sweeps.
    """
    k, m = table.shape[1], atoms.shape[2]
    free = 4 * k + (m if pure else 0)
    x, multiplier = state[: 4 * k].reshape(4, k), state[4 * k : 4 * k + m]
    residual = state[4 * k + m :].reshape(4, m)
    images = aligned(_MEMORY * len(state)).reshape(_MEMORY, len(state))
    steps = aligned(_MEMORY * free).reshape(_MEMORY, free)
    gram, scratch = np.empty((_MEMORY, _MEMORY)), np.empty((_MEMORY, _MEMORY + 1))
    count, best = 0, math.inf
    for sweep in range(1, sweeps + 1):
        ring = count % _MEMORY
        step = steps[ring]
        for i in range(free):
            step[i] = state[i]
        error = _sweep(atoms, slots, table, penalty, x, residual)
        if pure:
            real_part = 0.0
            for i in range(m):
                real_part += (residual[0, i] - multiplier[i]) ** 2
            error = max(error, math.sqrt(real_part / energy))
        # Along a null direction of D the steps are short but extrapolation runs away. No
        # solution has a β‖x‖₁ above the objective at zero, so that shows it.
        cost = 0.0
        for j in range(k):
            cost += table[_BETA, j] * math.sqrt(dot(load(x, j), load(x, j)))
        astray = count > 1 and not cost <= energy / 2
        if not astray and (error <= tolerance or sweep == sweeps):
            return sweep

        length = 0.0
        for c in range(4):
            for j in range(k):
                step[c * k + j] = (x[c, j] - step[c * k + j]) * table[_NORM, j]
        for i in range(free - 4 * k):
            change = residual[0, i] - multiplier[i]
            multiplier[i] += change
            residual[0, i] += change
            step[4 * k + i] = change
        for i in range(free):
            length += step[i] ** 2
        if astray or (count > 1 and not length <= _SETBACK * best):
            for i in range(len(state)):
                state[i] = images[(count - 1) % _MEMORY, i]
            count, best = 0, math.inf
            continue
        best = min(best, length)
        for i in range(len(state)):
            images[ring, i] = state[i]
        count += 1
        extrapolate(count, images, steps, gram, scratch, state)
    return sweeps


@serial
def descend(
    signals: Array,
    members: Array,
    sizes: Array,
    outside: Array,
    atoms: Array,
    peaks: Array,
    slot_of: Array,
    norms: Array,
    y: Array,
    beta: Array,
    pure: bool,
    tol: float,
    errors: Array,
    most_work: float,
    control: Array,
    x: Array,
    fit: Array,
    theta: Array,
) -> None:
    """Improve `x`, ``fit = D x`` and `theta` of some signals, each over its own working set.

    Atom j is ``atoms[slot_of[j]]``, with zeros added to fill whole lanes. `members`, `sizes` and
    `outside` are as `select` left them, and `errors` are the certificate's. A signal takes at most
    `most_work` multiply-adds, or one sweep.
    """
    m, rows = y.shape[2], atoms.shape[2]
    for position in range(len(signals)):
        s, size = signals[position], sizes[position]
        k = size + size % 2  # a spare zero makes the coefficients fill whole lanes
        penalty = control[PENALTY, s]
        slots, table = np.empty(size, np.int64), np.empty((3, k))
        state = aligned(4 * k + 5 * rows)
        for i in range(len(state)):
            state[i] = 0.0
        coefficients = state[: 4 * k].reshape(4, k)
        residual = state[4 * k + rows :].reshape(4, rows)
        for j in range(size, k):
            table[_NORM, j] = table[_BETA, j] = 0.0
        for j in range(size):
            atom = members[position, j]
            slots[j] = slot_of[atom]
            energy = norms[atom] ** 2
            # A penalty makes the block anisotropic. Its mean eigenvalue is the natural curvature,
            # and anything above half of the largest is stable.
            mean = energy * (3 + penalty) / 4
            table[_CURVATURE, j] = max(mean, 0.6 * (energy + (penalty - 1) * peaks[slots[j]]))
            table[_NORM, j] = norms[atom]
            table[_BETA, j] = beta[s if len(beta) > 1 else 0, atom]
            for c in range(4):
                coefficients[c, j] = x[s, c, atom]
        energy = 0.0
        for c in range(4):
            for i in range(m):
                residual[c, i] = y[s, c, i] - fit[s, c, i]
                energy += y[s, c, i] ** 2
        for i in range(m):
            state[4 * k + i] = theta[s, 0, i] / penalty
            if pure:
                residual[0, i] = state[4 * k + i] - fit[s, 0, i]

        # Once at the floor, a round that still fails the certificate lowers it.
        floor = 0.3 * min(tol, control[TOLERANCE, s])
        tolerance = max(_ACCURACY * min(outside[position], errors[s]), floor)
        sweep_work = 32.0 * (size + 1) * (m + VISIT_ROWS)
        allowed = max(1, min(SWEEPS, int(most_work / sweep_work)))
        sweeps = _iterate(atoms, slots, table, penalty, pure, energy, tolerance, allowed, state)
        control[TOLERANCE, s] = tolerance
        control[SPENT, s] += sweeps * sweep_work + 16.0 * m * len(norms)
        if pure and sweeps == allowed and size <= 1.5 * m:
            # With few atoms for the number of constraints, it is the multiplier that lags.
            control[PENALTY, s] = min(_PENALTY_GROWTH * penalty, _LARGEST_PENALTY)

        # The fit is summed afresh, so that the certificate never rests on a running residual.
        for c in range(4):
            for i in range(m):
                theta[s, c, i] = residual[c, i] * (penalty if c == 0 else 1.0)
                residual[c, i] = 0.0
        for j in range(size):
            for c in range(4):
                x[s, c, members[position, j]] = coefficients[c, j]
            value = load(coefficients, j)
            if dot(value, value) > 0:
                _subtract_atom(atoms, slots[j], value, residual)
        for c in range(4):
            for i in range(m):
                fit[s, c, i] = -residual[c, i]
