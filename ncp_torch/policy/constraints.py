"""Where the state may be, and where it has to end: what a policy stores of its constraints and its target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, Mask, as_floats, show
from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.region import Box, BoxUnion

_MOST_OBSTACLES = 1000
# Bounds are infinite or at most this, so that sums of a few stay finite.
_LARGEST = 1e60


@dataclass(frozen=True, eq=False)
class Constraints:
    """The state stays in `keep_in` and out of each closed box of `avoid`.

    `function` records a constraint function by its name and its values at a few states. Code is never stored.
    """

    keep_in: Box | None = None
    avoid: tuple[Box, ...] = ()
    function: dict[str, Any] | None = None

    @staticmethod
    def checked(keep_in: Any, avoid: Any, chart: Chart, function: dict[str, Any] | None = None) -> Constraints:
        boxes = (avoid,) if isinstance(avoid, Box) else avoid.boxes if isinstance(avoid, BoxUnion) else avoid
        if not isinstance(boxes, list | tuple | None):
            raise InputTypeError(f"avoid must be a list of ncp.Box, got {avoid!r}. Use [ncp.Box(lower, upper), ...].")
        if len(boxes := boxes or ()) > _MOST_OBSTACLES:
            raise InputError(f"avoid may have {_MOST_OBSTACLES} boxes, got {len(boxes)}. Merge some of them.")
        constraints = Constraints(
            None if keep_in is None else _checked_box(keep_in, "keep_in", chart),
            tuple(_checked_box(box, f"avoid[{row}]", chart) for row, box in enumerate(boxes)),
            function,
        )
        constraints._require_room(chart)
        return constraints

    def __bool__(self) -> bool:
        return bool(self.keep_in or self.avoid or self.function)

    def allowed(self, chart: Chart) -> Boxes:
        """`keep_in` as one row. Along a periodic axis it is an arc, or else unbounded."""
        return as_arcs([self.keep_in or Box(np.full(chart.dim, -np.inf), np.inf)], chart)

    def obstacles(self, chart: Chart) -> Boxes:
        """`avoid`, likewise."""
        return as_arcs(self.avoid, chart)

    def forbids(self, states: Floats, chart: Chart) -> Mask:
        """Which states (n, d) the boxes forbid, up to rounding."""
        forbidden, obstacles = ~_holding(self.allowed(chart), states, chart)[0], self.obstacles(chart)
        for row in range(len(obstacles)):
            forbidden |= _holding(obstacles[[row]], states, chart)[0]
        return forbidden

    def forbidden_boxes(self, chart: Chart, within: Boxes, margin: Floats | float = 0.0) -> Boxes:
        """Finite boxes in the window: what the boxes forbid of the one box `within`, grown by `margin`."""
        allowed, periodic, parts = self.allowed(chart), chart.period > 0, [self.obstacles(chart)]
        for axis in range(chart.dim):
            low, high = allowed.lower[0, axis], allowed.upper[0, axis]
            sides = [(high, low + chart.period[axis])] if periodic[axis] else [(-np.inf, low), (high, np.inf)]
            for ends in sides:
                if np.isfinite(ends).any():
                    slab = Boxes(np.full((1, chart.dim), -np.inf), np.full((1, chart.dim), np.inf))
                    slab.lower[0, axis], slab.upper[0, axis] = ends
                    parts.append(slab)
        boxes = Boxes.join(*parts).grow(margin).clip(within.grow(2.0**10 * chart.period))
        boxes = boxes[np.all(boxes.lower <= boxes.upper, axis=-1)]
        pieces = chart.fold(boxes)[0].clip(within)
        return pieces[np.all(pieces.lower <= pieces.upper, axis=-1)]

    def _require_room(self, chart: Chart) -> None:
        x_star, allowed = chart.origin, self.allowed(chart)
        if not _holding(allowed, x_star[None], chart, strictly=True).all():
            raise InputError(
                f"The equilibrium x* must lie strictly inside keep_in, got {show(x_star)} and {self.keep_in}: x* "
                "breaks the constraint, or lies on its edge. Widen keep_in, or pass another equilibrium."
            )
        if (hit := _holding(self.obstacles(chart), x_star[None], chart)[:, 0]).any():
            raise InputError(
                f"The equilibrium x* must lie outside every box of avoid, got {show(x_star)} in "
                f"{self.avoid[hit.argmax()]}: x* breaks the constraint. Move that box, or pass another equilibrium."
            )

    def to_json(self) -> dict[str, Any]:
        return {
            "keep_in": self.keep_in and self.keep_in.to_json(),
            "avoid": [box.to_json() for box in self.avoid],
            "function": self.function,
        }

    @staticmethod
    def from_json(fields: dict[str, Any], chart: Chart) -> Constraints:
        if (function := fields["function"]) is not None:
            states, values = (as_floats(function[key], f"The constraint's {key}") for key in ("states", "values"))
            shaped = states.ndim == values.ndim == 2 and states.shape == (len(values), chart.dim) and values.size
            if not (shaped and isinstance(function["name"], str)):
                raise InputError(f"The constraint's record needs a name, and values at states of {chart.dim} numbers.")
        keep_in = None if fields["keep_in"] is None else Box.from_json(fields["keep_in"])
        return Constraints.checked(keep_in, [Box.from_json(box) for box in fields["avoid"]], chart, function)


UNCONSTRAINED = Constraints()


def checked_target(target: Any, chart: Chart) -> Box | None:
    if target is not None and not np.all(half_widths_within(_checked_box(target, "target", chart), chart) > 0):
        raise InputError(
            f"The target must be a box about the equilibrium, got {target} and x* = {show(chart.origin)}. Widen it "
            "so that x* lies strictly inside, or pass the system an equilibrium at its middle."
        )
    return target


def half_widths_within(target: Box, chart: Chart) -> Floats:
    """Of the largest box in `target` that has x* as its centre. Infinite where a state is free."""
    arcs = as_arcs([target], chart)
    turns = chart.turns(np.nan_to_num(_middles(arcs)[0] - chart.origin))
    inner = Boxes(arcs.lower - turns, arcs.upper - turns).grow(-4 * np.spacing(np.abs(turns)) * (turns != 0))
    # The lower face of a grown box is a difference, rounded down.
    above, below = (
        Boxes(inner.upper, inner.upper).grow(chart.origin),
        Boxes(-inner.lower, -inner.lower).grow(-chart.origin),
    )
    return np.minimum(above.lower, below.lower)[0]


def as_arcs(boxes: Any, chart: Chart) -> Boxes:
    """Along a periodic axis, a bound that is left out is the window's, and a whole period is no bound at all."""
    lower, upper = (np.array([getattr(box, end) for box in boxes]).reshape(-1, chart.dim) for end in ("lower", "upper"))
    periodic = chart.period > 0
    lower = np.where(periodic & np.isinf(lower), chart.window.lower, lower)
    upper = np.where(periodic & np.isinf(upper), chart.window.upper, upper)
    whole = periodic & (upper - lower >= chart.period)
    return Boxes(np.where(whole, -np.inf, lower), np.where(whole, np.inf, upper))


