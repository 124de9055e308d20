"""The site, which `make docs` builds with Sphinx.

The pages are plain Markdown with no directives, so that they read as well in the repository. The
navigation is made from the links on docs/index.md, under their headings. A page that is not linked
there is listed under "More".
"""

import re
from pathlib import Path

import fieldmill

project = html_title = "fieldmill"
release = fieldmill.__version__
extensions = ["myst_parser", "sphinx_copybutton"]
exclude_patterns = ["tools"]
myst_heading_anchors = 4
nitpicky = True
smartquotes = False  # It would make a dash of every --flag.
highlight_language = "text"
html_theme = "furo"
html_show_copyright = html_copy_source = html_use_index = False
html_show_search_summary = False  # Summaries are fetched, which a page on disk may not do.
html_static_path = ["tools/site.css"]
html_css_files = ["site.css"]

_HERE = Path(__file__).parent


def _toctree(pages, caption=None):
    options = f":caption: {caption}\n" if caption else ""
    return "\n```{toctree}\n:hidden:\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _add_navigation(app, name, source):
    text = source[0]
    if name == "gallery/index":
        source[0] += _toctree(dict.fromkeys(re.findall(r"^## .*\((\S+)\.md\)", text, re.M)))
    if name == "index":
        listed = {"index"}
        for caption, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.M):
            rows = re.findall(r"^\| \[([^]]+)\]\(([\w/-]+)\.md\)", body, re.M)
            source[0] += _toctree([f"{title} <{page}>" for title, page in rows], caption)
            listed |= {page for _, page in rows}
        if others := sorted({page.stem for page in _HERE.glob("*.md")} - listed):
            source[0] += _toctree(others, "More")


def setup(app):
    app.connect("source-read", _add_navigation)
