"""The regions that users name: a box, a union of boxes, or a ball of the norm."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from ncp_torch.arrays import as_vector, positive
from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.partition import disjoint

_MOST_BOXES = 1000


class Box:
    """All points between two corners. Bounds may be infinite in `keep_in`, `avoid` and `target`.

    Args:
        lower: The least value of each coordinate.
        upper: The greatest value of each coordinate.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = as_vector(lower, "A box's lower corner", finite=False)
        self.upper = as_vector(upper, "A box's upper corner", len(self.lower), finite=False)
        if np.any((self.lower == np.inf) | (self.upper == -np.inf)):
            raise InputError(f"A box must hold a finite point, got {self}. No bound is -inf below, and inf above.")
        if (self.lower > self.upper).any():
            axis = int((self.lower > self.upper).argmax())
            raise InputError(
                f"A box needs lower <= upper, got {self.lower[axis]} > {self.upper[axis]} on axis {axis}. Swap them."
            )

    @property
    def dim(self) -> int:
        return len(self.lower)

    def bounded(self, name: str) -> Box:
        """The box itself, or an error if it has an infinite bound."""
        if not np.isfinite([self.lower, self.upper]).all():
            raise InputError(f"{name} must be finite, got {self}. Replace infinity with numbers.")
        return self

    def to_json(self) -> dict[str, Any]:
        """JSON has no infinity, so null stands for it."""
        ends = {"lower": self.lower.tolist(), "upper": self.upper.tolist()}
        return {name: [bound if math.isfinite(bound) else None for bound in end] for name, end in ends.items()}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> Box:
        ends = (("lower", -math.inf), ("upper", math.inf))
        return Box(*([missing if bound is None else bound for bound in fields[end]] for end, missing in ends))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((*self.lower, *self.upper))

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"


class BoxUnion:
    """All points of any of several boxes, which may overlap.

    Args:
        boxes: The boxes.
    """

    def __init__(self, boxes: Any) -> None:
        self.boxes: tuple[Box, ...] = tuple(boxes) if isinstance(boxes, list | tuple) else ()
        if not self.boxes or not all(isinstance(box, Box) for box in self.boxes):
            raise InputTypeError(f"A union needs a list of one or more ncp.Box, got {boxes!r}. Wrap each in ncp.Box.")
        if len(self.boxes) > _MOST_BOXES:
            raise InputError(f"A union may have {_MOST_BOXES} boxes, got {len(self.boxes)}. Merge some of them.")

    def to_json(self) -> dict[str, Any]:
        return {"boxes": [box.to_json() for box in self.boxes]}

    def __repr__(self) -> str:
        return f"BoxUnion({list(self.boxes)})"


class Ball:
    """All states whose norm, the policy's own, is at most `level`.

    Args:
        level: The radius of the ball.
    """

    def __init__(self, level: float) -> None:
        self.level = positive(level, "A ball's level")

    def to_json(self) -> dict[str, Any]:
        return {"level": self.level}

    def __repr__(self) -> str:
        return f"Ball({self.level})"


Region: TypeAlias = Box | BoxUnion | Ball


def as_region(region: Any) -> Region:
    """Accept a region, or a list of boxes for their union."""
    if isinstance(region, Box | BoxUnion | Ball):
        return region
    if isinstance(region, list | tuple) and region and all(isinstance(box, Box) for box in region):
        return BoxUnion(region)
    raise InputTypeError(
        f"A region must be an ncp.Box, a list of them or an ncp.Ball, got {region!r}. Use ncp.Box(lower, upper)."
    )


def region_from_json(fields: dict[str, Any]) -> Region:
    if "level" in fields:
        return Ball(fields["level"])
    if "boxes" in fields:
        return BoxUnion([Box(**box) for box in fields["boxes"]])
    return Box(**fields)


def member_boxes(region: Box | BoxUnion) -> tuple[Box, ...]:
    return region.boxes if isinstance(region, BoxUnion) else (region,)


def region_boxes(region: Region, metric: Metric) -> Boxes:
    """Boxes in the window, with disjoint interiors, that make up the region or, for a ball, bound it."""
    given = given_boxes(region, metric)
    return given if isinstance(region, Ball) else disjoint(metric.chart.fold_solid(given, outward=True)[0])


def given_boxes(region: Region, metric: Metric) -> Boxes:
    """The region's own boxes, checked; for a ball, a box about it."""
    chart = metric.chart
    if isinstance(region, Ball):
        # The margin far exceeds the error of inverting a weight that passed the condition check.
        return Boxes.around(chart.origin[None], (1 + 2.0**-12) * region.level * metric.reach[None]).clip(chart.window)
    members = member_boxes(region)
    for box in members:
        if box.bounded("The region").dim != chart.dim:
            raise InputError(f"The region needs {chart.dim} coordinates, one per state, got {box}. Resize it.")
        if (box.lower == box.upper).any():
            raise InputError(f"The region needs a width along every axis, got {box}. Widen it.")
    return Boxes(np.stack([box.lower for box in members]), np.stack([box.upper for box in members]))
