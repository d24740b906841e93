"""Finding a text file's encoding, delimiter and header, from the columns that it has to hold."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ncp_torch.data.sheet import Columns, plain, positions
from ncp_torch.errors import LogFileError

_HEAD_BYTES = 1 << 20
_HEAD_LINES = 500
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Numbers read the same in all of these. So the right one is whichever spells the columns' names.
_CODE_PAGES = (
    "utf-8",
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 437, 866)),
    "mac_roman",
)


@dataclass(frozen=True)
class Layout:
    """`line` is the header's, from 1. `positions` follows `Columns.names`."""

    encoding: str
    delimiter: str
    line: int
    header: list[str]
    positions: list[int]


def decoded(binary: BinaryIO, encoding: str) -> io.TextIOWrapper:
    """Stray bytes stay distinct, and matter only if they are in a number."""
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    return io.TextIOWrapper(binary, encoding, errors, newline="")


def fields_of(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def uncommented(fields: list[str]) -> list[str]:
    """A header without the sign that `numpy.savetxt` and others put before it."""
    return [fields[0].lstrip("\ufeff#% "), *fields[1:]] if fields else []


def find_layout(path: Path, columns: Columns) -> Layout:
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"PAR1")):
        raise LogFileError(f"{path} is a workbook, an archive or another binary file. Save it as CSV, TSV or NPZ.")
    wanted = {plain(name) for name in columns.names}
    best: tuple[tuple[int, int], str, str, int, list[str]] | None = None
    for encoding, delimiter, number, fields in _headers(head, all(name.isascii() for name in columns.names)):
        matched = len(wanted & {plain(field) for field in fields})
        # Without a match, the first line of several fields is the likeliest header.
        score = (matched, delimiter != " " and len(fields) > 1)
        if matched and delimiter == " " and matched < len(wanted):
            score = (0, False)  # a title may well mention a column
        if best is None or score > best[0]:
            best = score, encoding, delimiter, number, fields
        if score == (len(wanted), True):
            break
    if best is None:
        raise LogFileError(f"{path} is empty. It needs a header with {', '.join(columns.names)}, then rows.")
    _, encoding, delimiter, number, header = best
    return Layout(encoding, delimiter, number, header, positions(columns.names, header, f"{path}, line {number}"))


def _headers(head: bytes, ascii_names: bool) -> Iterator[tuple[str, str, int, list[str]]]:
    """Every way to read one of the first lines as the header."""
    for encoding in _encodings(head, ascii_names):
        for number, line in zip(range(1, _HEAD_LINES + 1), decoded(io.BytesIO(head), encoding), strict=False):
            for delimiter in _DELIMITERS if line.strip() else "":
                fields = fields_of(line.lstrip("#% ") if delimiter == " " else line, delimiter)
                yield encoding, delimiter, number, fields
                if uncommented(fields) != fields:
                    yield encoding, delimiter, number, uncommented(fields)


def _encodings(head: bytes, ascii_names: bool) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return (encoding,)
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return _CODE_PAGES[:1] if ascii_names or head.isascii() else _CODE_PAGES
