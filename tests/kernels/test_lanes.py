import numba
import numpy as np
import pytest

from quatnb._kernels.lanes import aligned, read, spread, total, write


def mix(array, start):
    lanes = -read(array, (0, start)) * spread(2.0) + read(array, (1, start)) - spread(1.0)
    write(array, (1, start), lanes)
    return total(lanes)


@pytest.mark.parametrize("function", [mix, numba.njit(mix)], ids=["plain", "compiled"])
def test_lanes_compute_what_slices_do(function):
    array = np.arange(22.0).reshape(2, 11) ** 2
    expected = array.copy()
    expected[1, 3:] += -2 * array[0, 3:] - 1
    assert function(array, 3) == expected[1, 3:].sum()
    assert np.array_equal(array, expected)


def test_bounds_checking_sees_the_last_lane():
    with pytest.raises(IndexError):
        numba.njit(boundscheck=True)(mix)(np.zeros((2, 11)), 4)


def test_aligned_arrays_start_a_cache_line():
    assert {aligned(size).ctypes.data % 64 for size in range(1, 30)} == {0}
