"""From proved funnels to a guarantee about the closed loop: ranks, the envelope, and their check in `verify`."""

from __future__ import annotations

import copy
import math

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask, show
from ncp_torch.certify.findings import Findings
from ncp_torch.certify.funnel.certifier import SPARE, FunnelCertifier
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.specification import Specification
from ncp_torch.errors import NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.funnels import IN_CELLS, CoreLevels, Funnels, LandingGraph, successors
from ncp_torch.policy.policy import Policy

# The rate that is chosen leaves the least area under the envelope's logarithm, down to this factor below the start.
_SHRINK = 1e3


def lands_in(covered: CoveredSet, landings: Boxes) -> Mask:
    """Whether every reading of each landing selects a cell, if not the core."""
    metric = covered.spec.data.metric
    with np.errstate(invalid="ignore", over="ignore"):
        return covered.holds(landings, metric.ceiling(landings.centers, landings.radii))


def core_lands(covered: CoveredSet, core: CoreLevels) -> bool:
    return bool(lands_in(covered, core.funnels.landings[core.funnels.level == IN_CELLS]).all())


def ranks_of(spec: Specification, cells: CellTable, funnels: Funnels) -> Ints:
    """1 for a cell that lands in the core, else 1 more than the greatest rank where it lands. 0 if it has none."""
    ranks = (funnels.level >= 0).astype(np.int64)
    waiting = funnels.level == IN_CELLS
    if waiting.any():
        waiting[waiting] = lands_in(CoveredSet.under(spec, cells.boxes), funnels[waiting].landings)
        index = CellIndex(cells.centers, cells.radii, spec.data.chart)
        source, target = successors(index, funnels.replace(level=np.where(waiting, IN_CELLS, 0)), spec.misreading)
        for rank in range(2, len(cells) + 2):
            ready = waiting & (np.bincount(source[ranks[target] == 0], minlength=len(cells)) == 0)
            if not ready.any():
                break
            ranks[ready], waiting[ready] = rank, False
    return ranks


def trimmed(spec: Specification, cells: CellTable, funnels: Funnels) -> tuple[Ints, Ints]:
    """The rows that keep a rank once those without one are dropped, and their ranks."""
    rows = np.arange(len(cells))
    while len(rows) and not (ranks := ranks_of(spec, cells[rows], funnels[rows])).all():
        rows = rows[ranks > 0]
    return rows, ranks if len(rows) else rows


def landing_graph(
    spec: Specification, core: CoreLevels, cells: CellTable, funnels: Funnels, ranks: Ints
) -> LandingGraph:
    index = CellIndex(cells.centers, cells.radii, spec.data.chart)
    return LandingGraph(spec.data, core, funnels, ranks, index, spec.misreading)


def certified_policy(
    certifier: FunnelCertifier, core: CoreLevels, cells: CellTable, funnels: Funnels, ranks: Ints, rates: Floats
) -> Policy:
    """The policy of ranked cells, at that one of the `rates` whose envelope is tightest."""
    spec = certifier.spec
    graph, covered = landing_graph(spec, core, cells, funnels, ranks), CoveredSet.under(spec, cells.boxes)
    if not core_lands(covered, core):
        raise NotCertifiedError(
            "Nothing is certified: no linear law holds this plant at x*, so the states about x* need signals that keep "
            "them in the target, and some have none. Widen the target, or allow more time or less uncertainty."
        )
    gain_at = graph.envelope(certifier.floors(core, cells))
    gains = np.array([gain_at(rate) for rate in rates]) * (1 + SPARE)
    best = int(np.argmin(np.log(gains * _SHRINK) ** 2 / rates))
    if not math.isfinite(gains[best]):
        raise NotCertifiedError(
            f"The loop converges, but no finite gain makes it do so at rate={rates[best]:g}. Lower the rate, or leave "
            "it out."
        )
    disturbance, error = (tuple(v.tolist()) if v.any() else None for v in (spec.disturbance, spec.measurement_error))
    claim = Certificate(
        certifier.kind,
        float(rates[best]),
        float(gains[best]),
        graph.offset * (1 + SPARE),
        covered.coverage(),
        int(ranks.max()),
        certifier.assumptions,
        disturbance,
        error,
    )
    claims = funnels.tensors() | core.tensors() | {"ranks": ranks}
    return Policy.from_cells(cells, funnels.steps, claims, spec.data, claim)


def disproved_funnels(policy: Policy, certifier: FunnelCertifier) -> list[str]:
    """Each claim that `certifier` cannot prove."""
    spec, claim, cells = certifier.spec, policy.certificate, policy.table()
    # A copy has no look-up yet, so its claims are those that the tensors hold.
    core, claimed, ranks = copy.copy(policy).funnels()
    findings = Findings(cells.centers)

    if not core.levels[0] >= certifier.outer:
        findings.add(f"core: its first level, {core.levels[0]:.9g}, does not hold every state that is read as in it.")
    if not np.all(spec.data.epsilon >= (half_widths := certifier.regulator.extent(spec.data.chart))):
        findings.add(f"core: claims to lie within {show(spec.data.epsilon)} of x*, proved {show(half_widths)}.")
    levels = certifier.prove_levels(core.levels)
    if not (holds := _implies(levels, core.funnels)).all():
        row, clear = int(holds.argmin()), " within the constraints" * bool(spec.free_space)
        findings.add(
            f"core: level {row}, the ball of radius {core.levels[row]:.6g}, is not proved to do as it claims{clear}."
        )

    proved = certifier.prove(cells, claimed.steps, core)
    bounded = np.asarray(np.isfinite(proved.reach).all((1, 2)))
    cause = "it may break a constraint, " * bool(spec.free_space) + "its flow is lost, or an angle may pass its seam"
    findings.check("funnel", bounded, lambda i: f"has no bound: {cause}")
    findings.check("funnel", _within(proved, claimed) | ~bounded, lambda i: "may leave the bounds that it claims")
    findings.check("landing", (proved.level >= claimed.level) | ~bounded, lambda i: "may miss its level of the core")

    index = CellIndex(cells.centers, cells.radii, spec.data.chart)
    covered, in_cells = CoveredSet.under(spec, cells.boxes), claimed.level == IN_CELLS
    findings.check("landing", ~in_cells | lands_in(covered, claimed.landings), lambda i: "may land off the table")
    if not core_lands(covered, core):
        findings.add("landing: the parked core may drift off the table.")
    source, target = successors(index, claimed, spec.misreading)
    descends = np.bincount(source[ranks[target] >= ranks[source]], minlength=len(cells)) == 0
    findings.check("rank", descends, lambda i: f"has rank {ranks[i]}, but may land in a cell whose rank is no lower")
    if ranks.max() > claim.hops:
        findings.add(f"rank: claims {claim.hops} signal(s) to the core, proved {ranks.max()}.")
    findings.check_cover(covered, claim.coverage)

    if descends.all():
        graph = LandingGraph(spec.data, core, claimed, ranks, index, spec.misreading)
        findings.check_constants(claim, graph.envelope(certifier.floors(core, cells))(claim.rate), graph.offset)
    return findings.failures


def _within(proved: Funnels, claimed: Funnels) -> Mask:
    return np.all(proved.reach <= claimed.reach, axis=(1, 2)) & proved.landings.within(claimed.landings)


def _implies(proved: Funnels, claimed: Funnels) -> Mask:
    return _within(proved, claimed) & (proved.level >= claimed.level)
