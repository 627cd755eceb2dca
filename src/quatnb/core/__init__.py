"""Quaternion arrays: storage, conversions, elementwise maths and products."""
