"""What becomes of each cell after its search. These rules decide effort and tightness, never soundness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats, Mask
from ncp_torch.certify.terms import Terms
from ncp_torch.search.slack import low_peak, relative_size
from ncp_torch.settings import Settings
from ncp_torch.synthesis.frontier import Frontier, OpenCells
from ncp_torch.synthesis.judge import Trial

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
#: Chains are given up after this many stalls without progress.
IDLE_STALLS = 5


@dataclass(frozen=True)
class Fates:
    """The cells with their counters brought up to date. Exactly one of the masks holds for each."""

    cells: OpenCells
    accepted: Mask
    kept: Mask
    cut: Mask
    lost: Mask


@dataclass(frozen=True)
class Triage:
    """`delta` bounds the norm under the core's default signal."""

    terms: Terms
    settings: Settings
    frontier: Frontier
    delta: float

    def needs_restart(self, cells: OpenCells, trial: Trial) -> Mask:
        wild = self._sets_offset(trial, trial.proofs.peak > 3 * low_peak(self.terms.frame))
        return (_poor(trial) | wild) & (cells.tries < self.settings.restarts)

    def costly(self, trial: Trial) -> Mask:
        """Failed cells that splitting would not mend, or only at great cost."""
        return self._hard(trial) & ~self.overhanging(trial)

    def overhanging(self, trial: Trial) -> Mask:
        """Hard cells centred outside a ball region. The hard part may need no proof, so they are split to shed it."""
        frame = self.terms.frame
        return self._hard(trial) & (frame.metric(trial.table.centers) > _OVERHANG * (frame.level or np.inf))

    def needs_chain(self, cells: OpenCells, trial: Trial) -> Mask:
        allowed = self.frontier.stalls > 0 and self.settings.hops > 1
        return self.costly(trial) & (~self._coarse(trial) | (cells.strikes >= 1)) & allowed

    def fates(self, cells: OpenCells, alone: Trial, trial: Trial, hurried: bool) -> Fates:
        """`alone` is the trial before chains were tried. A `hurried` round was cut short: no reason to split."""
        stalled, idle, served = self.frontier.stalls > 0, self.frontier.idle, trial.fit > 0
        costly, coarse, poor = self.costly(alone), self._coarse(trial), _poor(alone)
        retry = ~trial.passed & (hurried | (costly & poor & (cells.tries + 1 < self.settings.restarts)))
        failed = ~trial.passed & ~retry
        strike = np.where(coarse, ~served / self.terms.frame.metric.dim, costly * (2 - served) * (1 + (idle >= 2)))
        spent = (cells.strikes + strike > STRIKES) | (self._size(trial) < _SMALLEST)
        # Costly cells wait for chains, then once more for their neighbours. Those that may be split no further wait
        # for as long as chains make progress elsewhere.
        hopeful = self.settings.hops > 1 and idle < IDLE_STALLS
        wait = failed & costly & (spent | ~coarse) & ((not stalled) | (hopeful & (spent | ~cells.waited)))
        overshoots = self._overshoots(trial)
        cut = (failed & ~wait & ~spent) | overshoots
        updated = cells.replace(
            table=trial.table,
            tries=cells.tries + poor,
            strikes=cells.strikes + strike * cut,
            parked=wait,
            waited=wait & stalled,
            best_rate=np.maximum(cells.best_rate, trial.center_rate),
        )
        return Fates(updated, trial.passed & ~overshoots, retry | wait, cut, failed & ~wait & spent)

    def _hard(self, trial: Trial) -> Mask:
        return ~trial.passed & ((trial.margin < THIN_MARGIN) | (trial.fit * self._size(trial) < _COSTLY))

    def _size(self, trial: Trial) -> Floats:
        return relative_size(self.terms.frame.metric, trial.table)

    def _coarse(self, trial: Trial) -> Mask:
        wide = np.any(trial.table.radii > _COARSE * self.terms.readings.hull().radii, axis=-1)
        return wide | (self._size(trial) >= _COARSE)

    def _sets_offset(self, trial: Trial, among: Mask) -> Mask:
        """Those passed cells that the core's default signal can reach: their peaks set the offset."""
        near = among & trial.passed
        near[near] = self.terms.frame.metric.floor(trial.table.centers[near], trial.table.radii[near]) <= self.delta
        return near

    def _overshoots(self, trial: Trial) -> Mask:
        """Cells that have passed, but are split so that their outer part's peak does not count for the offset."""
        high = (trial.proofs.peak > low_peak(self.terms.frame)) | (trial.rates < self.terms.rate)
        far = self.terms.frame.metric.ceiling(trial.table.centers, trial.table.radii) > 1.3 * self.delta
        return self._sets_offset(trial, high & far & (self._size(trial) > _COARSE) & (self.settings.split == "axis"))


def _poor(trial: Trial) -> Mask:
    return ~trial.passed & ~trial.blind & ((trial.fit < _POOR_FIT) | (trial.margin < _POOR_MARGIN))
