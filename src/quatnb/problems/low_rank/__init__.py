"""Robust principal components and matrix completion."""
