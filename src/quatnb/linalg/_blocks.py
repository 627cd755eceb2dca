"""Block updates of one large matrix, as complex matrix products.

Stored as (rows, columns, 4) and viewed as complex, the row of quaternions a + b j is the complex
row [a₁, b₁, a₂, b₂, …]. Multiplying it on the right by a quaternion matrix is then one complex
product with that matrix's interleaved complex adjoint, which is half the work of the whole adjoint.
"""

import numpy as np

from quatnb._typing import Array
from quatnb.linalg import _elimination as elimination
from quatnb.linalg import _householder as householder

#: Rows in a panel, and the side from which panels beat the unblocked kernels.
PANEL, BLOCKED_SIDE = 32, 96


def to_pairs(rows: Array) -> Array:
    """Convert one matrix (m, 4, n) to its complex rows (m, 2n)."""
    out = np.empty((len(rows), rows.shape[2], 4))
    for c in range(4):
        out[..., c] = rows[:, c]
    return out.reshape(len(rows), -1).view(np.complex128)


def from_pairs(pairs: Array) -> Array:
    """Return complex rows as a view of shape (m, 4, n)."""
    return pairs.view(np.float64).reshape(len(pairs), pairs.shape[1] // 2, 4).swapaxes(1, 2)


def interleaved(pairs: Array) -> Array:
    """Return the complex adjoint, in which each row v is followed by j v."""
    out = np.empty((2 * len(pairs), pairs.shape[1]), np.complex128)
    out[::2] = pairs
    np.conjugate(pairs[:, ::2], out=out[1::2, 1::2])
    np.conjugate(-pairs[:, 1::2], out=out[1::2, ::2])
    return out


def unit_upper_inverse(rows: Array) -> Array:
    """Return the complex adjoint of the inverse of I plus the part of `rows` above the diagonal."""
    out = np.zeros((len(rows), 4, len(rows)))
    elimination.invert_unit_upper(np.ascontiguousarray(rows), out)
    return interleaved(to_pairs(out))


def reflect(pairs: Array, reflectors: Array, *, reverse: bool) -> None:
    """Multiply on the right by a panel of reflectors, in the compact form ``I − Vᴴ T V``."""
    V = interleaved(to_pairs(reflectors))
    Vh = V.conj().T
    T = unit_upper_inverse(from_pairs(V[::2] @ Vh))
    pairs -= pairs @ Vh @ (T.conj().T if reverse else T) @ V


def expand(real: Array | None, phases: Array, reflectors: Array, count: int) -> Array:
    """Return `count` rows of ``real · diag(phases) · … G₁ G₀``, the first two padded with I.

    `real` is (stack, k, k), or None for the identity, and `phases` is (stack, 4, k).
    """
    k, n = phases.shape[2], reflectors.shape[3]
    rows = np.zeros((len(phases), count, 4, n))
    rows[:, range(k, count), 0, range(k, count)] = 1
    if real is None:
        rows[:, range(k), :, range(k)] = phases.transpose(2, 0, 1)
    else:
        np.multiply(real[:, :, None], phases[:, None], out=rows[:, :k, :, :k])
    if min(count, n) < BLOCKED_SIDE:
        householder.apply_reversed(rows, reflectors)
        return rows
    for matrix, own in zip(rows, reflectors, strict=True):
        pairs = to_pairs(matrix)
        for start in reversed(range(0, len(own), PANEL)):
            # Rows of a diagonal matrix are zero where the later reflectors act.
            touched = pairs[start if real is None else 0 :, 2 * start :]
            reflect(touched, own[start : start + PANEL, :, start:], reverse=True)
        matrix[...] = from_pairs(pairs)
    return rows
