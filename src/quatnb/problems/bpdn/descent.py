"""A round of coordinate descent on each signal's working set.

The constraint Re(D x) = 0 enters as an augmented Lagrangian: the real rows of the residual hold the
multiplier over the penalty, minus the whitened Re(D x), and the multiplier takes a step after every
sweep. A bound on the residual enters in the same way. Atoms and signals are scaled to norm 1.
"""

import math
from typing import NamedTuple

import numpy as np

from quatnb._kernels.algebra import dot
from quatnb._kernels.generic import load
from quatnb._kernels.lanes import WIDTH, aligned, read, write
from quatnb._kernels.primitives import larger, smaller
from quatnb._runtime.jit import inline, leaf, serial
from quatnb._typing import Array, Index
from quatnb.problems.bpdn.extrapolation import MEMORY, extrapolate
from quatnb.problems.bpdn.planes import add_column
from quatnb.problems.bpdn.sweep import (
    BASE,
    COLUMNS,
    LATEST,
    ROOT,
    SCALE,
    SLOPE,
    STEP,
    THRESHOLD,
    four,
    sweep,
)

#: An extrapolation is undone if the squared step after it is this much above the best so far.
_SETBACK = 16.0

# The columns of the settings, a row for each signal. SWEEPS is a limit, and then the number done.
# BOOST is a factor on the PENALTY. WORK counts the multiply-adds, and SIZE the last set's atoms.
PENALTY, BOOST, TOLERANCE, SWEEPS, LENGTH, RADIUS, TAU, WORK, SIZE = range(9)
SETTINGS = 9
#: A working set is solved to this fraction of the violation that remains outside it. One that
#: holds every atom is solved as far as float32 goes.
_ACCURACY, _WHOLE_ACCURACY = 0.04, 3e-6
#: The penalty on Re(D x) is this over the root of the `_response` for each row. Found on patches,
#: where 0.7 to 1 are as good.
_GAIN = 0.85
#: The least response that counts, the penalty at x = 0, and the limit on BOOST.
_LEAST_RESPONSE, _FIRST_PENALTY, _LARGEST_BOOST = 0.01, 2.5, 6.0
#: A round that solves its working set is no sign of trouble, so only this share of it counts.
_CONVERGED_SHARE = 0.02


class Round(NamedTuple):
    #: The tolerance of the solve.
    tol: float
    #: The limit on sweeps, and on their multiply-adds.
    sweeps: float
    most_work: float
    #: The multiply-adds of visiting an atom, and of the rest of a round.
    visit_work: float
    other_work: float
    #: The factor on a penalty whose multiplier lags.
    growth: float


@leaf
def _curvature(grams: Array, penalty: float) -> float:
    """Return a typical eigenvalue of an atom's block. Above half of the largest it is stable."""
    first = second = fourth = 0.0
    for a in range(4):
        first += grams[0, a, a] + penalty * grams[1, a, a]
        for b in range(4):
            square = 0.0
            for c in range(4):
                square += (grams[0, a, c] + penalty * grams[1, a, c]) * (
                    grams[0, c, b] + penalty * grams[1, c, b]
                )
            second += square * (a == b)
            fourth += square * square
    return larger(second / first, 0.6 * math.sqrt(math.sqrt(fourth))) if first > 1e-12 else 1.0


@inline
def _response(members: Array, x: Array, beta: Array, tau: float, norms: Array) -> float:
    """Return how far D x moves with its multiplier: the sum of the soft-thresholds' slopes."""
    response = 0.0
    for atom in members:
        value = load(x, atom)
        size = math.sqrt(dot(value, value)) * norms[atom] * norms[atom]
        response += size / (size + tau * beta[atom]) if size else 0.0
    return response


@leaf
def _step_bound(base: Array, radius: float, changes: Array, steps: Array, theta: Array) -> None:
    """Take ADMM's step on the allowed residual z and its multiplier λ, and carry θ along.

    All are flat. `base` holds θ, which λ starts as, and z; `changes` holds those of λ and z.
    """
    size, energy = len(theta), 0.0
    for i in range(size):
        energy += (base[0, i] + theta[i] + base[1, i] + changes[size + i]) ** 2
    share = smaller(1.0, radius / math.sqrt(energy)) if energy > 0 else 0.0
    for i in range(size):
        point = base[0, i] + theta[i] + base[1, i] + changes[size + i]
        steps[i] = (1 - share) * point - base[0, i] - changes[i]
        steps[size + i] = share * point - base[1, i] - changes[size + i]
        theta[i] += steps[i] - steps[size + i]
        changes[i] += steps[i]
        changes[size + i] += steps[size + i]


