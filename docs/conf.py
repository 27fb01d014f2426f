"""Sphinx's settings for the manual."""

import msdbfa

project = "msdbfa"
release = msdbfa.__version__
html_theme = "furo"
html_title = "msdbfa"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 2
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True  # which also makes napoleon keep a trailing underscore
napoleon_use_rtype = False
