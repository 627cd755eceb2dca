"""What a release pickled opens, and works."""

import pickle
from pathlib import Path

import numpy as np

import quatnb as qn

STORED = pickle.loads((Path(__file__).parent / "fixtures" / "pickles-0.1.pkl").read_bytes())
D = qn.QArray(np.arange(24.0).reshape(4, 2, 3))


def test_arrays_and_operators():
    assert np.array_equal(STORED["array"], D) and np.array_equal(STORED["view"], D.H)
    for name, fresh in (
        ("operator", qn.WidelyLinear(D, None, 2 * D)),
        ("strict", qn.WidelyLinear(D)),
    ):
        assert np.array_equal(STORED[name].to_real(), fresh.to_real())
        assert qn.bpdn(STORED[name], [qn.I, qn.J], 1) == qn.bpdn(fresh, [qn.I, qn.J], 1)


def test_results_are_warm_starts():
    y = qn.asarray([3 * qn.I, qn.J / 2])
    assert STORED["admm"].converged and np.allclose(STORED["bpdn"].x, [2 * qn.I, 0])
    assert qn.bpdn(qn.eye(2), y, 1, warm_start=STORED["bpdn"]).iterations == 0
    f, g = qn.functions.SquaredError(None, y), qn.functions.L1(1)
    assert qn.admm(f, g, warm_start=STORED["admm"]).converged
