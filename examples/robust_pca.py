"""Split a quaternion matrix into a low-rank part and sparse outliers.

python examples/robust_pca.py
"""

import numpy as np

import quatnb as qn

rng = np.random.default_rng(0)
planted = qn.random.normal((60, 3), rng=rng) @ qn.random.normal((3, 50), rng=rng)
outliers = 20 * qn.random.normal(planted.shape, rng=rng) * (rng.random(planted.shape) < 0.1)

result = qn.robust_pca(planted + outliers)

error = qn.linalg.norm(result.x - planted) / qn.linalg.norm(planted)
print(f"{result.status} in {result.iterations} iterations, relative error {error:.1e}")
