"""Sphinx's settings. `make site` builds these pages, and fails on a broken link."""

import re

project = "geomm"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True


def plain(app, what, name, obj, options, lines):
    """In a docstring's prose, * and | are those of shapes and norms, and no markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith(">>>"):
            line = line.replace("**conditions", "conditions")
            lines[index] = re.sub(r"[*|]", r"\\\g<0>", line)


def setup(app):
    app.connect("autodoc-process-docstring", plain, priority=400)
