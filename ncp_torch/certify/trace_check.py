"""Comparing the trace that a proof is about with the code that the user runs. It can refuse, and proves nothing."""

from __future__ import annotations

import contextlib
import weakref

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.certify.specification import Specification
from ncp_torch.errors import UnsupportedDynamicsError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.policy import Policy
from ncp_torch.search.integrator import Integrator
from ncp_torch.systems.comparison import Code, departure
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.precision import MatchedPrecision
from ncp_torch.systems.randomness import refuse_draws
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction

_PROBES, _WATCHED_PROBES = 4096, 256
# Few cells get several starts each, up to this many knots in all. A path is probed at `_STOPS` times in each knot.
_PATH_KNOTS, _STOPS, _UNTRACED_STARTS = 2**13, 2, 16
# Tracing a network takes a while, so the check of a region hands its trace to the check of paths that follows it.
_TRACES: weakref.WeakKeyDictionary[System, Graph | None] = weakref.WeakKeyDictionary()


def check_trace_on_region(system: System, region: Boxes, constraint: ConstraintFunction | None = None) -> None:
    """Refuse dynamics that draw random numbers, or depart from their trace for some state, input and parameters.

    Every kind of certificate uses the trace where there is one, so all are checked alike. So is a `constraint`.
    """
    if system.has_equations:
        states, inputs = _region_probes(system, region)
        _refuse_draws(system, states, inputs)
        _TRACES[system] = graph = _trace_of(system)
        if graph:
            _compare(system, graph, states, inputs, "in the region")
        _check_constraint(constraint, system, states, "in the region")


