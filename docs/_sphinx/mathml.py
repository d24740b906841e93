"""Mathematics becomes MathML as the site is built, so that a browser needs no script to show it."""

from __future__ import annotations

import importlib.resources
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_FONT = "STIXTwoMath-Regular.ttf"
# TeX stretches a bar only after \left or \right, and sets it close. A browser has to be told both.
_BAR = re.compile(r"<mo(?![^>]*stretchy)(?=[^>]*>(?:&#x02016;|&#x0007C;|\|)<)")
_logger = logging.getLogger(__name__)


def mathml(node: nodes.Element, display: str) -> str:
    latex = node.astext()
    markup = convert(latex.replace("{aligned}", "{align*}"), display=display)  # it knows only the second name
    # The converter passes on a command or an environment that it does not know.
    if "\\" in markup or "<mi>&</mi>" in markup:
        _logger.warning("A formula may use only what latex2mathml knows, got %s", latex, location=node)
    return _BAR.sub('<mo stretchy="false" lspace="0" rspace="0"', markup)


def visit_inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f"{translator.starttag(node, 'div', CLASS='formula')}{mathml(node, 'block')}</div>\n")
    raise nodes.SkipNode


def copy_font(app: Sphinx) -> None:
    """Browsers lay out MathML well only with a mathematics font, which many systems lack. ziamath ships one."""
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    (static / _FONT).write_bytes(importlib.resources.files("ziamath.fonts").joinpath(_FONT).read_bytes())


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    app.connect("builder-inited", copy_font)
