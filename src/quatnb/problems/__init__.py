"""One-call solvers, composed from the algorithms."""
