"""The problem data that a policy carries: equilibrium, input bounds, norm, core, region and time step."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, as_vector, positive, show, whole
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Ball, Box, Region, given_boxes, region_boxes, region_from_json
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.constraints import UNCONSTRAINED, Constraints, checked_target, half_widths_within
from ncp_torch.policy.laws import OPEN_LOOP
from ncp_torch.policy.regulator import Regulator, check_feedback_size
from ncp_torch.systems.system import check_policy_size, checked_equilibrium, checked_names, checked_periods

#: No coordinate, rate or time in a policy is larger, so products of a few of them stay finite.
LARGEST = 1e60
#: Keys of a header that format 1 cannot hold.
LATER_KEYS = ("regulator", "constraints", "target", "discrete", "parameters")
MOST_PARAMETERS, MOST_PIECES = 16, 256
SizeT = TypeVar("SizeT", float, Floats)


@dataclass(frozen=True, eq=False)
class ProblemData:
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
    regulator: Regulator | None = None  # with feedback, the core; `epsilon` then only bounds it
    constraints: Constraints = UNCONSTRAINED
    target: Box | None = None
    discrete: bool = False  # whether the plant is a map, whose step is `dt`
    parameters: Box | None = None
    parameter_parts: tuple[int, ...] = ()  # the slices of each parameter's range that are proved one by one

    def __post_init__(self) -> None:
        check_policy_size(len(self.x_star), len(self.u_star))
        if self.regulator is not None:
            check_feedback_size(len(self.u_star), self.parameters)

    @property
    def required_regulator(self) -> Regulator:
        if self.regulator is None:
            raise TypeError("Expected the data of a feedback policy.")
        return self.regulator

    def misreading(self, measurement_error: Floats) -> Floats:
        """How far the point that the rule looks up can be from the true state: bringing it into the window rounds."""
        return misreading_on(self.chart, measurement_error)

    @functools.cached_property
    def chart(self) -> Chart:
        return Chart(self.x_star, self.periods)

    @functools.cached_property
    def metric(self) -> Metric:
        return Metric(self.chart, self.norm)

    @functools.cached_property
    def core(self) -> Boxes:
        """The box that is known to lie in the core. A regulator's ellipsoid is counted as none."""
        box = Boxes.inside(self.x_star[None], self.epsilon[None])
        return box if self.regulator is None else box[:0]

    @functools.cached_property
    def core_entry(self) -> CellTable:
        """The core as one more cell, whose one knot is played `default_steps` times."""
        entry = OPEN_LOOP.blank(self.x_star[None], self.epsilon[None], self.u_star, 1)
        if self.regulator is None:
            return entry
        return entry.replace(gains=self.regulator.gains[None, None], references=self.x_star[None, None])

    @functools.cached_property
    def region_boxes(self) -> Boxes:
        return region_boxes(self.region, self.metric)

    @property
    def level(self) -> float | None:
        """The radius of the region, if it is a ball."""
        return self.region.level if isinstance(self.region, Ball) else None

    @functools.cached_property
    def radius(self) -> float:
        """A bound on the norm over the region."""
        return self.level or float(self.metric.ceiling(self.region_boxes.centers, self.region_boxes.radii).max())

    @property
    def target_tolerance(self) -> Floats | None:
        """Half-widths about x* that lie within the target."""
        return None if self.target is None else half_widths_within(self.target, self.chart)

    @functools.cached_property
    def parameter_pieces(self) -> Boxes:
        """Boxes that cover the parameters. Without parameters, one box of no coordinates."""
        if self.parameters is None:
            return Boxes(np.zeros((1, 0)), np.zeros((1, 0)))
        return sliced(self.parameters, self.parameter_parts)

    def to_json(self) -> dict[str, Any]:
        """The keys of `LATER_KEYS` are there only where they say something."""
        later = {
            "regulator": self.regulator and self.regulator.to_json(),
            "constraints": self.constraints and self.constraints.to_json(),
            "target": self.target and self.target.to_json(),
            "discrete": self.discrete,
            "parameters": self.parameters and self.parameters.to_json() | {"parts": list(self.parameter_parts)},
        }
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
        } | {key: value for key, value in later.items() if value}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> ProblemData:
        """The fields are untrusted, so each is checked before anything of its size is built."""
        inputs, state = (
            Box(**fields["inputs"]).bounded("inputs"),
            as_vector(fields["equilibrium"]["state"], "The equilibrium"),
        )
        x_star, u_star = checked_equilibrium((state, fields["equilibrium"]["input"]), len(state), inputs)
        states, controls = (checked_text(fields[key], key) or None for key in ("state_names", "input_names"))
        data = ProblemData(
            checked_size(x_star, "The equilibrium"),
            u_star,
            checked_periods({int(axis): period for axis, period in fields["periods"].items()}, len(state)),
            inputs,
            Norm(**fields["norm"]),
            checked_size(checked_epsilon(fields["core"], len(state)), "The core"),
            region_from_json(fields["region"]),
            checked_size(positive(fields["dt"], "dt"), "dt"),
            whole(fields["default_steps"], "default_steps"),
            checked_text([fields["name"]], "name")[0],
            checked_names(states, "state_names", "x", len(state)),
            checked_names(controls, "input_names", "u", inputs.dim),
            dict(fields["fingerprint"]),
            Regulator.from_json(fields["regulator"], len(state), inputs.dim) if "regulator" in fields else None,
        )
        for axis, period in data.periods.items():
            if not 2.0**-30 * abs(x_star[axis]) + 1 / LARGEST <= period <= LARGEST:
                raise InputError(f"The period of state {axis} must be resolvable in float64, got {period}.")
        if data.regulator is not None:
            checked_size(np.r_[data.regulator.gains.ravel(), data.regulator.level], "The core's gains and level")
        checked_size(1 / data.dt, "1 / dt")
        hull = given_boxes(data.region, data.metric).hull()
        checked_size(np.r_[hull.lower, hull.upper], "The region")
        if not isinstance(discrete := fields.get("discrete", False), bool):
            raise InputError(f"discrete must be true or false, got {discrete!r}.")
        parameters, parts = _checked_parameters(fields["parameters"]) if "parameters" in fields else (None, ())
        return replace(
            data,
            constraints=Constraints.from_json(fields["constraints"], data.chart)
            if "constraints" in fields
            else UNCONSTRAINED,
            target=checked_target(Box.from_json(fields["target"]), data.chart) if "target" in fields else None,
            discrete=discrete,
            parameters=parameters,
            parameter_parts=parts,
        )


