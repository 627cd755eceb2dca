"""Q-ADMM for any two functions that are linked by a widely affine constraint."""
