"""Sphinx's settings. `make docs` builds the site."""

import sys
from pathlib import Path

from dustmpi import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, release = "dustmpi", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "generated"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["deflist"], 3
default_role, highlight_language = "literal", "text"
smartquotes = False  # they would turn the -- of a flag into a dash
autodoc_member_order, autoclass_content = "bysource", "both"
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseException,Options,tuple",
}
