"""Safeguarded Anderson acceleration of a fixed-point iteration."""

import math

import numpy as np

from quatnb._kernels.vectors import norm
from quatnb._runtime.jit import serial
from quatnb._typing import Array

#: An extrapolation may go this many steps' lengths. An infeasible problem would ask for infinity.
_LONGEST = 1e3
_RIDGE = 1e-9


@serial
def _mixed(step: Array, changes: Array, moves: Array, gram: Array, slot: int, out: Array) -> None:
    """Write the mixture of `moves` whose weights best cancel `step` by the same of `changes`.

    Of the Gram matrix of the changes, only the row and the column of `slot` are new.
    """
    used, new = len(changes), changes[slot]
    weights, factor = np.empty(used), np.empty((used, used))
    for k in range(used):
        with_new = with_step = 0.0
        for i in range(len(step)):
            with_new += changes[k, i] * new[i]
            with_step += changes[k, i] * step[i]
        gram[k, slot] = gram[slot, k] = with_new
        weights[k] = with_step
    for k in range(used):  # Cholesky's factor, and the solve with it
        for j in range(k + 1):
            total = gram[k, j] + _RIDGE * (j == k)
            for i in range(j):
                total -= factor[k, i] * factor[j, i]
            factor[k, j] = math.sqrt(total) if j == k else total / factor[j, j]
            weights[k] = (
                weights[k] / factor[k, k] if j == k else weights[k] - factor[k, j] * weights[j]
            )
    for i in range(len(out)):
        out[i] = 0
    for k in range(used - 1, -1, -1):
        weight = weights[k] / factor[k, k]
        for j in range(k):
            weights[j] -= factor[k, j] * weight
        for i in range(len(out)):
            out[i] += weight * moves[k, i]


class Anderson:
    """An extrapolation is undone if the step after it is longer than the step before.

    The steps of a non-expansive iteration therefore never grow, as without acceleration.
    """

    def __init__(self, size: int) -> None:
        memory = 10 if size <= 2**20 else 3
        self._image_changes, self._step_changes = np.empty((2, memory, size))
        self._gram = np.empty((memory, memory))
        self.reset()

    def reset(self) -> None:
        """Forget the past, because the iteration has changed."""
        self._count, self._extrapolated = 0, False
        self._last: tuple[Array, Array, float] | None = None

    def next(self, point: Array, image: Array, *, plain: bool = False) -> Array:
        """Return where to go on from, given that the iteration took `point` to `image`."""
        step, last = np.subtract(image, point, dtype=np.float64).ravel(), self._last
        length = norm(step)
        if last is not None and self._extrapolated and not length <= last[2]:
            self.reset()
            return last[0]
        self._last, self._extrapolated = (image, step, length), False
        if last is None or not 0 < length < math.inf:
            return image

        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        change, move = self._step_changes[slot], self._image_changes[slot]
        np.subtract(step, last[1], out=change)
        np.subtract(image.ravel(), last[0].ravel(), out=move)
        factor = 1 / max(norm(change), 1e-10 * length)
        change *= factor
        move *= factor
        correction, changes = np.empty(image.shape), self._step_changes[:used]
        _mixed(step, changes, self._image_changes, self._gram, slot, correction.ravel())
        distance = norm(correction)
        if plain or not 0 < distance < math.inf:
            return image
        self._extrapolated = True
        if distance > _LONGEST * length:
            correction *= _LONGEST * length / distance
        return np.subtract(image, correction, out=correction)
