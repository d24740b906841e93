"""The setting that a table of cells lives in."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, as_vector, positive, show, whole
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Ball, Box, Region, region_boxes, region_from_json
from ncp_torch.systems.system import checked_equilibrium, checked_names, checked_periods


@dataclass(frozen=True, eq=False)
class Frame:
    """Everything about a policy but its cells and its claims. `epsilon` is the core's half-width along each axis."""

    x_star: Floats
    u_star: Floats
    periods: dict[int, float]
    inputs: Box
    norm: Norm
    epsilon: Floats
    region: Region
    dt: float
    default_steps: int = 1
    name: str = ""
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    fingerprint: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def chart(self) -> Chart:
        return Chart(self.x_star, self.periods)

    @functools.cached_property
    def metric(self) -> Metric:
        return Metric(self.chart, self.norm)

    @functools.cached_property
    def core(self) -> Boxes:
        return Boxes.inside(self.x_star[None], self.epsilon[None])

    @functools.cached_property
    def region_boxes(self) -> Boxes:
        return region_boxes(self.region, self.metric)

    @property
    def level(self) -> float | None:
        """The radius of the region, if it is a ball."""
        return self.region.level if isinstance(self.region, Ball) else None

    def to_json(self) -> dict[str, Any]:
        return {
            "dt": self.dt,
            "default_steps": self.default_steps,
            "equilibrium": {"state": self.x_star.tolist(), "input": self.u_star.tolist()},
            "periods": {str(axis): period for axis, period in self.periods.items()},
            "inputs": self.inputs.to_json(),
            "norm": self.norm.to_json(),
            "core": self.epsilon.tolist(),
            "region": self.region.to_json(),
            "name": self.name,
            "state_names": list(self.state_names),
            "input_names": list(self.input_names),
            "fingerprint": self.fingerprint,
        }

    @staticmethod
    def from_json(fields: dict[str, Any]) -> Frame:
        inputs, state = Box(**fields["inputs"]), as_vector(fields["equilibrium"]["state"], "The equilibrium")
        x_star, u_star = checked_equilibrium((state, fields["equilibrium"]["input"]), len(state), inputs)
        return Frame(
            x_star,
            u_star,
            checked_periods({int(axis): period for axis, period in fields["periods"].items()}, len(state)),
            inputs,
            Norm(**fields["norm"]),
            checked_epsilon(fields["core"], len(state)),
            region_from_json(fields["region"]),
            positive(fields["dt"], "dt"),
            whole(fields["default_steps"], "default_steps"),
            str(fields["name"]),
            checked_names(fields["state_names"] or None, "state_names", "x", len(state)),
            checked_names(fields["input_names"] or None, "input_names", "u", inputs.dim),
            dict(fields["fingerprint"]),
        )


def checked_epsilon(epsilon: Any, state_dim: int) -> Floats:
    half_widths = as_vector(epsilon, "epsilon", state_dim)
    if np.any(half_widths <= 0):
        raise InputError(f"epsilon must be above 0, got {show(half_widths)}. Give the core a positive half-width.")
    return half_widths
