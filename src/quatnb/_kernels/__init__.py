"""Compiled free functions over plain arrays. They trust their arguments."""
