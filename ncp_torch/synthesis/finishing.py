"""From the frontier at the end of a run to a policy, or to the reason why there is none."""

from __future__ import annotations

import dataclasses

import numpy as np

from ncp_torch.arrays import show
from ncp_torch.certify.ground import Ground, landing_norms
from ncp_torch.certify.guarantee import certified_policy, trim
from ncp_torch.certify.terms import Terms
from ncp_torch.errors import NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.region import Ball
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.table import Table
from ncp_torch.search.scout import Proposal
from ncp_torch.synthesis.campaign import BALL_MARGIN, Tools
from ncp_torch.synthesis.frontier import Frontier, ProvedCells, boxes_of
from ncp_torch.synthesis.judge import Judge
from ncp_torch.synthesis.uncertainty import epsilon_advice
from ncp_torch.systems.linear import unreachable_modes

_RETIMINGS = 3
_RETIMED_AT_MOST = 20_000


def finish(tools: Tools, frontier: Frontier, reason: str) -> Policy:
    prover, terms, proved = tools.prover, tools.prover.terms, frontier.proved
    if len(frontier.open) or len(frontier.lost):
        proved = _retimed(tools, proved, frontier.locked)
    core, hops, share = prover.core(), tools.settings.hops, None
    rows, verdict = trim(terms, proved.table, proved.proofs, core, hops)
    if (level := _whole_ball(terms, frontier)) > core.delta:
        # Trimming judges landings by their boxes, which loses a ball that every contracting cell stays in.
        inner = dataclasses.replace(terms, frame=dataclasses.replace(terms.frame, region=Ball(level)))
        inside = np.flatnonzero(inner.matters(boxes_of(proved.table), BALL_MARGIN))
        inner_rows, inner_verdict = trim(inner, proved.table[inside], proved.proofs[inside], core, hops)
        inner_share = inner_verdict.ground.coverage() * (level / (terms.frame.level or 1)) ** terms.frame.metric.dim
        if inner_verdict.core_lands and (not verdict.core_lands or inner_share > verdict.ground.coverage()):
            terms, rows, verdict, share = inner, inside[inner_rows], inner_verdict, inner_share
    if not len(rows) or not verdict.core_lands or not np.isfinite(verdict.offset):
        problem = "No cell could be proved" if not len(proved) else "The cells around the core leave a hole"
        raise NotCertifiedError(f"Nothing is certified. {problem}. {shortfall(tools, frontier, reason)}")
    if not np.array_equal(rows[: frontier.locked], np.arange(frontier.locked)):
        raise NotCertifiedError(f"Some old cells would now land off the table. {shortfall(tools, frontier, reason)}")
    kept = proved[rows]
    policy = certified_policy(prover, kept.table, kept.proofs, verdict, kept.rates)
    if share is not None:
        policy.frame, policy.certificate = terms.frame, dataclasses.replace(policy.certificate, coverage=share)
    return policy


def _whole_ball(terms: Terms, frontier: Frontier) -> float:
    """For a ball region with cells left over, the level of a smaller ball that meets none of them; else 0."""
    failed = frontier.lost.join(frontier.open).table
    if terms.frame.level is None or not len(failed) or frontier.locked:
        return 0.0
    least = terms.frame.metric.floor(failed.centers, terms.padded(failed.centers, failed.radii)).min()
    return min(float(least), terms.frame.level) / (1 + 2 * BALL_MARGIN)


def _retimed(tools: Tools, proved: ProvedCells, locked: int) -> ProvedCells:
    """Before a cell is dropped for landing on a hole, try its signal's other durations."""
    terms, proved = tools.prover.terms, proved[np.arange(len(proved))]
    norms = landing_norms(terms, proved.table.centers, proved.table.radii, proved.proofs.ratio)
    standing = np.ones(len(proved), bool)
    for _ in range(_RETIMINGS):
        ground = Ground.under(terms, boxes_of(proved.table[standing]))
        stranded = standing & ~ground.holds(proved.proofs.landings, norms) & (np.arange(len(proved)) >= locked)
        rows = np.flatnonzero(stranded)[:_RETIMED_AT_MOST]
        if not len(rows):
            break
        proposal = Proposal(proved.table[rows], proved.proofs.steps[rows], np.zeros(len(rows)))
        trial = Judge(tools.prover, ground)(proposal, np.full(len(rows), terms.rate))
        proved[rows[trial.passed]] = ProvedCells(trial.table, trial.proofs, trial.rates)[trial.passed]
        norms[rows] = landing_norms(terms, trial.table.centers, trial.table.radii, proved.proofs.ratio[rows])
        standing[rows[~trial.passed]] = False
    return proved


def _at_edge(terms: Terms, cells: Table) -> bool:
    """Whether any of the cells is so far out that a state of smaller norm can lie outside the region."""
    frame = terms.frame
    ball = Boxes.around(frame.x_star[None], frame.metric(cells.centers).max(initial=0) * frame.metric.reach[None])
    return len(cells) > 0 and len(uncovered(ball.clip(frame.chart.window), frame.region_boxes)) > 0


def shortfall(tools: Tools, frontier: Frontier, reason: str) -> str:
    """Where the run fell short, why, and what to try."""
    terms, frame = tools.prover.terms, tools.prover.terms.frame
    failed = frontier.lost.join(frontier.open)
    sentences = [f"The run stopped early: {reason}."] if reason else []
    advice = "Raise max_seconds or max_cells, or resume from the checkpoint" if reason else ""
    if len(failed):
        norms = frame.metric(failed.table.centers)
        sentences.append(
            f"{len(failed)} cells have no proof, the innermost at {show(failed.table.centers[norms.argmin()])}."
        )
        searched = np.flatnonzero(np.isfinite(failed.best_rate))
        slow = searched[failed.best_rate[searched] < terms.rate]
        if len(slow):
            worst = slow[failed.best_rate[slow].argmin()]
            sentences.append(
                f"The best rate found at {show(failed.table.centers[worst])} is {failed.best_rate[worst]:.3g}, "
                f"against the {terms.rate:.3g} asked for."
            )
            lower = "a lower rate, " if failed.best_rate[worst] > 0 else ""
            advice = f"Try {lower}a longer horizon, wider input bounds or a smaller region"
        fast = searched[failed.best_rate[searched] >= terms.rate]
        if frame.level is None and not tools.settings.grow and not reason and _at_edge(terms, failed.table[fast]):
            sentences.append(
                "Some signals shrink the norm but land off the table: grow=true adds cells where they land."
            )
    system = tools.scout.stepper.system
    sentences += filter(None, [getattr(system, "trouble", "")])
    for mode in [] if getattr(system, "exhausted", "") else unreachable_modes(system)[:1]:
        sentences.append(
            f"The system cannot be stabilised to first order: its linearisation grows at rate {mode.real:.3g} along "
            "a mode that no input reaches."
        )
        advice = "Check the dynamics, or add an input that acts on that mode"
    if not getattr(system, "exhausted", ""):
        sentences += filter(None, [epsilon_advice(system, terms, frontier.open.table.signals.shape[1] * frame.dt)])
    return " ".join([*sentences, f"{advice or 'Try a longer horizon, a smaller dt or a larger epsilon'}."])
