"""The arrays of the C file, as the policy holds them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncp_torch.arrays import Ints, ranges
from ncp_torch.policy.lookup import Lookup

Tables = dict[str, Any]


def tables_of(lookup: Lookup) -> Tables:
    """Knots that are never played are left out."""
    data, index, walker = lookup.data, lookup.index, lookup.index.walker
    window, periodic = data.chart.window, data.chart.period > 0
    tables: Tables = {"x_star": data.x_star, "u_star": data.u_star, "period": data.chart.period}
    tables |= {"bottom": np.where(periodic, window.lower, 0), "top": np.where(periodic, window.upper, 0)}
    tables |= {"planes": walker.plane, "links": walker.link, "axes": walker.axis, "members": walker.members}
    tables |= {"tolerance": index.tolerance, "centers": index.centers, "radii": index.radii, "steps": lookup.steps}
    stored, signal_index = lookup.stored, lookup.stored["signal_index"]
    lengths = np.zeros(len(stored["signals"]), np.int64)
    np.maximum.at(lengths, signal_index, lookup.steps)
    for name in ("signals", *lookup.law.parameters):
        if name in lookup.law.alphabet:
            tables[name], starts = _packed(stored[name], lengths)
            tables["signal_start"] = starts[signal_index]
        else:
            tables[name], tables[f"{name.removesuffix('s')}_start"] = _packed(stored[name], lookup.steps)
    if lookup.law.parameters:
        tables |= {"u_lower": data.inputs.lower, "u_upper": data.inputs.upper}
    if (regulator := data.regulator) is None:
        tables["epsilon"] = data.epsilon
    else:
        tables |= {"core_gains": regulator.gains, "core_weight": regulator.weight, "core_level": float(regulator.level)}
    if lookup.read_level < math.inf:
        tables |= {"weight": data.metric.weight, "level": float(lookup.read_level)}
    return {name: _narrowed(np.asarray(values)) for name, values in tables.items()}


def _packed(rows: Any, lengths: Ints) -> tuple[Any, Ints]:
    """The first `lengths` knots of each row, end to end, and the knot at which each row starts."""
    knots = rows.reshape(-1, *rows.shape[2:])
    return knots[ranges(np.arange(len(rows)) * rows.shape[1], lengths)], np.cumsum(lengths) - lengths


def _narrowed(values: Any) -> Any:
    """Integers in the shortest type that holds them."""
    if values.dtype.kind == "f":
        return values
    kinds = (np.iinfo(kind) for kind in (np.int8, np.uint8, np.int16, np.uint16, np.int32))
    return values.astype(next(kind.dtype for kind in kinds if kind.min <= values.min() and values.max() <= kind.max))
