"""What becomes of each cell after its search. These rules decide effort and tightness, never soundness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats, Mask
from ncp_torch.certify.specification import Specification
from ncp_torch.search.slack import low_overshoot, relative_size, target_ball
from ncp_torch.settings import Settings
from ncp_torch.synthesis.subdivision.evaluation import Evaluation
from ncp_torch.synthesis.subdivision.frontier import Frontier, OpenCells

# Sizes are half-widths relative to the centre's norm. A cell that would have to shrink below the first waits for
# chains; one above the second is split without waiting; none is split below the third.
_COSTLY, _COARSE, _SMALLEST = 1 / 1000, 1 / 8, 2.0**-13
# Below these a signal may be a poor local optimum.
_POOR_FIT, _POOR_MARGIN = 0.15, 0.1
# A cell overhangs a ball if its centre's norm is this multiple of the level. Any nearer, and splitting would trace the
# ball's surface without end.
_OVERHANG = 1.03
#: Below this margin, splitting would only trace the edge of what one signal can do.
THIN_MARGIN = 0.03
#: A line of cells ends after this many strikes: 1 for a split on a thin margin, 2 for one on none.
STRIKES = 5
# A cell that the edge of the viable set may cross is split until its size, to the power of the dimension, is below
# the first number, or its size below the second. Smaller pieces would add little volume each.
_EDGE_VOLUME, _EDGE_SIZE = 1e-4, 2.0**-8
# With a `Clearance.fit` below the first, no state of a cell seems viable, and below 1 some may not be. Below the
# second, it is a few of its own widths from such states.
_DOOMED, NEAR_EDGE = -1.25, 8.0
#: Chains are given up after this many stalls without progress.
IDLE_STALLS = 5


@dataclass(frozen=True)
class Decision:
    """The cells with their counters brought up to date. Exactly one of the masks holds for each."""

    cells: OpenCells
    accepted: Mask
    kept: Mask
    cut: Mask
    lost: Mask


@dataclass(frozen=True)
class SplitRule:
    """`delta` bounds the norm under the core's default signal."""

    spec: Specification
    settings: Settings
    frontier: Frontier
    delta: float

    def needs_restart(self, cells: OpenCells, evaluation: Evaluation) -> Mask:
        wild = self._sets_offset(evaluation, evaluation.proofs.overshoot > 3 * low_overshoot(self.spec.data))
        return (_poor(evaluation) | wild | self._misses_target(evaluation)) & (cells.tries < self.settings.restarts)

    def costly(self, evaluation: Evaluation) -> Mask:
        """Failed cells that splitting would not mend, or only at great cost."""
        return self._hard(evaluation) & ~self.overhanging(evaluation)

    def overhanging(self, evaluation: Evaluation) -> Mask:
        """Hard cells centred outside a ball region. The hard part may need no proof, so they are split to shed it."""
        data = self.spec.data
        return self._hard(evaluation) & (data.metric(evaluation.table.centers) > _OVERHANG * (data.level or np.inf))

    def needs_chain(self, cells: OpenCells, evaluation: Evaluation) -> Mask:
        allowed = self.frontier.stalls > 0 and self.settings.hops > 1
        return self.costly(evaluation) & (~self._coarse(evaluation) | (cells.strikes >= 1)) & allowed

    def on_edge(self, evaluation: Evaluation, viability: Floats) -> Mask:
        """Failed cells of which a part, or all, seems bound to break a constraint, and tiny ones beside those.

        No restart, chain or wait is spent on them.
        """
        return ~evaluation.passed & (viability < np.where(self.tiny(evaluation), NEAR_EDGE, 1))

    def decide(
        self, cells: OpenCells, alone: Evaluation, evaluation: Evaluation, hurried: bool, viability: Floats
    ) -> Decision:
        """`alone` is the evaluation before chains were tried. A `hurried` round was cut short: no reason to split."""
        stalled, idle, served = self.frontier.stalls > 0, self.frontier.idle, evaluation.fit > 0
        costly, coarse, poor = self.costly(alone), self._coarse(evaluation), _poor(alone)
        edge = self.on_edge(evaluation, viability)
        costly &= ~edge
        retry = ~evaluation.passed & (hurried | (costly & poor & (cells.tries + 1 < self.settings.restarts)))
        failed = ~evaluation.passed & ~retry
        strike = np.where(coarse, ~served / self.spec.data.metric.dim, costly * (2 - served) * (1 + (idle >= 2)))
        spent = (cells.strikes + strike > STRIKES) | (self._size(evaluation) < _SMALLEST)
        doomed = (viability < _DOOMED) & ~coarse & ~served
        strike, spent = strike * ~edge, np.where(edge, self._slight(evaluation) | doomed, spent)
        # Costly cells wait for chains, then once more for their neighbours. Those that may be split no further wait
        # for as long as chains make progress elsewhere.
        hopeful = self.settings.hops > 1 and idle < IDLE_STALLS
        wait = failed & costly & (spent | ~coarse) & ((not stalled) | (hopeful & (spent | ~cells.waited)))
        misses = self._misses_target(evaluation) & (cells.strikes < STRIKES - 1)
        overshoots, strike = self._overshoots(evaluation) | misses, np.where(misses, 1, strike)
        cut = (failed & ~wait & ~spent) | overshoots
        updated = cells.replace(
            table=evaluation.table,
            tries=cells.tries + poor,
            strikes=cells.strikes + strike * cut,
            parked=wait,
            waited=wait & stalled,
            best_rate=np.maximum(cells.best_rate, evaluation.center_rate),
        )
        return Decision(updated, evaluation.passed & ~overshoots, retry | wait, cut, failed & ~wait & spent)

    def _hard(self, evaluation: Evaluation) -> Mask:
        return ~evaluation.passed & (
            (evaluation.margin < THIN_MARGIN) | (evaluation.fit * self._size(evaluation) < _COSTLY)
        )

    def _size(self, evaluation: Evaluation) -> Floats:
        return relative_size(self.spec.data.metric, evaluation.table)

    def _slight(self, evaluation: Evaluation) -> Mask:
        return self._size(evaluation) < max(_EDGE_VOLUME ** (1 / self.spec.data.metric.dim), _EDGE_SIZE)

    def tiny(self, evaluation: Evaluation) -> Mask:
        """With many states, cells of slight volume are usual even far from any constraint. These are not."""
        return self._slight(evaluation) & (self._size(evaluation) < _COARSE / 4)

    def _coarse(self, evaluation: Evaluation) -> Mask:
        wide = np.any(evaluation.table.radii > _COARSE * self.spec.readings.hull().radii, axis=-1)
        return wide | (self._size(evaluation) >= _COARSE)

    def _sets_offset(self, evaluation: Evaluation, among: Mask) -> Mask:
        """Those passed cells that the core's default signal can reach: their overshoots set the offset."""
        near = among & evaluation.passed
        near[near] = (
            self.spec.data.metric.floor(evaluation.table.centers[near], evaluation.table.radii[near]) <= self.delta
        )
        return near

    def _misses_target(self, evaluation: Evaluation) -> Mask:
        """Cells that have passed, but would set an offset that does not fit the target."""
        ball = target_ball(self.spec.data)
        return self._sets_offset(evaluation, (evaluation.proofs.overshoot * self.delta > ball) & (self.delta < ball))

    def _overshoots(self, evaluation: Evaluation) -> Mask:
        """Cells that have passed, but are split so that their outer part's overshoot does not count for the offset."""
        high = (evaluation.proofs.overshoot > low_overshoot(self.spec.data)) | (evaluation.rates < self.spec.rate)
        far = self.spec.data.metric.ceiling(evaluation.table.centers, evaluation.table.radii) > 1.3 * self.delta
        return self._sets_offset(
            evaluation, high & far & (self._size(evaluation) > _COARSE) & (self.settings.split == "axis")
        )


def _poor(evaluation: Evaluation) -> Mask:
    return ~evaluation.passed & ~evaluation.blind & ((evaluation.fit < _POOR_FIT) | (evaluation.margin < _POOR_MARGIN))
