"""What is to be proved: a rate, for some problem data, under stated uncertainty."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.aliases import also_named
from ncp_torch.arrays import ROUNDING, Floats, Mask
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import disjoint
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.systems.traced import ConstraintFunction

#: Boxes outside a ball are dropped only with this margin, so that `verify` can separate them too.
BALL_MARGIN = 0.01


@also_named(frame="data")
@dataclass(frozen=True, eq=False)
class Specification:
    """`disturbance` and `measurement_error` have one bound per state, zero where there is none."""

    data: ProblemData
    rate: float
    disturbance: Floats
    measurement_error: Floats
    constraint: ConstraintFunction | None = None  # the code of the function that `data` records

    @staticmethod
    def of(data: ProblemData, claim: Certificate, constraint: ConstraintFunction | None = None) -> Specification:
        disturbance, error = (
            np.zeros_like(data.x_star) + (v or 0) for v in (claim.disturbance, claim.measurement_error)
        )
        return Specification(data, claim.rate, disturbance, error, constraint)

    @functools.cached_property
    def free_space(self) -> FreeSpace:
        """An error if the policy records a constraint function that was not passed."""
        return FreeSpace(self.data.constraints, self.data.chart, self.constraint)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "free_space"}

    @functools.cached_property
    def readings(self) -> Boxes:
        """Disjoint boxes that hold every reading of a state of the region: what the table has to cover."""
        return disjoint(self.data.chart.fold_solid(self.data.region_boxes.grow(self.measurement_error), True)[0])

    @functools.cached_property
    def misreading(self) -> Floats:
        return self.data.misreading(self.measurement_error)

    def matters(self, readings: Boxes, margin: float = 0.0) -> Mask:
        """False for boxes that cannot be read from inside a ball region, even one larger by the share `margin`."""
        if self.data.level is None:
            return np.ones(len(readings), bool)
        return self.data.metric.may_meet_ball(readings.grow(self.misreading), self.data.level * (1 + margin))

    def padded(self, centers: Floats, radii: Floats) -> Floats:
        """Radii that hold every true state which the rule, in floating point, can assign to each cell."""
        scale = np.abs(centers) + np.abs(self.data.x_star) + self.data.chart.period
        return (radii + self.measurement_error) * (1 + ROUNDING) + ROUNDING * scale

    def admissible(self, table: CellTable) -> Mask:
        """Per cell and knot, whether the input stays within its bounds from every reading in the cell."""
        return table.planned_law.admissible(table, self.data.inputs)

    def growth(self, durations: Floats) -> Floats:
        """An upper bound on exp(rate * duration)."""
        with np.errstate(over="ignore"):
            return np.exp(self.rate * durations * (1 + ROUNDING)) * (1 + ROUNDING)
