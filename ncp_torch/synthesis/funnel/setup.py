"""From a request, or from an earlier policy, to a problem with feedback and the tuning of its search."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np

from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.funnel.integrator import FunnelIntegrator
from ncp_torch.certify.trace_check import check_trace_on_region
from ncp_torch.errors import InputError, NcpWarning
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import lattice_step
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.region import region_boxes
from ncp_torch.policy.constraints import half_widths_within
from ncp_torch.policy.laws import FEEDBACK
from ncp_torch.policy.problem_data import ProblemData, misreading_on, sliced
from ncp_torch.problem import Geometry, Problem
from ncp_torch.search.funnel.design import MOST_KNOTS, Designer
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.search.funnel.regulators import Candidate
from ncp_torch.search.funnel.survey import Survey
from ncp_torch.settings import Settings
from ncp_torch.synthesis.defaults import chosen_norm, knot_count
from ncp_torch.synthesis.funnel.base import Setup
from ncp_torch.synthesis.funnel.signals import table_knots
from ncp_torch.synthesis.request import Request

# The rates that the envelope may be given, as shares of that of the core's slowest mode.
_RATE_SHARES = np.geomspace(1e-3, 1, 64)
# With a parked core, the first parameters are cut into this many slices.
_PARKED_PARTS = 2


def _fastest_rate(model: SearchModel) -> float:
    """A loop that is relayed takes several signals to come nearer."""
    tuning = model.tuning
    return min(tuning.core_rate, 1 / (tuning.knots * model.data.dt)) if tuning.relay else tuning.core_rate


def setup_for(request: Request) -> Setup | None:
    """None, with a warning, where there is no core with feedback."""
    system, graph = request.system, request.system.graph()
    norm = chosen_norm(request.norm, system, request.region, None)
    boxes = region_boxes(request.region, Metric(system.chart, norm))
    check_trace_on_region(system, boxes.grow(request.measurement_error), request.constraint)
    misreading = misreading_on(system.chart, request.measurement_error)
    free_space = FreeSpace(request.constraints, system.chart, request.constraint)

    def data_for(dt: float, core: Candidate) -> ProblemData:
        epsilon = np.array([float(f"{r * 1.001:.4g}") for r in core.regulator.extent(system.chart)])
        data = request.spec(Geometry.of(system, request.region, norm, epsilon).data(dt), 1).data
        parts = core.parts or tuple(_PARKED_PARTS if i < 3 else 1 for i in range(len(data.parameter_parts)))
        return dataclasses.replace(data, default_steps=core.steps, regulator=core.regulator, parameter_parts=parts)

    def integrator_for(dt: float, disturbed: bool) -> FunnelIntegrator:
        whole = None if system.parameters is None else sliced(system.parameters, [1] * system.parameters.dim)
        uncertainty = request.disturbance * disturbed, misreading * disturbed
        return FunnelIntegrator(
            graph, system.chart, system.inputs, dt, *uncertainty, free_space if disturbed else None, whole
        )

    target = None if request.target is None else half_widths_within(request.target, system.chart)
    survey = Survey(system, graph, _free_boxes(free_space, boxes), free_space, target, request.cost)
    designer = Designer(survey, request.settings.seed)
    model = designer.design(data_for, integrator_for, request.dt, request.rate, request.horizon)
    if model is None:
        cause = (
            "the linearisation at x* is not stabilisable by inputs that can move both ways from u*"
            if designer.linear is None
            else "no linear regulator was proved to hold a ball about x*, with this dt, rate and uncertainty"
        )
        advice = " With target=, the signals would keep their feedback." * (designer.linear is None and target is None)
        warnings.warn(
            f"feedback=True found no core with feedback: {cause}. The run goes on with the open-loop core, x* +- "
            "epsilon, and signals that read the state only at a switch, so the loop converges to an offset." + advice,
            NcpWarning,
            stacklevel=5,
        )
        return None
    knots, dt = table_knots(model), model.data.dt
    if request.horizon is not None and request.horizon < knots * dt:
        knots = knot_count(min(request.horizon, MOST_KNOTS * dt), dt)
    rates = [request.rate] if request.rate else [float(f"{rate:.2g}") for rate in _fastest_rate(model) * _RATE_SHARES]
    problem = Problem(system, request.spec(model.data, max(rates)), knots, FEEDBACK, request.cost)
    return Setup(problem, model.tuning, np.unique(rates))


def _free_boxes(free_space: FreeSpace, region: Boxes) -> Boxes:
    if not len(boxes := free_space.filled(region, lattice_step(region), np.zeros(free_space.chart.dim))):
        raise InputError(
            "The region must hold states that keep the constraints, but it lies in what they forbid, or on its edge. "
            "Check keep_in, avoid and the sign of constraint, or name another region."
        )
    return boxes


def setup_continuing(problem: Problem, settings: Settings) -> Setup:
    """For a policy's own core, dt and rate. New signals may be as long as the region calls for."""
    system, data = problem.system, problem.data
    check_trace_on_region(system, data.region_boxes.grow(problem.spec.measurement_error), problem.spec.constraint)
    free_space = problem.spec.free_space
    survey = Survey(
        system,
        system.graph(),
        _free_boxes(free_space, data.region_boxes),
        free_space,
        data.target_tolerance,
        problem.cost,
    )
    if (model := Designer(survey, settings.seed).tune(data)) is None:
        raise InputError(
            "A feedback policy grows only with its own system, but this one's linearisation is not stabilisable. "
            "Pass the system that it was made for."
        )
    longer = dataclasses.replace(problem, knots=max(problem.knots, table_knots(model)))
    return Setup(longer, model.tuning, np.array([problem.spec.rate]))
