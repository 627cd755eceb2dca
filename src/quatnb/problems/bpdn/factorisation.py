"""The linear system of Q-ADMM's q-update, factorised once for every ρ."""

from typing import Any

import numpy as np

from quatnb._runtime import memory
from quatnb._typing import Array


def workspace_bytes(m: int) -> float:
    """Return the peak memory of `Factorisation` for m rows."""
    return 5 * 8.0 * (4 * m) ** 2


class Factorisation:
    """Solves ``(G + ρW) z = r`` for any ρ, where G is the real form of ``D diag(weights) Dᴴ``.

    W is the identity, but for zeros on the real rows under the purity constraint. Those rows are
    eliminated by a rank-revealing eigendecomposition, since ordinary dictionaries make them
    dependent; diagonalising what is left gives a basis in which G and W are both diagonal.
    """

    def __init__(self, dictionary: Any, weights: Array, pure: bool) -> None:
        m, self._pure = dictionary.m, pure
        memory.require(
            workspace_bytes(m),
            f"Q-ADMM's {4 * m}×{4 * m} factorisation",
            "method='auto' does without it",
        )
        gram = dictionary.real_gram(weights)
        constrained = m if pure else 0
        values, vectors = np.linalg.eigh(gram[:constrained, :constrained])
        kept = values > m * np.finfo(float).eps * values.max(initial=0)
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        coupling = whitening.T @ gram[:constrained, constrained:]
        values, vectors = np.linalg.eigh(gram[constrained:, constrained:] - coupling.T @ coupling)
        rank = len(coupling)
        self.basis = np.block(
            [
                [whitening, -whitening @ (coupling @ vectors)],
                [np.zeros((len(vectors), rank)), vectors],
            ]
        )
        self.gram = np.concatenate(
            [np.ones(rank), np.where(values > 1e-14 * values.max(initial=0), values, 0)]
        )
        self.penalised = np.concatenate([np.zeros(rank), np.ones(len(values))])

    def dual_point(
        self, right_sides: Array, rho: Array, guess: Array, radii: Array | None, keep: None
    ) -> tuple[Array, Array]:
        """Return θ = ρ z for a block of right-hand sides, and the residual ``y − D q``."""
        coordinates = right_sides.reshape(len(rho), -1) @ self.basis
        diagonal, tau = self.gram / rho[:, None], np.ones((len(rho), 1))
        if radii is not None:
            tau[:, 0] = softness(coordinates**2 * self.penalised, diagonal, radii)
        diagonal = diagonal + tau * self.penalised
        coordinates /= np.where(diagonal > 0, diagonal, np.inf)
        theta = (coordinates @ self.basis.T).reshape(right_sides.shape)
        return theta, tau[..., None] * theta * np.array([not self._pure, 1, 1, 1])[:, None]


def softness(squares: Array, diagonal: Array, radii: Array) -> Array:
    """Return for each row the τ at which ``τ c / (diagonal + τ)`` has the norm `radii`.

    `squares` is c². Newton's steps on the reciprocal of that norm rise to the root in 1 / τ.
    """
    scale = diagonal.max(axis=1, initial=0).clip(1e-300)
    diagonal, inverse = diagonal / scale[:, None], np.full(len(radii), 1e-12)
    for _ in range(40):
        shares = 1 / (1 + inverse[:, None] * diagonal)
        terms = squares * shares**2
        energy, slope = terms.sum(axis=1), np.sum(terms * shares * diagonal, axis=1)
        with np.errstate(all="ignore"):
            step = np.nan_to_num((np.sqrt(energy) / radii - 1) * energy / slope, posinf=1e12)
        before, inverse = inverse, np.minimum(inverse + step.clip(0), 1e12)
        if np.all(inverse <= (1 + 1e-12) * before):
            break
    return scale / inverse
