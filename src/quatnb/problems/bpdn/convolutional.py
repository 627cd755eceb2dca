"""Q-ADMM for a bank of filters, with the one state t = p + u for the coefficients.

    θ ← (D W Dᴴ/ρ + P)⁻¹ (y − D (p − u)),   frequency by frequency
    t ← t + α (W Dᴴθ/ρ − u),   p ← the soft-threshold of t by βW/ρ,   u ← t − p

W normalises the filters, and P leaves out the real part under the constraint. Dᴴθ is made and used
a few filters at a time, D p is a sum of few atoms, and D u follows from a recurrence on pictures.
So an iteration has one transform of the coefficients, which is in float32 if the tolerance allows.
"""

import math
from typing import Any

import numpy as np

from quatnb._kernels.generic import like
from quatnb._runtime.jit import serial
from quatnb._runtime.threads import for_each
from quatnb._typing import Array, Real
from quatnb.core.matmul import UNIT_PRODUCTS
from quatnb.operators._protocol import Filters
from quatnb.problems.bpdn.certificate import ERROR, largest
from quatnb.problems.bpdn.state import State
from quatnb.solvers.methods.penalty import balancing_factor

#: From this tolerance up the coefficients are float32. Their correlations with θ are then taken to
#: be too small by this share, until float64 has checked them.
_FINEST_IN_FLOAT32, _FLOAT32_MARGIN = 1e-4, 1e-5
#: Pixels whose intermediate values stay in the first cache.
_STRETCH = 512
#: The first ρ over β √K, the weight of the dual residual when the two are balanced, and the fewest
#: iterations between changes. They took the fewest iterations on photographs, with learned filters.
_FIRST, _BIAS, _PERIOD = 0.25, 2.3, 5


@serial
def _shrink(
    correlations: Array,
    beta: Array,
    step: Real,
    factor: Real,
    relaxation: Real,
    first: int,
    t: Array,
    unit: float,
    x: Array,
    places: Array,
) -> tuple[int, float, float, float, float, float, float]:
    """Move one filter's t, (planes, pixels), after multiplying its u by `factor`.

    `step` is W/ρ. The atoms start at `first` in x, (planes, n), which gets p times `unit`.
    Return the number of `places` where p is not zero, ``β‖p‖₁``, the largest square of |dᴴθ| / β,
    and the squared norms of the primal residual, of p's move, of p and of u.
    """
    planes, pixels = t.shape
    one, zero = like(step, 1.0), like(step, 0.0)
    old, new = np.empty(_STRETCH, t.dtype), np.empty(_STRETCH, t.dtype)
    sizes, ratios = np.empty(_STRETCH, t.dtype), np.empty(_STRETCH)
    count, cost, worst, apart, moved, p_size, u_size = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    before = np.empty((2, planes, _STRETCH), t.dtype)
    for start in range(0, pixels, _STRETCH):
        stop = min(start + _STRETCH, pixels)
        weights, length = beta[start:stop], stop - start
        old[:], new[:], sizes[:] = zero, zero, zero
        for c in range(planes):
            own = t[c, start:stop]
            for j in range(length):
                old[j] += own[j] * own[j]
        for j in range(length):  # the share of t that is u
            old[j] = min(weights[j] * step / factor / math.sqrt(old[j]), one)
        for c in range(planes):
            own, product = t[c, start:stop], correlations[c, start:stop]
            p_before, q_now = before[0, c], before[1, c]
            for j in range(length):
                p, u = own[j] - old[j] * own[j], factor * old[j] * own[j]
                change = step * product[j] - u
                p_before[j], q_now[j], own[j] = p, p + change, p + u + relaxation * change
                new[j] += own[j] * own[j]
                sizes[j] += product[j] * product[j]
        for j in range(length):
            ratios[j] = sizes[j] / (weights[j] * weights[j])
            sizes[j] = math.sqrt(new[j])
            new[j] = min(weights[j] * step / sizes[j], one)
        worst = max(worst, largest(ratios[:length]))
        own_apart = own_moved = own_p = own_u = zero
        for c in range(planes):
            own, p_before, q_now = t[c, start:stop], before[0, c], before[1, c]
            for j in range(length):
                u = new[j] * own[j]
                p = own[j] - u
                own_apart += (q_now[j] - p) * (q_now[j] - p)
                own_moved += (p_before[j] - p) * (p_before[j] - p)
                own_p += p * p
                own_u += u * u
        apart, moved = apart + own_apart, moved + own_moved
        p_size, u_size = p_size + own_p, u_size + own_u
        found = count
        for j in range(length):
            places[found] = j
            found += new[j] < one
        for at in range(count, found):
            j = places[at]
            places[at], share = first + start + j, one - new[j]
            cost += np.float64(weights[j]) * share * sizes[j]
            for c in range(planes):
                x[c, first + start + j] = unit * (share * t[c, start + j])
        count = found
    return count, cost, worst, apart, moved, p_size, u_size


