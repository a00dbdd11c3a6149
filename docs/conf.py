"""Sphinx settings. The build needs no network, though a browser fetches MathJax."""

import os
import textwrap
import warnings
from importlib.metadata import version as installed_version

# JAX would otherwise log that it found no accelerator.
os.environ.setdefault("JAX_PLATFORMS", "cpu")


def _without_path(message: object, category: type, *_: object) -> str:
    """A warning in an example is for the reader, who does not have the file."""
    return textwrap.fill(f"{category.__name__}: {message}", 80) + "\n"


warnings.formatwarning = _without_path

project = "astropy-tcup"
author = "The astropy-tcup developers"
copyright = "2026, the astropy-tcup developers"
release = installed_version("astropy-tcup")

extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "examples"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples/real_data",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 600,
    "show_signature": False,
    "image_srcset": ["2x"],
}
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
