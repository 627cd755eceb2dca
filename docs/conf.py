"""Sphinx settings for ``make docs``."""

project = "quatnb"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
numpydoc_show_class_members = False
default_role = "py:obj"
