"""Overrides as people type them, rewritten so that Hydra reads what was meant."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from ncp_torch.cli.spelling import COUNT_KEYS, SECTION_DEFAULTS, TEXT_KEYS, as_count, as_text
from ncp_torch.errors import InputError

MAX_JOBS = 100_000
_SHORT_KEYS = {"dtype": "export.dtype"}
_PIECE = re.compile(r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|\\.|.""", re.DOTALL)


def respelt(override: str, sweep: bool = False) -> str:
    """`sweep` says that a comma outside brackets separates values."""
    head, equals, text = override.partition("=")
    if not equals or head.startswith("~"):
        return override
    key = head.lstrip("+")
    if key in _SHORT_KEYS:
        head = key = _SHORT_KEYS[key]
    if re.match(r"(norm|system\.periods)(\.|$)", key):
        # These take several forms, so Hydra would refuse a key that the present form lacks. We check them later.
        head = f"++{key}"
    is_one_word = not text.startswith("[") and (not sweep or key.startswith("hydra."))
    if key in TEXT_KEYS and is_one_word and parsed(text) is None:
        return f"{head}={_text(key, text)}"
    return f"{head}={_values(key, text)}"


def parsed(text: str) -> Override | None:
    """What Hydra makes of a value, if anything."""
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def require_few_jobs(overrides: Sequence[str]) -> None:
    """Hydra lists every job of a sweep before it starts the first."""
    jobs = 1
    for override in overrides:
        value = parsed(override.partition("=")[2])
        if value is not None and (value.is_choice_sweep() or value.is_range_sweep()):
            jobs *= sum(1 for _ in itertools.islice(value.sweep_iterator(), MAX_JOBS + 1))
        if jobs > MAX_JOBS:
            raise InputError(f"A sweep has at most {MAX_JOBS:,} jobs, got more with {override}. Sweep fewer values.")


def _values(key: str, text: str) -> str:
    return ",".join(_value(key, entry) for entry in _entries(text))


def _value(key: str, text: str) -> str:
    word = text.strip()
    if key == "system.periods" and re.fullmatch(r"\{\s*\}|\[\s*\]", word):
        # Merged into the system's periods, an empty mapping would change nothing.
        return "null"
    if key in SECTION_DEFAULTS and word.lower() == "null":
        fields = (f"{name}:{'null' if value is None else value}" for name, value in SECTION_DEFAULTS[key].items())
        return f"{{{','.join(fields)}}}"
    if match := re.fullmatch(r"(\[|choice\(|range\()(.*)([\])])", word):
        return f"{match[1]}{_values(key, match[2])}{match[3]}"
    if match := re.fullmatch(r"\{(.+)\}", word):
        pairs = (entry.partition(":") for entry in _entries(match[1]))
        fields = (f"{name}{colon}{_value(f'{key}.{name.strip()}', value)}" for name, colon, value in pairs)
        return f"{{{','.join(fields)}}}"
    if key in COUNT_KEYS:
        return as_count(word) or text
    # Hydra takes no letter outside ASCII without quotes, be it in a name or the π of a bound.
    needs_care = key in TEXT_KEYS or not word.isascii() or word.startswith("~/")
    return _text(key, word) if word and needs_care else text


def _text(key: str, word: str) -> str:
    read = parsed(word)
    if read is not None and (read.is_sweep_override() or read.value() is None):
        return word
    value = None if read is None else read.value()
    text = as_text(key, value if isinstance(value, str) else word)
    return word if text == value else QuotedString(text, Quote.single).with_quotes()


def _entries(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    entries, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "[{(") - (piece in "]})")
        if piece == "," and depth == 0:
            entries.append("")
        else:
            entries[-1] += piece
    return entries
