"""Putting proposed signals to the certifier, and keeping the best for each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.base import Bounds, Certifier, Proofs, proved_rates
from ncp_torch.certify.invariance.covered_set import CoveredSet, landing_norms
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable, Rows
from ncp_torch.search.scoring import Proposal
from ncp_torch.search.slack import fair_overshoot, low_overshoot, relative_size

# The fit assumed for a cell whose centre does well, where the bounds cannot say more.
_BLIND_FIT = 0.4
# Under uncertainty, the relative size below which the bounds overrule search.
_SIGHTED = 0.2
# The fit of a signal whose centre lands on a hole, which search cannot see.
_ON_A_HOLE = -1e-3


@dataclass(frozen=True, eq=False)
class Evaluation(Rows):
    """One signal per cell, as the certifier sees it. `proofs`, at the chosen duration, counts only if `passed`."""

    table: CellTable
    proofs: Proofs
    passed: Mask
    rates: Floats
    fit: Floats  # about the share of the cell's size that the signal can serve; 0 or less if not even the centre
    blind: Mask  # search saw the centre do well, but the bounds are too loose to show it
    margin: Floats  # by how much the centre alone beats the target, at its best duration
    center_rate: Floats
    low_overshoot: Floats
    fair_overshoot: Floats

    @property
    def merit(self) -> Floats:
        """Orders the signals of one cell."""
        calm = np.minimum(self.low_overshoot / self.proofs.overshoot, 1)
        worth = np.where(self.passed, 1.2 + calm + np.arcsinh(self.rates) / 20, np.minimum(self.fit, 1))
        discount = np.where(self.blind, 1e-3, np.clip(self.fair_overshoot / self.proofs.overshoot, 1e-6, 1))
        return np.where(worth > 0, worth * discount, worth)

    def improve(self, rows: Ints, other: Evaluation) -> None:
        """`other` holds one or more runs of the cells `rows`."""
        for first in range(0, len(other), max(len(rows), 1)):
            run = other[first : first + len(rows)]
            run.center_rate[:] = self.center_rate[rows] = np.maximum(self.center_rate[rows], run.center_rate)
            better = run.merit > self.merit[rows]
            self[rows[better]] = run[better]


@dataclass(frozen=True)
class Evaluator:
    """`covered` is where landings are allowed for now."""

    certifier: Certifier
    covered: CoveredSet
    longest: bool = False

    def __call__(self, proposal: Proposal, targets: Floats) -> Evaluation:
        """Choose each cell's duration. `targets` is the rate that each must reach."""
        table, spec = proposal.table, self.certifier.spec
        bounds = self.certifier.bound(table)
        durations = spec.data.dt * np.arange(1, table.signals.shape[1] + 1)
        rows, decay = np.arange(len(table)), np.exp(-targets[:, None] * durations)
        with np.errstate(all="ignore"):
            rates = proved_rates(bounds.contraction, durations)
            fast = rates >= targets[:, None]
            passes = self.lands(table, bounds, fast)
            calmest = np.where(passes, bounds.overshoot, np.inf).min(-1, keepdims=True)
            calm = passes & (bounds.overshoot <= np.maximum(2 * calmest, low_overshoot(spec.data)))
            least = self._least_contraction(table, bounds)
            margin = decay - least
            fit = np.where(margin > 0, margin / np.maximum(bounds.contraction - least, 1e-12), margin)
            fit = np.nan_to_num(np.minimum(fit, self._landing_fit(bounds, fast & ~passes, margin > 0)), nan=-np.inf)
            center_rate = np.nan_to_num(
                -np.log(bounds.center_contraction) / durations, nan=-np.inf, neginf=-np.inf
            ).max(-1)
        passed = passes.sum(-1) > 0
        preference = np.where(passes, durations, -np.inf) if self.longest else np.where(calm, rates, -np.inf)
        fair = fair_overshoot(spec.data, table)
        promise = np.where(fit > 0, fit * np.clip(fair[:, None] / bounds.overshoot, 1e-6, 1), fit)
        choice = np.where(passed, preference.argmax(-1), promise.argmax(-1))
        best = fit[rows, choice]
        blind = ~passed & (best <= 0) & (proposal.fit > 0) & (fit[rows, proposal.steps - 1] != _ON_A_HOLE)
        if self._uncertain:
            # Search does not see the uncertainty, so its word counts only while the cell is large.
            blind &= relative_size(spec.data.metric, table) > _SIGHTED
        choice, best = (
            np.where(blind, proposal.steps - 1, choice),
            np.where(blind, np.minimum(proposal.fit, _BLIND_FIT), best),
        )
        margin = np.where(blind, 1, np.where(fit > 0, margin, np.minimum(margin, 0)).max(-1))
        proofs, low = bounds.at(choice + 1), np.full(len(table), low_overshoot(spec.data))
        return Evaluation(table[rows], proofs, passed, rates[rows, choice], best, blind, margin, center_rate, low, fair)

    @property
    def _uncertain(self) -> bool:
        spec = self.certifier.spec
        return bool(spec.disturbance.any() or spec.measurement_error.any() or spec.data.parameters)

    def _least_contraction(self, table: CellTable, bounds: Bounds) -> Floats:
        """About what splitting could bring the ratio down to: it does not shrink what uncertainty adds."""
        if not self._uncertain:
            return bounds.center_contraction
        metric, error = self.certifier.spec.data.metric, self.certifier.spec.measurement_error
        excess = bounds.contraction - bounds.center_contraction
        drift = np.minimum(bounds.allowance / metric(table.centers)[:, None], excess)
        misread = (metric.box_length(error) / metric.box_length(table.radii + error))[:, None]
        return bounds.center_contraction + np.nan_to_num(drift + misread * (excess - drift), nan=0, posinf=0)

    def lands(self, table: CellTable, bounds: Bounds, asked: Mask) -> Mask:
        """Which of the asked durations land on the covered set."""
        norms = landing_norms(self.certifier.spec, table.centers, table.radii, bounds.contraction)
        safe = np.zeros_like(asked)
        safe[asked] = self.covered.holds(Boxes(bounds.lower[asked], bounds.upper[asked]), norms[asked])
        return safe

    def _landing_fit(self, bounds: Bounds, off_table: Mask, asked: Mask) -> Floats:
        """The share of each landing's size that the covered set has room for; negative if its middle is off it."""
        data, domain = self.certifier.spec.data, self.covered.domain
        fit = np.where(off_table, 2 * _BLIND_FIT, np.inf)
        middle, radii = (bounds.lower + bounds.upper) / 2, (bounds.upper - bounds.lower) / 2
        if data.level is None:
            room = np.minimum(middle - domain.lower, domain.upper - middle)
            shares = np.where(room > 0, room / radii, room / (domain.upper - domain.lower))
            fit = np.minimum(fit, np.where(data.chart.period > 0, np.inf, shares).min(-1))
        if len(self.covered.gaps):
            points = middle[asked]
            fit[asked] = np.where(
                self.covered.holds(Boxes(points, points), np.zeros(len(points))), fit[asked], _ON_A_HOLE
            )
        return fit
