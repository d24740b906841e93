"""The columns that a user names, and one source's rows as they were read."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ncp_torch.arrays import Floats, Ints
from ncp_torch.errors import InputError, InputTypeError, LogFileError

_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Columns:
    """Without `trajectory`, each source is one trajectory."""

    time: str
    trajectory: str | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]

    @staticmethod
    def checked(time: Any, trajectory: Any, states: Any, inputs: Any) -> Columns:
        for keyword, name in (("time", time), ("trajectory", trajectory)):
            if not isinstance(name, str) and (keyword, name is None) != ("trajectory", True):
                raise InputTypeError(f"{keyword} must name one column, got {_brief(name)}. {_ARRAYS}")
        columns = Columns(time, trajectory, _names(states, "states"), _names(inputs, "inputs"))
        for name in columns.names:
            if not name.strip() or columns.names.count(name) > 1:
                raise InputError(f"Each column must have a name of its own, got {columns.names}. Change {name!r}.")
        return columns

    @property
    def numeric(self) -> tuple[str, ...]:
        return (self.time, *self.states, *self.inputs)

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric if self.trajectory is None else (*self.numeric, self.trajectory)


_ARRAYS = "Pass arrays in the first argument, as {'time': ..., 'states': ..., 'inputs': ...}."


def _names(value: Any, keyword: str) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else value
    if not (isinstance(names, Sequence) and names and all(isinstance(name, str) for name in names)):
        fix = "Bounds on the inputs go in input_bounds." if hasattr(value, "upper") else _ARRAYS
        raise InputTypeError(f"{keyword} must be a list of column names, got {_brief(value)}. {fix}")
    return tuple(names)


def _brief(value: Any) -> str:
    return f"an array of shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)[:80]


@dataclass(frozen=True, eq=False)
class Sheet:
    """`values` holds time, states and inputs side by side, with NaN for a missing value.

    `place(row, column)` says where an entry of `values` is in the source.
    """

    source: str
    values: Floats
    trajectories: Ints
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    place: Callable[[int, int], str]
    notes: tuple[str, ...] = ()


def plain(name: str) -> str:
    """A name without what differs only by how it was typed or saved."""
    text = "".join(letter for letter in unicodedata.normalize("NFKC", name) if unicodedata.category(letter) != "Cf")
    return " ".join(text.strip().strip("\"'").casefold().split())


def positions(names: Sequence[str], header: Sequence[str], where: str) -> list[int]:
    """Where each name is in `header`. Letter case counts only between columns that differ by nothing else."""
    keys = [plain(field) for field in header]
    found: list[int] = []
    for name in names:
        alike = [index for index, key in enumerate(keys) if key == plain(name)]
        if not alike:
            close = difflib.get_close_matches(plain(name), keys, 1, 0.5)
            hint = f"Did you mean {header[keys.index(close[0])].strip()!r}?" if close else "Name one of those."
            shown = ", ".join(repr(field.strip()[:40]) for field in header[:_NAMES_SHOWN])
            more = ", ..." * (len(header) > _NAMES_SHOWN)
            raise LogFileError(f"{where}: there is no column {name!r} among {shown}{more}. {hint}")
        exact = [index for index in alike if header[index].strip() == name] or alike
        if len(exact) > 1:
            raise LogFileError(
                f"{where}: columns {exact[0] + 1} and {exact[1] + 1} are both called {name!r}. Rename one of them."
            )
        if exact[0] in found:
            other = names[found.index(exact[0])]
            raise LogFileError(f"{where}: {other!r} and {name!r} both name column {exact[0] + 1}. Name two columns.")
        found.append(exact[0])
    return found
