"""From a request to the problem that subdivision solves, with a default for all that was left out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, positive, show
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.lipschitz.constant import checked_source, tube_for
from ncp_torch.certify.lipschitz.paths import chosen_substeps
from ncp_torch.certify.lipschitz.samples import fastest_parting
from ncp_torch.certify.specification import Specification
from ncp_torch.certify.trace_check import check_trace_on_region
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.region import Ball, Region, region_boxes
from ncp_torch.policy.problem_data import checked_epsilon
from ncp_torch.problem import Geometry, Problem
from ncp_torch.search.horizon import suggested_horizon, trial_states
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.learned_norm import trained_norm
from ncp_torch.search.parameters import chosen_parts
from ncp_torch.settings import Settings
from ncp_torch.synthesis.methods import graph_for
from ncp_torch.synthesis.request import Request
from ncp_torch.synthesis.subdivision.assembly import check_grid_size
from ncp_torch.synthesis.subdivision.core_size import core_between, with_fitting_core
from ncp_torch.systems.equilibrium import on_edge
from ncp_torch.systems.linear import lqr_norm
from ncp_torch.systems.system import System

_CORE_SHARE = 0.02
_KNOTS, _MOST_KNOTS = 12, 1000
# With neither norm nor epsilon given, a region this lopsided is taken to mix units.
_LOPSIDED = 10
# The default rate shrinks the norm by this share over one horizon.
_DEFAULT_SHRINK = 0.03
# The default L dt. Theorem 2's radius is largest after about 1 / L.
_KNOT_GROWTH = 0.4


def problem_for(request: Request) -> Problem:
    system, settings = request.system, request.settings
    norm = chosen_norm(request.norm, system, request.region, request.epsilon)
    if request.norm is None and system.parameters is not None and not isinstance(request.region, Ball):
        # From a corner of the max norm, a push of uncertain strength overshoots along one axis or falls short.
        norm = Norm(2, norm.weight)
    geometry = checked_geometry(system, request.region, norm, request.epsilon)
    free_space = FreeSpace(request.constraints, system.chart, request.constraint)
    if request.epsilon is None and free_space:
        geometry = dataclasses.replace(geometry, epsilon=core_between(free_space, geometry, request.measurement_error))
    check_grid_size(geometry, request.measurement_error, settings)
    check_trace_on_region(system, geometry.region_boxes.grow(request.measurement_error), request.constraint)

    def integrator() -> Integrator:
        return Integrator(system, graph_for(system, settings))

    horizon = request.horizon or max(suggested_horizon(integrator(), geometry, free_space), request.dt or 0)
    rate = request.rate or float(f"{_DEFAULT_SHRINK / horizon:.2g}")
    dt = request.dt or chosen_dt(system, horizon)
    knots = knot_count(horizon, dt)
    if request.norm == "learned":
        norm = trained_norm(integrator(), geometry.data(dt), knots, rate, settings.seed)
    if request.dt is None:
        dt = _suited_dt(system, request.spec(geometry.data(dt), rate), knots, settings)
        knots = min(knots, knot_count(min(horizon, 2 * knots * dt), dt))
    data = dataclasses.replace(geometry, norm=norm).data(dt)
    if system.parameters is not None:
        parts = chosen_parts(system, system.parameters, trial_states(data), data.metric.reach)
        data = dataclasses.replace(data, parameter_parts=parts)
    problem = Problem(system, request.spec(data, rate), knots, request.law, request.cost)
    if request.epsilon is None and (free_space or request.target):
        problem = with_fitting_core(problem, integrator())
        check_grid_size(problem.data, request.measurement_error, settings)
    return problem


def chosen_norm(norm: Norm | str | None, system: System, region: Region, epsilon: Any) -> Norm:
    """The norm that a checked name stands for. For "learned", the one that training starts from."""
    if isinstance(norm, Norm):
        return norm
    if norm == "lqr":
        return lqr_norm(system)
    if norm == "learned":
        return Norm(2)
    extent = _extent(region_boxes(region, Metric(system.chart, Norm())), system.x_star)
    scaled = norm == "scaled" or (epsilon is None and extent.max() > _LOPSIDED * extent.min())
    return Norm("max", 1 / extent if scaled else None)


def _extent(region: Boxes, x_star: Floats) -> Floats:
    hull = region.hull()
    return np.maximum(hull.upper - x_star, x_star - hull.lower)[0]


def checked_geometry(system: System, region: Region, norm: Norm, epsilon: Any) -> Geometry:
    core = checked_core(epsilon, region, Metric(system.chart, norm), system.state_names)
    return Geometry.of(system, region, norm, core)


def checked_core(epsilon: Any, region: Region, metric: Metric, names: Sequence[str] = ()) -> Floats:
    """The core's half-widths, for a core that lies well inside the region."""
    boxes, x_star = region_boxes(region, metric), metric.chart.origin
    if not Boxes(x_star[None], x_star[None]).within(boxes).any():
        raise InputError(
            f"The equilibrium x* must lie inside the region, got {show(x_star)} outside {region}. "
            "Move the region or pass another equilibrium."
        )
    least = 1e-9 * np.maximum(np.abs(boxes.lower), np.abs(boxes.upper)).max(0)
    if not isinstance(region, Ball) and (edge := on_edge(x_star, boxes, least, names)):
        raise InputError(edge)
    if epsilon is None and isinstance(region, Ball):
        epsilon = metric.reach * min(_CORE_SHARE, 0.3 / float(metric.box_length(metric.reach))) * region.level
    elif epsilon is None:
        hull = boxes.hull()
        room = np.minimum(hull.upper - x_star, x_star - hull.lower)[0]
        epsilon = np.minimum(_CORE_SHARE * _extent(boxes, x_star), np.where(room > 0, room / 4, np.inf))
    half_widths = checked_epsilon(epsilon, metric.dim)
    if np.any(half_widths < least):
        raise InputError(
            f"epsilon must be at least 1e-9 of the region's coordinates, got {show(half_widths)} for {region}. "
            "Choose a larger epsilon."
        )
    core = Boxes.inside(x_star[None], half_widths[None])
    beyond = len(uncovered(core, boxes)) or not len(uncovered(boxes, core))
    if beyond or (isinstance(region, Ball) and metric.box_length(half_widths) >= region.level):
        raise InputError(
            f"The core, x* +- epsilon, must lie well inside the region, got epsilon={show(half_widths)} about "
            f"{show(x_star)} in {region}. Choose a smaller epsilon or a larger region."
        )
    return half_widths


