"""Widely linear least squares, with or without a constraint."""
