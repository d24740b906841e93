"""The cells about a parked core. It may drift into them, so their signals have to keep the state in the target."""

from __future__ import annotations

import dataclasses

import numpy as np

from ncp_torch.arrays import Floats, Mask
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import snap_outward
from ncp_torch.geometry.region import Box
from ncp_torch.policy.funnels import IN_CELLS, CoreLevels, Funnels
from ncp_torch.search.funnel.model import SearchModel

# They have little way to go, and a disturbance adds up while they take their time.
_KNOTS = 24


class HoldingArea:
    """`box` holds every reading of where the core lands. It has no row unless the core is parked."""

    def __init__(self, spec: Specification, core: CoreLevels, lattice: Floats) -> None:
        self.spec, data, landings = spec, spec.data, core.funnels.landings[core.funnels.level == IN_CELLS]
        grown = landings.grow(0.02 * landings.radii + 2 * spec.misreading)
        self.box = snap_outward(data.chart.fold_solid(grown, outward=True)[0].hull() if len(grown) else grown, lattice)
        self.tolerance = np.full(data.chart.dim, np.inf) if data.target_tolerance is None else data.target_tolerance

    def holds(self, cells: Boxes) -> Mask:
        return cells.within(self.box) if len(self.box) else np.zeros(len(cells), bool)

    def kept_by(self, funnels: Funnels) -> Mask:
        return np.all(funnels.reach <= self.tolerance, axis=(1, 2))

    def model(self, outer: SearchModel) -> SearchModel:
        """For a search that takes the target for one more constraint."""
        data, tuning = outer.data, outer.tuning
        limits = data.constraints.allowed(data.chart).clip(Boxes.inside(data.x_star[None], self.tolerance[None]))
        constraints = dataclasses.replace(data.constraints, keep_in=Box(limits.lower[0], limits.upper[0]))
        scale, knots = np.minimum(tuning.scale, self.tolerance), min(tuning.knots, _KNOTS)
        tuning = dataclasses.replace(tuning, scale=scale, knots=knots, routing=None)
        return SearchModel(outer.graph, data, tuning, FreeSpace(constraints, data.chart, self.spec.constraint))
