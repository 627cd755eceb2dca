"""The optimality certificate of basis pursuit denoising, which every method stops on."""

import math

from quatnb._kernels.algebra import dot
from quatnb._kernels.generic import load
from quatnb._kernels.jit import serial
from quatnb._typing import Array

# The rows of the table of figures, which has a column for each signal.
OBJECTIVE, GAP, REAL_PART, DUAL_EXCESS, ERROR = range(5)
FIGURE_COUNT = 5


@serial
def certify(
    signals: Array,
    y: Array,
    beta: Array,
    norms: Array,
    pure: bool,
    rounding: float,
    x: Array,
    fit: Array,
    theta: Array,
    correlations: Array,
    pressure: Array,
    figures: Array,
) -> None:
    """Measure how far from optimal some signals are, given ``fit = D x`` and ``Dᴴθ``.

    `correlations` has a row for each of `signals`; the other arrays cover the whole batch.
    ``pressure[s, j]`` becomes |dⱼᴴθ| / βⱼ, and θ / (1 + DUAL_EXCESS) is dual feasible, even
    after a relative change of `rounding` in each entry.
    """
    for position in range(len(signals)):
        s = signals[position]
        weights = beta[s if len(beta) > 1 else 0]
        signal, fitted, dual = y[s], fit[s], theta[s]

        energy = misfit = alignment = dual_energy = 0.0
        for c in range(1, 4):
            for i in range(y.shape[2]):
                energy += signal[c, i] ** 2
                misfit += (signal[c, i] - fitted[c, i]) ** 2
                alignment += signal[c, i] * dual[c, i]
                dual_energy += dual[c, i] ** 2
        real_energy = real_alignment = real_dual_energy = real_fit = slack = 0.0
        for i in range(y.shape[2]):
            real_energy += signal[0, i] ** 2
            misfit += (signal[0, i] - fitted[0, i]) ** 2
            real_alignment += signal[0, i] * dual[0, i]
            real_dual_energy += dual[0, i] ** 2
            real_fit += fitted[0, i] ** 2
            slack += (dual[0, i] - signal[0, i]) * fitted[0, i]

        margin = rounding * math.sqrt(dual_energy + real_dual_energy)
        coefficients, products, ratios = x[s], correlations[position], pressure[s]
        penalty = 0.0
        for j in range(len(ratios)):
            coefficient = load(coefficients, j)
            penalty += weights[j] * math.sqrt(dot(coefficient, coefficient))
        for j in range(len(ratios)):
            product = load(products, j)
            ratios[j] = (math.sqrt(dot(product, product)) + margin * norms[j]) / weights[j]
        worst = 1.0
        for j in range(len(ratios)):
            if not ratios[j] <= worst:
                worst = ratios[j] if ratios[j] > worst else math.inf  # NaN certifies nothing

        dual_misfit = 0.0
        for c in range(1 if pure else 0, 4):
            for i in range(y.shape[2]):
                dual_misfit += (signal[c, i] - dual[c, i] / worst) ** 2

        objective = misfit / 2 + penalty
        if pure:
            bound = real_energy / 2 + alignment / worst - dual_energy / (2 * worst * worst)
        else:
            bound = (alignment + real_alignment) / worst
            bound -= (dual_energy + real_dual_energy) / (2 * worst * worst)
            real_fit = slack = 0.0
        # Rounding θ moves the bound by up to this much.
        drift = margin * math.sqrt(dual_misfit) / worst
        gap = 0.0 if objective == 0 else (abs(objective - bound) + drift) / objective
        real_part = 0.0 if real_fit == 0 else math.sqrt(real_fit / (energy + real_energy))
        figures[OBJECTIVE, s] = objective
        figures[GAP, s] = gap
        figures[REAL_PART, s] = real_part
        figures[DUAL_EXCESS, s] = worst - 1
        # A slightly infeasible x can undercut the optimum by about |slack| and so close the gap
        # by chance. The methods go on until that too is within the tolerance.
        undercut = 0.0 if slack == 0 else 2 * abs(slack) / objective
        figures[ERROR, s] = max(gap, real_part, undercut) if gap == gap else math.inf
