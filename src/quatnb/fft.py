"""Quaternion Fourier transforms.

The left transform is ``F[k] = Σₙ exp(−2πμ nk/N) q[n]``, and the right one has the exponential on
the right. μ is any pure unit quaternion. With the default μ = i, complex data gives NumPy's result.
The two-sided transform has the exponential of its first axis on the left, and that of its second
on the right.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from quatnb._kernels.algebra import hamilton
from quatnb._runtime.threads import thread_count
from quatnb._typing import Array, QArrayLike
from quatnb.core.creation import I
from quatnb.core.numpy_protocol.outputs import Override, deliver
from quatnb.core.qarray import NUMPY_OVERRIDES, QArray, asarray, wrap
from quatnb.core.reductions import component_axes

__all__ = ["fft", "fft2", "fftn", "ifft", "ifft2", "ifftn"]

Side = Literal["left", "right", "both"]


def _basis(mu: QArrayLike, side: str) -> Array:
    """Return the rows 1, μ, ν and μν or νμ: two complex planes that the exponential keeps apart."""
    if side not in ("left", "right"):
        raise ValueError(f"side must be 'left', 'right' or 'both', not {side!r}")
    axis = asarray(mu, dtype=np.float64).components.copy()
    if axis.shape != (4,) or not max(abs(axis[0]), abs(np.linalg.norm(axis) - 1)) <= 1e-6:
        raise ValueError(f"mu must be one pure unit quaternion, not {asarray(mu)}")
    axis[0] = 0
    axis /= np.linalg.norm(axis)
    across = np.r_[0, np.cross(axis[1:], np.eye(3)[np.abs(axis[1:]).argmin()])]
    across /= np.linalg.norm(across)
    last = np.multiply(hamilton(tuple(axis), tuple(across)), 1 if side == "left" else -1)
    return np.array([[1, 0, 0, 0], axis, across, last])


def _transform(
    name: str,
    q: QArrayLike,
    sizes: Sequence[int] | None,
    axes: Sequence[int] | None,
    norm: str | None,
    mu: QArrayLike,
    side: str,
) -> QArray:
    import scipy.fft

    data = asarray(q).components
    if axes is None:
        axes = range(data.ndim - 1) if sizes is None else range(-len(sizes), 0)
    if side == "both":
        if len(axes) != 2 or (sizes is not None and len(sizes) != 2):
            raise ValueError(f"side='both' needs two axes, one for each side, not {tuple(axes)}")
        component_axes(data, tuple(axes))  # checks
        units = asarray(mu)
        for i, own in enumerate(("left", "right")):
            unit, size = (
                units[i] if units.shape == (2,) else units,
                None if sizes is None else [sizes[i]],
            )
            q = _transform(name, q, size, [axes[i]], norm, unit, own)
        return q
    basis, moved = _basis(mu, side).astype(data.dtype), component_axes(data, tuple(axes))
    coordinates = np.einsum("ab,b...->a...", basis, data)
    planes = np.empty((2, *data.shape[1:]), np.result_type(data, np.complex64))
    planes.real, planes.imag = coordinates[::2], coordinates[1::2]
    planes = getattr(scipy.fft, name)(planes, sizes, moved, norm, True, thread_count())
    coordinates = np.array([planes[0].real, planes[0].imag, planes[1].real, planes[1].imag])
    return wrap(np.einsum("ab,a...->b...", basis, coordinates))


def fft(
    q: QArrayLike,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Return the quaternion Fourier transform along one axis.

    Parameters
    ----------
    q : QArray or array_like
    n, axis, norm
        As for `numpy.fft.fft`.
    mu : QArray
        The pure unit quaternion that takes the place of the imaginary unit.
    side : {"left", "right"}
        The side of `q` on which the exponential stands.

    Examples
    --------
    >>> np.allclose(qn.fft.fft([0, qn.J, 0, 0]), [qn.J, -qn.K, -qn.J, qn.K])
    True
    """
    return _transform("fftn", q, None if n is None else [n], [axis], norm, mu, side)


def ifft(
    q: QArrayLike,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Invert `fft`, given the same `norm`, `mu` and `side`.

    Examples
    --------
    >>> np.allclose(qn.fft.ifft([qn.J, -qn.K, -qn.J, qn.K]), [0, qn.J, 0, 0])
    True
    """
    return _transform("ifftn", q, None if n is None else [n], [axis], norm, mu, side)


def fft2(
    q: QArrayLike,
    s: Sequence[int] | None = None,
    axes: Sequence[int] = (-2, -1),
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Apply `fft` along two axes. `s` and `axes` are as for `numpy.fft.fft2`.

    With ``side="both"``, `mu` may be a pair, for the left and the right: ``mu=(qn.I, qn.J)`` is
    Ell's transform.

    Examples
    --------
    >>> grey = qn.pure([1, 1, 1]) / 3**0.5
    >>> np.allclose(qn.fft.fft2(qn.ones((2, 2)), mu=grey), [[4, 0], [0, 0]])
    True
    """
    return _transform("fftn", q, s, axes, norm, mu, side)


def ifft2(
    q: QArrayLike,
    s: Sequence[int] | None = None,
    axes: Sequence[int] = (-2, -1),
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Invert `fft2`, given the same `norm`, `mu` and `side`.

    Examples
    --------
    >>> np.allclose(qn.fft.ifft2([[4, 0], [0, 0]]), 1)
    True
    """
    return _transform("ifftn", q, s, axes, norm, mu, side)


def fftn(
    q: QArrayLike,
    s: Sequence[int] | None = None,
    axes: Sequence[int] | None = None,
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Apply `fft` along several axes, by default all. `s` and `axes` are as for `numpy.fft.fftn`.

    Examples
    --------
    >>> qn.fft.fftn(qn.ones((2, 2, 2)) * qn.K)[0, 0, 0]
    QArray(0+0i+0j+8k)
    """
    return _transform("fftn", q, s, axes, norm, mu, side)


def ifftn(
    q: QArrayLike,
    s: Sequence[int] | None = None,
    axes: Sequence[int] | None = None,
    norm: str | None = None,
    *,
    mu: QArrayLike = I,
    side: Side = "left",
) -> QArray:
    """Invert `fftn`, given the same `norm`, `mu` and `side`.

    Examples
    --------
    >>> q = qn.random.normal((2, 3, 4), rng=0)
    >>> np.allclose(qn.fft.ifftn(qn.fft.fftn(q)), q)
    True
    """
    return _transform("ifftn", q, s, axes, norm, mu, side)


def _for_numpy(function: Override) -> Override:
    return lambda a, *args, out=None, **options: deliver(function(a, *args, **options), out)


NUMPY_OVERRIDES.update({getattr(np.fft, name): _for_numpy(globals()[name]) for name in __all__})
