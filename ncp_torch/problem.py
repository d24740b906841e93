"""What a run has to solve. It is built and checked once, at the entry point, and handed down."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from ncp_torch.arrays import Floats
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Ball, Region, region_boxes
from ncp_torch.policy.laws import FIRST_READING_GAINS, ControlLaw
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.systems.fingerprint import fingerprint
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction, RunningCost


@dataclass(frozen=True, eq=False)
class Problem:
    """Prove `spec` of `system`, with signals of at most `knots` knots that follow `law`."""

    system: System
    spec: Specification
    knots: int
    law: ControlLaw
    cost: RunningCost | None = None  # it steers search, and is no part of the proof

    @staticmethod
    def of(
        policy: Policy, system: System, constraint: ConstraintFunction | None = None, cost: RunningCost | None = None
    ) -> Problem:
        """The problem that a policy solves."""
        spec = Specification.of(policy.data, policy.certificate, constraint)
        return Problem(system, spec, policy.signals.shape[1], policy.law, cost)

    @property
    def data(self) -> ProblemData:
        """The part that the policy will carry."""
        return self.spec.data

    @property
    def horizon(self) -> float:
        return self.knots * self.data.dt

    @property
    def gains(self) -> bool:
        """The value of the keyword `gains` that asks for this law."""
        return self.law == FIRST_READING_GAINS

    def identity(self) -> dict[str, Any]:
        """What tells this problem from another of the same system, as plain data. Checkpoints store these keys."""
        labels = ("name", "state_names", "input_names", "fingerprint")
        return {name: value for name, value in self.data.to_json().items() if name not in labels} | {
            "rate": self.spec.rate,
            "knots": self.knots,
            "gains": self.gains,
            "disturbance": self.spec.disturbance.tolist(),
            "measurement_error": self.spec.measurement_error.tolist(),
        }


@dataclass(frozen=True, eq=False)
class Geometry:
    """A problem's region, norm and core: all that is known while its horizon, `dt` and rate are being chosen."""

    system: System
    region: Region
    norm: Norm
    epsilon: Floats
    fingerprint: dict[str, Any]

    @staticmethod
    def of(system: System, region: Region, norm: Norm, epsilon: Floats) -> Geometry:
        boxes = region_boxes(region, Metric(system.chart, norm))
        return Geometry(system, region, norm, epsilon, fingerprint(system, boxes))

    @property
    def x_star(self) -> Floats:
        return self.system.x_star

    @functools.cached_property
    def metric(self) -> Metric:
        return Metric(self.system.chart, self.norm)

    @functools.cached_property
    def region_boxes(self) -> Boxes:
        return region_boxes(self.region, self.metric)

    @property
    def level(self) -> float | None:
        """The radius of the region, if it is a ball."""
        return self.region.level if isinstance(self.region, Ball) else None

    def data(self, dt: float) -> ProblemData:
        """The problem data for knots of this length."""
        system = self.system
        return ProblemData(
            system.x_star,
            system.u_star,
            system.periods,
            system.inputs,
            self.norm,
            self.epsilon,
            self.region,
            dt,
            name=system.name,
            state_names=system.state_names,
            input_names=system.input_names,
            fingerprint=self.fingerprint,
            discrete=system.discrete,
            parameters=system.parameters,
            parameter_parts=() if system.parameters is None else (1,) * system.parameters.dim,
        )
