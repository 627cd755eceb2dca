"""The atoms that coordinate descent has visited, in the layout that its sweeps read."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from quatnb._kernels.algebra import add, conjugate, scale
from quatnb._kernels.lanes import WIDTH, padded, read, repeat, spread, total, write
from quatnb._runtime.jit import inline, leaf, serial
from quatnb._typing import Array, Index, Quat, Shape
from quatnb.problems.bpdn import whitening
from quatnb.problems.bpdn.dictionary import Dense

#: A dictionary of at most so many entries is copied at once, which costs less than asking.
_SMALL = 2**16
#: Up to so many entries, aligning the copy to a cache line costs more than it saves.
_TINY, _CACHE_LINE = 2**12, 64


class Atoms(NamedTuple):
    """Each array has an atom in each slot, with zeros added to fill whole lanes."""

    #: `Dense.planes`, as they are.
    exact: Array
    #: In float32 and for norm 1, eight rows at a time: the 4 whitened planes of the real rows,
    #: and then the 4 components or the 12 planes of the imaginary rows. A real atom is one plane.
    swept: Array
    #: The 4×4 Gram matrices of the imaginary and of the real rows.
    grams: Array
    slot_of: Array


@inline
def _add_gram(swept: Array, slot: Index, first: Index, depth: Index, out: Array) -> None:
    """Add the inner products of four planes to a 4×4 matrix."""
    for a in range(4):
        zero = spread(np.float32(0))
        sums = zero, zero, zero, zero
        for at in range(first * WIDTH, swept.shape[1], depth * WIDTH):
            sums = add(sums, scale(_four(swept, slot, at), read(swept, (slot, at + a * WIDTH))))
        for b in range(4):
            out[a, b] += total(sums[b])


@inline
def _four(swept: Array, slot: Index, at: Index) -> Quat:
    a, b = read(swept, (slot, at)), read(swept, (slot, at + WIDTH))
    return a, b, read(swept, (slot, at + 2 * WIDTH)), read(swept, (slot, at + 3 * WIDTH))


@leaf
def _measure(swept: Array, slot: Index, depth: Index, grams: Array) -> None:
    imaginary, energy = grams[slot, 0], 0.0
    for a in range(4):
        for b in range(4):
            grams[slot, 0, a, b] = grams[slot, 1, a, b] = 0
    for first in range(0, depth - 3, 4):
        _add_gram(swept, slot, first, depth, grams[slot, int(first == 0)])
    if depth == 1:
        for at in range(0, swept.shape[1], WIDTH):
            energy += total(read(swept, (slot, at)) * read(swept, (slot, at)))
    elif depth == 8:  # all four rows of a quaternion's block together have the Gram matrix |d|² I
        for a in range(4):
            energy += imaginary[a, a]
            for b in range(4):
                imaginary[a, b] *= -1 if (a == 0) == (b == 0) else 1
    for a in range(4):
        imaginary[a, a] += energy


@serial
def _lay_out(
    first: int, norms: Array, transposed: Array, exact: Array, swept: Array, grams: Array
) -> None:
    """Fill the slots from `first` on, from `exact`. `transposed` is Wᵀ, unless it is empty.

    An atom comes out the same whichever others are with it, which BLAS would not promise.
    """
    planes, rows = exact.shape[1:]
    depth, unit = swept.shape[1] // rows, np.empty((planes, rows), np.float32)
    for slot in range(first, first + len(norms)):
        factor = 1 / norms[slot - first]
        for plane in range(planes):
            for i in range(rows):
                unit[plane, i] = exact[slot, plane, i] * factor
        for i in range(0, rows, WIDTH):
            for plane in range(planes):
                at = depth * i + (depth - planes + plane) * WIDTH
                write(swept, (slot, at), read(unit, (plane, i)))
            if planes == 1:
                continue
            sums = read(unit, (0, i)), read(unit, (1, i)), read(unit, (2, i)), read(unit, (3, i))
            if len(transposed):
                zero = spread(np.float32(0))
                sums = zero, zero, zero, zero
                for j in range(len(transposed) if i < transposed.shape[1] else 0):
                    a, b = repeat(unit, (0, j)), repeat(unit, (1, j))
                    entry = a, b, repeat(unit, (2, j)), repeat(unit, (3, j))
                    sums = add(sums, scale(entry, read(transposed, (j, i))))
            sums = conjugate(sums) if planes == 4 else sums
            for c in range(4):
                write(swept, (slot, depth * i + c * WIDTH), sums[c])
        _measure(swept, slot, depth, grams)


@serial
def mask(
    atoms: Array, members: Array, slot_of: Array, seen: Array, pure: bool, out: Array, grams: Array
) -> None:
    """Copy some `swept` atoms to the same slots of `out`, without the rows that are not `seen`.

    `seen` is float32 and fills whole lanes. The constraint keeps its rows.
    """
    depth = atoms.shape[1] // len(seen)
    for atom in members:
        slot = slot_of[atom]
        for i in range(0, len(seen), WIDTH):
            for plane in range(depth):
                lanes = read(atoms, (slot, depth * i + plane * WIDTH))
                lanes = lanes if pure and plane < 4 else lanes * read(seen, (i,))
                write(out, (slot, depth * i + plane * WIDTH), lanes)
        _measure(out, slot, depth, grams)


def _aligned(shape: Shape, dtype: Any) -> Array:
    memory = np.empty(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


class AtomCache:
    """Filled as working sets ask for atoms, so that a wide dictionary is never copied whole.

    The dictionary keeps it. A reference back would keep both until the garbage collector runs.
    """

    def __init__(self, dictionary: Dense, *, whiten: bool) -> None:
        self._lock, self._count = threading.Lock(), 0
        n, rows, planes = dictionary.n, padded(dictionary.m), dictionary.depth
        #: W, with no rows if there is none.
        self.whitening = whitening.of_dictionary(dictionary).forward if whiten else np.empty((0, 0))
        self._transposed = np.zeros((dictionary.m * whiten, padded(len(self.whitening))), "f4")
        if whiten:
            self._transposed[:, : len(self.whitening)] = self.whitening.T
        size = dictionary.components.size
        slots = n if size <= _TINY else 0
        self._atoms = Atoms(
            np.empty((slots, planes, rows)),
            np.empty((slots, (8 if planes == 4 else planes) * rows), np.float32),
            np.empty((slots, 2, 4, 4)),
            np.full(n, -1),
        )
        if _TINY < size <= _SMALL:
            self._grow(n)
        if size <= _SMALL:
            self._append(dictionary, np.arange(n))

    def load(self, dictionary: Dense, members: Array, sizes: Array) -> Atoms:
        """Copy in the first `sizes` atoms of each row."""
        with self._lock:
            if self._count < dictionary.n:
                wanted = members[0, : sizes[0]]
                if len(sizes) > 1:
                    wanted = np.unique(members[np.arange(members.shape[1]) < sizes[:, None]])
                missing = wanted[self._atoms.slot_of[wanted] < 0]
                if (needed := self._count + len(missing)) > len(self._atoms.exact):
                    self._grow(4 * max(needed, 64))
                self._append(dictionary, missing)
            return self._atoms

    def _grow(self, capacity: int) -> None:
        arrays, n = [], len(self._atoms.slot_of)
        for old in self._atoms[:-1]:
            arrays.append(
                _aligned((n if 2 * capacity > n else capacity, *old.shape[1:]), old.dtype)
            )
            arrays[-1][: self._count] = old[: self._count]
        self._atoms = Atoms._make([*arrays, self._atoms.slot_of])

    def _append(self, dictionary: Dense, missing: Array) -> None:
        first, stop = self._count, self._count + len(missing)
        exact, swept, grams, slot_of = self._atoms
        exact[first:stop, :, dictionary.m :] = 0
        dictionary.planes(missing, exact[first:stop])
        _lay_out(first, dictionary.divisors[missing], self._transposed, exact, swept, grams)
        slot_of[missing], self._count = np.arange(first, stop), stop
