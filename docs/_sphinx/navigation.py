"""The sidebar, read from the contents in index.md, and links that leave docs/."""

from __future__ import annotations

import os
import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_LINK = re.compile(r"\[([^\]]+)\]\((?!\.\./)([\w/.-]+)\.md\)")
_LEADING_LINK = re.compile(rf"^(?:\||[-*]|\d+\.)? *{_LINK.pattern}", re.MULTILINE)


def sections(contents: str) -> dict[str, dict[str, str]]:
    """Under each heading, the title of each page. A page goes where it leads a row, or else where it is first named."""
    parts = ["Start here", *re.split(r"^## (.*)", contents, flags=re.MULTILINE)]
    found: dict[str, dict[str, str]] = {heading: {} for heading in parts[::2]}
    for pattern in (_LEADING_LINK, _LINK):
        for heading, text in zip(parts[::2], parts[1::2], strict=True):
            for title, page in pattern.findall(text):
                if not any(page in pages for pages in found.values()):
                    found[heading][page] = title.replace("`", "")
    return {heading: pages for heading, pages in found.items() if pages}


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for heading, pages in sections(source[0]).items():
            entries = "".join(f"{title} <{name}>\n" for name, title in pages.items())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{entries}```\n"


def relink_outside(app: Sphinx, doctree: nodes.document) -> None:
    """A Markdown file outside docs/ becomes a download, as other files do, and a folder is only named."""
    home = Path(app.env.doc2path(app.env.docname)).parent
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] != "myst":
            continue
        written = link["reftarget"].partition("#")[0] + (".md" if link["refdomain"] == "doc" else "")
        target = (home / written).resolve()
        if written and target.is_dir():
            link.replace_self(link.children)
        elif target.is_file() and not target.is_relative_to(app.srcdir):
            path = os.path.relpath(target, home)
            link.replace_self(addnodes.download_reference("", "", *link.children, reftarget=path))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("doctree-read", relink_outside, priority=400)  # before Sphinx collects the downloads