def sliced(box: Box, parts: Sequence[int]) -> Boxes:
    """Equal slices along each axis. Neighbours share a face, so they leave no gap."""
    faces = [
        np.linspace(low, high, n + 1).clip(low, high) for low, high, n in zip(box.lower, box.upper, parts, strict=True)
    ]
    lower, upper = (np.array(list(itertools.product(*(f[side] for f in faces)))) for side in (np.s_[:-1], np.s_[1:]))
    return Boxes(np.minimum(lower, upper), np.maximum(lower, upper))


def _checked_parameters(fields: dict[str, Any]) -> tuple[Box, tuple[int, ...]]:
    box = Box(fields["lower"], fields["upper"]).bounded("The parameters")
    checked_size(np.r_[box.lower, box.upper], "The parameters")
    parts = tuple(whole(count, "A parameter's parts") for count in fields["parts"])
    if box.dim > MOST_PARAMETERS or len(parts) != box.dim or math.prod(parts) > MOST_PIECES:
        raise InputError(
            f"There may be {MOST_PARAMETERS} parameters, each with its parts, in {MOST_PIECES} pieces, got {box.dim} "
            f"with parts {list(parts)}."
        )
    return box, parts


def misreading_on(chart: Chart, measurement_error: Floats) -> Floats:
    return measurement_error + ROUNDING * (chart.period + np.abs(chart.origin)) * (chart.period > 0)


def checked_size(value: SizeT, name: str) -> SizeT:
    if not np.all(np.abs(value) <= LARGEST):
        raise InputError(f"{name} must be at most {LARGEST} in size, got {show(value)}. Choose other units.")
    return value


def checked_text(entries: Any, name: str) -> tuple[str, ...]:
    if not isinstance(entries, list | tuple) or not all(isinstance(entry, str) for entry in entries):
        raise InputError(f"{name} must be text, got {entries!r}.")
    # JSON can spell half a surrogate pair, which no output could encode.
    return tuple(entry.encode(errors="replace").decode() for entry in entries)


def checked_epsilon(epsilon: Any, state_dim: int) -> Floats:
    half_widths = as_vector(epsilon, "epsilon", state_dim)
    if np.any(half_widths <= 0):
        raise InputError(f"epsilon must be above 0, got {show(half_widths)}. Give the core a positive half-width.")
    return half_widths
