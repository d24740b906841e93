"""Building on a policy without forgetting: `expand`, `refine` and `add_cell`. The given policy is never changed."""

from __future__ import annotations

import dataclasses
import functools
import os
import time
from typing import Any, TypeAlias

import numpy as np

from ncp_torch.arrays import as_floats, positive, whole
from ncp_torch.certify.base import Certifier
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.certify.specification import Specification
from ncp_torch.certify.trace_check import check_trace_on_paths, check_trace_on_region
from ncp_torch.certify.verify import certifier_for, passed_again, reaches_target, system_mismatches
from ncp_torch.errors import InputError, NotCertifiedError
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.region import Ball, Box, BoxUnion, Region, as_region, member_boxes, region_boxes
from ncp_torch.policy.constraints import Constraints
from ncp_torch.policy.laws import FEEDBACK
from ncp_torch.policy.policy import Policy, load_policy, require_policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.problem import Problem
from ncp_torch.settings import Settings
from ncp_torch.synthesis.defaults import chosen_norm
from ncp_torch.synthesis.funnel.economy import Economising, covering_with
from ncp_torch.synthesis.funnel.refinement import FunnelRefinement
from ncp_torch.synthesis.funnel.setup import setup_continuing
from ncp_torch.synthesis.funnel.triple import with_funnel
from ncp_torch.synthesis.lightning.training import train
from ncp_torch.synthesis.methods import Method, method_for
from ncp_torch.synthesis.options import checked_settings
from ncp_torch.synthesis.request import checked_norm, require_enclosure, require_feedback_possible, require_system
from ncp_torch.synthesis.run import Run
from ncp_torch.synthesis.subdivision import assembly
from ncp_torch.synthesis.subdivision.covering import Covering
from ncp_torch.synthesis.subdivision.frontier import ProvedCells
from ncp_torch.synthesis.subdivision.refinement import Refinement
from ncp_torch.synthesis.subdivision.triple import checked_triple, with_triple
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction, RunningCost

PolicySource: TypeAlias = Policy | str | os.PathLike[str]


def expand(policy: PolicySource, system: System, region: Region | list[Box], **settings: Any) -> Policy:
    """Grow a policy over a larger region. Its rows stay bit for bit, and only new cells are searched.

    Args:
        policy: A policy, or the path of its file.
        system: The system that it was made for.
        region: Boxes to add to its region, or a larger ball for a ball.
        settings: Any field of `ncp.Settings`; `cost`; and `constraint`, if the policy has such a function. `norm`,
            `dt`, `keep_in`, `avoid` and `target`, if given, must be the policy's.
    """
    return run_expansion(policy, system, region, **settings).checked(settings.get("require_full", False))


def refine(
    policy: PolicySource, system: System, share: float = 1.0, seconds: float | None = None, **settings: Any
) -> Policy:
    """Split cells, optimise the pieces and raise the rate. No state's rate falls, and coverage stays.

    With feedback, cells are halved, and the halves are kept where they settle no later. With `cost=`, they are kept
    where they lower the simulated cost instead, for as long as that pays. Without feedback, `cost=` splits once and
    then lowers the cost, and a cell's rate may fall to the policy's.

    Args:
        policy: A policy, or the path of its file.
        system: The system that it was made for.
        share: The share of the cells to split along every axis, slowest first.
        seconds: Keep splitting the slowest cells for this long, for the best rate that can be found in that time.
        settings: Any field of `ncp.Settings`; `cost`; and `constraint`, if the policy has such a function. `norm`,
            `dt`, `keep_in`, `avoid` and `target`, if given, must be the policy's.
    """
    return run_refinement(policy, system, share, seconds, **settings).checked(settings.get("require_full", False))


