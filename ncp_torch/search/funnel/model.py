"""The plant as search sees it: over one knot, in units that make its states comparable."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.funnel.guide import Guide
from ncp_torch.search.funnel.walls import Walls
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.traced import RunningCost

# Paths keep this share of a state's scale away from its limits, and that share of a route's clearance.
_BERTH, _BERTH_ON_ROUTE = 0.4, 0.8


@dataclass(frozen=True)
class Routing:
    """How paths follow a guide. Lengths are the guide's."""

    guide: Guide
    clearance: float  # how far a path may stray from its route
    stride: float = np.inf  # the length of route that one signal covers. If finite, signals relay one another

    @property
    def units(self) -> Floats:
        """The clearance along each of the guide's axes."""
        return self.clearance * self.guide.widths


@dataclass(frozen=True)
class Tuning:
    """What trial runs found out about a problem. None of it enters the proof."""

    scale: Floats  # a typical size of each state
    authority: Floats  # and of each input
    halvings: int  # of a knot, for approximate steps that are stable
    knots: int  # of a nominal trajectory
    core_rate: float  # of the slowest mode under the core's law
    routing: Routing | None = None

    @property
    def relay(self) -> Routing | None:
        """The routing, if signals end on their route, in other cells, and do not go all the way to the core."""
        return self.routing if self.routing and self.routing.stride < np.inf else None


@dataclass(frozen=True)
class SearchModel:
    graph: Graph
    data: ProblemData
    tuning: Tuning
    free_space: FreeSpace | None = None
    cost: RunningCost | None = None

    @functools.cached_property
    def walls(self) -> Walls | None:
        berth = _BERTH * self.tuning.scale
        if routing := self.tuning.routing:
            berth[routing.guide.axes] = _BERTH_ON_ROUTE * routing.units
        return Walls(self.free_space, berth) if self.free_space else None
