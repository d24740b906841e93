"""Reading CSV and TSV files."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.data.layout import Layout, decoded, fields_of, find_layout, uncommented
from ncp_torch.data.numerals import MISSING, Numerals, number
from ncp_torch.data.sheet import Columns, Sheet, plain
from ncp_torch.errors import LogFileError

# Few enough that rows die young, which spares the garbage collector.
_ROWS_AT_ONCE = 4096


def read_text(path: Path, columns: Columns) -> Sheet:
    return _Reader(path, columns, find_layout(path, columns)).sheet()


class _Reader:
    def __init__(self, path: Path, columns: Columns, layout: Layout) -> None:
        self.path, self.columns, self.layout = path, columns, layout
        self.numeric = layout.positions[: len(columns.numeric)]
        self.header_keys = [plain(field) for field in uncommented(layout.header)]
        self.width = max(index + 1 for index, field in enumerate(layout.header) if field.strip())
        self.numerals = Numerals()
        self.ids: dict[str, int] = {}
        self.passed: dict[str, list[int]] = {}
        self.first_row: list[str] | None = None
        self.short_line = 0
        self.numbers_last = False  # whether the last column was seen to hold a number

    def place(self, line: int, position: int) -> str:
        return f"{self.path}, line {line}, column {position + 1} ({self.layout.header[position].strip()!r})"

    def sheet(self) -> Sheet:
        with open(self.path, "rb") as binary, decoded(binary, self.layout.encoding) as file:
            self._pass_title(itertools.islice(file, self.layout.line))
            rows, parts = self._rows(file), []
            while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
                parts.append(self._parsed(part))
        if not parts:
            raise LogFileError(f"{self.path} has no rows below its header, line {self.layout.line}. Record some.")
        self.numerals.require_clear_marks()
        if self.short_line and self.numbers_last:
            raise LogFileError(
                f"{self.place(self.short_line, self.width - 1)}: the row ends early, so its values may have slipped "
                f"into other columns. Give it all {self.width} fields."
            )
        lines, values, ids = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        notes = tuple(
            f"{self.path}: passed over {len(found)} {kind} line(s), from line {found[0]}."
            for kind, found in self.passed.items()
        )
        names = self.columns.states, self.columns.inputs
        return Sheet(
            str(self.path), values, ids, *names, lambda row, at: self.place(lines[row], self.numeric[at]), notes
        )

    def _pass_title(self, lines: Iterable[str]) -> None:
        for line, text in list(enumerate(lines, 1))[:-1]:
            fields = fields_of(text, self.layout.delimiter)
            if len(fields) >= self.width and all(_is_number(fields[at]) for at in self.numeric):
                raise LogFileError(
                    f"{self.path}, line {line}: a row of numbers stands above the header, line {self.layout.line}. "
                    "Move the header to the top."
                )
            if "".join(fields).strip():
                self.passed.setdefault("title", []).append(line)

    def _rows(self, file: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Each sample's line and fields."""
        layout, probe = self.layout, self.numeric[1]
        reader = csv.reader(self._uncommented(file), delimiter=layout.delimiter, skipinitialspace=True)
        last = layout.line
        try:
            for fields in reader:
                line, last = last + 1, layout.line + reader.line_num
                if last > line:
                    self._require_one_row(line, fields)
                ordinary = len(fields) == self.width and self.first_row and fields[probe][-2:].isdigit()
                if ordinary or self._is_sample(line, fields):
                    yield line, fields
        except csv.Error as error:
            raise LogFileError(f"{self.path}, line {last + 1}: {error}. Look for a quote that is not closed.") from None

    def _uncommented(self, file: Iterable[str]) -> Iterator[str]:
        """Comments become blank before they are parsed, as they may hold stray quotes. A row may start with #1."""
        for line, text in enumerate(file, self.layout.line + 1):
            if text[0] == "#" and (text[1:2] == " " or text.count(self.layout.delimiter) < max(self.layout.positions)):
                self.passed.setdefault("comment", []).append(line)
                yield "\n"
            else:
                yield text

    def _require_one_row(self, line: int, fields: list[str]) -> None:
        for position, field in enumerate(fields):
            inner = [fields_of(text.replace('"', ""), self.layout.delimiter) for text in field.splitlines()[1:]]
            if any(len(row) > max(self.numeric) and all(_is_number(row[at]) for at in self.numeric) for row in inner):
                raise LogFileError(
                    f"{self.path}, line {line}, column {position + 1}: a quote opens here and swallows the rows "
                    "below. Close it or remove it."
                )

    def _is_sample(self, line: int, fields: list[str]) -> bool:
        if not "".join(fields).strip().strip("\x1a"):
            return False
        wanted = [fields[at].strip() for at in self.numeric if at < len(fields)]
        if not any(map(_is_number, wanted)):
            if [plain(field) for field in uncommented(fields)][: self.width] == self.header_keys[: self.width]:
                self.passed.setdefault("repeated header", []).append(line)
                return False
            if self.first_row is None and "units" not in self.passed and set(map(str.casefold, wanted)) - MISSING:
                self.passed["units"] = [line]
                return False
        if len(fields) <= max(self.layout.positions):
            position = min(at for at in self.layout.positions if at >= len(fields))
            raise LogFileError(
                f"{self.place(line, position)}: the value is missing, as the row has {len(fields)} of {self.width} "
                f"fields: {self.layout.delimiter.join(fields)[:60]!r}. Complete the row or remove it."
            )
        if "".join(fields[max(self.width, len(self.layout.header)) :]).strip():
            raise LogFileError(
                f"{self.path}, line {line}, column {len(self.layout.header) + 1}: the row has {len(fields)} fields and "
                f"the header {len(self.layout.header)}. Name every column; decimal commas need semicolons or tabs."
            )
        if len(fields) < self.width:
            self.short_line = self.short_line or line
        self.first_row = self.first_row or fields
        return True

    def _parsed(self, part: list[tuple[int, list[str]]]) -> tuple[Ints, Floats, Ints]:
        lines, rows = zip(*part, strict=True)
        full = (row[self.width - 1] for row in rows[:16] if len(row) >= self.width)
        self.numbers_last = self.numbers_last or any(map(_is_number, full))

        def column(at: int) -> Floats:
            texts = [row[at] for row in rows]
            return self.numerals.read(texts, lambda row: self.place(lines[row], at), clock=at == self.numeric[0])

        values = np.stack([column(at) for at in self.numeric], axis=1)
        if self.columns.trajectory is None:
            return np.array(lines), values, np.zeros(len(rows), np.int64)
        position = self.layout.positions[-1]
        labels = [row[position].strip() for row in rows]
        if "" in labels:
            raise LogFileError(
                f"{self.place(lines[labels.index('')], position)}: the value is missing. Name each row's trajectory."
            )
        return np.array(lines), values, np.array([self.ids.setdefault(label, len(self.ids)) for label in labels])


def _is_number(text: str) -> bool:
    return number(text) is not None and text.strip().casefold() not in MISSING
