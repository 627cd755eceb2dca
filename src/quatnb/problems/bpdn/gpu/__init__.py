"""Basis pursuit denoising with the dictionary on the GPU."""
