"""The docstrings of the public names, which are `ncp.__all__` and the modules' names in reference/api.md."""

from __future__ import annotations

import functools
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import ncp_torch

OVERVIEW, DOCSTRINGS = "reference/api", "reference/docstrings"
_DOCS = Path(__file__).parents[1]
_MODULE_ROW = re.compile(r"^\| `(ncp_torch[\w.]+)` \|([^|]*)", re.MULTILINE)


@functools.cache
def public_names() -> dict[str, list[str]]:
    """By module. A row that spells out no name stands for the module's `__all__`."""
    rows = _MODULE_ROW.findall((_DOCS / f"{OVERVIEW}.md").read_text(encoding="utf-8"))
    listed = {"ncp_torch": "", "ncp_torch.theory": ""} | dict(rows)
    return {path: re.findall(r"`(\w+)`", row) or importlib.import_module(path).__all__ for path, row in listed.items()}


@functools.cache
def members_in_the_manual() -> set[str]:
    """A class shows only the members that the manual tells users of. Its others are internal."""
    pages = [*_DOCS.glob("guides/*.md"), _DOCS / "tutorial.md", _DOCS / f"{OVERVIEW}.md"]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    return {*re.findall(r"\.([a-z]\w*)", text), *re.findall(r"`([a-z]\w*)\(\)`", text)}


def directives(module: str, name: str) -> str:
    value = getattr(importlib.import_module(module), name)
    if inspect.isclass(value) and issubclass(value, Exception):
        return f".. autoexception:: {name}\n   :show-inheritance:\n\n"
    if inspect.isclass(value):
        return f".. autoclass:: {name}\n   :members:\n   :special-members: __call__\n\n"
    return f".. autofunction:: {name}\n\n" if callable(value) else ""


def add_docstrings(app: Sphinx, page: str, source: list[str]) -> None:
    if page == OVERVIEW:
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n/{DOCSTRINGS}\n```\n"
    elif page == DOCSTRINGS:
        for module, names in public_names().items():
            source[0] += f"\n{module}\n{'-' * len(module)}\n\n.. currentmodule:: {module}\n\n"
            ordered = sorted(names, key=lambda name: (name.endswith(("Error", "Warning")), name[0].isupper(), name))
            source[0] += "".join(directives(module, name) for name in ordered)


def skip_internal(app: Sphinx, what: str, name: str, *_: Any) -> bool | None:
    return None if name in ("__call__", "forward") or name in members_in_the_manual() else True


def escape_prose(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text with `code`. Their |x| and x* are mathematics, not reStructuredText."""
    pieces = re.split(r"(`[^`]+`)", "\n".join(lines))
    pieces[::2] = [re.sub(r"[|*]|_\b", r"\\\g<0>", prose) for prose in pieces[::2]]
    pieces[2::2] = [re.sub(r"^(?=[\w(\[])", r"\\ ", prose) for prose in pieces[2::2]]
    lines[:] = "".join(pieces).split("\n")
    if what in ("property", "attribute") and lines[0]:
        lines[0] = f": {lines[0]}"  # napoleon takes all before the first colon for a type


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """In the overview, each public name leads to its docstring."""
    if app.env.docname != OVERVIEW:
        return
    targets = {name: f"{module}.{name}" for module, names in public_names().items() for name in names}
    targets |= {f"policy.{name}": f"ncp_torch.Policy.{name}" for name in vars(ncp_torch.Policy)}
    for code in list(doctree.findall(nodes.literal)):
        target = targets.get(code.astext().partition("(")[0])
        if target and isinstance(code.parent, nodes.paragraph):
            code.replace_self(
                addnodes.pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target)
            )


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_docstrings)
    app.connect("autodoc-skip-member", skip_internal, priority=400)
    app.connect("autodoc-process-docstring", escape_prose, priority=400)  # before napoleon adds its own markup
    app.connect("doctree-read", link_names)
