"""The atoms that coordinate descent has visited, in the layout that its sweeps read."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from quatnb._kernels.lanes import WIDTH, aligned, padded
from quatnb._typing import Array
from quatnb.problems.bpdn.dictionary import Dense

#: The share of the mean eigenvalue that whitening adds to each.
_RIDGE = 1e-3
_SIGNS = np.array([1.0, -1, -1, -1])[:, None]


class Atoms(NamedTuple):
    """Each array has an atom in each slot, with zeros added to fill whole lanes."""

    #: `Dense.planes`, as they are.
    exact: Array
    #: In float32 and for norm 1, eight rows at a time: the 4 whitened planes of the real rows,
    #: and then the 4 components or the 12 planes of the imaginary rows.
    swept: Array
    #: The 4×4 Gram matrices of the imaginary and of the real rows.
    grams: Array
    slot_of: Array


def _interleaved(planes: Array) -> Array:
    count, depth, rows = planes.shape
    by_lanes = planes.reshape(count, depth, rows // WIDTH, WIDTH)
    return by_lanes.swapaxes(1, 2).reshape(count, depth * rows)


def _whitening(dictionary: Dense) -> Array:
    """Return a W that evens out the rows of ``Re(D x) = 0``, whose multiplier is what lags."""
    norms = np.where(dictionary.norms > 0, dictionary.norms, 1)
    rows = (dictionary.real_parts() / norms).swapaxes(0, 1).reshape(dictionary.m, -1)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    if not values[-1] > 1e-30:
        return np.eye(dictionary.m)
    gains = 1 / np.sqrt(values.clip(0) + _RIDGE * values.mean())
    return vectors.T * (gains * math.sqrt(values.sum() / (values @ gains**2)))[:, None]


class AtomCache:
    """Filled as working sets ask for atoms, so that a wide dictionary is never copied whole."""

    def __init__(self, dictionary: Dense, *, whiten: bool) -> None:
        self._dictionary, self._lock, self._count = dictionary, threading.Lock(), 0
        self._rows, planes = padded(dictionary.m), dictionary.planes(np.arange(0)).shape[1]
        #: W, with no rows if there is none.
        self.whitening = (
            np.ascontiguousarray(_whitening(dictionary)) if whiten else np.empty((0, 0))
        )
        self._atoms = Atoms(
            np.empty((0, planes, self._rows)),
            np.empty((0, max(planes, 8) * self._rows), np.float32),
            np.empty((0, 2, 4, 4)),
            np.full(dictionary.n, -1),
        )
        if whiten and dictionary.m * dictionary.n <= 2**17:  # all at once rounds alike every time
            self._append(np.arange(dictionary.n))

    @functools.cached_property
    def is_anisotropic(self) -> bool:
        """Whether a typical atom's real rows depend on only one or two directions of its input."""
        parts = self._dictionary.real_parts()[..., :: 1 + self._dictionary.n // 16].T
        if not parts[..., 1:].any():  # with real atoms the constraint is apart from the fit
            return False
        grams = parts.swapaxes(1, 2).astype(np.float64) @ parts
        shares = grams / np.einsum("kcc->k", grams).clip(1e-300)[:, None, None]
        return bool(np.sum(shares**2) > 0.5 * len(shares))

    def load(self, members: Array, sizes: Array) -> Atoms:
        """Copy in the first `sizes` atoms of each row."""
        with self._lock:
            if self._count < self._dictionary.n:
                wanted = members[0, : sizes[0]]
                if len(sizes) > 1:
                    wanted = np.unique(members[np.arange(members.shape[1]) < sizes[:, None]])
                if len(missing := wanted[self._atoms.slot_of[wanted] < 0]):
                    self._append(missing)
            return self._atoms

    def _grow(self, capacity: int) -> None:
        arrays = []
        for old in self._atoms[:-1]:
            shape = capacity, *old.shape[1:]
            arrays.append(aligned(math.prod(shape), old.dtype).reshape(shape))
            arrays[-1][: self._count] = old[: self._count]
        self._atoms = Atoms._make([*arrays, self._atoms.slot_of])

    def _append(self, missing: Array) -> None:
        dictionary, new = self._dictionary, slice(self._count, self._count + len(missing))
        if new.stop > len(self._atoms.exact):
            self._grow(min(dictionary.n, max(4 * new.stop, 256)))
        (exact, swept, grams, slot_of), m = self._atoms, dictionary.m
        exact[new, :, :m] = planes = dictionary.planes(missing)
        planes /= dictionary.norms[missing, None, None].clip(1e-300)
        is_strict = planes.shape[1] == 4
        others, first = (planes, planes * _SIGNS) if is_strict else (planes[:, 4:], planes[:, :4])
        if is_strict:
            grams[new, 0] = np.eye(4) - first @ first.swapaxes(1, 2)
        else:
            by_input = others.reshape(-1, 3, 4, m).swapaxes(1, 2).reshape(-1, 4, 3 * m)
            grams[new, 0] = by_input @ by_input.swapaxes(1, 2)
        first = first @ self.whitening.T if len(self.whitening) else first
        both = np.zeros((len(missing), 4 + others.shape[1], self._rows), np.float32)
        both[:, :4, :m], both[:, 4:, :m] = first, others
        swept[new] = _interleaved(both)
        grams[new, 1] = first @ first.swapaxes(1, 2)
        slot_of[missing], self._count = np.arange(new.start, new.stop), new.stop


def masked(atoms: Atoms, members: Array, seen: Array, pure: bool) -> Atoms:
    """Return a working set without the rows that are not `seen`, except the constraint's."""
    slots, slot_of = atoms.slot_of[members], np.empty_like(atoms.slot_of)
    slot_of[members] = np.arange(len(members))
    keep = np.zeros(rows := atoms.exact.shape[2], np.float32)
    keep[: len(seen)], depth = seen, atoms.swept.shape[1] // rows
    by_lanes = atoms.swept[slots].reshape(len(slots), rows // WIDTH, depth, WIDTH)
    planes, grams = by_lanes.swapaxes(1, 2).reshape(len(slots), depth, rows), atoms.grams[slots]
    real, imaginary = planes[:, :4], planes[:, 4:]
    imaginary *= keep
    if imaginary.shape[1] == 4:
        squares = imaginary @ imaginary.swapaxes(1, 2)
        energies = np.einsum("kcc->k", squares)[:, None, None]
        grams[:, 0] = energies * np.eye(4) - squares * _SIGNS * _SIGNS.T
    else:
        parts = imaginary.reshape(len(slots), 3, 4, -1)
        grams[:, 0] = (parts @ parts.swapaxes(2, 3)).sum(axis=1)
    if not pure:
        real *= keep
        grams[:, 1] = real @ real.swapaxes(1, 2)
    return Atoms(atoms.exact[slots], _interleaved(planes), grams, slot_of)
