"""Turning a column's text into numbers."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.errors import LogFileError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARK_NAMES = {".": "point", ",": "comma"}


def number(text: str) -> float | None:
    """With either decimal mark. NaN for a missing value, None for anything else."""
    text = text.strip().replace("\u2212", "-")
    if text.casefold() in MISSING:
        return math.nan
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


class Numerals:
    """Reads one file's columns, part by part, and then checks that no mark in them could separate thousands."""

    def __init__(self) -> None:
        self._decimal: set[str] = set()  # marks seen where they can only be decimal
        self._doubtful: dict[str, str] = {}  # per mark, its first use that reads both ways
        self._epoch: datetime.datetime | None = None

    def read(self, texts: Sequence[str], place: Callable[[int], str], clock: bool) -> Floats:
        """`clock` allows ISO 8601 stamps, which become seconds."""
        joined = "\0".join(texts)
        if clock and texts and ":" in texts[0]:
            return np.array([self._seconds(text, place, row) for row, text in enumerate(texts)])
        for mark in _MARK_NAMES:
            if mark in joined and mark not in self._decimal:
                self._note_mark(mark, texts, place)
        if "_" not in joined:
            with contextlib.suppress(ValueError):
                pointed = joined.replace(",", ".").split("\0") if "," in joined else texts
                if len(pointed) == len(texts):
                    return np.fromiter(map(float, pointed), np.float64, len(texts))
        values = [number(text) for text in texts]
        if None in values:
            row = values.index(None)
            raise LogFileError(
                f"{place(row)}: {texts[row].strip()[:40]!r} is not a number. "
                "Write it without units or thousands separators, or remove the row if it is no sample."
            )
        return np.array(values)

    def _note_mark(self, mark: str, texts: Sequence[str], place: Callable[[int], str]) -> None:
        for row, text in enumerate(texts):
            if mark in text and not _MAY_BE_GROUPED.fullmatch(text.strip()):
                self._decimal.add(mark)
                return
            if mark in text and mark not in self._doubtful:
                self._doubtful[mark] = f"{place(row)}: the {_MARK_NAMES[mark]} in {text.strip()!r}"

    def require_clear_marks(self) -> None:
        for mark, use in self._doubtful.items():
            if mark not in self._decimal and (mark == "," or "," in self._decimal):
                raise LogFileError(
                    f"{use} may be a decimal mark or separate thousands. "
                    "Save the file with one decimal mark and no thousands separators."
                )

    def _seconds(self, text: str, place: Callable[[int], str], row: int) -> float:
        text = text.strip()
        if text.casefold() in MISSING:
            return math.nan
        try:
            stamp = datetime.datetime.fromisoformat(f"2000-01-01T{text}" if text[2:3] == ":" else text)
            self._epoch = self._epoch or stamp
            return (stamp - self._epoch).total_seconds()
        except (ValueError, TypeError):
            raise LogFileError(
                f"{place(row)}: {text[:40]!r} is not a time like the others. "
                "Write numbers, or ISO 8601 stamps such as 2025-01-31T12:00:00.05."
            ) from None
