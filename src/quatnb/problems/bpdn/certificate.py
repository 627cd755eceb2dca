"""The optimality certificate of basis pursuit denoising, which every method stops on."""

import math
from typing import Any

import numpy as np

from quatnb._kernels.algebra import dot
from quatnb._kernels.generic import load
from quatnb._runtime.jit import inline, serial
from quatnb._typing import Array

# The rows of the table of figures, which has a column for each signal.
OBJECTIVE, GAP, REAL_PART, DUAL_EXCESS, ERROR = range(5)
FIGURE_COUNT = 5


def rounding(dtype: np.dtype[Any]) -> float:
    """Return the relative change in each entry of θ that the certificate must survive."""
    return max(float(np.finfo(dtype).eps), 1e-15)


@inline
def judge(
    objective: float,
    imaginary: Any,
    real: Any,
    real_fit: float,
    slack: float,
    worst: float,
    margin: float,
    pure: Any,
) -> tuple[float, float, float]:
    """Return the relative gap at θ / `worst`, the relative real part, and the error to stop on.

    `imaginary` and `real` hold ‖y‖², ⟨y, θ⟩ and ‖θ‖² over those components.
    """
    energy, alignment, dual_energy = imaginary
    if not pure:
        energy, alignment, dual_energy = (
            energy + real[0],
            alignment + real[1],
            dual_energy + real[2],
        )
        real_fit = slack = 0.0
    bound = alignment / worst - dual_energy / (2 * worst * worst)
    # Rounding θ moves the bound by up to this much.
    drift = margin * math.sqrt(max(energy - 2 * bound, 0.0)) / worst
    if pure:
        bound += real[0] / 2
    gap = 0.0 if objective == 0 else (abs(objective - bound) + drift) / objective
    real_part = 0.0 if real_fit == 0 else math.sqrt(real_fit / (imaginary[0] + real[0]))
    # A slightly infeasible x can undercut the optimum by about |slack| and so close the gap
    # by chance. The methods go on until that too is within the tolerance.
    undercut = 0.0 if slack == 0 else 2 * abs(slack) / objective
    return gap, real_part, max(gap, max(real_part, undercut)) if gap == gap else math.inf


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

        objective = misfit / 2 + penalty
        imaginary, real = (
            (energy, alignment, dual_energy),
            (real_energy, real_alignment, real_dual_energy),
        )
        figures[GAP, s], figures[REAL_PART, s], figures[ERROR, s] = judge(
            objective, imaginary, real, real_fit, slack, worst, margin, pure
        )
        figures[OBJECTIVE, s], figures[DUAL_EXCESS, s] = objective, worst - 1
