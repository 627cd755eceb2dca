"""The QR decomposition, as the LQ decomposition of the adjoint."""

from typing import Any, Literal, NamedTuple

import numpy as np

from quatnb._runtime import memory
from quatnb._typing import Array, QArrayLike
from quatnb.core.qarray import QArray, wrap
from quatnb.linalg import _blocks, _stacks
from quatnb.linalg import _householder as householder
from quatnb.linalg._blocks import BLOCKED_SIDE, PANEL


class QRResult(NamedTuple):
    Q: QArray
    R: QArray


def qr(a: QArrayLike, mode: Literal["reduced", "complete", "r"] = "reduced") -> Any:
    """Return Q with orthonormal columns and upper triangular R such that ``a = Q @ R``.

    Parameters
    ----------
    a : QArray or array_like, shape (..., m, n)
    mode : {"reduced", "complete", "r"}
        Q has min(m, n) columns, or m; "r" returns the reduced R alone.

    Returns
    -------
    Q, R : QArray
        The diagonal of R is real and not negative.

    Examples
    --------
    >>> qn.linalg.qr([[3 * qn.I], [4 * qn.J]]).R
    QArray([[5+0i+0j+0k]])
    """
    if mode not in ("reduced", "complete", "r"):
        raise ValueError(f"mode must be 'reduced', 'complete' or 'r', not {mode!r}")
    q = _stacks.matrices(a)
    (m, n), stack = q.shape[-2:], _stacks.Stack(q, adjoint=True)
    k = min(m, n)
    kept = m if mode == "complete" else k
    memory.require(96.0 * m * kept, "the QR decomposition", "use mode='reduced'")
    Q = stack.quaternions(m, 0 if mode == "r" else kept, identity=True)
    R = stack.quaternions(kept, n)

    def task(rows: Array, where: slice) -> None:
        scales, reflectors = _stacks.normalise(rows, (2, 3)), np.zeros((len(rows), k, 4, m))
        if k < BLOCKED_SIDE:
            householder.triangularise(rows, reflectors)
        else:
            for matrix, own in zip(rows, reflectors, strict=True):
                _triangularise_blocked(matrix, own)
        diagonal = wrap(rows[:, range(k), :, range(k)].transpose(2, 1, 0))
        sizes = abs(diagonal)
        phases = ((diagonal + (sizes == 0)) / (sizes + (sizes == 0))).components
        lower = wrap(rows[..., :k].transpose(2, 0, 1, 3)) * wrap(phases[:, :, None]).conj()
        lower[:, range(k), range(k)] = sizes
        lower_rows = lower.components.transpose(1, 2, 0, 3)
        _stacks.write(lower_rows, R[:, where, :k], adjoint=True, factor=scales)
        if mode != "r":
            adjoints = _blocks.expand(None, phases.swapaxes(0, 1), reflectors, kept)
            _stacks.write(adjoints, Q[:, where], adjoint=True)

    stack.run(task)
    return stack.result(R) if mode == "r" else QRResult(stack.result(Q), stack.result(R))


def _triangularise_blocked(rows: Array, reflectors: Array) -> None:
    pairs = _blocks.to_pairs(rows)
    for start in range(0, len(reflectors), PANEL):
        stop = min(start + PANEL, len(reflectors))
        view = _blocks.from_pairs(pairs[start:stop, 2 * start :])
        panel, own = view.copy(), np.zeros(view.shape)
        householder.triangularise(panel[None], own[None])
        view[...], reflectors[start:stop, :, start:] = panel, own
        _blocks.reflect(pairs[stop:, 2 * start :], own, reverse=False)
    rows[...] = _blocks.from_pairs(pairs)
