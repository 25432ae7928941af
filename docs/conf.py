"""Sphinx settings. The demos become pages through jupytext."""

import re
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

project = "dolfinx_stvem"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_math_renderer = "mathml"  # so that formulas show without a network
html_title = project
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

here = Path(__file__).parent
(here / "demos").mkdir(exist_ok=True)
for stale in (here / "demos").glob("*.md"):
    stale.unlink()
for script in here.parent.glob("demos/**/*_*.py"):
    cells = jupytext.read(script).cells
    parts = [
        c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in cells
    ]
    page = re.sub(r"\]\((?:\.\./)+docs/", "](../", "\n\n".join(parts))
    (here / "demos" / f"{script.stem}.md").write_text(page + "\n", encoding="utf-8")


def visit_math(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def link_demos(app, name, source):
    """Lead the links to the demos' scripts to their pages."""
    source[0] = re.sub(r"\]\(\.\./((?:\.\./)*demos/)(?:\w+/)?(\w+)\.py\)", r"](\1\2.md)", source[0])


def setup(app):
    app.connect("source-read", link_demos)
    app.add_html_math_renderer("mathml", (visit_math, None), (visit_math, None))
