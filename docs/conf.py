"""The configuration of the site, which `make docs` builds with Sphinx."""

import re

from sphinx.util.inspect import signature as inspect_signature
from sphinx.util.inspect import stringify_signature

from tuckeralt import __version__

project = "tuckeralt"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

# The pages are plain Markdown, whose links work in a repository's browser too.
myst_heading_anchors = 3

html_theme = "furo"
html_title = f"tuckeralt {release}"
html_show_copyright = False
html_copy_source = False
smartquotes = False  # so that a value such as "auto" can be copied

# A name in backticks becomes a link if the reference has it, and plain code otherwise.
default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_mock_imports = ["torch", "sklearn"]  # so that the site builds without them
toc_object_entries_show_parents = "hide"

numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
# These fail the build: no docstring, an unknown or misplaced section, a parameter that is not
# described or does not exist, and a return value that is not described.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "PR07", "RT01"}
# Users do not call these with arguments: results describe their fields as attributes, and a back
# end's operations take a sentence each. tests/test_docs.py checks that none is left out.
RESULTS = r"\.(BatchResult|Check|History|LayerReport|Report|TuckerResult|Update)$"
numpydoc_validation_exclude = {RESULTS, r"^tuckeralt_backends\.Backend\."}


def constructor(app, kind, name, value, options, signature, returns):
    """Show no arguments for a result, and a class's own in place of its mocked base's."""
    if re.search(RESULTS, name):
        return "", None
    if kind == "class" and signature == "(*args, **kwargs)":
        own = inspect_signature(value.__init__, bound_method=True)
        return stringify_signature(own, show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", constructor, priority=0)
