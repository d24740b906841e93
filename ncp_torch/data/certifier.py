"""Theorem 2 of Siegelmann and Mallada, arXiv 2510.03982, along logged trajectories.

A cell about the logged state y_0 starts within R of the true one: R is the norm of the cell's half-widths plus the
noise. Under the logged inputs it stays within R exp(L t) of the true trajectory, which at sample j is within the
noise v of y_j. So n(x(t_j)) <= n(y_j) + v + R exp(L t_j), while n(x(0)) >= n(y_0) less the norm of the half-widths.
"""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Ints, ranges
from ncp_torch.certify.base import Bounds, Certifier, CoreProof, Proofs, proved_rates, require_plain
from ncp_torch.certify.specification import Specification
from ncp_torch.data.logs import Samples
from ncp_torch.data.premises import Premises
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.laws import OPEN_LOOP

_UP = 1 + ROUNDING
_ENTRIES_AT_ONCE = 1 << 18
# Growth beyond exp(this) proves nothing, and less than exp(-this) is rounded up.
_EXPONENT = 200.0


class LogCertifier(Certifier):
    """Finds each cell's centre and signal in the samples. Nothing else that a policy says is used."""

    kind = "lipschitz"

    def __init__(self, samples: Samples, spec: Specification, premises: Premises) -> None:
        require_plain(spec)
        self.samples, self.spec, self.premises = samples, spec, premises
        data, metric = spec.data, spec.data.metric
        self.assumptions, self.parameters = premises.assumptions(data), premises.parameters()
        self.centers = data.chart.principal(samples.states)
        rounding = ROUNDING * (np.abs(samples.states) + np.abs(data.x_star) + data.chart.period)
        #: Per sample, bounds on the distance of the true state from `centers`: along each axis, and in the norm.
        self.error = (premises.noise + rounding) * _UP
        self.blur = metric.box_length(self.error)
        self.norms = metric(self.centers)
        slack = metric.box_length(2 * rounding)
        #: A lower bound on n at each centre, and an upper bound on n at each true state.
        self.low, self.high = self.norms - slack, (self.norms + slack + self.blur) * _UP
        # The margin far exceeds the error of inverting a weight that passed the condition check.
        self.reach = metric.reach * (_UP if metric.diagonal else 1 + 2.0**-12)

    def with_core(self, epsilon: Floats) -> LogCertifier:
        other = copy.copy(self)
        other.spec = dataclasses.replace(self.spec, data=dataclasses.replace(self.spec.data, epsilon=epsilon))
        return other

    def spread(self, steps: Any) -> Floats:
        """An upper bound on exp(L t) after so many steps."""
        exponent = self.premises.lipschitz * self.spec.data.dt * np.asarray(steps)
        bound = np.exp(np.clip(exponent, -_EXPONENT, _EXPONENT)) * (1 + ROUNDING * (1 + np.abs(exponent)))
        return np.where(exponent > _EXPONENT, np.inf, bound)

    def landings(self, rows: Ints, radii: Floats, steps: Ints) -> tuple[Boxes, Floats]:
        """Where the cell about each row is after `steps`, and a bound on n there."""
        return self._tube(rows + steps, self._start(rows, radii)[1] * self.spread(steps))

    def _start(self, rows: Ints, radii: Floats) -> tuple[Floats, Floats]:
        """The least n over each cell, and R."""
        size = self.spec.data.metric.box_length(self.spec.padded(self.centers[rows], radii))
        return np.maximum(self.low[rows] - size, 0) * (1 - ROUNDING), (size + self.blur[rows]) * _UP

    def _tube(self, rows: Ints, distances: Floats) -> tuple[Boxes, Floats]:
        half_widths = (self.error[rows] + distances[..., None] * self.reach) * _UP
        return Boxes.around(self.centers[rows], half_widths), (self.high[rows] + distances) * _UP

    def along(self, rows: Ints, radii: Floats, steps: Ints, knots: int) -> Bounds:
        """Bounds for each duration up to `steps`, for cells about these rows."""
        data, ticks = self.spec.data, np.arange(knots + 1)
        floor, start = self._start(rows, radii)
        visited, distances = rows[:, None] + np.minimum(ticks, steps[:, None]), start[:, None] * self.spread(ticks)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            boxes, tops = self._tube(visited[:, 1:], distances[:, 1:])
            on_the_way = tops
            if self.premises.speed is not None:
                # Between two samples the logged trajectory can rise only until it must fall to meet the next.
                before, after = self.high[visited[:, :-1]], self.high[visited[:, 1:]]
                tent = (before + after + data.metric.box_length(self.premises.speed) * data.dt) / 2
                on_the_way = (tent + np.maximum(distances[:, :-1], distances[:, 1:])) * _UP
                on_the_way = np.maximum(on_the_way, tops)
            unproved = np.where(ticks[1:] > steps[:, None], np.inf, 0)
            contraction = tops / floor[:, None] * _UP + unproved
            swell = np.maximum.accumulate(on_the_way * self.spec.growth(ticks[1:] * data.dt), axis=1)
            overshoot = np.maximum(swell / floor[:, None] * _UP, 1) + unproved
            center_contraction = self.norms[visited[:, 1:]] / self.norms[rows, None]
        return Bounds(
            contraction,
            overshoot,
            boxes.lower,
            boxes.upper,
            center_contraction,
            np.zeros_like(contraction),
            distances[:, 1:],
        )

    def prove_rows(self, rows: Ints, radii: Floats, steps: Ints) -> Proofs:
        """Proofs of cells whose rows are known. A cell that misses the policy's rate has none."""
        knots = int(steps.max(initial=1))
        size = max(_ENTRIES_AT_ONCE // knots, 1)
        parts = [slice(first, first + size) for first in range(0, max(len(rows), 1), size)]
        first, *others = (self.along(rows[at], radii[at], steps[at], knots).at(steps[at]) for at in parts)
        proofs = first.join(*others)
        with np.errstate(invalid="ignore"):
            fast = proved_rates(proofs.contraction, steps * self.spec.data.dt) >= self.spec.rate
        return proofs.replace(contraction=np.where(fast, proofs.contraction, np.inf))

    def table(self, rows: Ints, radii: Floats, steps: Ints) -> CellTable:
        ticks = np.minimum(np.arange(steps.max(initial=1)), steps[:, None] - 1)
        return CellTable(self.centers[rows], radii, self.samples.inputs[rows[:, None] + ticks])

    def matches(self, table: CellTable, steps: Ints) -> tuple[Ints, Ints]:
        """Every (cell, row) where the samples start at the cell's centre and play its signal, sorted by cell."""
        wanted, logged = row_keys(table.centers), row_keys(self.centers)
        rows = np.flatnonzero(np.isin(logged, wanted))
        rows = rows[np.argsort(logged[rows], kind="stable")]
        first, last = (np.searchsorted(logged[rows], wanted, side) for side in ("left", "right"))
        cell, row = np.repeat(np.arange(len(table)), last - first), rows[ranges(first, last - first)]
        same = np.all(self.centers[row] == table.centers[cell], axis=-1) & (self.samples.remaining[row] >= steps[cell])
        for knot in range(int(steps.max(initial=0))):
            cell, row = cell[same], row[same]
            played = np.minimum(knot, steps[cell] - 1)
            same = np.all(self.samples.inputs[row + played] == table.signals[cell, played], axis=-1)
        return cell[same], row[same]

    def bound(self, table: CellTable, steps: Ints | None = None) -> Bounds:
        """Where several trajectories match a cell, all their bounds hold. So more logs never prove less."""
        count, knots = table.signals.shape[:2]
        steps = np.full(count, knots) if steps is None else steps
        nothing, everywhere = np.full((count, knots), np.inf), np.full((count, knots, self.centers.shape[1]), np.inf)
        contraction, overshoot, center_contraction, allowance, size = (nothing.copy() for _ in range(5))
        bounds = Bounds(contraction, overshoot, -everywhere, everywhere, center_contraction, allowance, size)
        if table.law != OPEN_LOOP:
            return bounds
        cells, rows = self.matches(table, steps)
        for first in range(0, len(rows), batch := max(_ENTRIES_AT_ONCE // knots, 1)):
            cell, row = cells[first : first + batch], rows[first : first + batch]
            for name, found in self.along(row, table.radii[cell], steps[cell], knots).columns().items():
                (np.maximum if name == "lower" else np.minimum).at(getattr(bounds, name), cell, found)
        # Trajectories that end too far apart to share a start refute L or the noise bound.
        contraction[~np.all(bounds.lower <= bounds.upper, axis=-1)] = np.inf
        return bounds

    def core(self) -> CoreProof:
        """Under u* the equilibrium stays put, so it is the trajectory that the core is compared with."""
        data = self.spec.data
        start = data.metric.box_length(self.spec.padded(data.x_star, data.epsilon))
        end = start * self.spread(data.default_steps) * _UP
        return CoreProof(float(max(start, end)), Boxes.around(data.x_star[None], end * self.reach[None] * _UP))


def row_keys(array: Any) -> Ints:
    """A hash of each row of float64 numbers."""
    keys = np.zeros(len(array), np.uint64)
    for column in np.ascontiguousarray(array.T + 0.0).view(np.uint64):
        keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys.view(np.int64)
