"""What all plots share. Figures are made without pyplot, so no window opens and no backend is chosen."""

from __future__ import annotations

import contextlib
import io
import math
import os
import warnings
from collections.abc import Iterator, Sequence

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncp_torch import quiet
from ncp_torch.files import write_atomically

UNCERTIFIED, CHAINED, INK = "#d62728", "#f4a6d7", "#222222"
FORBIDDEN, TARGET = "#5a5a5a", "#ff8c00"
_LONGEST_LABEL = 60
# In inches: the room for ticks and labels beside and below each panel, for the title, and for a colour bar.
_LEFT, _BELOW, _ABOVE, _RIGHT, _TITLE, _BAR = 0.9, 0.55, 0.2, 0.2, 0.45, 1.1
_LEGEND_ROW, _LEGEND_KEY, _LETTER = 0.24, 0.65, 0.075
# A narrower panel has room for fewer ticks.
_NARROW = 3.5


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Without remarks on fonts, glyphs and layout, and with the rules for text that `literal` counts on."""
    plain = matplotlib.rc_context({"text.usetex": False, "text.parse_math": True, "axes.formatter.limits": (-4, 5)})
    with quiet.loggers("matplotlib"), quiet.arithmetic(), plain:
        warnings.simplefilter("ignore")
        yield


def literal(text: str) -> str:
    """A user's label, which must not be read as mathtext or crowd out the plot."""
    text = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "...").replace("$", r"\$")


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of `columns`, each about `size` inches."""
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns + 0.8, size[1] * rows + 0.8), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


class Sheet:
    """Panels with fixed margins. Measuring the labels, as `panels` does, takes twice as long as drawing them."""

    def __init__(self, count: int, columns: int, size: tuple[float, float]) -> None:
        self.columns, self.rows, self.size = columns, math.ceil(count / columns), size
        self.figure = Figure()
        self.figure.set_layout_engine("none")
        self.axes = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(count)]
        self.bar: Axes | None = None

    def add_bar(self) -> Axes:
        self.bar = self.figure.add_axes((0, 0, 1, 1))
        return self.bar

    def finished(self, title: str, legend: Sequence[Artist] = ()) -> Figure:
        """Places everything. The figure grows to hold its title and its legend."""
        (across, down), beside = self.size, _BAR if self.bar else 0.0
        entries = [_LEGEND_KEY + _LETTER * len(str(handle.get_label())) for handle in legend] or [_LEGEND_KEY]
        width = max(across * self.columns + beside, 1.3 * _LETTER * len(title), *entries)
        across = (width - beside) / self.columns
        abreast = len(entries) if sum(entries) <= width else int(width // max(entries))
        bottom = _LEGEND_ROW * math.ceil(len(legend) / abreast) + 0.1
        height = bottom + down * self.rows + _TITLE
        self.figure.set_size_inches(width, height)

        def place(ax: Axes, x: float, y: float, wide: float, high: float) -> None:
            ax.set_position((x / width, y / height, wide / width, high / height))

        for index, ax in enumerate(self.axes):
            row, column = divmod(index, self.columns)
            corner = column * across + _LEFT, bottom + (self.rows - 1 - row) * down + _BELOW
            place(ax, *corner, across - _LEFT - _RIGHT, down - _BELOW - _ABOVE)
            if across < _NARROW:
                ax.locator_params("x", nbins=4)
        if self.bar:
            place(self.bar, width - beside, bottom + _BELOW, 0.16, down * self.rows - _BELOW - _ABOVE)
        self.figure.suptitle(title, y=1 - 0.12 / height)
        if legend:
            self.figure.legend(handles=legend, loc="lower center", ncols=abreast, frameon=False)
        return self.figure


def save(figure: Figure, path: str | os.PathLike[str], dpi: int = 130) -> None:
    buffer = io.BytesIO()
    with drawing():
        figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    write_atomically(path, buffer.getvalue())
