"""The start of a covering: the core's proof, and the paper's grid of annuli about the equilibrium."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats, show
from ncp_torch.certify.base import Certifier, CoreProof
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.specification import BALL_MARGIN, Specification
from ncp_torch.errors import InputError, NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import annular_grid, annulus_count, lattice_step, leftover, snap_outward, without
from ncp_torch.geometry.partition import disjoint
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.problem import Geometry, Problem
from ncp_torch.settings import Settings
from ncp_torch.synthesis.advice.uncertainty import epsilon_advice
from ncp_torch.synthesis.methods import Method, method_for
from ncp_torch.synthesis.subdivision.covering import Covering
from ncp_torch.synthesis.subdivision.frontier import (
    Frontier,
    OpenCells,
    ProvedCells,
    blank_table,
)
from ncp_torch.synthesis.subdivision.shortfall import model_obstacles

# How far past the region the table may grow, as a multiple of the region's own reach.
_GROWTH = 2
# Whatever max_cells allows: a cell and its signal take some hundreds of bytes, several times over.
_MOST_FIRST_CELLS = 10_000_000


def check_grid_size(data: Geometry | ProblemData, measurement_error: Floats, settings: Settings) -> None:
    readings = disjoint(data.metric.chart.fold_solid(data.region_boxes.grow(measurement_error), True)[0])
    cells = (3**data.metric.dim - 1) * annulus_count(readings, data.x_star, data.epsilon)
    if cells > _MOST_FIRST_CELLS:
        raise InputError(
            f"The first grid may have at most {_MOST_FIRST_CELLS:,} cells, but {data.metric.dim} states need "
            f"{cells:.3g}: 3^d - 1 for each annulus. Use fewer states or a larger epsilon."
        )
    if cells > settings.max_cells:
        raise InputError(
            f"The first grid must fit within max_cells={settings.max_cells}, but {data.metric.dim} states need "
            f"{cells:.3g} cells: 3^d - 1 for each annulus. Use fewer states or a larger epsilon, or raise max_cells."
        )


def covering_for(problem: Problem, settings: Settings) -> Covering:
    """The algorithm that `synthesize` runs."""
    return covering(method_for(problem, settings))


def covering(method: Method, kept: ProvedCells | None = None) -> Covering:
    """A subdivision that covers what the `kept` cells of an earlier policy leave of the region."""
    problem = method.problem
    spec, data = problem.spec, problem.data
    core = _checked_core(problem, method.certifier)
    domain = _domain(spec) if method.settings.grow and data.level is None else spec.readings
    lattice = lattice_step(Boxes.join(domain, spec.readings))
    grid = _grid(spec, spec.readings, lattice, clipped=method.settings.split == "axis" or method.settings.grow)
    boxes, barred = _within_constraints(spec, grid, lattice)
    if kept is not None:
        boxes = leftover(boxes, kept.table.boxes, lattice)
    frontier = Frontier.of(blank_table(boxes[spec.matters(boxes, BALL_MARGIN)], problem))
    if kept is not None:
        frontier.proved, frontier.locked = kept, len(kept)
    if domain is not spec.readings:
        taken = Boxes.join(snap_outward(spec.readings, lattice), frontier.proved.table.boxes)
        reserve, beyond = _within_constraints(spec, leftover(_grid(spec, domain, lattice), taken, lattice), lattice)
        frontier.reserve, barred = OpenCells.of(blank_table(reserve, problem)), Boxes.join(barred, beyond)
    return Covering(method, frontier, lattice, core, barred if kept is None else without(barred, kept.table.boxes))


def _within_constraints(spec: Specification, grid: Boxes, lattice: Floats) -> tuple[Boxes, Boxes]:
    """The cells of a grid cut to the free space, and what was cut off.

    Each annulus is cut by itself, so that the margin at a wall narrows towards x*, which may be close to one.
    """
    if not spec.free_space or not len(grid):
        return grid, grid[:0]
    data = spec.data
    annuli = np.floor(np.log((np.abs(grid.centers - data.x_star) / data.epsilon).max(-1)) / np.log(3))
    parts = (spec.free_space.filled(grid[annuli == k], lattice, spec.measurement_error) for k in np.unique(annuli))
    free = Boxes.join(*parts)
    return free, without(grid, free)


def _grid(spec: Specification, boxes: Boxes, lattice: Floats, clipped: bool = True) -> Boxes:
    return annular_grid(snap_outward(boxes, lattice), spec.data.x_star, spec.data.epsilon, lattice, clipped)


def _domain(spec: Specification) -> Boxes:
    """Where the table may grow: at least the least ball about the region, which every contracting signal lands in."""
    data, hull = spec.data, spec.readings.hull()
    ball = data.radius * data.metric.reach
    extent = np.maximum(hull.upper - data.x_star, data.x_star - hull.lower)
    return Boxes.around(data.x_star[None], np.maximum(ball, _GROWTH * extent)).clip(data.chart.window)


def _checked_core(problem: Problem, certifier: Certifier) -> CoreProof:
    spec, data, system = problem.spec, problem.data, problem.system
    # This close to x*, no reading tells which way to push, or one knot's disturbance outweighs the norm.
    pushed = spec.disturbance * (1 if data.discrete else data.dt)
    swamped = np.any(data.epsilon < np.maximum(1.5 * spec.measurement_error, pushed))
    if swamped and (advice := epsilon_advice(problem)):
        raise InputError(advice)
    core = certifier.core()
    if core.blocked:
        raise InputError(
            f"The core, x* +- epsilon, and its flow over one dt must keep the constraints, got epsilon="
            f"{show(data.epsilon)} about {show(data.x_star)} and dt={data.dt:g}, which may break one. Choose a smaller "
            "epsilon, dt, disturbance or measurement error, or move the constraint away from x*."
        )
    if not np.isfinite(core.delta):
        if trouble := system.exhausted or system.trouble:
            raise NotCertifiedError(f"Nothing is certified, not even the core: {trouble}")
        raise NotCertifiedError(
            f"Nothing is certified: the flow from the core, epsilon={show(data.epsilon)}, has no bound over "
            f"dt={data.dt:g}. {_causes(problem)}Check that f is finite and Lipschitz there, or choose a smaller dt or "
            "epsilon."
        )
    if not CoveredSet.under(spec, spec.readings).holds(core.landing, np.array([core.delta]))[0]:
        raise NotCertifiedError(
            f"Nothing is certified: from the core, epsilon={show(data.epsilon)}, the default signal can leave the "
            f"region within dt={data.dt:g}. {_causes(problem)}Choose a smaller dt or epsilon, or a larger region."
        )
    return core


def _causes(problem: Problem) -> str:
    return "".join(f"{cause.message} " for cause in model_obstacles(problem))
