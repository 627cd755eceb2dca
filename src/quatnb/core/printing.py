"""Text forms of quaternion arrays."""

import numpy as np

from quatnb._typing import Array


def format_quaternion(components: Array, spec: str = "") -> str:
    """Write one quaternion as ``1+2i-3j+4k``, with the format `spec` for each component."""
    digits = min(np.get_printoptions()["precision"], np.finfo(components.dtype).precision + 1)
    w, *vector = (format(value + 0.0, spec or f".{digits}g") for value in components.tolist())
    signed = (text if text[0] in "+-" else f"+{text}" for text in map(str.lstrip, vector))
    return w + "".join(text + unit for text, unit in zip(signed, "ijk", strict=True))


def format_array(components: Array, *, prefix: str = "", separator: str = " ") -> str:
    """Lay quaternions out as NumPy lays out numbers, with its print options."""
    shape = components.shape[1:]
    return np.array2string(
        np.arange(components[0].size).reshape(shape),
        separator=separator,
        prefix=prefix,
        formatter={"int": lambda i: format_quaternion(components[:, *np.unravel_index(i, shape)])},
    )
