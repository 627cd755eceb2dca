"""
A widely linear beamformer
==========================

Hear one source through more interferers than there are sensors.

Each sensor has two crossed dipoles, whose complex voltages make one quaternion. The sources send
real waveforms, rows of a photograph here, so they are far from circular. A strictly linear
beamformer cannot use that, and the widely linear one can. The array itself is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import quatnb as qn
from quatnb import model as qm

SENSORS, DEGREES, NOISE = 4, [0, -60, -35, -15, 20, 40, 65], 0.05

rng = np.random.default_rng(0)
waves = data.camera()[100:450:50].astype(float)
waves = (waves - waves.mean(axis=1, keepdims=True)) / waves.std(axis=1, keepdims=True)
delays = np.pi * np.outer(np.sin(np.radians(DEGREES)), np.arange(SENSORS))
steering = qn.exp(qn.I * delays) * qn.random.unit((len(DEGREES), 1), rng=rng)  # polarisations
noise = NOISE * qn.random.normal((waves.shape[1], SENSORS), rng=rng)
interference = waves[1:].T @ steering[1:] + noise  # recorded while the source is silent
snapshots = waves[0][:, None] * steering[0] + interference


def output(received: qn.QArray, w: qm.Variable) -> qm.Variable:
    """Each row of weights after the first takes one of the involutions."""
    views = [received, *(qn.involution(received, mu) for mu in (qn.I, qn.J, qn.K))]
    return qn.concatenate(views[: w.shape[0]], axis=-1) @ w.reshape(-1)


figure, axes = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
ratios = {}
for ax, (name, rows) in zip(axes, {"strictly linear": 1, "widely linear": 4}.items(), strict=True):
    w = qm.Variable((rows, SENSORS))
    cost = qm.sum_squares(output(interference, w)) + qm.norm2(w)  # the norm guards against mismatch
    result = qm.solve(cost, [output(steering[:1], w) == 1])
    heard = result[output(snapshots, w)].real
    ratios[name] = -10 * np.log10(np.mean((heard - waves[0]) ** 2))
    print(f"{name:>15}: {result.status}, signal over error {ratios[name]:.1f} dB")
    ax.plot(np.c_[heard, waves[0]], label=["heard", "sent"], linewidth=1)
    ax.set_title(f"{name}, {ratios[name]:.1f} dB")
axes[0].legend()
plt.show()
