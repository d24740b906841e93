"""The core and the pace of a plant that no linear law holds at x*, such as a car, and that has a target."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.regulator import Regulator
from ncp_torch.search.funnel.guide import Guide
from ncp_torch.search.funnel.model import Routing
from ncp_torch.search.funnel.prices import NOMINAL_SHARE
from ncp_torch.search.funnel.regulators import Candidate
from ncp_torch.search.funnel.survey import STARTS, Survey
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.system import scattered

# The core takes this share of the target, which leaves the rest for manoeuvres. A free angle hardly counts in it.
_CORE_SHARE, _FREE_PERIODS = 0.5, 8
# In one knot, a state moves by this share of the target, or of a route's clearance, and an angle by that of its period.
_TRAVEL, _TURN = 0.42, 0.03
_TRIED_INPUTS = 32


@dataclass(frozen=True)
class Parking:
    """In place of a `LinearModel`. `pace` is in the guide's lengths per unit of time, and `dt` is the longest knot."""

    core: Candidate
    scale: Floats
    authority: Floats
    routing: Routing
    pace: float
    dt: float
    rate: float  # 1 over a time in which the farthest start comes well nearer

    @staticmethod
    def of(survey: Survey) -> Parking | None:
        """None without a target, or if the inputs move nothing that it bounds."""
        system, period = survey.system, survey.system.chart.period
        if survey.target is None:
            return None
        bounded = survey.target < np.where(period > 0, period / 2, np.inf)
        room = np.where(bounded, survey.target, np.where(period > 0, 2 * _FREE_PERIODS * period, survey.extent))
        scale = np.where(period > 0, period / 6, survey.extent)
        if (routing := survey.routing) is None:
            axes = np.flatnonzero(bounded & (period == 0) if (bounded & (period == 0)).any() else bounded)
            guide = Guide(system.chart, axes, survey.extent[axes])
            routing = survey.routing_by(guide, max(0.2, float((room[axes] / guide.widths).max(initial=0))))
        axes, velocities = routing.guide.axes, _velocities(survey)
        speeds = np.median(np.abs(velocities).max(1), axis=0)
        pace = float(np.median(np.linalg.norm(velocities[..., axes] / routing.guide.widths, axis=-1).max(1)))
        if not (bounded.any() and pace > 0):
            return None
        travel = np.where(bounded, _TRAVEL * room, np.where(period > 0, _TURN * period, np.inf))
        travel[axes], scale[axes] = np.minimum(travel[axes], _TRAVEL * routing.units), 3 * routing.units
        dt, authority = (
            float((travel / speeds).min()),
            np.maximum((system.inputs.upper - system.inputs.lower) / 2, 1e-30),
        )
        rate = pace / max(float(routing.guide.lengths(survey.starts).max()), routing.clearance)
        core = Candidate(_parked(survey, _CORE_SHARE * room, bounded), 1, 0.3 * _TRAVEL / dt)
        return Parking(core, scale, authority, routing, 0.9 * pace, dt, 2.5 * rate)


def _velocities(survey: Survey) -> Floats:
    """(starts, inputs, d), under inputs at the corners of their nominal range."""
    system, graph = survey.system, survey.graph
    corners = np.where(scattered(_TRIED_INPUTS, system.input_dim) < 0.5, system.inputs.lower, system.inputs.upper)
    inputs = system.u_star + NOMINAL_SHARE * (corners - system.u_star)
    points = np.hstack([np.repeat(survey.starts, _TRIED_INPUTS, axis=0), np.tile(inputs, (STARTS, 1))])
    velocities = Program(graph.states + graph.inputs, graph.outputs)(points.T).T
    return np.nan_to_num(velocities, nan=0, posinf=0, neginf=0).reshape(STARTS, _TRIED_INPUTS, -1)


def _parked(survey: Survey, half_widths: Floats, bounded: np.ndarray) -> Regulator:
    """The ellipsoid of those half-widths, or a smaller one with room about it between the constraints."""
    system, period = survey.system, survey.system.chart.period
    limits = survey.free_space.allowed
    half_widths = np.minimum(
        half_widths, _CORE_SHARE * np.minimum(limits.upper - system.x_star, system.x_star - limits.lower)[0]
    )
    for shrinking in [bounded] * 12 + [np.ones_like(bounded)] * 40:
        extent = np.minimum(1.6 * half_widths, np.where(period > 0, period / 2, math.inf))
        if survey.free_space.judged(Boxes.around(system.x_star[None], extent[None]))[0][0]:
            break
        half_widths = np.where(shrinking, 0.8, 1) * half_widths
    weight = np.diag([float(f"{1 / width:.4g}") for width in half_widths])
    return Regulator(np.zeros((system.input_dim, system.state_dim)), weight, 1.0, 1, parked=True)
