"""How far a cell's trajectories keep from the constraints over one knot, estimated from its centre and probes."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.slack import PROBE
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Expr, Matrix, Vector, add_up, maximum, minimum
from ncp_torch.symbolic.program import Program
from ncp_torch.symbolic.reference import TorchProgram

# When in a knot a constraint function is tried.
_KNOT_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
# The certifier's sets are wider than the probes show, so training keeps this share of the spread to spare.
_SPARE = 0.2
# An unbounded obstacle ends this many region radii away.
_FAR = 100


@dataclass(frozen=True)
class Gap:
    """In one direction, in units of the norm: the centre's distance from a constraint, and the cell's half-width."""

    room: Expr
    spread: Expr
    sideways: bool = False  # whether the direction is across the path


class Clearance:
    """Expressions in the states at the start, middle and end of a knot: the centre's, then each probe's.

    None proves anything. Of a map, only the end counts.
    """

    def __init__(self, free_space: FreeSpace, data: ProblemData, trajectories: int) -> None:
        self.free_space, self.data = free_space, data
        names = ("before", "midway", "end")
        self.before, self.midway, self.after = (expr.matrix(name, trajectories, data.metric.dim) for name in names)
        #: A constraint is kept if, in one of its lists, every gap is wide enough.
        self.constraints = [*self._walls(), *self._obstacles(), *self._function()]
        self.inputs = expr.flat(self.before + self.midway + self.after)

    @functools.cached_property
    def _fit(self) -> Program:
        ways = [
            [minimum(*(gap.room / (gap.spread + 1e-100) for gap in way)) for way in ways] for ways in self.constraints
        ]
        return Program(self.inputs, [minimum(math.inf, *itertools.starmap(maximum, ways))])

    def fit(self, before: Floats, midway: Floats, after: Floats) -> Floats:
        """The share of each cell's size that stays clear, from states (d, k, n). Below -1, none of the cell does."""
        table = np.concatenate([states.transpose(1, 0, 2) for states in (before, midway, after)])
        return np.nan_to_num(self._fit(table.reshape(len(self.inputs), -1))[0], nan=-np.inf)

    @functools.cached_property
    def _depths(self) -> TorchProgram:
        depths = (maximum(0, *(_depth(ways, scale) for ways in self.constraints)) for scale in (1, 1 + _SPARE))
        return TorchProgram(self.inputs, list(depths))

    def depths(self, path: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """How deep cells go into the constraints within their `steps`, and how deep if they were a little wider.

        `path` is (2 T + 1, d, k, n). The mean over the knots is added, so that each one that offends has a gradient.
        """
        rows = path.transpose(1, 2).flatten(1, 2)
        played = torch.arange(len(path) // 2, device=path.device)[:, None] < steps
        depths = self._depths([row for part in (rows[:-1:2], rows[1::2], rows[2::2]) for row in part.unbind(1)])
        bare, wide = (torch.where(played, depth, 0) for depth in depths)
        return bare.amax(0) + bare.sum(0) / steps, wide.amax(0) + wide.sum(0) / steps

    def _placed(self, middle: Floats) -> list[Matrix]:
        """The times of the knot that count, with periodic states on the turn that is nearest to `middle`."""
        ends = [self.after] if self.data.discrete else [self.before, self.midway, self.after]
        turns = [
            Expr("round", ((a + b) * 0.5 - m) / p) * p if p else expr.ZERO
            for a, b, m, p in zip(ends[0][0], ends[-1][0], middle, self.data.chart.period, strict=True)
        ]
        return [[[x - turn for x, turn in zip(row, turns, strict=True)] for row in end] for end in ends]

    def _walls(self) -> list[list[list[Gap]]]:
        lower, upper, reach = self.free_space.allowed.lower[0], self.free_space.allowed.upper[0], self.data.metric.reach
        ends, walls = self._placed(np.nan_to_num(lower, neginf=0) / 2 + np.nan_to_num(upper, posinf=0) / 2), []
        for axis, (sign, faces) in itertools.product(range(len(reach)), ((1, lower), (-1, upper))):
            if math.isfinite(faces[axis]):
                gaps = [_gap([(row[axis] - faces[axis]) * (sign / reach[axis]) for row in end]) for end in ends]
                walls.append([[gaps[-1], *_dips(gaps)]])
        return walls

    def _obstacles(self) -> list[list[list[Gap]]]:
        """By separating axes: a chord misses a box if an axis parts them, or the chord's normal in a plane of two."""
        data, reach, found = self.data, self.data.metric.reach, []
        far = _FAR * data.radius * reach + np.abs(data.x_star)
        for lower, upper in zip(self.free_space.obstacles.lower, self.free_space.obstacles.upper, strict=True):
            axes = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
            lower, upper = lower.clip(-far, far), upper.clip(-far, far)
            middle, half = (lower + upper) / 2, (upper - lower) / 2 / reach
            ends = [
                [[(x - m) * (1 / r) for x, m, r in zip(row, middle, reach, strict=True)] for row in end]
                for end in self._placed(middle)
            ]
            ways = [
                [_gap([row[i] * sign - half[i] for row in end]) for end in ends] for i in axes for sign in (1.0, -1.0)
            ]
            ways = [gaps[::2] + _dips(gaps) for gaps in ways]
            for i, j in itertools.combinations(axes, 2) if len(ends) > 1 else ():
                run, rise = (ends[-1][0][axis] - ends[0][0][axis] for axis in (i, j))
                scale = 1 / expr.sqrt(run * run + rise * rise + 1e-200)
                # A chord of no length has no normal, and must not seem to be parted by one.
                width = (abs(rise) * half[i] + abs(run) * half[j] + 1e-100 * half[axes].max()) * scale
                gaps = [_gap([(row[i] * rise - row[j] * run) * scale for row in end]) for end in ends]
                room = minimum(abs(gaps[0].room), abs(gaps[1].room)) - width
                ways.append([Gap(room, gaps[1].spread, sideways=True)])
            found.append(ways)
        return found

    def _function(self) -> list[list[list[Gap]]]:
        free_space, chart = self.free_space, self.data.chart
        if free_space.function is None:
            return []
        units = self._units()

        def values(state: Vector, center: Vector) -> Vector:
            window = [
                x - Expr("round", (c - origin) / p) * p if p else x
                for x, c, origin, p in zip(state, center, chart.origin, chart.period, strict=True)
            ]
            return expr.substitute(free_space.values, dict(zip(free_space.states, window, strict=True)))

        at_end = expr.transpose(values(row, self.after[0]) for row in self.after)
        spreads = [_gap(column).spread for column in at_end]
        centers, gaps = list(zip(self.before[0], self.midway[0], self.after[0], strict=True)), []
        for t in (1.0,) if self.data.discrete else _KNOT_SHARES:
            point = [expr.dot([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)], path) for path in centers]
            gaps.append([Gap(v * -u, s * u) for v, s, u in zip(values(point, point), spreads, units, strict=True)])
        # The start is the cell itself, which is known to be clear.
        return [[[*(way[1:] or way), *_dips(list(way[::2]))]] for way in zip(*gaps, strict=True)]

    def _units(self) -> Floats:
        """For each value of the function, about the distance in the norm over which it changes by 1."""
        function, metric = self.free_space.function, self.data.metric
        assert function is not None
        step = 1e-4 * self.data.radius
        with np.errstate(all="ignore"):
            here = function(function.states)
            slopes = sum(np.abs(function(function.states + step * move) - here) for move in np.diag(metric.reach))
            typical = np.nan_to_num(slopes / step, nan=0, posinf=0).mean(0)
        return 1 / np.where(typical > 0, typical, 1 / self.data.radius)


def _depth(ways: list[list[Gap]], scale: float) -> Expr:
    """The shortest move that clears one constraint, for a cell `scale` times as wide.

    A path that goes through a thin wall is cleared only sideways: a move along it would let another knot cross.
    """
    moves = [maximum(*(gap.spread * scale - gap.room for gap in way)) for way in ways]
    sideways = [move for move, way in zip(moves, ways, strict=True) if way[0].sideways]
    if not sideways:
        return minimum(*moves)
    through = expr.less(maximum(*(minimum(*(gap.room for gap in way)) for way in ways)), 0)
    return expr.where(through, minimum(*sideways), minimum(*moves))


def _dips(gaps: list[Gap]) -> list[Gap]:
    """Where the parabola through the gaps at a knot's start, middle and end is lowest, if that is within the knot."""
    if len(gaps) < 3:
        return []
    start, middle, end = gaps
    bend, slope = (start.room + end.room - middle.room * 2) * 2, middle.room * 4 - start.room * 3 - end.room
    inside = expr.less(slope, 0) * expr.less(-slope, bend * 2)
    time = expr.where(inside, -slope / expr.where(inside, bend * 2, 1), 1)
    return [Gap(start.room + (slope + bend * time) * time, start.spread + (end.spread - start.spread) * time)]


def _gap(values: Vector) -> Gap:
    """From a distance at the centre and at each probe."""
    return Gap(values[0], add_up(abs(value - values[0]) for value in values[1:]) * (1 / PROBE))
