"""Recover a low-rank quaternion matrix from half of its entries.

python examples/matrix_completion.py
"""

import numpy as np

import quatnb as qn
from quatnb.functions import Affine, Nuclear

rng = np.random.default_rng(0)
planted = qn.random.normal((60, 3), rng=rng) @ qn.random.normal((3, 50), rng=rng)
seen = qn.operators.Mask(rng.random(planted.shape) < 0.5)

result = qn.admm(Nuclear(), Affine(seen, seen @ planted))

error = qn.linalg.norm(result.x - planted) / qn.linalg.norm(planted)
print(f"{result.status} in {result.iterations} iterations, relative error {error:.1e}")
