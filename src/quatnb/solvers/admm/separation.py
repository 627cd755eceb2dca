"""Prove that no q and p in the two domains satisfy A q + B p = c."""

from quatnb._kernels.vectors import dot, norm
from quatnb._typing import Array
from quatnb.solvers.admm.updates import Update

#: The proof covers every point within this many times the size of the iterates.
INFEASIBLE_RADIUS = 1e4
_DISTANCE, _PENALTY, _ROUNDS = 1e6, 1e6, 4


def separated(
    first: Update, second: Update, c: Array, direction: Array, rho: float, size: float
) -> bool:
    """Look for a separating hyperplane, starting with the normal `direction`.

    From far away and under a huge penalty, an update projects onto the image of its domain. That
    gives a point a with a normal n, and for the second domain b and m. Any feasible A q then has
    ``⟨n − m, A q − a⟩ ≥ ⟨m, a + b − c⟩``, which keeps it at a distance from a.
    """
    far = _DISTANCE * size
    for _ in range(_ROUNDS):
        found, blur = [], 0.0
        for update in first.trial(), second.trial():
            if not norm(direction) > 0:
                return False
            v = update.image - far / norm(direction) * direction
            update.solve(v, _PENALTY * rho, 1e-13 * far)
            direction = update.image - v
            if not norm(direction) > far / 4:  # the domain runs on that way
                return False
            found.append((update.image, direction / norm(direction)))
            blur += update.error / far
        (a, n), (b, m) = found
        if dot(m, a + b - c) > INFEASIBLE_RADIUS * size * (norm(n - m) + blur + 1e-12):
            return True
    return False
