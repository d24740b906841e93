"""From the frontier at the end of a run to a policy."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ncp_torch.certify.invariance.covered_set import CoveredSet, landing_norms
from ncp_torch.certify.invariance.guarantee import certified_policy, trim
from ncp_torch.certify.specification import BALL_MARGIN, Specification
from ncp_torch.errors import NotCertifiedError
from ncp_torch.geometry.region import Ball
from ncp_torch.policy.policy import Policy
from ncp_torch.search.scoring import Proposal
from ncp_torch.synthesis.methods import Method
from ncp_torch.synthesis.subdivision.evaluation import Evaluator
from ncp_torch.synthesis.subdivision.frontier import Frontier, ProvedCells
from ncp_torch.systems.system import scattered

_RETIMINGS = 3
_RETIMED_AT_MOST = 20_000
_BALL_SAMPLES = 20_000


def finish(method: Method, frontier: Frontier, shortfall: Callable[[], str]) -> Policy:
    """The proved cells that land on each other. If none do, `shortfall` says why."""
    certifier, spec, proved = method.certifier, method.problem.spec, frontier.proved
    if len(frontier.open) or len(frontier.lost):
        proved = retimed(method, proved, frontier.locked)
    core, hops, share = certifier.core(), method.settings.hops, None
    rows, verdict = trim(spec, proved.table, proved.proofs, core, hops)
    if (level := _whole_ball(spec, frontier)) > core.delta:
        # Trimming judges landings by their boxes, which loses a ball that every contracting cell stays in.
        inner = dataclasses.replace(spec, data=dataclasses.replace(spec.data, region=Ball(level)))
        inside = np.flatnonzero(inner.matters(proved.table.boxes, BALL_MARGIN))
        inner_rows, inner_verdict = trim(inner, proved.table[inside], proved.proofs[inside], core, hops)
        inner_share = inner_verdict.covered.coverage() * (level / (spec.data.level or 1)) ** spec.data.metric.dim
        # The free shares are estimates, and must not make a smaller ball pass for the whole.
        most = min(inner_verdict.covered.coverage(), float(np.nextafter(1, 0)))
        inner_share = min(inner_share * _free_share(inner) / _free_share(spec), most)
        if inner_verdict.core_lands and (not verdict.core_lands or inner_share > verdict.covered.coverage()):
            spec, rows, verdict, share = inner, inside[inner_rows], inner_verdict, inner_share
    if not len(rows) or not verdict.core_lands or not np.isfinite(verdict.offset):
        fault = "No cell could be proved" if not len(proved) else "The cells around the core leave a hole"
        raise NotCertifiedError(f"Nothing is certified. {fault}. {shortfall()}")
    if not np.array_equal(rows[: frontier.locked], np.arange(frontier.locked)):
        raise NotCertifiedError(f"Some old cells would now land off the table. {shortfall()}")
    kept = proved[rows]
    policy = certified_policy(certifier, kept.table, kept.proofs, verdict, kept.rates)
    if share is not None:
        policy.data, policy.certificate = spec.data, dataclasses.replace(policy.certificate, coverage=share)
    return policy


def _free_share(spec: Specification) -> float:
    """About how much of a ball region the constraints leave."""
    if not spec.free_space or spec.data.level is None:
        return 1.0
    data, points = spec.data, scattered(_BALL_SAMPLES, spec.data.metric.dim + 1)
    directions = np.linalg.solve(data.metric.weight, 2 * points[:, 1:].T - 1).T
    lengths = data.metric.length(directions)
    offsets = directions * (spec.data.level * points[:, 0] ** (1 / data.metric.dim) / lengths)[:, None]
    return max(1 - float(spec.free_space.forbids(data.x_star + offsets).mean()), 1 / _BALL_SAMPLES)


def _whole_ball(spec: Specification, frontier: Frontier) -> float:
    """For a ball region with cells left over, the level of a smaller ball that meets none of them; else 0."""
    failed = frontier.lost.join(frontier.open).table
    if spec.data.level is None or not len(failed) or frontier.locked:
        return 0.0
    least = spec.data.metric.floor(failed.centers, spec.padded(failed.centers, failed.radii)).min()
    return min(float(least), spec.data.level) / (1 + 2 * BALL_MARGIN)


def retimed(method: Method, proved: ProvedCells, locked: int) -> ProvedCells:
    """Before a cell is dropped for landing on a hole, try its signal's other durations."""
    spec, proved = method.problem.spec, proved[np.arange(len(proved))]
    norms = landing_norms(spec, proved.table.centers, proved.table.radii, proved.proofs.contraction)
    standing = np.ones(len(proved), bool)
    for _ in range(_RETIMINGS):
        covered = CoveredSet.under(spec, proved.table[standing].boxes)
        stranded = standing & ~covered.holds(proved.proofs.landings, norms) & (np.arange(len(proved)) >= locked)
        rows = np.flatnonzero(stranded)[:_RETIMED_AT_MOST]
        if not len(rows):
            break
        proposal = Proposal(proved.table[rows], proved.proofs.steps[rows], np.zeros(len(rows)))
        best = Evaluator(method.certifier, covered)(proposal, np.full(len(rows), spec.rate))
        proved[rows[best.passed]] = ProvedCells(best.table, best.proofs, best.rates)[best.passed]
        norms[rows] = landing_norms(spec, best.table.centers, best.table.radii, proved.proofs.contraction[rows])
        standing[rows[~best.passed]] = False
    return proved
