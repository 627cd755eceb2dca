"""Choose the atoms that coordinate descent visits."""

import math

from quatnb._runtime.jit import serial
from quatnb._typing import Array
from quatnb.problems.bpdn.order_statistics import kth_largest

_GROWTH = 1.6
_SPARE = 4


@serial
def select(
    signals: Array,
    x: Array,
    pressure: Array,
    norms: Array,
    smallest: int,
    scratch: Array,
    members: Array,
    sizes: Array,
    outside: Array,
) -> None:
    """List each signal's support, and the other atoms that press hardest on the dual constraint.

    `members`, `sizes` and `outside` have a row for each of `signals`. The last is the largest
    violation of the dual constraint outside the support. `pressure` is overwritten.
    """
    n = len(norms)
    for position in range(len(signals)):
        s = signals[position]
        scores, coefficients = pressure[s], x[s]
        candidates = violators = 0
        worst = 1.0
        for j in range(n):
            w, a, b, c = (
                coefficients[0, j],
                coefficients[1, j],
                coefficients[2, j],
                coefficients[3, j],
            )
            if w != 0 or a != 0 or b != 0 or c != 0:
                scores[j] = math.inf
            else:
                scratch[candidates] = scores[j]
                candidates += 1
                violators += scores[j] > 1
                worst = max(worst, scores[j])
        support = n - candidates
        wanted = min(max(smallest, int(_GROWTH * support) + _SPARE) - support, candidates)
        wanted = min(wanted, max(smallest - support, 2 * violators + _SPARE + support // 16))
        cutoff = kth_largest(scratch, candidates, wanted - 1) if wanted else math.inf
        ties = wanted  # of the atoms exactly at the cutoff, take only as many as are missing
        for j in range(wanted):
            ties -= scratch[j] > cutoff
        size = 0
        for j in range(n):
            tied = scores[j] == cutoff and cutoff < math.inf
            if norms[j] > 0 and scores[j] >= cutoff and (ties > 0 or not tied):
                members[position, size] = j
                size += 1
                ties -= tied
        sizes[position] = size
        outside[position] = worst - 1
