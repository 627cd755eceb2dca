"""Recover a low-rank quaternion matrix from half of its entries.

python examples/matrix_completion.py
"""

import numpy as np

import quatnb as qn

rng = np.random.default_rng(0)
planted = qn.random.normal((60, 3), rng=rng) @ qn.random.normal((3, 50), rng=rng)
seen = rng.random(planted.shape) < 0.5

result = qn.complete_matrix(qn.where(seen, planted, np.nan), seen)

error = qn.linalg.norm(result.x - planted) / qn.linalg.norm(planted)
print(f"{result.status} in {result.iterations} iterations, relative error {error:.1e}")
