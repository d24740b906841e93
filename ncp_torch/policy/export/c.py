"""A policy as one C99 file."""

from __future__ import annotations

import importlib
import math
import string
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from ncp_torch.geometry.walker import MANY_TURNS
from ncp_torch.policy.clock import DIVIDES
from ncp_torch.policy.export.claims import claim_lines
from ncp_torch.policy.export.float32 import MOST_TURNS
from ncp_torch.policy.export.tables import Tables
from ncp_torch.policy.policy import Policy

_PER_LINE = 6
_C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int32": "int",
    "uint16": "unsigned short",
    "int16": "short",
    "uint8": "unsigned char",
    "int8": "signed char",
}


@dataclass(frozen=True)
class CExport:
    """What `export_c` wrote.

    Attributes:
        dtype: "float64" or "float32".
        table_bytes: The size of the constant tables. The code is not counted.
        sensor_error: Per state, what rounding leaves of the policy's `measurement_error` for the sensor itself.
        disturbance: Per state, what rounding leaves of the policy's `disturbance` for the plant itself.
    """

    dtype: str
    table_bytes: int
    sensor_error: tuple[float, ...]
    disturbance: tuple[float, ...]

    def __str__(self) -> str:
        lines = [f"Tables: {self.table_bytes} bytes, for arithmetic in {self.dtype}."]
        if self.dtype == "float32":
            lines += [
                "The certificate covers the rounding, which uses up part of its margins. That leaves",
                f"  for the sensor, a measurement error of {list(self.sensor_error)}",
                f"  for the plant, a disturbance of {list(self.disturbance)}",
            ]
        return "\n".join(lines)


def table_bytes(tables: Tables) -> int:
    """Of the struct. Its widest members come first, so only its end is padded."""
    size = sum(values.nbytes for values in tables.values())
    return size + -size % max(values.itemsize for values in tables.values())


def c_source(policy: Policy, name: str, tables: Tables, export: CExport) -> str:
    data, lookup, number = policy.data, policy._lookup(), np.dtype(export.dtype)
    members = sorted(((key, values.ravel()) for key, values in tables.items()), key=lambda item: -item[1].itemsize)
    summary = [*claim_lines(policy), *str(export).splitlines()]
    if export.dtype == "float32" and data.periods:
        summary.append(f"Read angles within {int(MOST_TURNS)} periods of x*. Further out, the status is OFF_TABLE.")
    template = string.Template(resources.files(__package__).joinpath("template.c.in").read_text("ascii"))
    return template.substitute(
        name=name,
        NAME=name.upper(),
        T=f"{name}_tables",
        real=_C_TYPES[export.dtype],
        bits=8 * number.itemsize,
        f="f" * (export.dtype == "float32"),
        summary="\n".join(f" * {line}".rstrip() for line in summary),
        states=len(data.x_star),
        inputs=len(data.u_star),
        cells=len(policy),
        table_bytes=export.table_bytes,
        dt=_literals(np.array([data.dt], number))[0],
        default_steps=int(data.default_steps),
        law=lookup.law.c_code,
        ball_order=0 if lookup.read_level == math.inf else {1.0: 1, 2.0: 2, math.inf: 3}[data.norm.order],
        many_turns=MANY_TURNS,
        most_turns=MOST_TURNS,
        divides=_literals(np.array([DIVIDES], number))[0],
        depth=lookup.index.tree.depth,
        link_type="short" if len(tables["links"]) < 2**15 else "long",
        fields="\n".join(f"    {_C_TYPES[values.dtype.name]} {key}[{len(values)}];" for key, values in members),
        tables=",\n".join(f"    /* {key} */ {{\n{_lines(_literals(values))}\n    }}" for key, values in members),
    )


def _literals(values: Any) -> list[str]:
    """Each with digits enough to be read back exactly."""
    if values.dtype == np.float32:
        return [f"{float(f'{value:.9g}')!r}f" for value in values.tolist()]
    return list(map(repr, values.tolist()))


def _lines(items: list[str]) -> str:
    rows = (items[first : first + _PER_LINE] for first in range(0, len(items), _PER_LINE))
    return ",\n".join("        " + ", ".join(row) for row in rows)


def __getattr__(name: str) -> Any:
    """`export_c` can be imported from here too. It lives above `certify`, which it may have to ask."""
    if name != "export_c":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("ncp_torch").export_c