def _middles(boxes: Boxes) -> Floats:
    """NaN along an axis that is not bounded on both sides."""
    bounded = np.isfinite(boxes.lower) & np.isfinite(boxes.upper)
    return np.where(bounded, np.where(bounded, boxes.lower, 0) + np.where(bounded, boxes.upper, 0), np.nan) / 2


def _holding(arcs: Boxes, states: Floats, chart: Chart, strictly: bool = False) -> Mask:
    """(boxes, states)."""
    held = np.empty((len(arcs), len(states)), bool)
    for row, middle in enumerate(np.nan_to_num(_middles(arcs))):
        near, lower, upper = states - chart.turns(states - middle), arcs.lower[row], arcs.upper[row]
        held[row] = np.all((lower < near) & (near < upper) if strictly else (lower <= near) & (near <= upper), axis=-1)
    return held


def _checked_box(box: Any, name: str, chart: Chart) -> Box:
    if not isinstance(box, Box):
        raise InputTypeError(f"{name} must be an ncp.Box, got {box!r}. Use ncp.Box(lower, upper).")
    if box.dim != chart.dim:
        raise InputError(
            f"{name} needs {chart.dim} coordinates, one per state, got {box}. Leave a state free with -math.inf and "
            "math.inf."
        )
    ends = np.array([box.lower, box.upper])
    largest = np.where(chart.period > 0, 16 * chart.period, _LARGEST)
    half_open = (chart.period > 0) & (np.isinf(ends).sum(0) == 1)
    arcs = as_arcs([box], chart)
    if np.any(np.isfinite(ends) & (np.abs(ends - chart.origin * (chart.period > 0)) > largest)) or np.any(
        half_open & (arcs.lower > arcs.upper)
    ):
        raise InputError(
            f"The finite bounds of {name} must be at most {_LARGEST:g} and, for a periodic state, within 16 periods "
            f"of x* (half a period if the other bound is infinite), got {box}. Write math.inf for no bound."
        )
    return box