@inline
def _copy(source: Array, target: Array) -> None:
    for i in range(0, len(source), WIDTH):
        write(target, (i,), read(source, (i,)))


@serial
def iterate(
    atoms: Array,
    slots: Array,
    table: Array,
    settings: Array,
    pure: bool,
    rows: int,
    base: Array,
    state: Array,
    history: Array,
) -> None:
    """Sweep and extrapolate `state`: the changes of x, of the multipliers and of the residual."""
    size = len(state)
    k, free, penalty = 4 * (len(slots) + len(slots) % 2), size - 4 * rows, settings[PENALTY]
    changes, residual = state[:k].reshape(-1, 4), state[free:].reshape(4, rows)
    multiplier, weight = state[k : k + rows], np.float32(2 * math.sqrt(penalty))
    images = history[: MEMORY * size].reshape(MEMORY, size)
    steps = history[MEMORY * size : MEMORY * (size + free)].reshape(MEMORY, free)
    gram, sweeps = np.empty((2 * MEMORY, MEMORY + 1)), int(settings[SWEEPS])
    count: Index = np.int64(0)
    best = math.inf
    for done in range(1, sweeps + 1):
        step = steps[count % MEMORY]
        for i in range(larger(k - 4, 0), k + rows):
            step[np.uint64(i)] = 0
        error, cost = sweep(
            atoms, slots, table, penalty, changes, step[:k].reshape(-1, 4), residual
        )
        real_part = np.float32(0)
        for i in range(rows if pure else 0):
            real_part += (residual[0, i] - multiplier[i]) ** 2
        # Along a null direction of D the steps are short but extrapolation runs away. No
        # solution has a β‖x‖₁ above the objective at zero, so that shows it.
        has_diverged = count > 1 and base.size == 0 and not cost <= 0.5
        settings[SWEEPS], is_last = done, done == sweeps
        if base.size and done > 1:  # the bound's last step counts too
            for i in range(k + rows, free):
                real_part += steps[(count - 1) % MEMORY, i] ** 2
        is_close = larger(error, math.sqrt(real_part)) <= settings[TOLERANCE]
        if is_last or (not has_diverged and is_close and (base.size == 0 or count > 0)):
            settings[SWEEPS] = -done if has_diverged else done
            return

        for i in range(rows if pure else 0):
            change = residual[0, i] - multiplier[i]
            multiplier[i] += change
            residual[0, i] += change
            step[np.uint64(k + i)] = weight * change
        if base.size:
            theta = state[size - base.shape[1] :]
            _step_bound(base, settings[RADIUS], state[k + rows : free], step[k + rows :], theta)
        length = np.float32(0)
        for i in range(free):
            length += step[i] * step[i]
        if has_diverged or (count > 1 and not length <= _SETBACK * best):
            _copy(images[(count - 1) % MEMORY], state)
            count, best = 0, math.inf
        else:
            best, count = smaller(best, length), count + 1
            _copy(state, images[(count - 1) % MEMORY])
            extrapolate(count, images, steps, gram, state)


@leaf
def _clear(sums: Array) -> None:
    for c in range(4):
        for i in range(sums.shape[1]):
            sums[c, i] = 0