class _Signal:
    """One signal's iteration, in units where the filters' norms and the picture are about 1."""

    def __init__(self, state: State, signal: int, filters: Filters, bank: "FilterAdmm") -> None:
        self._state, self._signal, self._filters, self._bank = state, signal, filters, bank
        dtype, shape, norms = bank.dtype, (4, *filters.shape), bank.norms
        self._x = state.x[signal]
        self._fit, self._target = (
            state.fit[signal].reshape(shape),
            state.target[signal].reshape(shape),
        )
        #: Real filters leave a component of x at zero where the target's is.
        used = np.flatnonzero(self._target.reshape(4, -1).any(axis=1) | (not filters.is_real))
        self._used = slice(used[0], used[-1] + 1) if len(used) else slice(1, 2)
        for unused in self._x, state.theta[signal]:
            unused[: self._used.start] = unused[self._used.stop :] = 0
        self._unit = state.lengths[signal] / math.sqrt(self._fit.size)
        beta = state.beta[signal % len(state.beta)].reshape(filters.count, -1)
        self._sensitivity = float(np.max(state.dictionary.norms[0] / beta.min())) ** 2
        if not np.ptp(beta, axis=1).any():
            self._beta = [
                np.full(beta.shape[1], b / self._unit / n, dtype)
                for b, n in zip(beta[:, 0], norms, strict=True)
            ]
        else:
            self._beta = list((beta / self._unit / norms[:, None]).astype(dtype))
        typical = np.exp(np.mean([np.log(own[:: 1 + len(own) // 64]).mean() for own in self._beta]))
        self._rho = self._first_rho = _FIRST * float(typical) * math.sqrt(filters.count)
        self._t = np.zeros((filters.count, len(self._x[self._used]), beta.shape[1]), dtype)
        self._places = np.flatnonzero(self._x.any(axis=0))
        #: D u, and the factor by which the next iteration multiplies ρ.
        self._pull, self._factor = np.zeros(shape), 1.0
        self._count, self._review, self._inverse_for = 0, _PERIOD, 0.0
        if len(self._places):
            self._resume(beta)
        else:
            self._fit[...] = 0

    def _resume(self, beta: Array) -> None:
        """Start from the state's x, and from the u that its θ gives."""
        state, norms = self._state, self._bank.norms
        u = state.dictionary.correlate(state.theta[self._signal][None]).reshape(4, *beta.shape)
        x = self._x.reshape(u.shape)
        sizes = np.linalg.norm(x, axis=0)
        u = np.where(
            sizes > 0, x / sizes.clip(1e-300), u / np.maximum(np.linalg.norm(u, axis=0), beta)
        )
        u *= beta / self._rho / norms[:, None] ** 2
        self._t[...] = ((x + u)[self._used] * (norms[:, None] / self._unit)).swapaxes(0, 1)
        self._pull = self._filters.synthesize(u.reshape(4, -1, *self._filters.shape))
        self._fit[...] = self._filters.synthesize(self._x.reshape(4, -1, *self._filters.shape))

    def _dual_spectrum(self, sides: Array) -> Array:
        filters, bank = self._filters, self._bank
        spectrum = filters.forward(sides[self._used])
        if filters.is_real:  # the constraint then holds by itself
            return spectrum / (bank.cogram / self._rho + 1)
        if self._inverse_for != self._rho:
            floor = 1e-10 * abs(bank.cogram).max() / self._rho
            penalty = np.diag([(not self._state.pure) + floor, 1, 1, 1])
            self._inverse_for, self._inverse = (
                self._rho,
                np.linalg.inv(bank.cogram / self._rho + penalty),
            )
        return np.einsum("...cd,d...->c...", self._inverse, spectrum)

    def step(self, relaxation: float) -> list[float]:
        """Move the state's point. Return what `measure_atoms` would."""
        filters, bank, state, cast = self._filters, self._bank, self._state, self._bank.dtype.type
        self._count, self._rho = self._count + 1, self._rho * self._factor
        self._pull /= self._factor
        spectrum = self._dual_spectrum(self._target - self._fit + self._pull)
        theta = state.theta[self._signal].reshape(self._fit.shape)
        scaled = (spectrum / self._unit).astype(bank.spectra.dtype)[:, None]
        theta[self._used] = filters.backward(spectrum)
        self._x[self._used, self._places] = 0
        pixels = theta[0].size
        numbers = cast(1 / self._rho), cast(1 / self._factor), cast(relaxation)
        found: list[Any] = [None] * filters.count
        sums = np.empty((filters.count, 6))

        def task(group: slice) -> None:
            correlations = filters.backward(filters.times(bank.spectra[:, group], scaled))
            places = np.empty(pixels + 1, np.int64)
            for i, k in enumerate(range(group.start, group.stop)):
                own = np.ascontiguousarray(correlations[:, i]).reshape(-1, pixels)
                outputs = (
                    k * pixels,
                    self._t[k],
                    self._unit / bank.norms[k],
                    self._x[self._used],
                    places,
                )
                count, *sums[k] = _shrink(own, self._beta[k], *numbers, *outputs)
                found[k] = places[:count].copy()

        for_each(task, filters.groups)
        self._places = np.concatenate(found)
        fit = filters.synthesize(self._x.reshape(4, -1, *filters.shape), self._places)
        at_q = self._target - theta
        if state.pure:
            at_q[0] = 0
        self._pull += relaxation * (at_q - self._fit) + self._fit - fit
        self._fit[...], self._factor = fit, 1.0
        if self._count >= self._review:
            self._balance(*np.sqrt(sums[:, 2:].sum(axis=0)))
        return [
            self._unit**2 * sums[:, 0].sum(),
            sums[:, 1].max() * (1 + bank.margin) ** 2,
            self._sensitivity,
        ]

    def _balance(self, apart: float, moved: float, p_size: float, u_size: float) -> None:
        self._review = self._count + max(_PERIOD, self._count // 4)
        if apart * u_size > 0:
            factor = float(balancing_factor(apart, p_size, _BIAS * moved, u_size))
            if 1e-6 < factor * self._rho / self._first_rho < 1e6:
                self._factor = factor


class FilterAdmm:
    """For problems with every sample seen, no free atom and no bound on the residual."""

    name = "Q-ADMM"

    def __init__(self, state: State, filters: Filters, relaxation: float) -> None:
        self._state, self._relaxation = state, relaxation
        is_single = state.limits.tol >= _FINEST_IN_FLOAT32
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        self.margin = _FLOAT32_MARGIN if is_single else 0.0
        self.norms = np.where(filters.norms > 0, filters.norms, 1)
        spectra = filters.adjoint_spectra / self.norms.reshape(-1, *(1,) * len(filters.shape))
        self.spectra = spectra.astype(np.result_type(self.dtype, np.complex64), copy=False)
        self.cogram = filters.cogram(self.norms**-2)
        if not filters.is_real:
            self.cogram = np.einsum("a...,adc->...cd", self.cogram, UNIT_PRODUCTS)
        self._signals = {s: _Signal(state, s, filters, self) for s in state.unfinished().tolist()}

    def step(self) -> None:
        state = self._state
        signals = state.unfinished()
        figures = [self._signals[s].step(self._relaxation) for s in signals.tolist()]
        state.conclude(signals, np.array(figures))
        state.iterations[signals] += 1
        if self.margin and len(done := signals[state.figures[ERROR, signals] <= state.limits.tol]):
            state.certify(done)
