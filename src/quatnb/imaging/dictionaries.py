"""Dictionaries for mean-free patches."""

import numpy as np

from quatnb.core.complex_form import complex_matrix, from_complex_vectors
from quatnb.core.qarray import QArray, asarray


def cosines(size: int) -> QArray:
    """Return the two-dimensional DCT basis, without its constant atom."""
    waves = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    atoms = np.kron(waves, waves)[:, 1:]
    return asarray(atoms / np.linalg.norm(atoms, axis=0))


def principal_atoms(patches: QArray) -> QArray:
    """Return unit eigenvectors of the patches' quaternion covariance, without the weakest.

    Their entries are full quaternions, so they mix the colours and have real parts to cancel.
    """
    adjoint = complex_matrix((patches @ patches.H).components)
    # Each eigenvalue of the complex adjoint comes twice.
    return QArray(from_complex_vectors(np.linalg.eigh(adjoint)[1][:, :1:-2]))
