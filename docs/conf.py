"""Sphinx settings. The build needs no network."""

from importlib.metadata import version as installed_version

project = "astropy-tcup"
author = "The astropy-tcup developers"
copyright = "2026, the astropy-tcup developers"
release = installed_version("astropy-tcup")

extensions = ["sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]
