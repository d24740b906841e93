"""The constraints as search sees them: how deep a box of states reaches into each. No proof rests on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.funnel.knot import wrapped
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.expr import Expr, Vector, dot, maximum, minimum
from ncp_torch.symbolic.program import Program

# A path's berth ends this far along the way from a wall to x*, so that resting at x* costs nothing.
_BERTH_AT_REST = 0.8


class Walls:
    """Depths are positive where a constraint is broken. `berth` is the distance, per state, that paths like to keep."""

    def __init__(self, free_space: FreeSpace, berth: Floats) -> None:
        self.free_space, self.chart, self.berth = free_space, free_space.chart, list(map(expr.lift, berth))
        x, half = free_space.states, expr.vector("half", len(berth))
        self.gradients = jacobian(free_space.values, x)
        groups = self._groups(x, half, self.berth, None)
        rest = Program(x + half, expr.flat(groups))(np.r_[self.chart.origin, 0 * berth][:, None])[:, 0]
        shares = iter(np.clip(np.nan_to_num(-_BERTH_AT_REST * rest, nan=1), 1e-9, 1))
        #: Of the box `x +- half`, in berths.
        self.half, self.depths = half, [maximum(*(depth * (1 / next(shares)) for depth in group)) for group in groups]
        self._deepest = Program(x + half, [maximum(*self.depths)])

    def _groups(
        self, center: Vector, extent: Vector, units: Vector, support: Callable[[Vector], Expr] | None
    ) -> list[Vector]:
        """The depths of each state's own limits, of the obstacles, and of each value of the function."""
        free, period = self.free_space, self.chart.period
        axes = list(zip(center, extent, units, period, strict=True))
        groups = [
            [(r - inside) / unit for inside in _insides(c, low, high, p)]
            for (c, r, unit, p), low, high in zip(axes, free.allowed.lower[0], free.allowed.upper[0], strict=True)
        ]
        obstacles = []
        for lower, upper in zip(free.obstacles.lower, free.obstacles.upper, strict=True):
            sides = zip(axes, lower, upper, strict=True)
            obstacles.append(
                minimum(*((r + inside) / unit for (c, r, unit, p), a, b in sides for inside in _insides(c, a, b, p)))
            )
        offsets = wrapped(center, self.chart.origin, period)
        seen = {
            x: offsets[i] + self.chart.origin[i] if i in free.seams else center[i] for i, x in enumerate(free.states)
        }
        for value, gradient in zip(free.values, self.gradients, strict=True):
            value, *gradient = expr.substitute([value, *gradient], seen)
            swing, size = (dot(map(abs, gradient), widths) for widths in (extent, units))
            # Where the function is flat, its value alone sets the unit.
            groups.append([(value + (support(gradient) if support else swing)) / (size + abs(value) * 0.2 + 1e-100)])
        return [group for group in (*groups, obstacles) if group]

    def against_size(self, center: Vector, extent: Vector, support: Callable[[Vector], Expr]) -> Vector:
        """Depths in units of the set's own `extent`, so that they say by what share it has to shrink."""
        units = [r + berth * 0.1 for r, berth in zip(extent, self.berth, strict=True)]
        return [maximum(*group) for group in self._groups(center, extent, units, support)]

    def along(self, before: Vector, after: Vector) -> dict[Expr, Expr]:
        """What to substitute in `depths` for the box about one knot of a path."""
        middles, halves = ([(a + b * sign) * 0.5 for a, b in zip(after, before, strict=True)] for sign in (1, -1))
        return dict(zip(self.free_space.states + self.half, middles + list(map(abs, halves)), strict=True))

    def deepest(self, states: Floats, discrete: bool) -> Floats:
        """(T, n), in each knot of the paths `states` (T + 1, d, n)."""
        before, after = states[discrete:][: len(states) - 1], states[1:]
        boxes = np.hstack([after + before, np.abs(after - before)]) / 2
        return self._deepest(boxes.transpose(1, 0, 2).reshape(boxes.shape[1], -1)).reshape(len(boxes), -1)


def _insides(x: Expr, low: float, high: float, period: float) -> Vector:
    """How far x lies inside each finite end of a range."""
    if period and math.isfinite(low):
        return [(high - low) / 2 - abs(wrapped([x], np.array([(low + high) / 2]), np.array([period]))[0])]
    return [x - low] * math.isfinite(low) + [high - x] * math.isfinite(high)
