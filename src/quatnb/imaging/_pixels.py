"""Check an image, scale it once on the way in, and once on the way out."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quatnb._typing import Array
from quatnb.core.qarray import QArray
from quatnb.imaging import _units
from quatnb.imaging._fill import fill_points, smooth_fill
from quatnb.imaging._stuck import stuck_samples

_BAND_PIXELS = 2**16
#: A working value beyond this marks a gap in the data, and would overflow in the filters.
_FARTHEST = 1e7
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def opponent(channels: int) -> Array:
    """Return the rotation from the channels to luminance and, for colour, two chromas."""
    return (_OPPONENT if channels == 3 else np.eye(1)).astype(np.float32)


def full_scale(dtype: np.dtype[Any]) -> int:
    return 1 if dtype.kind in "bf" else int(np.iinfo(dtype).max)


def checked_array(image: ArrayLike) -> Array:
    # NumPy's error would advise all four components, which pass for a picture with alpha.
    if isinstance(image, QArray):
        raise TypeError(
            "image must be a real array, not a QArray: "
            "the colours of pure quaternions q are q.to_components()[..., 1:]"
        )
    array = np.asarray(image)
    if not (array.ndim == 2 or (array.ndim == 3 and 1 <= array.shape[2] <= 4)) or not array.size:
        raise ValueError(
            "image must have shape (H, W, 3), (H, W) for grey, or one more channel for alpha; "
            f"its shape is {array.shape}"
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"image must hold integers or floats, not {array.dtype}")
    return array


def from_unit(values: Array, dtype: np.dtype[Any], limits: tuple[float, float] = (0, 1)) -> Array:
    clipped = values.clip(*limits)
    return (clipped if dtype.kind == "f" else np.rint(clipped * full_scale(dtype))).astype(dtype)


def colour_of(array: Array) -> Array:
    """Return a view (H, W, 1 or 3) without the alpha channel."""
    layers = np.atleast_3d(array)
    return layers[..., : 3 if layers.shape[2] >= 3 else 1]


def alpha_of(array: Array) -> Array | None:
    """Return a view (H, W, 1). An alpha of 0 everywhere was never filled in, and counts as none."""
    has_alpha = array.ndim == 3 and array.shape[2] in (2, 4) and array[..., -1].any()
    return array[..., -1:] if has_alpha else None


def bands(shape: tuple[int, ...]) -> list[slice]:
    """Cut an image's rows, so that a temporary array of each part is small."""
    height = max(1, _BAND_PIXELS // shape[1])
    return [slice(top, top + height) for top in range(0, shape[0], height)]


class Samples(NamedTuple):
    """What the methods work on."""

    #: Finite float32 of shape (H, W, 1 or 3), about 0 to 1.
    values: Array
    #: The samples that say nothing, and hold a guess.
    unknown: Array | None
    #: The values at which dark and bright samples were clipped, or NaN.
    clipped: tuple[float, float]


class Picture:
    """A checked image, with its `samples` on the working scale.

    Samples that are not finite, fully transparent, masked or marked as no data are `hidden`, and
    come back as they were. Those, the `missing` pixels and stuck samples are unknown. Three equal
    channels count as one: their noise is not independent, and grey must stay grey.
    """

    def __init__(self, image: ArrayLike, missing: Array | None = None) -> None:
        self.array = checked_array(image)
        colour = colour_of(self.array)
        self._mask = np.ma.getmaskarray(image) if np.ma.isMaskedArray(image) else None
        hidden = _hidden(self.array, missing, self._mask)
        if colour.shape[2] == 3 and _is_grey(colour, hidden):
            colour, hidden = colour[..., :1], None if hidden is None else hidden[..., :1]
        known: Any = True if hidden is None else ~hidden
        pixels = _units.some_pixels(colour, hidden)
        if (marked := _units.no_data(colour, known, pixels)) is not None:
            hidden = marked if hidden is None else hidden | marked
            known, pixels = ~hidden, _units.some_pixels(colour, hidden)
        first = colour[np.unravel_index(np.argmax(known), colour.shape)]
        ends = colour.min(where=known, initial=first), colour.max(where=known, initial=first)
        self._extremes = float(ends[0]), float(ends[1])
        self.units = units = _units.units_of(pixels, self._extremes)
        #: What 1 on the working scale is in the image's units.
        self.unit = units.unit

        values = np.empty(colour.shape, np.float32)
        for rows in bands(colour.shape):
            values[rows] = units.to_working(colour[rows])
        if abs(units.to_working(np.array(self._extremes))).max() > _FARTHEST:
            hidden = ~(known & (abs(values) <= _FARTHEST))
        self.hidden, unknown = hidden, hidden
        if hidden is not None:
            smooth_fill(values, hidden)
        #: Whether each channel has two values at most, as a scan at one bit, and so no noise.
        self.is_bilevel = bool(np.all((pixels == pixels.min(0)) | (pixels == pixels.max(0))))
        points = (
            np.empty((0, 3), int) if self.is_bilevel else stuck_samples(values, hidden, units.step)
        )
        #: How many hot or dead samples were found.
        self.stuck = len(points)
        if self.stuck:
            unknown = np.zeros(values.shape, bool) if hidden is None else hidden.copy()
            unknown[*points.T] = True
            fill_points(values, points, unknown)
            known = ~unknown

        levels = [_units.clipping_level(colour, known, end) for end in self._extremes]
        if colour.dtype.kind == "f":
            limits = _units.float_limits(pixels, self._extremes)
        else:
            limits = _integer_limits(colour.dtype)
        self._limits = np.fmax(limits[0], levels[0]), np.fmin(limits[1], levels[1])
        low, high = units.to_working(np.array(levels)).tolist()
        self.samples = Samples(values, unknown, (low, high))

    def unit_sigma(self, sigma: float) -> float:
        """Convert a noise level from the image's units."""
        if not (isinstance(sigma, numbers.Real) and 0 <= sigma < math.inf):
            raise ValueError(f"sigma must be a non-negative number, not {sigma!r}")
        low, high = self._extremes
        scale = max(full_scale(self.array.dtype), high - low, high, -low)
        if sigma > scale:
            raise ValueError(f"sigma must be in the image's units, 0 to {scale:g}, not {sigma:g}")
        return min(float(sigma) / self.unit, _FARTHEST)

    def with_colour(self, values: Array, where: Array | None = None) -> Array:
        """Return a new image like this one, with working `values` at the samples not hidden."""
        out = self.array.copy()
        colour = colour_of(out)
        if where is None and self.hidden is not None:
            where = ~self.hidden
        for rows in bands(out.shape):
            own = self.units.from_working(values[rows]).clip(*self._limits)
            if out.dtype.kind == "f":
                own = own.clip(np.finfo(out.dtype).min, np.finfo(out.dtype).max)
            else:
                own = np.rint(own)
            np.copyto(colour[rows], own, "unsafe", True if where is None else where[rows])
        if self._mask is None:
            return out
        mask = self._mask.copy()
        if where is not None:
            np.copyto(colour_of(mask), False, where=where)
        return np.ma.MaskedArray(out, mask)


def _hidden(array: Array, missing: Array | None, masked: Array | None) -> Array | None:
    colour, alpha = colour_of(array), alpha_of(array)
    masks = [] if missing is None else [missing[..., None]]
    if masked is not None:
        masks.append(colour_of(masked))
    if array.dtype.kind == "f" and not np.isfinite(colour).all():
        masks.append(~np.isfinite(colour))
    if alpha is not None and not alpha.all():
        masks.append(alpha == 0)
    if not any(mask.any() for mask in masks):
        return None
    hidden = np.zeros(colour.shape, bool)
    for mask in masks:
        hidden |= mask
    if hidden.all():
        raise ValueError(
            "image has no pixel to go by: each is NaN, infinite, transparent or masked"
        )
    return hidden


def _is_grey(colour: Array, hidden: Array | None) -> bool:
    for rows in bands(colour.shape):
        same = colour[rows, :, 1:] == colour[rows, :, :1]
        if not (same if hidden is None else same | hidden[rows].all(axis=2, keepdims=True)).all():
            return False
    return True


def _integer_limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    top = np.iinfo(dtype).max
    return np.iinfo(dtype).min, top if dtype.itemsize < 8 else np.nextafter(float(top), 0)


def at_least(values: Array, side: int) -> Array:
    """Mirror a small image at its far edges, until it has that many pixels each way."""
    missing = [(0, max(0, side - length)) for length in values.shape[:2]]
    if min(values.shape[:2]) >= side:
        return values
    return np.pad(values, missing + [(0, 0)] * (values.ndim - 2), "symmetric")
