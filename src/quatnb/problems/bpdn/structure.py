"""Recognise from its entries what a dictionary is: real, orthogonal, coherent, or to be whitened.

Each test reads a few atoms first, and so costs next to nothing where it fails. None has to be a
proof, since they only choose methods. Tall dictionaries need no test: `plan` counts operations.
"""

import math

import numpy as np

from quatnb._typing import Array, Shape
from quatnb.core.coerce import operands_hint
from quatnb.operators._protocol import Map
from quatnb.problems.bpdn.dictionary import (
    Dense,
    QuaternionDictionary,
    RealDictionary,
    WidelyLinearDictionary,
)
from quatnb.problems.bpdn.matrix_free import OperatorDictionary

#: An operator with no more entries than this is faster as a matrix.
_LARGEST_WRITTEN_OUT = 2**19
#: Atoms count as orthogonal up to this cosine, which allows for float32 data.
_ORTHOGONAL = 1e-5
#: Atoms are coherent if the squared cosine to the nearest is this many times that of random ones.
_COHERENT = 1.5
_SAMPLED_ATOMS = 16


def check_matrix(components: Array, *others: Array) -> None:
    if components.ndim != 3:
        raise ValueError(
            f"D must be a matrix, but its shape is {components.shape[1:]}"
            + operands_hint(components, *others)
        )


def of_operator(operator: Map) -> Dense | OperatorDictionary:
    if not (operator.is_dense or operator.entry_count <= _LARGEST_WRITTEN_OUT):
        return OperatorDictionary(operator)
    shapes = operator.input_shape, operator.output_shape
    if operator.is_strictly_linear:
        return of_matrix(operator.entries(), shapes)
    return WidelyLinearDictionary(operator.real_matrix(), shapes)


def of_matrix(components: Array, shapes: tuple[Shape, Shape] | None = None) -> Dense:
    """Return the dictionary of a (4, m, n) or real (1, m, n) array."""
    check_matrix(components)
    if components.dtype not in (np.float32, np.float64):
        components = components.astype(np.float64)
    if np.count_nonzero(components[1:, :1]) or components[1:].any():
        return QuaternionDictionary(components, shapes)
    return RealDictionary(components[:1], shapes)


def has_orthogonal_atoms(dictionary: Dense) -> bool:
    """Tell whether ``DᴴD x`` is x times the squared norms, for every x of the form Dᴴθ.

    A widely linear atom may ignore some directions of its coefficient, if it scales the rest alike.
    """

    def probe() -> bool:
        (used,) = dictionary.norms.nonzero()
        if not 0 < len(used) <= dictionary.m * (4 if dictionary.depth == 16 else 1):
            return False
        for j in used[1 :: 1 + len(used) // 3]:
            first, other = dictionary.components[..., used[0]], dictionary.components[..., j]
            if abs(np.vdot(first / norms[used[0]], other / norms[j])) > 4 * _ORTHOGONAL:
                return False
        theta = np.random.default_rng(0).standard_normal((1, 4, dictionary.m))
        x = dictionary.correlate(theta) / norms
        image = dictionary.correlate(dictionary.synthesize(x / norms)) / norms
        return bool(np.linalg.norm(image - x) <= _ORTHOGONAL * np.linalg.norm(x))

    norms = dictionary.divisors
    return dictionary.derived("orthogonal", probe)


def has_correlated_real_rows(dictionary: Dense) -> bool:
    """Tell whether the rows of Re(D x) are far from orthogonal, as for smooth atoms."""

    def sample() -> bool:
        atoms = np.arange(0, dictionary.n, 1 + dictionary.n // _SAMPLED_ATOMS)
        count = len(atoms)
        rows = dictionary.real_rows(atoms) / dictionary.divisors[atoms, None, None]
        flat = rows.reshape(4 * count, dictionary.m)
        squares = np.square(flat @ flat.T).reshape(count, 4, count, 4).sum(axis=(1, 3))
        energies = np.einsum("kci,kci->k", rows, rows)
        # Between atoms with independent entries, a squared cosine is 1 / m on average.
        between = dictionary.m * (squares.sum() - squares.trace())
        return bool(between > 2 * (energies.sum() ** 2 - energies @ energies))

    return dictionary.derived("correlated", sample)


def has_coherent_atoms(dictionary: Dense) -> bool:
    """Tell whether a typical atom is much nearer to another than independent entries would be."""

    def sample() -> bool:
        n, rows = dictionary.n, dictionary.m * min(dictionary.depth, 4)
        # Between independent atoms, that is about the largest of n squared cosines.
        if n < 2 or (bar := _COHERENT * 2 * math.log(n) / rows) >= 1:
            return False
        atoms = np.arange(0, n, 1 + n // _SAMPLED_ATOMS)
        columns = dictionary.components.reshape(-1, n).astype(np.float64, copy=False)
        sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns)).clip(1e-150)
        cosines = (columns[:, atoms] / sizes[atoms]).T @ columns / sizes
        cosines[np.arange(len(atoms)), atoms] = 0
        return bool(np.square(cosines).max(axis=1).mean() > bar)

    return dictionary.derived("coherent", sample)