@np.errstate(all="ignore")
def add_cell(
    policy: PolicySource,
    system: System,
    center: Any,
    radius: Any,
    signal: Any,
    hops: int = Settings.hops,
    constraint: Any = None,
) -> Policy:
    """Add one triple under the paper's Theorem 4. A refusal names the condition that failed.

    Args:
        policy: A policy, or the path of its file.
        system: The system that it was made for.
        center: The cell's centre, outside the certified set.
        radius: Its half-width, for all states or for each.
        signal: The knots to play, of shape (k, m) or, for one input, (k,). Each is held for the policy's dt.
        hops: The most signals in its chain: 1 allows only condition 2a, and 2 is the paper's 2b.
        constraint: The policy's constraint function, if it has one.
    """
    policy = _matching(policy, system)
    triple = checked_triple(policy.data, center, radius, signal)
    spec = Specification.of(policy.data, policy.certificate, _same_constraint(constraint, policy, system))
    if not isinstance(policy.data.region, Ball):
        reach = triple.radii[0] - np.minimum(spec.measurement_error, triple.radii[0] / 2)
        middle = triple.centers[0]
        spec = _enlarged(spec, Box(np.nextafter(middle - reach, middle), np.nextafter(middle + reach, middle)))
    check_trace_on_region(system, spec.data.region_boxes.grow(spec.measurement_error), spec.constraint)
    if policy.law == FEEDBACK:
        grown = with_funnel(FunnelCertifier.of(system.graph(), spec), policy, triple, whole(hops, "hops"))
    else:
        certifier, old_hops = certifier_for(policy, system, spec), policy.certificate.hops
        grown = with_triple(certifier, _reproved(policy, certifier), triple, whole(hops, "hops"), old_hops)
    check_trace_on_paths(system, grown, spec.constraint)
    if grown.data.target is not None and not reaches_target(grown):
        raise NotCertifiedError("The cell is refused: with it, the state is not proved to stay in the target.")
    return grown


@np.errstate(all="ignore")
def run_expansion(policy: PolicySource, system: System, region: Region | list[Box], **options: Any) -> Run:
    """`expand`, with the run's record and without its warning."""
    began = time.perf_counter()
    policy, problem, settings = _continuing(policy, system, options)
    problem = dataclasses.replace(problem, spec=_enlarged(problem.spec, as_region(region)))
    if problem.law == FEEDBACK:
        setup = setup_continuing(problem, settings)
        return train(functools.partial(covering_with(problem.cost), setup, settings, policy), began)
    assembly.check_grid_size(problem.data, problem.spec.measurement_error, settings)
    return train(functools.partial(_expansion, policy, problem, settings), began)


@np.errstate(all="ignore")
def run_refinement(
    policy: PolicySource, system: System, share: float = 1.0, seconds: float | None = None, **options: Any
) -> Run:
    """`refine`, with the run's record."""
    began = time.perf_counter()
    if positive(share, "share") > 1:
        raise InputError(f"share must be at most 1, got {share}. Use 1 for all cells, 0.1 for the slowest tenth.")
    if seconds is not None:
        options["max_seconds"] = positive(seconds, "seconds")
    (policy, problem, settings), timed = _continuing(policy, system, options), seconds is not None
    if problem.law == FEEDBACK:
        setup = setup_continuing(problem, settings)
        if problem.cost:
            return train(functools.partial(Economising, setup, settings, policy, share), began)
        return train(functools.partial(FunnelRefinement, setup, settings, policy, share, timed), began)
    return train(functools.partial(_refinement, policy, problem, share, timed, settings), began)


def _expansion(policy: Policy, problem: Problem, settings: Settings) -> Covering:
    method = _method(policy, problem, settings)
    return assembly.covering(method, _reproved(policy, method.certifier))


def _refinement(policy: Policy, problem: Problem, share: float, timed: bool, settings: Settings) -> Refinement:
    method, certifier_on = _method(policy, problem, settings), functools.partial(certifier_for, policy, problem.system)
    return Refinement(method, _reproved(policy, method.certifier), share, timed, certifier_on)


def _method(policy: Policy, problem: Problem, settings: Settings) -> Method:
    check_trace_on_region(
        problem.system, problem.data.region_boxes.grow(problem.spec.measurement_error), problem.spec.constraint
    )
    return method_for(problem, settings, certifier_for(policy, problem.system, problem.spec))