def check_trace_on_paths(system: System, policy: Policy, constraint: ConstraintFunction | None = None) -> None:
    """Refuse dynamics, or a `constraint`, that depart from their trace along the paths of a policy's cells."""
    if not system.has_equations or not len(policy):
        return
    if policy.data.regulator is not None:
        # The core may reach beyond the region.
        reach = policy.funnels()[0].funnels.reach.max((0, 1)).astype(np.float64)
        check_trace_on_region(system, Boxes.around(policy.data.x_star[None], reach[None]), constraint)
    graph = _TRACES.pop(system) if system in _TRACES else _trace_of(system)
    # Following every cell through a trace costs far less than its proof did. Other code may be slow.
    starts = max(_PATH_KNOTS // int(policy.steps.max()), len(policy)) if graph else _UNTRACED_STARTS
    with np.errstate(all="ignore"):
        states, inputs = _path_probes(Integrator(system, graph and graph.joined()), policy, starts, bool(graph))
    _refuse_draws(system, states, inputs)
    if graph:
        _compare(system, graph, states, inputs, "on the path of a cell")
    _check_constraint(constraint, system, states, "on the path of a cell")


def _trace_of(system: System) -> Graph | None:
    """A certificate that needs a trace reports its absence itself."""
    try:
        return system.graph()
    except UnsupportedDynamicsError:
        return None


def _refuse_draws(system: System, states: Floats, inputs: Floats) -> None:
    rows = np.random.default_rng(0).permutation(len(states))[:_WATCHED_PROBES]

    def run() -> None:
        # Whether f is defined at these points is not the question here.
        with contextlib.suppress(Exception), torch.no_grad():
            system.joined(torch.tensor(states[rows]), torch.tensor(inputs[rows]))

    refuse_draws(system.f, run)


def _compare(system: System, graph: Graph, states: Floats, inputs: Floats, place: str) -> None:
    if found := departure(system, graph, states, inputs):
        raise UnsupportedDynamicsError(
            f"A proof is about the trace of f, which disagrees with the code {place}: {found}. Compute every term "
            "from the row's own x and u, with torch operations in the calling thread, and alike for every batch size "
            "and gradient mode. Or wrap a simulator of the plant in ncp.BlackBox, which is never traced."
        )


def _check_constraint(constraint: ConstraintFunction | None, system: System, states: Floats, place: str) -> None:
    """The proof takes a constraint at the states as the controller sees them, within half a period of x*."""
    if constraint is None:
        return

    def plain(x: Tensor, _u: Tensor) -> Tensor:
        return constraint.function(x).reshape(len(x), -1)

    states, inputs = system.chart.principal(states), np.tile(system.u_star, (len(states), 1))
    code = Code("constraint", plain, MatchedPrecision(plain), system.samples(system.state_dim + 2), (system.state_dim,))

    def run() -> None:
        with contextlib.suppress(Exception), torch.no_grad():
            code.widened(torch.tensor(states[:_WATCHED_PROBES]), torch.tensor(inputs[:_WATCHED_PROBES]))

    try:
        refuse_draws(constraint.function, run)
    except UnsupportedDynamicsError as error:
        raise UnsupportedDynamicsError(f"constraint is checked as the dynamics are. {error}") from None
    if found := departure(code, constraint.graph, states, inputs):
        raise UnsupportedDynamicsError(
            f"A proof is about the trace of constraint, which disagrees with the code {place}: {found}. Compute every "
            "term from the row's own x, with torch operations in the calling thread, and alike for every batch size "
            "and gradient mode."
        )


def _parameter_probes(system: System, count: int) -> Floats:
    """(count, q). Half are corners of the box, a quarter lie on its faces and a quarter inside."""
    if system.parameters is None:
        return np.zeros((count, 0))
    rng = np.random.default_rng(1)
    shares = rng.random((count, system.parameters.dim))
    outermost = rng.random(shares.shape) < rng.choice([1, 1, 0.5, 0], (count, 1))
    shares = np.where(outermost, shares.round(), shares)
    return system.parameters.lower * (1 - shares) + system.parameters.upper * shares


def _region_probes(system: System, region: Boxes) -> tuple[Floats, Floats]:
    """Half fill the region and the input range. The rest lie on faces, at corners, and ever closer to x*.

    Here and below, inputs have the parameters behind them.
    """
    rng, dim = np.random.default_rng(0), system.state_dim
    boxes = region[rng.integers(len(region), size=_PROBES)]
    shares = rng.random((_PROBES, dim + system.input_dim))
    kind = np.arange(_PROBES)[:, None] % 8
    outermost = rng.random(shares.shape) < np.select([kind == 4, kind == 5, kind == 6], [0.25, 0.6, 1.0])
    shares = np.where(outermost, shares.round(), shares)
    states = boxes.lower * (1 - shares[:, :dim]) + boxes.upper * shares[:, :dim]
    inputs = system.inputs.lower * (1 - shares[:, dim:]) + system.inputs.upper * shares[:, dim:]
    closer = 10 ** rng.uniform(-3, 0, (_PROBES, 1))
    states = np.where(kind == 7, system.x_star + closer * (states - system.x_star), states)
    inputs = np.where(kind == 7, system.u_star + closer * (inputs - system.u_star), inputs)
    return states, np.hstack([inputs, _parameter_probes(system, _PROBES)])


def _path_probes(integrator: Integrator, policy: Policy, count: int, traced: bool) -> tuple[Floats, Floats]:
    """States with the inputs played there: the farthest along each axis, and as many outside the region as in it."""
    rng, data = np.random.default_rng(0), policy.data
    points = _path_points(integrator, policy, count, traced, rng)
    points, dim = points[np.isfinite(points).all(-1)], len(data.x_star)
    hull = data.region_boxes.hull()
    outside = ((points[:, :dim] < hull.lower) | (points[:, :dim] > hull.upper)).any(-1)
    chosen = [rng.permutation(np.flatnonzero(side))[: _PROBES // 2] for side in (outside, ~outside)]
    points = points[np.concatenate([points.argmin(0), points.argmax(0), *chosen])]
    return points[:, :dim], points[:, dim:]


def _path_points(integrator: Integrator, policy: Policy, count: int, traced: bool, rng: np.random.Generator) -> Floats:
    """Rows (x, u, p) along the signals of the cells, from their corners, under extreme errors and disturbances.

    Code that is not `traced` moves as it does at the middle of the parameters.
    """
    data, table, steps = policy.data, policy.table(), policy.steps.cpu().numpy()
    spec, cells = Specification.of(data, policy.certificate), np.resize(rng.permutation(len(table)), count)
    corner, misread, push = rng.choice([-1.0, 1.0], (3, count, len(data.x_star)))
    stored = {name: tensor.cpu().numpy() for name, tensor in policy.named_buffers(remove_duplicate=False)}
    readings, errors = table.centers[cells] + corner * table.radii[cells], misread * spec.measurement_error
    system = integrator.system
    stops, parameters = 1 if system.discrete else _STOPS, _parameter_probes(system, count)
    # A map's disturbance is added to its next state.
    push *= spec.disturbance * (1 if system.discrete else data.dt / stops)
    width = system.input_dim + parameters.shape[1] * traced
    states, span, substeps, points = readings + errors, data.dt / stops, 0, []
    for knot in range(int(steps[cells].max())):
        playing = steps[cells] > knot
        cells, parameters = cells[playing], parameters[playing]
        states, readings, errors, push = (rows[playing] for rows in (states, readings, errors, push))
        readings = states - errors if policy.law.reads_every_knot else readings
        inputs = policy.law.inputs(stored, cells, np.full_like(cells, knot), data.chart.principal(readings), data)
        inputs = np.hstack([inputs, parameters])
        substeps = substeps or integrator.substeps_for(states[:64].T, inputs[:64, :width].T, span, data.metric.reach)
        points.append(np.column_stack([states, inputs]))
        for _ in range(stops):
            states = integrator(states.T, inputs[:, :width].T, span, substeps).T + push
            points.append(np.column_stack([states, inputs]))
    return np.concatenate(points)
