"""From the cells that samples offer to a table whose every cell lands on it again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Ints, Mask
from ncp_torch.certify.ground import Ground
from ncp_torch.certify.guarantee import Assessment, trim
from ncp_torch.certify.prover import Proofs
from ncp_torch.data import cover
from ncp_torch.data.candidates import Cells, cautious_cells, largest_cells
from ncp_torch.data.prover import LogProver
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.table import Rows, Table

_REPAIRED_ROWS = 40_000
_WAVES = 40
# A core is widened in small steps, but after a failed try by a large one, and at most this far towards the edge.
_WIDER, _MUCH_WIDER, _WIDEST = 1.03, 1.3, 0.5


@dataclass(frozen=True, eq=False)
class Proved(Rows):
    cells: Cells
    proofs: Proofs
    earlier: Mask  # whether the cell comes from the policy that is being extended

    @property
    def table(self) -> Table:
        """The cells without their signals, which landings and constants do not depend on."""
        return Table(self.cells.centers, self.cells.radii, np.zeros((len(self), 0, 0)))


@dataclass(frozen=True)
class Selected:
    """A sound table. The prover's core may be wider than the one that was asked for."""

    prover: LogProver
    proved: Proved
    verdict: Assessment


class Selector:
    """`offered` covers all that the samples can, wherever it lands, and leaves `unlogged`."""

    def __init__(self, prover: LogProver, knots: int, earlier: Proved | None) -> None:
        self.prover, self.knots, self.frame = prover, knots, prover.terms.frame
        frame, chart = self.frame, self.frame.chart
        self.domain = _domain(prover)
        self.largest = largest_cells(prover, knots)
        self.earlier = self._proved(self.largest[:0]) if earlier is None else earlier
        standing = Boxes.join(frame.core, self.earlier.cells.boxes)
        gaps = self._relevant(cover.less(self.domain, standing, chart))
        chosen, unlogged = cover.fill(gaps, self.largest, frame.metric)
        self.unlogged, self.crowded = self._relevant(unlogged), cover.crowded(chosen, unlogged)
        everywhere = Boxes.join(self.domain, chosen.boxes).hull()
        area = self.domain if frame.metric.diagonal and frame.metric.order == np.inf else everywhere
        self.offered = self._proved(chosen[cover.needed(chosen.boxes, standing, area, chart)])

    def select(self, earlier_core: Boxes | None, widest: LogProver | None) -> Selected | None:
        """With the narrowest core that closes. `widest` is known to close, and `earlier_core` must stay covered."""
        for prover in self._cores(earlier_core, widest):
            selected = self._closed(prover)
            kept = selected.proved
            if not len(kept) or not selected.verdict.core_lands or kept.earlier.sum() < len(self.earlier):
                continue
            standing = Boxes.join(prover.terms.frame.core, kept.cells.boxes)
            if earlier_core is None or not len(cover.less(earlier_core, standing, self.frame.chart)):
                return self._pruned(selected)
        return None

    def _relevant(self, gaps: Boxes) -> Boxes:
        return gaps[self.prover.terms.matters(gaps)]

    def _proved(self, cells: Cells) -> Proved:
        proofs = self.prover.prove_rows(cells.rows, cells.radii, cells.steps)
        return Proved(cells, proofs, np.zeros(len(cells), bool))[np.isfinite(proofs.ratio)]

    def _cores(self, earlier_core: Boxes | None, widest: LogProver | None) -> Iterator[LogProver]:
        """Provers whose core, the given one first, lands only where there are samples."""
        frame, scale = self.frame, 1.0
        while widest is None or np.all(frame.epsilon * scale < widest.terms.frame.epsilon):
            room = Boxes.inside(frame.x_star[None], frame.epsilon[None] * scale / _WIDEST)
            fits = frame.level is None or frame.metric.box_length(frame.epsilon * scale / _WIDEST) < frame.level
            if scale > 1 and (not fits or len(uncovered(room, frame.region_boxes))):
                break
            prover = self.prover.with_core(frame.epsilon * scale)
            ring = prover.core().landing.grow(prover.terms.misreading)
            ring = ring if earlier_core is None else Boxes.join(ring, earlier_core).hull()
            holes = self.unlogged.clip(ring)
            clear = holes[holes.solid].within(prover.terms.frame.core).all()
            if clear:
                yield prover
            scale *= _MUCH_WIDER if clear else _WIDER
        if widest is not None:
            yield widest

    def _trimmed(self, prover: LogProver, proved: Proved) -> Selected:
        rows, verdict = trim(prover.terms, proved.table, proved.proofs, prover.core(), 1)
        return Selected(prover, proved[rows], verdict)

    def _closed(self, prover: LogProver) -> Selected:
        """Trim, then grow outwards again with cells that land on what is left."""
        selected = self._trimmed(prover, self.earlier.join(self.offered))
        if len(selected.proved) == len(self.earlier) + len(self.offered):
            return selected
        terms, metric = prover.terms, self.frame.metric
        standing = Boxes.join(terms.frame.core, selected.proved.cells.boxes)
        gaps, grown = cover.less(self.domain, standing, metric.chart), self.largest[:0]
        pool = self._repairs(gaps) if len(selected.verdict.ground.uncertified()) else grown
        for _ in range(_WAVES):
            gaps = self._relevant(gaps)
            pool = pool[cover.overlapping(pool.boxes, gaps, metric.chart)]
            lands = Ground(terms, self.domain, gaps).holds(*prover.landings(pool.rows, pool.radii, pool.steps))
            if not lands.any() or cover.crowded(grown, gaps):
                break
            chosen, gaps = cover.fill(gaps, pool[lands], metric)
            grown, pool = grown.join(chosen), pool[~lands]
        return self._trimmed(prover, selected.proved.join(self._proved(grown))) if len(grown) else selected

    def _repairs(self, gaps: Boxes) -> Cells:
        """Other sizes and durations for the samples in the gaps, or for an even spread of the best of them."""
        metric, share = self.frame.metric, 2.0**-8
        useful = self.largest[cover.overlapping(self.largest.boxes, gaps, metric.chart)]
        useful = useful[np.argsort(-useful.radii[:, 0], kind="stable")]
        while len(useful) > _REPAIRED_ROWS and share < 4:
            useful, share = useful[cover.leaders(cover.buckets(useful.centers, share, metric))], share * 1.5
        return useful.join(cautious_cells(self.prover, useful, self.knots))

    def _pruned(self, selected: Selected) -> Selected:
        """Without the cells that no state of the region can reach, and those that others cover."""
        prover, chart = selected.prover, self.frame.chart
        proved = selected.proved[_reachable(selected)]
        landings = Boxes.join(proved.proofs.landings, prover.core().landing).grow(prover.terms.misreading)
        earlier = proved.cells[proved.earlier].boxes
        area = chart.fold(Boxes.join(prover.terms.readings, landings, earlier))[0].hull()
        return self._trimmed(prover, proved[cover.needed(proved.cells.boxes, self.frame.core, area, chart)])


