"""The manual as a site: `make docs`."""

from firedrake import PETSc

import firedrake_htr

# Else PETSc warns of Sphinx's flags as unused options of its own.
PETSc.Options().setValue("options_left", False)

project, author = "firedrake_htr", "The firedrake_htr developers"
copyright, release = f"2026, {author}", firedrake_htr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "code"
autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme = "furo"
