"""The settings of `make docs`."""

import sys
from pathlib import Path

import dist_escape

sys.path.insert(0, str(Path(__file__).parent))

project, release = "dist_escape", dist_escape.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx_click", "docstring_layout"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "literal"
myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
autodoc_default_options = {"members": True, "inherited-members": True}
