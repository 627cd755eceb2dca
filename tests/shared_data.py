"""Public collections of pictures that are not part of the project."""

import os
from pathlib import Path

import pytest

_FOLDER = Path(os.environ.get("QUATNB_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def files(collection, pattern):
    found = sorted((_FOLDER / collection).glob(pattern))
    if not found:
        pytest.skip(f"QUATNB_TEST_DATA names no folder that holds {collection}")
    return found
