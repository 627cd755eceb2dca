"""Say why one of NumPy's calls has no meaning for quaternions, or name the call to use."""

from typing import Any, NoReturn

from quatnb.core.numpy_protocol.outputs import Override

_NAMES_BY_REASON = {
    "quaternions have no order; compare abs(q), or a component such as q.w": (
        "max min amax amin nanmax nanmin argmax argmin nanargmax nanargmin maximum minimum fmax "
        "fmin sort argsort lexsort partition argpartition searchsorted median nanmedian percentile "
        "quantile ptp less less_equal greater greater_equal histogram digitize floor ceil trunc "
        "floor_divide remainder fmod divmod"
    ),
    "quaternions have no order; project with quatnb.functions.Box or Ball": "clip",
    "use quatnb.polar, which also returns the axis": "angle arctan2 unwrap",
    "for pure p and q the cross product is (p * q).imag": "cross",
    "it is for real signals; use quatnb.fft.fft, fft2 or fftn and their inverses": (
        "rfft irfft rfft2 irfft2 rfftn irfftn hfft ihfft"
    ),
    "reshape to a matrix, and use quatnb.linalg.solve or inv": "tensorsolve tensorinv",
    "use quatnb.save and quatnb.load": "save savez savez_compressed savetxt",
    "a coefficient may stand on either side of a power; write the products out": (
        "poly polyval polyfit polymul polydiv roots vander"
    ),
    "use quatnb.slerp for rotations, or interpolate each of q.components": "interp",
    "use q ** exponent": "float_power cbrt",
    "use abs(q)": "fabs hypot",
}
_REASONS = {name: why for why, names in _NAMES_BY_REASON.items() for name in names.split()}


def refuse(function: Any, method: str = "__call__") -> NoReturn:
    name = function.__name__
    why = _REASONS.get(name, "it has no quaternion form here; q.components is the real array")
    called = name if method == "__call__" else f"{name}.{method}"
    raise TypeError(f"NumPy's {called} does not take a QArray: {why}")


OVERRIDES: dict[Any, Override] = {None: refuse}