@serial
def descend(
    signals: Array,
    members: Array,
    sizes: Array,
    outside: Array,
    errors: Array,
    this: Round,
    exact: Array,
    atoms: Array,
    grams: Array,
    slot_of: Array,
    whitening: Array,
    norms: Array,
    y: Array,
    beta: Array,
    pure: bool,
    correlations: Array,
    settings: Array,
    x: Array,
    fit: Array,
    theta: Array,
) -> None:
    """Improve `x`, ``fit = D x`` and `theta` of some signals, given their `correlations` Dᴴθ.

    `members`, `sizes` and `outside` are from `select`, and `errors` from the certificate. A
    negative radius is no bound. With one, θ is the residual over τ, the bound's multiplier.
    """
    m, rows, most = y.shape[2], exact.shape[2], 1
    for size in sizes:
        most = larger(most, size + 1)
    first = 1 if pure else 0
    table, all_slots, sums = (
        np.empty((most, COLUMNS)),
        np.empty(most, np.int64),
        np.empty((4, rows)),
    )
    memory = aligned((2 * MEMORY + 1) * (4 * most + 13 * rows), np.float32)
    for position in range(len(signals)):
        s, k, own = signals[position], sizes[position], settings[signals[position]]
        # Once at the floor, a round that still fails the certificate lowers it.
        floor, work = 0.3 * smaller(this.tol, own[TOLERANCE]), (k + 1) * this.visit_work
        accuracy = _ACCURACY if k < len(norms) else _WHOLE_ACCURACY
        own[TOLERANCE] = larger(floor, accuracy * smaller(outside[position], errors[s]))
        own[SWEEPS] = allowed = int(smaller(this.sweeps, this.most_work / work + 1))
        slots, unit, radius = all_slots[:k], own[TAU] / own[LENGTH], own[RADIUS]
        if pure:
            response = _response(members[position, :k], x[s], beta[s % len(beta)], own[TAU], norms)
            penalty = _GAIN / math.sqrt(larger(response / m, _LEAST_RESPONSE))
            own[PENALTY] = own[BOOST] * (penalty if response else _FIRST_PENALTY)
        typical = 0.0
        for j in range(k):
            atom = members[position, j]
            slots[j], step = slot_of[atom], 1 / _curvature(grams[slot_of[atom]], own[PENALTY])
            for c in range(4):
                table[j, BASE + c] = x[s, c, atom] * norms[atom] / own[LENGTH]
                table[j, SLOPE + c] = correlations[s, c, atom] * unit / norms[atom]
            table[j, STEP], table[j, ROOT] = step, 1 / math.sqrt(step)
            table[j, THRESHOLD] = step * beta[s % len(beta), atom] * unit / norms[atom]
            typical += table[j, THRESHOLD] / k
        for j in range(k):
            table[j, SCALE] = (table[j, THRESHOLD] or typical or 1.0) ** -2

        base = np.empty((2, (4 - first) * rows if radius >= 0 else 0))
        size = 4 * (k + k % 2) + 5 * rows + base.size
        state = memory[:size]
        for i in range(size):
            state[i] = 0
        residual = state[size - 4 * rows :].reshape(4, rows)
        _clear(sums)
        energy = 0.0
        for c in range(first, 4):
            for i in range(m):
                sums[c, i] = (y[s, c, i] - fit[s, c, i]) / own[LENGTH]
                energy += (sums[c, i] + unit * theta[s, c, i]) ** 2
        share = smaller(1.0, radius / math.sqrt(energy)) if energy > 0 else 0.0
        for c in range(first, 4):
            for i in range(rows):
                dual = unit * theta[s, c, i] if i < m else 0.0
                if radius >= 0:
                    at = (c - first) * rows + i
                    base[0, at], base[1, at] = dual, share * (sums[c, i] + dual)
                    dual = base[1, at]
                residual[c, i] = sums[c, i] - dual
        for i in range(len(whitening) or (m if pure else 0)):
            white = 0.0 if len(whitening) else fit[s, 0, i]
            for j in range(whitening.shape[1]):
                white += whitening[i, j] * fit[s, 0, j]
            residual[0, i] = -white / own[LENGTH]

        iterate(atoms, slots, table, own, pure, rows, base, state, memory[size:])
        share = _CONVERGED_SHARE if 0 < own[SWEEPS] < allowed else 1.0
        own[WORK], own[SIZE] = own[WORK] + share * (abs(own[SWEEPS]) * work + this.other_work), k
        if own[SWEEPS] < 0:  # it diverged at the very end
            continue

        # The fit is summed afresh, so that the certificate never rests on a running residual.
        _clear(sums)
        for j in range(k):
            atom, value = members[position, j], four(table, j, LATEST)
            factor = own[LENGTH] / norms[atom]
            value = value[0] * factor, value[1] * factor, value[2] * factor, value[3] * factor
            x[s, 0, atom], x[s, 1, atom], x[s, 2, atom], x[s, 3, atom] = value
            if dot(value, value) > 0:
                add_column(exact, slots[j], value, sums)
        for c in range(4):
            for i in range(m):
                fit[s, c, i] = sums[c, i]
                if c or not len(whitening):
                    theta[s, c, i] += residual[c, i] * (1.0 if c else own[PENALTY]) / unit
        for j in range(len(whitening)):
            factor = residual[0, j] * own[PENALTY] / unit
            for i in range(m):
                theta[s, 0, i] += whitening[j, i] * factor
        if own[SWEEPS] == allowed and k <= 1.5 * m:
            own[BOOST] = smaller(this.growth * own[BOOST], _LARGEST_BOOST)
