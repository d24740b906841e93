"""The free space, which the constraints leave: the test that a whole set lies in it, and boxes that fill it."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Mask
from ncp_torch.certify.intervals.affine import Linearisation
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.grid import snap_outward, split, without
from ncp_torch.policy.constraints import Constraints
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ONE, ZERO, Expr, Vector, less, maximum
from ncp_torch.symbolic.periodic import repeats
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.traced import ConstraintFunction

# A function is bounded on both sides of each seam that it can see, which doubles the work each time.
_MOST_SEAMS = 4
# No start on a wall can be proved, so cells keep this share of the region's width away from it.
_MARGIN = 2.0**-9
# The edge of a function is traced until this share of the volume is in doubt, or by that many boxes.
_DOUBT, _EDGE_BOXES = 0.02, 256


class FreeSpace:
    """False if there is no constraint. Expressions are in `states`, the variables of every `Graph`."""

    def __init__(self, constraints: Constraints, chart: Chart, function: ConstraintFunction | None = None) -> None:
        if constraints.function and function is None:
            raise InputError(
                f"This policy keeps the constraint function {constraints.function['name']!r}, got none. A policy "
                "holds no code, so pass the function again as constraint=."
            )
        self.constraints, self.chart, self.function = constraints, chart, function
        self.allowed, self.obstacles = constraints.allowed(chart), constraints.obstacles(chart)
        self.states = expr.vector("x", chart.dim)
        self.values: Vector = [] if function is None else function.outputs
        used = set(expr.in_order(self.values))
        #: The states that the function reads, and the periodic ones among them in which it does not repeat.
        self.read = np.array([x in used for x in self.states])
        self.seams = [axis for axis, p in chart.periods.items() if not repeats(self.values, self.states[axis], p)]
        if len(self.seams) > _MOST_SEAMS:
            raise InputError(
                f"constraint may read {_MOST_SEAMS} periodic states other than through sin and cos, got "
                f"{len(self.seams)}. Write it with sin and cos, or bound those states with keep_in."
            )

    def __bool__(self) -> bool:
        return bool(self.constraints or self.values)

    def clear(self, domain: Linearisation) -> Expr:
        """1 if every state of the `domain` is free, and 0 otherwise or in doubt. NaN fails every comparison."""
        spans, period = [domain.forms[x].bounds for x in self.states], self.chart.period
        tests = []
        for span, low, high, p in zip(spans, self.allowed.lower[0], self.allowed.upper[0], period, strict=True):
            if p and math.isfinite(low):
                distance, doubt = _circular_distance(span, low, high, p)
                tests.append(less(distance + doubt, (high - low) / 2))
            else:
                tests += [less(low, span.low)] * math.isfinite(low) + [less(span.high, high)] * math.isfinite(high)
        for lower, upper in zip(self.obstacles.lower, self.obstacles.upper, strict=True):
            misses = [ZERO]
            for span, low, high, p in zip(spans, lower, upper, period, strict=True):
                if p and math.isfinite(low):
                    distance, doubt = _circular_distance(span, low, high, p)
                    misses.append(less((high - low) / 2 + doubt, distance))
                else:
                    misses += [less(span.high, low)] * math.isfinite(low) + [less(high, span.low)] * math.isfinite(high)
            tests.append(maximum(*misses))
        images, adjacent = self._ranges(domain)
        # Where the function may be undefined, one end of its range is NaN.
        below = (less(value.high, 0) * less(value.low, math.inf) for image in images for value in image)
        return math.prod([*tests, adjacent, *below], start=ONE)

    def _ranges(self, domain: Linearisation) -> tuple[list[list[Interval]], Expr]:
        """The function's range for each way to bring the domain into the window, and 1 if those are all the ways."""
        choices, adjacent = [], ONE
        for axis in self.seams:
            x, origin, period = self.states[axis], self.chart.origin[axis], self.chart.period[axis]
            span = domain.forms[x].bounds
            doubt = (span.magnitude + (abs(origin) + period)) * ROUNDING
            first, last = (Expr("round", (end - origin) / period) for end in (span.low - doubt, span.high + doubt))
            adjacent = adjacent * less(last - first, 1.5)
            shifts = [expr.variable(f"turns[{axis}][{side}]") for side in range(2)]
            for shift, turns in zip(shifts, (first, last), strict=True):
                domain.fix(shift, Interval.around(turns * period, doubt))
            choices.append([(x, x - shift) for shift in shifts])
        images = [expr.substitute(self.values, dict(choice)) for choice in itertools.product(*choices)]
        return [[domain.range(form) for form in domain(image)] for image in images], adjacent

    def forbids(self, states: Floats) -> Mask:
        """Which states (n, d) break a constraint, up to rounding. No proof rests on it."""
        forbidden = self.constraints.forbids(states, self.chart)
        if self.function is None:
            return forbidden
        return forbidden | ~np.all(self.function(self.chart.principal(states)) <= 0, axis=-1)

    @functools.cached_property
    def _judge(self) -> Program:
        centers, radii = expr.vector("center", self.chart.dim), expr.vector("radii", self.chart.dim)
        box = Linearisation(self.states, centers, radii)
        images, adjacent = self._ranges(box)
        broken = math.prod((maximum(0, *(less(0, value.low) for value in image)) for image in images), start=adjacent)
        return Program(centers + radii, [self.clear(box), broken])

    def judged(self, boxes: Boxes) -> tuple[Mask, Mask]:
        """Which boxes are proved free, and which the function is proved to forbid throughout."""
        clear, broken = self._judge(np.hstack([boxes.centers, boxes.radii]).T) > 0
        return clear, broken

    def filled(self, boxes: Boxes, lattice: Floats, error: Floats) -> Boxes:
        """Most of what is free of disjoint `boxes` on the lattice, as boxes that are clear by more than `error`."""
        if not self or not len(boxes):
            return boxes
        hull = boxes.hull()
        margin = _MARGIN * (hull.upper - hull.lower)[0] + error
        blocked = snap_outward(self.constraints.forbidden_boxes(self.chart, hull, margin), lattice)
        boxes = without(boxes, blocked)
        if self.function is None or not len(boxes):
            return boxes
        edge, dropped, volume = boxes, [boxes[:0]], boxes.volumes.sum()
        judge = FreeSpace(Constraints(), self.chart, self.function).judged
        while True:
            clear, broken = judge(edge.grow(margin / 2 + error / 2))
            dropped.append(edge[broken])
            edge, volume = edge[~clear & ~broken], volume - dropped[-1].volumes.sum()
            widths = np.where(self.read, edge.radii / margin, 0)
            thin = edge.volumes.sum() <= _DOUBT * volume and edge.volumes.sum() < volume
            if thin or len(edge) > _EDGE_BOXES or widths.max(initial=0) < 0.5:
                return without(boxes, Boxes.join(edge, *dropped))
            edge = split(edge, 1 + (np.arange(self.chart.dim) == widths.argmax(-1)[:, None]), lattice)[0]


def _circular_distance(span: Interval, low: float, high: float, period: float) -> tuple[Expr, Expr]:
    """From the middle of `span` to that of an arc; and how much nearer or farther a point of the span can be."""
    offset = span.middle - (low + high) / 2
    rounding = (span.magnitude + (abs(low) + abs(high) + period)) * ROUNDING
    return abs(offset - Expr("round", offset / period) * period), span.radius + rounding
