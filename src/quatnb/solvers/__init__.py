"""Algorithms, and the driver that stops them and records what happened."""