def _matching(source: PolicySource, system: System) -> Policy:
    policy = load_policy(source) if isinstance(source, str | os.PathLike) else source
    require_policy(policy)
    require_system(system)
    if mismatches := system_mismatches(policy.data, system):
        raise InputError(f"A policy grows only with its own system, but they differ in {mismatches[0]} Pass that one.")
    return policy


def _same_constraint(constraint: Any, policy: Policy, system: System) -> ConstraintFunction | None:
    function, mismatches = passed_again(constraint, policy, system)
    if mismatches:
        raise InputError(
            f"A policy keeps its {mismatches[0]} Pass the one that it was made with, or synthesise afresh."
        )
    return function


def _require_same_boxes(data: ProblemData, keep_in: Any, avoid: Any, target: Any) -> None:
    kept, asked = data.constraints, Constraints.checked(keep_in, avoid, data.chart)
    boxes = {"keep_in": (kept.keep_in, keep_in), "avoid": (kept.avoid, asked.avoid), "target": (data.target, target)}
    for name, (own, given) in boxes.items():
        if given and given != own:
            raise InputError(f"A policy keeps its {name}, {own or None}, got {given}. Drop it, or synthesise afresh.")


def _continuing(source: PolicySource, system: System, options: dict[str, Any]) -> tuple[Policy, Problem, Settings]:
    policy, options = _matching(source, system), dict(options)
    data, claim = policy.data, policy.certificate
    _require_same_data(data, system, options.pop("norm", None), options.pop("dt", None))
    _require_same_boxes(data, *(options.pop(name, None) for name in ("keep_in", "avoid", "target")))
    constraint, cost = _same_constraint(options.pop("constraint", None), policy, system), options.pop("cost", None)
    if options.pop("feedback", None) not in (None, policy.law == FEEDBACK):
        raise InputError(f"A policy keeps its control law, {policy.law.name}. Drop `feedback`, or synthesise afresh.")
    options["certificate"] = options.get("certificate") or claim.kind
    settings = checked_settings(system.suited_options(options))
    if settings.certificate != claim.kind:
        raise InputError(
            f"A policy keeps its kind of certificate, {claim.kind!r}, got {settings.certificate!r}. Drop that setting."
        )
    if policy.law == FEEDBACK:
        require_feedback_possible(system, settings)
    require_enclosure(system, settings, ["cost="] * (cost is not None))
    problem = Problem.of(
        policy, system, constraint, None if cost is None else RunningCost(cost, system, data.region_boxes)
    )
    return policy, problem, dataclasses.replace(settings, hops=max(settings.hops, claim.hops))


def _require_same_data(data: ProblemData, system: System, norm: Any, dt: Any) -> None:
    if dt is not None and positive(dt, "dt") != data.dt:
        raise InputError(f"A policy keeps its time step, dt={data.dt}, got dt={dt}. Drop dt, or synthesise afresh.")
    if norm is None or (isinstance(norm, str) and norm == "learned" and data.norm.order == 2):
        return
    asked = chosen_norm(checked_norm(norm), system, data.region, data.epsilon)
    if asked.order != data.norm.order or not np.allclose(
        asked.matrix(system.state_dim), data.metric.weight, 1e-6, 1e-9
    ):
        raise InputError(f"A policy keeps its norm, {data.norm}, got {asked}. Drop the norm, or synthesise afresh.")


def _enlarged(spec: Specification, region: Region) -> Specification:
    """The same specification over the old region together with a new one."""
    data, old = spec.data, spec.data.region
    if isinstance(old, Ball) or isinstance(region, Ball):
        if not (isinstance(old, Ball) and isinstance(region, Ball) and region.level >= old.level):
            raise InputError(
                f"A ball grows to a larger ball and boxes grow by boxes, got {region} for {old}. Name such a region."
            )
    elif len(uncovered(data.region_boxes, region_boxes(region, data.metric))):
        region = BoxUnion([*member_boxes(old), *member_boxes(region)])
    return dataclasses.replace(spec, data=dataclasses.replace(data, region=region))


def _reproved(policy: Policy, certifier: Certifier) -> ProvedCells:
    return ProvedCells.again(certifier, policy.table(), policy.steps.cpu().numpy(), as_floats(policy.rates, "rates"))
