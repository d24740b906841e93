"""From proved cells to a guarantee about the closed loop: trim, chains and constants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Ints, Mask
from ncp_torch.certify.chains import Successors, find_chains
from ncp_torch.certify.ground import Ground, landing_norms
from ncp_torch.certify.prover import CoreProof, Proofs, Prover
from ncp_torch.certify.terms import Terms
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.index import CellIndex
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.table import Table

# Stored constants are raised by this share, so that they are proved again where libraries round differently.
_SPARE = 1e-8


@dataclass(frozen=True)
class Assessment:
    """A table, judged as it stands. Its constants hold only if it is `sound`."""

    ground: Ground
    lands: Mask
    core_lands: bool
    hops: Ints  # 0 for a cell that is not recurrent
    gain: float
    offset: float

    @property
    def sound(self) -> bool:
        return self.core_lands and bool(self.lands.all() and self.hops.all())


def assess(terms: Terms, cells: Table, proofs: Proofs, core: CoreProof, hop_limit: int) -> Assessment:
    """Check landings and recurrence, and bound the gain and offset."""
    ground = Ground.under(terms, Boxes.inside(cells.centers, cells.radii))
    lands = ground.holds(proofs.landings, landing_norms(terms, cells.centers, cells.radii, proofs.ratio))
    return _with_chains(terms, cells, proofs, core, hop_limit, ground, lands)


def trim(terms: Terms, cells: Table, proofs: Proofs, core: CoreProof, hop_limit: int) -> tuple[Ints, Assessment]:
    """The rows that remain when cells that land off the table, or never recur, are dropped until none is left."""
    boxes = Boxes.inside(cells.centers, cells.radii)
    norms = landing_norms(terms, cells.centers, cells.radii, proofs.ratio)
    rows = np.arange(len(cells))
    while True:
        ground = Ground.under(terms, boxes[rows])
        lands = ground.holds(proofs.landings[rows], norms[rows])
        if lands.all():
            verdict = _with_chains(terms, cells[rows], proofs[rows], core, hop_limit, ground, lands)
            if verdict.hops.all():
                return rows, verdict
            lands = verdict.hops > 0
        rows = _cascade(terms, boxes, proofs.landings, rows[lands], rows[~lands])


def _cascade(terms: Terms, cells: Boxes, landings: Boxes, kept: Ints, dropped: Ints) -> Ints:
    """Follow the holes that dropped cells leave, without deciding the whole cover again at each wave."""
    chart = terms.frame.chart
    pieces, owner = chart.fold_solid(Boxes.join(cells, terms.frame.core), outward=False)
    tree = BoxTree(pieces)
    while len(dropped) and len(kept):
        vacated = pieces[np.isin(owner, dropped)]
        query, piece = tree.all_pairs(vacated)
        standing = np.isin(owner[piece], np.r_[kept, len(cells)])
        holes = uncovered(vacated, pieces, (query[standing], piece[standing]))
        reached, source = chart.fold(landings[kept].grow(terms.misreading))
        lost = np.zeros(len(kept), bool)
        lost[source[BoxTree(holes[terms.matters(holes)]).touched(reached)]] = True
        kept, dropped = kept[~lost], kept[lost]
    return kept


def _with_chains(
    terms: Terms, cells: Table, proofs: Proofs, core: CoreProof, hop_limit: int, ground: Ground, lands: Mask
) -> Assessment:
    frame = terms.frame
    single = single_growth(terms, proofs)
    successors = None
    if hop_limit > 1 and not (single <= 1).all():
        # A cell with no proof gets a stand-in landing; its infinite ratio keeps it from recurring.
        proved = np.isfinite(proofs.ratio)[:, None]
        landings = Boxes(np.where(proved, proofs.lower, cells.centers), np.where(proved, proofs.upper, cells.centers))
        successors = Successors(CellIndex(cells.centers, cells.radii, frame.chart), landings.grow(terms.misreading))
    with np.errstate(invalid="ignore", over="ignore"):
        chains = find_chains(single, proofs.peak, successors, hop_limit)
    near = ~(frame.metric.floor(cells.centers, terms.padded(cells.centers, cells.radii)) > core.delta)
    offset = core.delta * chains.peak[near].max(initial=1) * (1 + ROUNDING)
    core_lands = bool(ground.holds(core.landing, np.array([core.delta]))[0])
    return Assessment(ground, lands, core_lands, chains.hops, float(chains.peak.max(initial=1)), float(offset))


def single_growth(terms: Terms, proofs: Proofs) -> Floats:
    """G1: each cell's bound on exp(rate duration) n(end) / n(start). The cell contracts if it is at most 1."""
    return proofs.ratio * terms.growth(proofs.steps * terms.frame.dt)


def certified_policy(prover: Prover, cells: Table, proofs: Proofs, verdict: Assessment, rates: Floats) -> Policy:
    """The policy of a sound table."""
    terms = prover.terms
    disturbance, error = (tuple(v.tolist()) if v.any() else None for v in (terms.disturbance, terms.measurement_error))
    certificate = Certificate(
        prover.kind,
        terms.rate,
        verdict.gain * (1 + _SPARE),
        verdict.offset * (1 + _SPARE),
        verdict.ground.coverage(),
        int(verdict.hops.max()),
        prover.assumptions,
        disturbance,
        error,
        prover.parameters,
    )
    return Policy.from_table(cells, proofs.steps, rates, terms.frame, certificate)
