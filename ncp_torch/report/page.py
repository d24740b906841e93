"""report.html: a run's plain lines and its pictures, in one file that needs no other and runs no script."""

from __future__ import annotations

import base64
import html
from collections.abc import Mapping, Sequence
from pathlib import Path

from ncp_torch.files import write_atomically

PAGE_NAME = "report.html"
#: The pictures that a run may draw, with their captions.
PICTURES = {
    "cells.png": "The cells of the table. From three states on, each panel is a slice.",
    "trajectories.png": "Closed loops simulated from certified starts. They illustrate the claim, and are no part of "
    "its proof.",
    "norm.png": "The distance of those loops from the equilibrium, under the proved bound.",
    "funnels.png": "The proved bounds on the state from a few cells, until their signals end.",
    "gaps.png": "Where the logs leave the region uncertified, and where to record next.",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222; background: #fff;
       font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1, p, td { white-space: pre-wrap; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; font-size: 1.2rem; }
p { margin: 0.3rem 0; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
figcaption { color: #555; }
th { padding-right: 1.5rem; font-weight: 600; text-align: left; vertical-align: top; white-space: nowrap; }
"""


def write_page(folder: Path, title: str, sections: Mapping[str, Sequence[str]], facts: Mapping[str, str]) -> None:
    """`sections` are lines under their headings. All arguments are plain text. The pictures are those in `folder`."""
    body = [_element("h1", title)]
    for heading, lines in sections.items():
        body += [_element("h2", heading), *(_element("p", line) for line in lines)] if lines else []
    if figures := [_figure(folder / name, caption) for name, caption in PICTURES.items() if (folder / name).is_file()]:
        body += [_element("h2", "Pictures"), *figures]
    rows = [f"<tr>{_element('th', name)}{_element('td', value)}</tr>" for name, value in facts.items()]
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _element("title", f"{title}: ncp-torch report"),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        *body,
        _element("h2", "The run"),
        "<table>",
        *rows,
        "</table>\n</body>\n</html>\n",
    ]
    # A path may hold bytes that are no text.
    write_atomically(folder / PAGE_NAME, "\n".join(page).encode(errors="backslashreplace"))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def _figure(path: Path, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
    return f'<figure><img src="{source}" alt="{path.stem}">{_element("figcaption", caption)}</figure>'
