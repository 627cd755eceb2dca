"""Skip a test if the public collection that it reads is absent."""

import pytest

from asv_benchmarks import real_data


def files(collection, pattern):
    try:
        return real_data.files(collection, pattern)
    except NotImplementedError as reason:
        pytest.skip(str(reason))
