"""Primal-dual steps beside a fit that mixes pixels, such as a blur, with Hessian H.

    x′ ← x + (H + ρ L)⁻¹ (div p − ∇f(x)),   p ← the projection of p + ρ ∇(2x′ − x)

L bounds DᵀD. The inverse is taken by a transform: exactly, or of a multiple of a circulant
preconditioner. Differences that wrap around bound those that do not, so the Fourier basis serves.
"""

from typing import Any

import numpy as np

from quatnb._kernels import vectors
from quatnb._runtime.jit import serial
from quatnb._runtime.threads import thread_count
from quatnb._typing import Array, Real, Shape
from quatnb.solvers.systems import largest_eigenvalue, transforms
from quatnb.solvers.variation.others import Others
from quatnb.solvers.variation.planes import Planes

#: Factors on the first primal step, where the update is exact and where it is not. They took the
#: fewest iterations to a proved gap on blurred photographs.
_EXACT_STEP, _INEXACT_STEP = 3.0, 0.7


def laplacian(basis: str, shape: Shape, stored: Shape) -> Array:
    """Return the eigenvalues of DᵀD, for a spectrum of the shape `stored`."""
    angles = [np.pi * np.arange(n) / side for n, side in zip(stored, shape, strict=True)]
    waves = [4 * np.sin(a / (2 if basis == "cosine" else 1)) ** 2 for a in angles]
    return np.asarray(sum(np.ix_(*waves)))


@serial
def _advance(
    inverse: Array, curvature: Array, pull: Array, relaxation: Real, force: Array, x: Array
) -> None:
    """Move the spectra of x's planes, and turn those of the `force` into those of 2x′ − x."""
    for plane in range(len(x)):
        own, pulled, out = x[plane], pull[plane], force[plane]
        for i in range(len(own)):
            change = inverse[i] * (out[i] - pulled[i] - curvature[i] * own[i])
            out[i] = own[i] + change + change
            own[i] += relaxation * change


class SpectralSteps:
    """Where the inverse is exact, x is kept as its spectrum, and a step is two transforms."""

    def __init__(self, planes: Planes, others: Others, x: Array) -> None:
        self._planes, self._others = planes, others
        problem, field, cast = planes.problem, planes.field, x.dtype
        grams = [(p.term.weight, p.K.gram if p.K else None, p.K) for p in problem.quadratics]
        bases = {gram.basis if gram else "opaque" for _, gram, K in grams if K} - {"any"}
        self.is_exact = bases in ({"fourier"}, {"cosine"})
        basis = "cosine" if bases == {"cosine"} else "fourier"
        self._transforms = transforms(basis, problem.shape)
        self._workers = thread_count() if x[0].size > 2**14 else 1
        self._pull = self._forward(planes.pull)
        waves = laplacian(basis, problem.shape, self._pull.shape[1:])
        self._laplacian = (waves + others.gain).astype(cast)
        if self.is_exact:
            curvature: Any = sum(w * (gram.values if gram else 1) for w, gram, _ in grams)
        else:
            curvature = self._circulant()
        self._curvature = np.broadcast_to(curvature, waves.shape).astype(cast, order="C")
        if not x.any():
            floor = 1e-3 * float(self._curvature.max())
            x = self._backward(self._pull / -(self._curvature + floor * (1 + 10 * self._laplacian)))
        factor = _EXACT_STEP if self.is_exact else _INEXACT_STEP
        self._rho = 1 / (factor * field.gain * field.first_step(x))
        #: An inexact update's margin is measured at the first ρ, and holds only from there up.
        #: Beside a set the balance of the gap's parts would lower ρ without end.
        self._least_rho = 0.0 if self.is_exact and not others.terms else self._rho
        self._x: Array | None = x
        self._margin = 1.0
        self.rescale(1.0)
        if self.is_exact:
            self._spectrum = self._forward(x)
        else:
            probe = vectors.probe(field.shape[1:])[: len(x)].astype(cast)
            largest = largest_eigenvalue(lambda v: self.resolved(self.curved(v)), probe, 12)
            self._margin = 0.45 + 0.55 * max(1.0, largest)
            #: A gradient step leaves less room to relax.
            self._most_relaxation = 2 - 0.55 * max(1.0, largest) / self._margin
            self.rescale(1.0)
        self._other_force = others(x, self._rho, 1.0) if others.terms else None

    def _forward(self, planes: Array) -> Array:
        spectrum = self._transforms[0](planes.reshape(-1, *self._planes.problem.shape))
        return np.ascontiguousarray(spectrum)

    def _backward(self, spectrum: Array) -> Array:
        """It overwrites the spectrum, which `irfftn` would spend a quarter of its time copying."""
        import scipy.fft

        if np.iscomplexobj(spectrum):
            options = {"workers": self._workers, "overwrite_x": True}
            spectrum = scipy.fft.ifftn(spectrum, axes=range(1, spectrum.ndim - 1), **options)
            planes = scipy.fft.irfft(spectrum, self._planes.problem.shape[-1], **options)
        else:
            planes = self._transforms[1](spectrum)
        return planes.reshape(self._planes.shape)

    def _circulant(self) -> Array:
        """Return the spectrum of the Hessian's response to impulses: its diagonal in that basis."""
        from scipy.ndimage import uniform_filter

        planes = self._planes
        probe = np.sign(vectors.probe(planes.shape[1:])[: planes.shape[0]]).astype(planes.dtype)
        spectrum, image = self._forward(probe), self._forward(self.curved(probe))
        response, energy = (
            uniform_filter(np.sum((own * spectrum.conj()).real, 0), 7, mode="nearest")
            for own in (image, spectrum)
        )
        return response.clip(0) / energy

    def rescale(self, factor: float) -> None:
        """Multiply the primal steps from here on."""
        self._rho = max(self._rho / factor, self._least_rho)
        total = self._curvature + self._rho * self._laplacian
        self._inverse = 1 / (float(self._margin) * np.maximum(total, 1e-7 * total.max()))

    @property
    def x(self) -> Array:
        if self._x is None:
            self._x = self._backward(self._spectrum.copy())
        return self._x

    def _filtered(self, planes: Array, gains: Array) -> Array:
        spectrum = self._forward(planes)
        spectrum *= gains
        return self._backward(spectrum)

    def curved(self, x: Array) -> Array:
        """Return H x."""
        return self._filtered(x, self._curvature) if self.is_exact else self._planes.curved(x)

    def resolved(self, force: Array) -> Array:
        """Return ``(H + ρ L)⁻¹ force``."""
        return self._filtered(force, self._inverse)

    def step(self, relaxation: float) -> None:
        field = self._planes.field
        force = field.divergence()
        if self._other_force is not None:
            force += self._other_force
        if self.is_exact:
            spectrum = self._forward(force)
            pull, ahead, x = (
                own.reshape(len(own), -1) for own in (self._pull, spectrum, self._spectrum)
            )
            share = force.dtype.type(relaxation)
            _advance(self._inverse.ravel(), self._curvature.ravel(), pull, share, ahead, x)
            ahead, self._x = self._backward(spectrum), None
        else:
            x, relaxation = self.x, min(relaxation, self._most_relaxation)
            force -= self._planes.gradient(x)[1]
            change = self.resolved(force)
            ahead = np.add(x, 2 * change, out=force)
            x += np.multiply(change, relaxation, out=change)
        field.ascend(field.images(ahead), self._rho, relaxation)
        if self._other_force is not None:
            self._other_force = self._others(ahead, self._rho, relaxation)
