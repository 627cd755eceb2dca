"""The engine: any sum of convex terms of widely affine maps of one variable."""
