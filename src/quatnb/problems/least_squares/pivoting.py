"""Block principal pivoting for many small problems with bounds, on the Gram matrix that they share.

J. Kim and H. Park, "Fast nonnegative matrix factorization: an active-set-like method and
comparisons". It only proposes points: the certificate decides.
"""

import math

import numpy as np

from quatnb._runtime.jit import leaf, serial
from quatnb._typing import Array, Index

_MOST_EXCHANGES = 50


@leaf
def _solve(gram: Array, free: Array, count: Index, factor: Array, side: Array) -> bool:
    """Solve for the first `count` of the `free` unknowns, in place of `side`."""
    for a in range(count):
        row = factor[a]
        for b in range(a + 1):
            other, total = factor[b], gram[free[a], free[b]]
            for k in range(b):
                total -= row[k] * other[k]
            if b < a:
                row[b] = total * other[b]
            elif total > 1e-13 * gram[free[a], free[a]]:
                row[a] = 1 / math.sqrt(total)
            else:
                return False
        for k in range(a):
            side[a] -= row[k] * side[k]
        side[a] *= row[a]
    for a in range(count - 1, -1, -1):
        side[a] *= factor[a, a]
        for k in range(a):
            side[k] -= factor[a, k] * side[a]
    return True


@serial
def pivot(gram: Array, pulls: Array, lower: Array, upper: Array, out: Array) -> None:
    """For each row, minimise ``½ xᵀ gram x − pullᵀx`` within the bounds, from the x in `out`."""
    n = len(gram)
    factor, side = np.empty((n, n)), np.empty(n)
    free, is_free = np.empty(n, np.int64), np.empty(n, np.bool_)
    for s in range(len(pulls)):
        x, fewest, chances = out[s], n + 1, 3
        for i in range(n):
            is_free[i] = lower[i] < x[i] < upper[i]
        for _ in range(_MOST_EXCHANGES):
            count = np.int64(0)
            for i in range(n):
                x[i] = 0.0 if is_free[i] else min(max(x[i], lower[i]), upper[i])
                free[count], count = i, count + is_free[i]
            for a in range(count):
                side[a], row = pulls[s, free[a]], gram[free[a]]
                for j in range(n):
                    side[a] -= row[j] * x[j]
            if not _solve(gram, free, count, factor, side):
                break
            for a in range(count):
                x[free[a]] = side[a]
            wrong = 0
            for i in range(n):
                total, row = -pulls[s, i], gram[i]
                for j in range(0 if is_free[i] else n):
                    total += row[j] * x[j]
                leaves = (total < 0 and x[i] < upper[i]) or (total > 0 and x[i] > lower[i])
                if not lower[i] <= x[i] <= upper[i] if is_free[i] else leaves:
                    free[wrong], wrong = i, wrong + 1
            if wrong == 0:
                break
            fewest, chances = min(fewest, wrong), 3 if wrong < fewest else chances - 1
            for a in range(0 if chances >= 0 else wrong - 1, wrong):
                is_free[free[a]] = not is_free[free[a]]
        for i in range(n):
            x[i] = min(max(x[i], lower[i]), upper[i])
