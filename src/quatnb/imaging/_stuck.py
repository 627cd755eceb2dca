"""Find hot and dead samples.

Light that came through a lens spreads to the neighbouring pixels and, mostly, to the other colours.
A sensor's fault does neither, so a sample counts as one only where such a halo can be ruled out.
A value that many such samples share is a stuck one, and where it occurs less evidence is enough.
"""

import numpy as np

from quatnb._typing import Array

_BAND_PIXELS, _PEAKS_AT_ONCE = 2**16, 2**14
#: The 5×5 neighbourhood in order of distance: 4 samples at the sides, 4 at the corners, 16 beyond.
_AROUND = (
    np.array(sorted(np.ndindex(5, 5), key=lambda p: (p[0] - 2) ** 2 + (p[1] - 2) ** 2))[1:] - 2
)
#: In deviations of the surroundings: what is looked at, and what is not noise.
_SUSPECT, _CERTAIN = 3.0, 8.0
#: Noise does not put this share of the peaks at one value so many deviations out.
_UNLIKELY = (5.0, 0.1), (4.0, 0.35)
#: The sharpest stars give each side more than this share of their height.
_HALO = 0.11
_TALL = 0.4


def stuck_samples(values: Array, hidden: Array | None, step: float) -> Array:
    """Return the (N, 3) indices of faults in working `values`, which are multiples of `step`."""
    if min(values.shape[:2]) < 8:
        return np.empty((0, 3), int)
    noise = max(_roughness(values, hidden), step, 1e-3)
    points = _peaks(values, noise)
    if hidden is not None:
        near = _gather(hidden, points, _AROUND[:8])
        points = points[~hidden[*points.T] & (near.sum(axis=1) <= 3)]
    # A textured photograph has millions of peaks, and their neighbourhoods would not fit at once.
    parts = np.array_split(points, 1 + len(points) // _PEAKS_AT_ONCE)
    ends = values.min(), values.max()
    found = [_evidence(values, part, noise, ends) for part in parts]
    own, sign, height, halo, spread, echo, is_clipped = map(
        np.concatenate, zip(*found, strict=True)
    )

    is_sharp = abs(halo) + spread < _HALO * height
    # Clipping hides a halo, so among clipped samples only a tall peak will do.
    is_sharp &= ~is_clipped | (height > _TALL)
    is_fault = is_sharp & (height > _CERTAIN * spread) & (echo < 0.25 * height)
    for side in 1, -1:
        ours = sign == side
        is_fault[ours] |= _at_a_stuck_value(*(a[ours] for a in (own, height, halo, spread, echo)))
    points = points[is_fault]
    return points[~_ends_a_line(values, points)]


def _evidence(
    values: Array, points: Array, noise: float, ends: tuple[float, float]
) -> tuple[Array, ...]:
    """Return each peak's value, sign, profile, echo in other colours, and whether it is clipped."""
    own, around = values[*points.T], _gather(values, points, _AROUND)
    height, halo, spread = _profile(own, around, noise)
    sign, is_grey = np.sign(height), values.shape[2] == 1
    height, halo = sign * height, sign * halo
    echo = np.zeros_like(own)
    if not is_grey:
        # Texture is alike in all colours, so a fault stands out more from their differences.
        others = [(points + np.array([0, 0, shift])) % [*values.shape] for shift in (1, 2)]
        centres = [values[*other.T] for other in others]
        rings = [_gather(values, other, _AROUND) for other in others]
        echo = np.max(
            [sign * (c - r[:, :4].mean(axis=1)) for c, r in zip(centres, rings, strict=True)], 0
        )
        apart = _profile(own - sum(centres) / 2, around - sum(rings) / 2, noise)
        is_clearer = sign * apart[0] / apart[2] > height / spread
        height, halo, spread = np.where(
            is_clearer, [sign * apart[0], sign * apart[1], apart[2]], [height, halo, spread]
        )
    is_clipped = np.isin(around[:, :4], ends).sum(axis=1) >= 2
    return own, sign, height, halo, spread, echo, is_clipped


def _at_a_stuck_value(own: Array, height: Array, halo: Array, spread: Array, echo: Array) -> Array:
    """Tell which peaks, all of one sign, have a value that faults share."""
    for deviations, share in _UNLIKELY:
        unlikely = height > deviations * spread
        levels, counts = np.unique(own[unlikely], return_counts=True)
        if not len(counts):
            continue
        same, runner_up = own == levels[counts.argmax()], np.sort(np.r_[0, counts])[-2]
        # The tail of photon counts has several common values, and clipped noise is seldom unlikely.
        if counts.max() < max(3, 4 * runner_up, share * same.sum()):
            continue
        sample = same & unlikely
        if np.median(halo[sample] / height[sample]) < _HALO / 2:
            if echo.any() and np.quantile(echo[sample] / height[sample], 0.8) < 0.5:
                return same & (echo < 0.5 * height + spread)  # each fault is in one colour
            return same & (halo < 0.25 * height + 1.5 * spread)
    return np.zeros(len(own), bool)


def _roughness(values: Array, hidden: Array | None) -> float:
    """Return a rough deviation of the noise, which counts single photons in the dark as noise."""
    rows = np.s_[:: max(1, values[..., 0].size // 2**13) | 1]
    bends = np.diff(values[rows], 2, axis=1)
    if hidden is not None:
        bends = bends[~(hidden[rows, 2:] | hidden[rows, 1:-1] | hidden[rows, :-2]).any(axis=2)]
    if not bends.size:
        return np.inf
    return float(np.median(abs(bends))) / (0.6745 * 6**0.5)


def _peaks(values: Array, noise: float) -> Array:
    """Return the samples that stand out, above or below, from all but one of their neighbours."""
    found, band = [], max(8, _BAND_PIXELS // values.shape[1])
    for top in range(0, len(values), band):
        rows = _mirrored(np.arange(top - 1, min(top + band, len(values)) + 1), len(values))
        part = np.pad(values[rows], [(0, 0), (1, 1), (0, 0)], "reflect")
        own, up, down = part[1:-1, 1:-1], part[:-2, 1:-1], part[2:, 1:-1]
        excess = own - (up + down + part[1:-1, :-2] + part[1:-1, 2:]) / 4
        places = np.flatnonzero(abs(excess) > _SUSPECT * noise)
        points = np.stack(np.unravel_index(places, own.shape), axis=1)
        centres = np.ravel_multi_index((points + np.array([1, 1, 0])).T, part.shape)
        offsets = _AROUND[:8] @ [part[0].size, part.shape[2]]
        flat, sign = part.ravel(), np.sign(excess.ravel()[places])
        rivals = sign * (flat[centres] - flat[centres + offsets[:, None]]) < noise
        found.append(points[rivals.sum(axis=0) <= 1] + np.array([top, 0, 0]))
    return np.concatenate(found)


def _mirrored(places: Array, length: int) -> Array:
    return length - 1 - abs(length - 1 - abs(places))


def _gather(values: Array, points: Array, offsets: Array) -> Array:
    """Return each point's neighbours at `offsets`, which reach two pixels at most."""
    steps = np.array([values[0].size, values.shape[2], 1])
    out = values.take((points @ steps)[:, None] + offsets @ steps[:2], mode="clip")
    at_rim = np.any((points[:, :2] < 2) | (points[:, :2] >= np.subtract(values.shape[:2], 2)), 1)
    rim = points[at_rim]
    rows, columns = (_mirrored(rim[:, i, None] + offsets[:, i], values.shape[i]) for i in (0, 1))
    out[at_rim] = values[rows, columns, rim[:, 2:]]
    return out


def _middle(ordered: Array) -> Array:
    return (ordered[:, ordered.shape[1] // 2 - 1] + ordered[:, ordered.shape[1] // 2]) / 2


def _profile(own: Array, around: Array, noise: float) -> tuple[Array, Array, Array]:
    """Return the height of samples and of their sides over the background, and its deviation."""
    background, ordered = _middle(np.sort(around[:, 8:])), np.sort(around)
    spread = np.maximum((ordered[:, -3] - ordered[:, 2]) / 2.5, noise)
    return own - background, _middle(np.sort(around[:, :4])) - background, spread


def _ends_a_line(values: Array, points: Array) -> Array:
    """Tell which points have a neighbour like themselves that has another one."""
    own, near = values[*points.T][:, None], _gather(values, points, _AROUND[:8])
    tolerance = abs(own - _middle(np.sort(near))[:, None]) / 3
    likest = abs(near - own).argmin(axis=1)
    partners = points + np.pad(_AROUND[likest], [(0, 0), (0, 1)])
    beyond = abs(_gather(values, partners, _AROUND[:8]) - own) < tolerance
    return (abs(near - own) < tolerance).any(axis=1) & (beyond.sum(axis=1) > 1)
