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
        m = dictionary.m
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
        self.gram = np.concatenate([np.ones(rank), np.maximum(values, 0)])
        self.penalised = np.concatenate([np.zeros(rank), np.ones(len(values))])

    def dual_point(self, right_sides: Array, rho: Array) -> Array:
        """Return θ = ρ z for a block of right-hand sides, shape (count, 4, m), and their ρ."""
        coordinates = right_sides.reshape(len(rho), -1) @ self.basis
        coordinates /= self.gram / rho[:, None] + self.penalised
        return (coordinates @ self.basis.T).reshape(right_sides.shape)
