"""Order statistics, with none of the compile time of Numba's own."""

from quatnb._runtime.jit import helper
from quatnb._typing import Array


@helper
def kth_largest(values: Array, count: int, k: int) -> float:
    """Return entry k of the first `count` values in descending order. Reorders them."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j
    return values[k]
