"""The site that `make docs` builds. It is read from disk, and asks no other host for anything."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "GraphEM"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"
smartquotes = False

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
# One entry of a docstring may describe several names, and these settings keep them together.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
strip_signature_backslash = True  # which keeps the underscore of `edges_`
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["math.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a page on disk may not fetch another for its excerpt
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers draw MathML themselves, whereas Sphinx would fetch MathJax from the web."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
