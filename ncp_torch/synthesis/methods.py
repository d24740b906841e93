"""The search and the certificate that a run's settings ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ncp_torch.certify.base import Certifier
from ncp_torch.certify.enclosure.certifier import EnclosureCertifier
from ncp_torch.certify.lipschitz.certifier import LipschitzCertifier
from ncp_torch.certify.lipschitz.constant import Lipschitz, tube_for
from ncp_torch.certify.lipschitz.paths import chosen_substeps
from ncp_torch.errors import InputError, UnsupportedDynamicsError
from ncp_torch.problem import Problem
from ncp_torch.search.ball_scoring import BallScorer
from ncp_torch.search.base import Search
from ncp_torch.search.gradient import GradientSearch
from ncp_torch.search.horizon import scorer_for
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.mppi import PathIntegralSearch
from ncp_torch.search.parameters import ParametricIntegrator
from ncp_torch.search.scoring import RolloutScorer
from ncp_torch.search.warm_starts import Regulators
from ncp_torch.settings import Settings
from ncp_torch.synthesis.advice.balls import ball_advice, cramped
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System


@dataclass(frozen=True)
class Method:
    """The interchangeable parts that search and certify the cells of one problem."""

    problem: Problem
    settings: Settings
    certifier: Certifier
    search: Search
    scorer: RolloutScorer


def method_for(problem: Problem, settings: Settings, certifier: Certifier | None = None) -> Method:
    """What the settings ask for. A run that builds on a policy brings that policy's `certifier`."""
    graph = graph_for(problem.system, settings)
    certifier = certifier or certifier_from(problem, graph, settings)
    search = search_from(problem, settings)
    return Method(problem, settings, certifier, search, scorer_from(Integrator(problem.system, graph), certifier))


def graph_for(system: System, settings: Settings) -> Graph | None:
    """The traced dynamics. Only the certificates that use intervals cannot do without them."""
    try:
        return system.graph()
    except UnsupportedDynamicsError as error:
        if settings.certificate == "enclosure":
            raise
        if settings.lipschitz == "interval":
            raise UnsupportedDynamicsError(
                f"lipschitz='interval' needs dynamics that can be traced: give L, or use 'sampled'. {error}"
            ) from error
        return None


def certifier_from(problem: Problem, graph: Graph | None, settings: Settings) -> Certifier:
    system, spec, knots = problem.system, problem.spec, problem.knots
    if settings.certificate == "enclosure":
        return EnclosureCertifier(graph or system.graph(), spec)
    substeps = chosen_substeps(system, spec.data)
    tube = tube_for(system, spec, knots, substeps, settings.tube)
    constant = Lipschitz.found(system, spec.data, tube, settings.lipschitz)
    certifier = LipschitzCertifier.probed(system, spec, constant, substeps)
    if not system.has_equations:
        # A core without a bound has advice of its own.
        system.advice = ball_advice(system, spec.data, constant, knots) if certifier.core().delta < math.inf else ""
    return certifier


def search_from(problem: Problem, settings: Settings) -> Search:
    system, data, knots = problem.system, problem.data, problem.knots
    if settings.search == "mppi":
        regulators = Regulators(system, data, knots) if settings.certificate == "enclosure" else None
        return PathIntegralSearch(settings.iterations, regulators)
    if not system.has_equations:
        raise InputError(f"A black box has no gradients, got search={settings.search!r}. Use search='mppi'.")
    return GradientSearch(Regulators(system, data, knots))


def scorer_from(integrator: Integrator, certifier: Certifier) -> RolloutScorer:
    data = certifier.spec.data
    if not isinstance(certifier, LipschitzCertifier):
        parametric = ParametricIntegrator(integrator.system) if data.parameters else None
        return scorer_for(integrator, data, certifier.spec.free_space, parametric)
    domain = data.region_boxes.hull() if data.level is None else None
    system, tube = integrator.system, certifier.constant.tube
    substeps = scorer_for(integrator, data).substeps if system.has_equations else 1
    sway = not system.has_equations and certifier.pieces == 1 and cramped(system.jacobians()[1], data, tube)
    return BallScorer(integrator, data, substeps, domain, certifier.constant.value, tube, sway)
