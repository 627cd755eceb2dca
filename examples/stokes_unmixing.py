"""Recover each source's polarisation from mixed spectra, keeping every Stokes vector physical.

A Stokes vector is the quaternion S₀ + S₁i + S₂j + S₃k, and a physical one is in the Lorentz cone.

python examples/stokes_unmixing.py
"""

import numpy as np

import quatnb as qn

BANDS, SOURCES, PIXELS, NOISE = 40, 6, 500, 0.2

rng = np.random.default_rng(0)
spectra = np.exp(
    -((np.linspace(0, 1, BANDS)[:, None] - np.linspace(0.1, 0.9, SOURCES)) ** 2) / 0.04
)

# Each pixel holds a few of the sources, highly polarised.
shape = SOURCES, PIXELS
direction = qn.random.pure(shape, rng=rng)
intensity = rng.exponential(size=shape) * (rng.random(shape) < 0.4)
stokes = intensity * (1 + rng.uniform(0.8, 1, shape) * direction / abs(direction))
measured = spectra @ stokes + NOISE * qn.random.normal((BANDS, PIXELS), rng=rng)

errors, unphysical = {}, {}
for name, constraint in ("unconstrained", None), ("Lorentz cone", qn.functions.LorentzCone()):
    result = qn.least_squares(spectra, measured, constraint=constraint)
    errors[name] = np.linalg.norm(result.x - stokes) / np.linalg.norm(stokes)
    unphysical[name] = np.mean(abs(result.x.imag) > result.x.real + 1e-12)
    print(
        f"{name:>13}: {result.status}, relative error {errors[name]:.2f}, "
        f"{unphysical[name]:.0%} of the Stokes vectors unphysical"
    )
