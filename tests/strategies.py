"""Hypothesis strategies."""

from hypothesis import strategies as st

import quatnb as qn

_components = st.floats(-100, 100).filter(lambda value: value == 0 or abs(value) > 1e-3)
quaternions = st.tuples(*[_components] * 4).map(qn.QArray)
nonzero_quaternions = quaternions.filter(bool)
seeds = st.integers(0, 2**32 - 1)
sizes = st.integers(1, 6)