def chosen_dt(system: System, horizon: float) -> float:
    """A round knot length: a dozen or more knots, and short beside the fastest growth at the equilibrium."""
    growth = np.linalg.eigvals(system.jacobians()[0]).real.max()
    longest = max(min(horizon / _KNOTS, 0.3 / max(growth, 1e-300)), horizon / 40)
    decade = math.floor(math.log10(longest))
    return max(dt for digits in (1, 2, 2.5, 5) if (dt := float(f"{digits}e{decade}")) <= longest * (1 + 1e-9))


def _suited_dt(system: System, spec: Specification, knots: int, settings: Settings) -> float:
    """The default `dt` of `spec`, shortened where a ball would grow too much in one knot to show any progress."""
    dt, constant = spec.data.dt, checked_source(settings.lipschitz)
    if step := system.fixed_step:
        return step * max(math.floor(dt / step + 1e-9), 1)
    if settings.certificate == "enclosure":
        return dt
    if isinstance(constant, str):
        tube = tube_for(system, spec, knots, chosen_substeps(system, spec.data), settings.tube)
        constant = fastest_parting(system, spec.data, tube).rate
    # Growth far beyond this is a jump, which `certifier_from` reports.
    return float(f"{_KNOT_GROWTH / constant:.1g}") if 1.5 * _KNOT_GROWTH < constant * dt < 1e3 else dt


def knot_count(horizon: float, dt: float) -> int:
    knots = math.floor(positive(horizon, "horizon") / positive(dt, "dt") * (1 + 1e-9))
    if not 1 <= knots <= _MOST_KNOTS:
        raise InputError(
            f"The horizon must hold 1 to {_MOST_KNOTS} knots, got horizon={horizon} and dt={dt}. "
            f"Try dt={horizon / _KNOTS:.3g}."
        )
    return knots
