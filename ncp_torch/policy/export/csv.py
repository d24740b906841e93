"""A policy's cells as CSV."""

from __future__ import annotations

import csv
import io
import os
import re
from typing import Any

from ncp_torch.files import write_atomically
from ncp_torch.policy.export.claims import named_boxes
from ncp_torch.policy.policy import Policy, require_policy
from ncp_torch.policy.problem_data import ProblemData


def export_csv(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Write one row per cell: its box, rate or rank, knots and any gains, then the settings that all cells share.

    Args:
        policy: The policy.
        path: Where to write it, by convention with the ending .csv.
    """
    require_policy(policy)
    data, table, steps = policy.data, policy.table(), policy.steps.tolist()
    states, inputs = (
        _labels(data.state_names, "x", len(data.x_star)),
        _labels(data.input_names, "u", len(data.u_star)),
    )
    longest = max(steps)
    header = ["cell", *(f"{kind}_{state}" for kind in ("center", "radius") for state in states)]
    claim, claims = ("rate", policy.rates) if policy.ranks is None else ("rank", policy.ranks)
    header += [claim, "duration", "steps", "signal_index"]
    header += [f"knot{knot}_{label}" for knot in range(longest) for label in inputs]
    pairs = tuple(f"{label}_{state}" for label in inputs for state in states)
    by_axes = {"d": states, "md": _labels(pairs, "", len(pairs))}
    for name, axes in policy.law.parameters.items():
        header += [f"{name.removesuffix('s')}{knot}_{label}" for knot in range(longest) for label in by_axes[axes]]
    shared = _shared_columns(data, states, inputs)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, *shared])
    for cell, (count, claimed, signal) in enumerate(
        zip(steps, claims.tolist(), policy.signal_index.tolist(), strict=True)
    ):
        row = [
            cell,
            *table.centers[cell].tolist(),
            *table.radii[cell].tolist(),
            claimed,
            count * data.dt,
            count,
            signal,
        ]
        for knots in map(table.parameter, ("signals", *policy.law.parameters)):
            row += knots[cell, :count].ravel().tolist() + [""] * ((longest - count) * knots[cell, 0].size)
        writer.writerow([*row, *shared.values()])
    write_atomically(path, text.getvalue())


def _shared_columns(data: ProblemData, states: list[str], inputs: list[str]) -> dict[str, Any]:
    """What the rule needs besides the cells. Every row repeats it, so that the table can be sorted and filtered."""
    columns: dict[str, Any] = {"dt": data.dt, "default_steps": data.default_steps}
    for labels, vectors in (
        (states, {"equilibrium": data.x_star, "period": data.chart.period, "epsilon": data.epsilon}),
        (inputs, {"rest": data.u_star, "lower": data.inputs.lower, "upper": data.inputs.upper}),
    ):
        for kind, vector in vectors.items():
            columns |= {f"{kind}_{label}": value for label, value in zip(labels, vector.tolist(), strict=True)}
    if (regulator := data.regulator) is not None:
        columns["core_level"] = regulator.level
        for kind, rows, matrix in (("gain", inputs, regulator.gains), ("weight", states, regulator.weight)):
            pairs = _labels(tuple(f"{row}_{state}" for row in rows for state in states), "", matrix.size)
            columns |= {
                f"core_{kind}_{pair}": value for pair, value in zip(pairs, matrix.ravel().tolist(), strict=True)
            }
    return columns | _claim_columns(data, states)


def _claim_columns(data: ProblemData, states: list[str]) -> dict[str, Any]:
    """What is proved besides convergence, and of which plant. None of it changes how the policy is played."""
    columns: dict[str, Any] = {"discrete": 1} if data.discrete else {}
    for kind, box in named_boxes(data).items():
        labels = _labels((), "p", box.dim) if kind == "parameters" else states
        for end, bounds in (("lower", box.lower), ("upper", box.upper)):
            columns |= {f"{kind}_{end}_{label}": bound for label, bound in zip(labels, bounds.tolist(), strict=True)}
    if function := data.constraints.function:
        columns["constraint"] = _labels((f"function {function['name']}",), "", 1)[0]
    return columns


def _labels(names: tuple[str, ...], letter: str, count: int) -> list[str]:
    """Distinct column names without separators, so that no part of one can start a spreadsheet's formula."""
    labels = [re.sub(r"[^\w ()\[\]./^-]", "_", name) for name in names] or [f"{letter}{k}" for k in range(count)]
    return labels if len(set(labels)) == count else [f"{label}_{k}" for k, label in enumerate(labels)]
