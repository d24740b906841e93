"""The rules that the funnels of a format 2 policy obey, and the packing of its signals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.policy.funnels import IN_CELLS, STRETCHES
from ncp_torch.policy.laws import FEEDBACK
from ncp_torch.policy.problem_data import LARGEST, ProblemData

INTEGERS = ("ranks", "landing_levels", "core_landing_levels")
#: These may be float32. The proof is about the values as they are stored.
SHORT = ("gains", "references", "reach", "core_reach")
_MOST_LEVELS = 256
# The knots that the core's levels take in all, and that over all the pieces of the parameters.
_CORE_KNOTS, _CORE_PIECE_KNOTS = 2**21, 2**26
# Padded to their longest, the signals may take this many numbers, plus this many for each one stored.
_PADDED_FREE, _PADDED_PER_ENTRY = 2**23, 64
# A box across k seams is indexed as 2^k pieces.
_PIECES_FREE, _PIECES_PER_CELL = 2**16, 64


def funnel_shapes(tensors: Mapping[str, Tensor], cells: int, dim: int) -> dict[str, tuple[int, ...]]:
    if tensors["core_levels"].ndim != 1 or not 1 <= (levels := len(tensors["core_levels"])) <= _MOST_LEVELS:
        raise ValueError(f"the core needs 1 to {_MOST_LEVELS} levels, got shape {tuple(tensors['core_levels'].shape)}")
    shapes: dict[str, tuple[int, ...]] = {"ranks": (cells,), "core_levels": (levels,)}
    for prefix, count in (("", cells), ("core_", levels)):
        shapes[f"{prefix}reach"], shapes[f"{prefix}landings"] = (count, STRETCHES, dim), (count, 2, dim)
        shapes[f"{prefix}landing_levels"] = (count,)
    return shapes


def funnel_rules(tensors: Mapping[str, Tensor], data: ProblemData) -> list[tuple[Tensor, str]]:
    """Where each rule holds, and its words."""
    levels, landed, next_levels = tensors["core_levels"], tensors["landing_levels"], tensors["core_landing_levels"]
    last = len(levels) - 1
    knots = len(levels) * data.required_regulator.repeats * data.default_steps
    if knots > _CORE_KNOTS or knots * len(data.parameter_pieces) > _CORE_PIECE_KNOTS:
        raise ValueError(f"the proof of its core, {knots} knots for each piece, is out of all proportion to its size")
    later = torch.arange(1, last + 2).clamp(max=last)
    return [
        (tensors["ranks"] >= 1, "ranks must be at least 1"),
        *((tensors[name].flatten(1).amin(1) >= 0, f"{name} must not be negative") for name in ("reach", "core_reach")),
        *(
            (_are_boxes(*tensors[name].unbind(1)), f"{name} must be boxes within {LARGEST}")
            for name in ("landings", "core_landings")
        ),
        ((landed >= IN_CELLS) & (landed <= last), f"landing_levels must be {IN_CELLS} to {last}"),
        ((levels > torch.cat([levels[1:], levels.new_zeros(1)])) & (levels <= LARGEST), "core_levels must fall"),
        ((next_levels == IN_CELLS) & (last == 0), "a parked core must have one level, which lands in cells")
        if data.required_regulator.parked
        else ((next_levels >= later) & (next_levels <= last), "each level of the core must land in a later one"),
    ]


def _are_boxes(lower: Tensor, upper: Tensor) -> Tensor:
    return (lower <= upper) & (lower >= -LARGEST) & (upper <= LARGEST)


def check_seams(tensors: Mapping[str, Tensor], data: ProblemData, measurement_error: Any) -> None:
    """The cells, and the landings that are looked for among them, must fold into a bounded number of pieces."""
    centers, radii = tensors["centers"], tensors["radii"]
    landings = [tensors[f"{of}landings"][tensors[f"{of}landing_levels"] == IN_CELLS] for of in ("", "core_")]
    lower, upper = torch.cat(landings).unbind(1)
    margin = data.misreading(np.zeros_like(data.x_star) + (measurement_error or 0)) + 4 * data.chart.seam
    pieces = centers.new_ones(len(centers) + len(lower))
    for axis, period in data.periods.items():
        # A cell that only reaches the seam stays in one piece.
        inner = radii[:, axis] - data.chart.seam[axis] / 2
        low = torch.cat([centers[:, axis] - inner, lower[:, axis] - margin[axis]])
        high = torch.cat([centers[:, axis] + inner, upper[:, axis] + margin[axis]])
        first, last = (((end - data.x_star[axis]) / period).round() for end in (low, high))
        pieces *= 1 + ((first != last) & (high - low < period))
    if pieces.sum() > _PIECES_FREE + _PIECES_PER_CELL * len(centers):
        raise ValueError(f"its {len(centers)} cells and their landings cross seams out of all proportion to its size")


def packed(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The signals end to end, without the knots that no cell plays."""
    lengths = torch.zeros(len(tensors["signals"]), dtype=torch.int64)
    lengths.scatter_reduce_(0, tensors["signal_index"], tensors["steps"], "amax")
    played = torch.arange(tensors["signals"].shape[1]) < lengths[:, None]
    return tensors | {name: tensors[name][played] for name in FEEDBACK.alphabet} | {"signal_lengths": lengths}


def padded_shapes(tensors: Mapping[str, Tensor], lengths: Tensor, data: ProblemData) -> dict[str, tuple[int, ...]]:
    """The shapes that `unpacked` gives the untrusted signals of a file."""
    total = len(tensors["signals"])
    if lengths.dtype != torch.int64 or lengths.ndim != 1 or not len(lengths):
        raise ValueError(f"signal_lengths must be a list of int64, got {lengths.dtype} of {tuple(lengths.shape)}")
    if lengths.min() < 0 or (longest := int(lengths.max())) > total or lengths.sum() != total:
        raise ValueError(f"signal_lengths must add up to the {total} knots that it stores")
    shapes = {"signals": (len(data.u_star),)} | FEEDBACK.shapes(len(data.x_star), len(data.u_star))
    for name, shape in shapes.items():
        if tensors[name].shape != (total, *shape):
            raise ValueError(f"{name} must have shape {(total, *shape)}, got {tuple(tensors[name].shape)}")
    per_knot = sum(map(math.prod, shapes.values()))
    if len(lengths) * longest * per_knot > _PADDED_FREE + _PADDED_PER_ENTRY * total * per_knot:
        raise ValueError(f"{len(lengths)} signals of {longest} knots are out of all proportion to its size")
    return {name: (len(lengths), longest, *shape) for name, shape in shapes.items()}


def unpacked(tensors: Mapping[str, Tensor], lengths: Tensor, data: ProblemData) -> dict[str, Tensor]:
    """The inverse of `packed`, for the signals alone."""
    played = torch.arange(int(lengths.max())) < lengths[:, None]
    padded = {name: tensors[name].new_zeros(*played.shape, *tensors[name].shape[1:]) for name in FEEDBACK.alphabet}
    padded["signals"][:] = padded["signals"].new_tensor(data.u_star)
    for name, tensor in padded.items():
        tensor[played] = tensors[name]
    return padded
