"""What a feedback policy claims of each signal, and the longest paths that turn those claims into times.

The graph of landings is the sequential composition of funnels of Burridge, Rizzi and Koditschek (1999).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Ints
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.cells import Rows
from ncp_torch.policy.problem_data import ProblemData

#: A signal's knots fall into this many equal stretches, each with one bound on the state.
STRETCHES = 32
#: The `level` of a signal that lands in cells, and of one that is not proved to land anywhere.
IN_CELLS, NOWHERE = -1, -2


@dataclass(frozen=True, eq=False)
class Funnels(Rows):
    """From every start of a cell, or of a level of the core, under its signal of `steps` knots."""

    steps: Ints
    reach: Floats  # (n, STRETCHES, d): bounds |wrap(x - x*)| throughout each stretch
    level: Ints  # the level of the core that holds the landing
    lower: Floats  # a box that holds the landing
    upper: Floats

    @property
    def landings(self) -> Boxes:
        return Boxes(self.lower, self.upper)

    @property
    def stretch_ends(self) -> Ints:
        """(n, STRETCHES), in knots. Knot k belongs to stretch floor(k STRETCHES / steps)."""
        return -(-np.arange(1, STRETCHES + 1) * self.steps[:, None] // STRETCHES)

    def tensors(self, prefix: str = "") -> dict[str, Floats | Ints]:
        landings = np.stack([self.lower, self.upper], axis=1)
        return {f"{prefix}reach": self.reach, f"{prefix}landing_levels": self.level, f"{prefix}landings": landings}

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray], steps: Ints, prefix: str = "") -> Funnels:
        lower, upper = arrays[f"{prefix}landings"].transpose(1, 0, 2)
        return Funnels(steps, arrays[f"{prefix}reach"], arrays[f"{prefix}landing_levels"], lower, upper)


@dataclass(frozen=True, eq=False)
class CoreLevels:
    """Nested balls of the regulator's norm, largest first. Each lands in a later one, and the last in itself.

    A parked core has one level, which lands in cells.
    """

    levels: Floats
    funnels: Funnels

    def tensors(self) -> dict[str, Floats | Ints]:
        return {"core_levels": self.levels} | self.funnels.tensors("core_")

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray], steps: int) -> CoreLevels:
        levels = arrays["core_levels"]
        return CoreLevels(levels, Funnels.of(arrays, np.full(len(levels), steps), "core_"))


def level_holding(levels: Floats, norms: Floats) -> Ints:
    """The last of the falling levels that is at least each norm; -1 if none is."""
    return np.searchsorted(-levels, -np.nan_to_num(norms, nan=np.inf), side="right") - 1


def successors(index: CellIndex, funnels: Funnels, misreading: Floats) -> tuple[Ints, Ints]:
    """Every (cell, cell that a reading of its landing could select), for the signals that land in cells."""
    rows = np.flatnonzero(funnels.level == IN_CELLS)
    pairs = [(rows[:0], rows[:0]), *index.pairs(funnels[rows].landings.grow(misreading))]
    source, target = map(np.concatenate, zip(*pairs, strict=True))
    return rows[source], target


class LandingGraph:
    """Levels lead to later levels, and cells to the core or to cells of lower rank, so every path ends.

    It ends in the `final` nodes: the last level and, if that lands in cells, every cell that can follow it.
    """

    def __init__(
        self, data: ProblemData, core: CoreLevels, cells: Funnels, ranks: Ints, index: CellIndex, misreading: Floats
    ) -> None:
        self.data, self.core, self.nodes, self.ranks = data, core, core.funnels.join(cells), ranks
        self.source, self.target = successors(index, cells, misreading)
        followers = np.zeros(len(cells), bool)
        followers[successors(index, core.funnels, misreading)[1]] = True
        # Links lead to lower ranks, as `verify` checks.
        for rank in np.unique(ranks)[::-1] if followers.any() else ():
            followers[self.target[followers[self.source] & (ranks[self.source] == rank)]] = True
        self.final = np.r_[len(core.levels) - 1, len(core.levels) + np.flatnonzero(followers)]

    def _longest(self, own: Floats, last: float, extend: Callable[[Floats, Floats, Floats], Floats]) -> Floats:
        """Per level and then per cell: `extend(own value, duration, the greatest value where it lands)`."""
        first, nodes = len(self.core.levels), self.nodes
        values, durations = np.full(len(nodes), np.inf), nodes.steps * self.data.dt
        values[first - 1] = last
        for row in reversed(range(first - 1)):
            values[row] = extend(own[row], durations[row], values[nodes.level[row]])
        # A landing in cells may meet the core too, which its first level holds.
        onward = values[np.maximum(nodes.level[first:], 0)]
        for rank in np.unique(self.ranks):
            links = self.ranks[self.source] == rank
            np.maximum.at(onward, self.source[links], values[first + self.target[links]])
            rows = np.flatnonzero(self.ranks == rank)
            values[first + rows] = extend(own[first + rows], durations[first + rows], onward[rows])
        return values

    def settling_times(self, tolerance: Floats) -> tuple[Floats, Floats]:
        """For starts in each level, and in each cell: when every |wrap(x - x*)| is within `tolerance` for good."""
        outside = ~np.all(self.nodes.reach <= tolerance, axis=-1)
        own = (outside * self.nodes.stretch_ends).max(-1) * self.data.dt
        last = math.inf if outside[self.final].any() else 0.0
        times = self._longest(own, last, lambda own, duration, onward: np.where(onward > 0, duration + onward, own))
        levels, cells = np.split(times * (1 + 2.0**-30), [len(self.core.levels)])
        return levels, cells

    @property
    def offset(self) -> float:
        """A bound on the norm once the last level is reached."""
        return float(self.data.metric.box_length(self.nodes.reach[self.final].astype(np.float64)).max())

    def envelope(self, floors: Floats) -> Callable[[float], float]:
        """The gain for a rate. `floors` bounds the norm of a start from below, per level and then per cell."""
        norms = self.data.metric.box_length(self.nodes.reach.astype(np.float64))
        ends = self.nodes.stretch_ends * self.data.dt
        with np.errstate(divide="ignore"):
            heights, depths = np.log(np.where(norms <= self.offset, 0, norms)), np.log(floors)

        def gain(rate: float) -> float:
            peaks = self._longest(
                (heights + rate * ends).max(-1),
                -math.inf,
                lambda own, duration, onward: np.maximum(own, rate * duration + onward),
            )
            counted = peaks != -math.inf
            # A finite gain has a logarithm of at most 710, so the sums above lost far less than this.
            with np.errstate(over="ignore"):
                return float(np.exp((peaks[counted] - depths[counted]).max(initial=0)) * (1 + 2**14 * ROUNDING))

        return gain
