"""What the design of a feedback policy starts from: the plant, where it may be, and trial starts."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.search.funnel.guide import GridGuide, Guide
from ncp_torch.search.funnel.model import Routing
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System, scattered
from ncp_torch.systems.traced import RunningCost

STARTS = 16
# A relayed signal covers this many times its route's clearance. Signals relay once routes are that many strides long.
_STRIDE, _RELAYED_STRIDES = 8, 3


@dataclass(frozen=True)
class Survey:
    """`region` is what is to be covered, less what the constraints forbid. `target` holds half-widths about x*."""

    system: System
    graph: Graph
    region: Boxes
    free_space: FreeSpace
    target: Floats | None = None
    cost: RunningCost | None = None

    @functools.cached_property
    def starts(self) -> Floats:
        shares, rows = scattered(STARTS, self.system.state_dim), np.arange(STARTS)
        if self.free_space:
            volumes = np.cumsum(self.region.volumes)
            rows = np.searchsorted(volumes, (rows + 0.5) / STARTS * volumes[-1])
        # Half of the starts lie towards corners, which are usually the hardest. Beside a wall they may be hopeless.
        edge = 0.15 if self.free_space else 0.02
        shares = np.where(np.arange(STARTS)[:, None] % 2, shares, edge + (1 - 2 * edge) * shares.round())
        boxes = self.region[rows % len(self.region)]
        return boxes.lower + shares * (boxes.upper - boxes.lower)

    @functools.cached_property
    def extent(self) -> Floats:
        hull, x_star = self.region.hull(), self.system.x_star
        return np.maximum(hull.upper - x_star, x_star - hull.lower)[0]

    @functools.cached_property
    def slopes(self) -> Floats:
        """Of the velocity by states and inputs, under u*: at x*, and then at each start."""
        system, names = self.system, self.graph.states + self.graph.inputs
        points = np.column_stack([np.vstack([system.x_star, self.starts]), np.tile(system.u_star, (STARTS + 1, 1))])
        slopes = Program(names, expr.flat(jacobian(self.graph.outputs, names)))(points.T).T
        return np.nan_to_num(slopes.reshape(-1, system.state_dim, len(names)), nan=0, posinf=0, neginf=0)

    @functools.cached_property
    def routing(self) -> Routing | None:
        """Round the obstacles, if there are any."""
        if (guide := GridGuide.of(self.free_space, self.region)) is None:
            return None
        return self.routing_by(guide, guide.clearance(self.starts))

    def routing_by(self, guide: Guide, clearance: float) -> Routing:
        """Signals relay one another where routes are long, and lie in the region so that there are cells to land in."""
        lengths, stride = guide.lengths(self.starts), _STRIDE * clearance
        places = guide.waypoints(self.starts, np.linspace(0, 1, 64)[:, None] * lengths).transpose(0, 2, 1)
        places = self.system.chart.principal(places.reshape(-1, self.system.state_dim))
        on_cells = Boxes(places[:, None], places[:, None]).within(self.region).any(-1).mean() > 0.97
        return Routing(guide, clearance, stride if on_cells and lengths.max() > _RELAYED_STRIDES * stride else np.inf)
