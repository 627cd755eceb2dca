"""The general convex problem, by the method of multipliers."""
