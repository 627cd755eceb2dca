"""Colour images as arrays of pure quaternions. Nothing here is public."""
