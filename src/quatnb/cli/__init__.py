"""The quatnb command."""
