"""Build with ``sphinx-build -W docs build/docs``."""

from efgp_sklearn import __version__

project, release = "efgp-sklearn", __version__
copyright = "the efgp-sklearn developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title = "furo", "efgp-sklearn"
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