def _domain(prover: LogProver) -> Boxes:
    """A box about the smallest ball that holds the region: no cell that meets the region lands outside it."""
    frame, readings = prover.terms.frame, prover.terms.readings
    if frame.level is not None:
        return readings.hull()
    offsets = np.maximum(readings.upper - frame.x_star, frame.x_star - readings.lower)
    level = np.linalg.norm(offsets @ np.abs(frame.metric.weight).T, frame.metric.order, axis=-1).max()
    ball = Boxes.inside(frame.x_star[None], level * frame.metric.reach[None])
    return Boxes.join(ball.clip(frame.chart.window), readings).hull()


def _reachable(selected: Selected) -> Ints:
    terms, proved = selected.prover.terms, selected.proved
    chart = terms.frame.chart
    pieces, owner = cover.pieces_of(proved.cells.boxes, chart)
    reached = proved.earlier.copy()
    front = Boxes.join(terms.readings, selected.prover.core().landing, proved.proofs.landings[reached])
    while len(front) and not reached.all():
        met = np.zeros(len(proved), bool)
        met[owner[BoxTree(chart.fold(front.grow(terms.misreading))[0]).touched(pieces)]] = True
        front, reached = proved.proofs.landings[met & ~reached], reached | met
    return np.flatnonzero(reached)
