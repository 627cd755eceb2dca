"""Import optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return an optional module, or raise ImportError with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is not available ({error}); install it with pip install "
            f'"quatnb[{extra}]", or from a checkout with pip install ".[{extra}]"'
        ) from error
