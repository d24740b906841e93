"""The two states whose plane shows the most of a problem."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Mask
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import as_arcs
from ncp_torch.policy.problem_data import ProblemData


def cut_axes(boxes: Boxes, data: ProblemData) -> Mask:
    """(boxes, d): the states of whose range in the region each box leaves something out."""
    hull = data.region_boxes.hull()
    return (boxes.lower > hull.lower) | (boxes.upper < hull.upper)


def telling_axes(data: ProblemData, read: Mask | bool = False) -> list[int]:
    """Those that the obstacles bound, or that a constraint function `read`s; then those of `keep_in` and the target.

    With nothing to go by, the first two. A plant with one state has one.
    """
    constraints, chart = data.constraints, data.chart
    allowed = constraints.allowed(chart)
    walls = (np.isfinite(allowed.lower) | np.isfinite(allowed.upper))[0]
    target = cut_axes(as_arcs([] if data.target is None else [data.target], chart), data).sum(0)
    weights = 4 * (cut_axes(constraints.obstacles(chart), data).sum(0) + read) + 2 * walls + target
    return sorted(np.argsort(-weights, kind="stable")[:2].tolist())
