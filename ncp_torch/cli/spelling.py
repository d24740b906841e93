"""What a word means depends on its key: `1.10` is text as a name, and `1e5` is a whole number as a count.

YAML and Hydra both guess from the word alone, so files and overrides are put right before they guess.
"""

from __future__ import annotations

import dataclasses
import decimal
import os
import typing
from collections.abc import Iterator
from typing import Any

from ncp_torch.cli import schema


def _typed_keys(section: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, kind in typing.get_type_hints(section).items():
        yield prefix + name, kind
        if dataclasses.is_dataclass(kind):
            yield from _typed_keys(kind, f"{prefix}{name}.")


_TYPES = dict(_typed_keys(schema.Config))

PATH_KEYS = {"policy", "resume", "logs", "system.dynamics", *schema.FUNCTION_KEYS, "hydra.run.dir", "hydra.sweep.dir"}
TEXT_KEYS = {
    *PATH_KEYS,
    *("data.states", "data.inputs", "hydra.sweep.subdir", "hydra.job.name"),
    *(key for key, kind in _TYPES.items() if kind in (str, str | None, list[str] | None)),
}
COUNT_KEYS = {"trainer.devices", "trainer.num_nodes", *(key for key in _TYPES if _TYPES[key] in (int, int | None))}
#: Keys with no null of their own. With nothing after it, such a key counts as left out.
NEVER_NULL_KEYS = {
    *("defaults", "hydra", "hydra.run", "hydra.run.dir", "hydra.sweep", "hydra.sweep.dir"),
    *(key for key, kind in _TYPES.items() if kind is not Any and type(None) not in typing.get_args(kind)),
}
#: The keys of each section, with their defaults. A section that is set to null goes back to these.
SECTION_DEFAULTS = {
    key: dataclasses.asdict(kind())
    for key, kind in _TYPES.items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and key != "system"
}


def as_count(word: str) -> str | None:
    """The digits of a whole number written as `1e5` or `2.0`. None for any other word."""
    try:
        number = decimal.Decimal(word)
    except decimal.InvalidOperation:
        return None
    # The digits of 1e999999999 would take hours to write out.
    is_count = number.is_finite() and number.adjusted() < 309 and number == number.to_integral_value()
    return str(int(number)) if is_count else None


def as_text(key: str, word: str) -> str:
    """Hydra makes its folders before any of our code could expand `~`."""
    return os.path.expanduser(word) if key in PATH_KEYS else word
