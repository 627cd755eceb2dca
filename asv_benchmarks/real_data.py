"""Public collections of real data, which are not part of the project."""

import os
from pathlib import Path

_FOLDER = Path(os.environ.get("QUATNB_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def files(collection, pattern):
    """Return the paths, or raise what makes asv skip a benchmark."""
    if found := sorted((_FOLDER / collection).glob(pattern)):
        return found
    raise NotImplementedError(f"QUATNB_TEST_DATA names no folder that holds {collection}")
