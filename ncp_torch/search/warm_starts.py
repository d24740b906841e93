"""Warm starts for signals: regulators, neighbours and chance."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ncp_torch.arrays import Floats
from ncp_torch.geometry.region import Box
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.scoring import RolloutScorer
from ncp_torch.search.slack import PROBE, probe_offsets
from ncp_torch.systems.linear import discretised, riccati_gains
from ncp_torch.systems.system import System

_SEGMENTS = 4


def within_bounds(table: CellTable, inputs: Box) -> CellTable:
    return table.planned_law.projected(table, inputs)


def borrowed(cells: CellTable, lenders: CellTable, data: ProblemData) -> CellTable:
    """The lenders' control laws, row by row, for other cells."""
    return within_bounds(lenders.planned_law.lent(cells, lenders, data.chart), data.inputs)


def repeated(cells: CellTable, copies: int) -> CellTable:
    return cells[np.tile(np.arange(len(cells)), copies)]


class Neighbours:
    """The signals of the certified cells nearest to an open one."""

    def __init__(self, certified: CellTable, data: ProblemData) -> None:
        self.certified, self.data = certified, data
        self.tree = KDTree(self._place(certified.centers), balanced_tree=False) if len(certified) else None

    def _place(self, centers: Floats) -> Floats:
        return (centers - self.data.x_star) @ self.data.metric.weight.T

    def __call__(self, cells: CellTable, count: int) -> CellTable:
        if self.tree is None:
            return cells[:0]
        ranks = list(range(1, min(count, len(self.certified)) + 1))
        nearest = self.tree.query(self._place(cells.centers), ranks, eps=1)[1]
        return borrowed(repeated(cells, len(ranks)), self.certified[nearest.T.ravel()], self.data)


class Regulators:
    """Clipped roll-outs of linear-quadratic regulators, from gentle to fierce and from brief to lasting."""

    def __init__(self, system: System, data: ProblemData, knots: int, laws: Floats | None = None) -> None:
        """`laws` (T, k, m, d) are gains to use instead of those."""
        self.laws, self.data = self._designed(system, data, knots) if laws is None else laws, data

    @staticmethod
    def _designed(system: System, data: ProblemData, knots: int) -> Floats:
        a, b = discretised(system, data.dt)
        cost = data.metric.weight.T @ data.metric.weight
        authority = np.maximum(data.inputs.upper - data.inputs.lower, 1e-12) / 2
        effort = np.diag((data.radius / authority) ** 2)
        laws = [riccati_gains(a, b, cost, cost, effort * price, 3 * knots)[:knots] for price in (1, 0.1, 0.01, 1e-3)]
        for share, price in ((0.25, 1e-3), (0.5, 1e-2), (1, 1e-2), (1, 1e-4)):
            aimed = riccati_gains(a, b, 0 * cost, cost, effort * price, max(round(share * knots), 1))
            laws.append(np.concatenate([aimed, laws[1][len(aimed) :]]))
        return np.stack(laws, axis=1)

    def __call__(self, cells: CellTable, scorer: RolloutScorer) -> CellTable:
        data, count = self.data, self.laws.shape[1]
        table = repeated(cells, count)
        law, names = table.planned_law, ("signals", *table.law.parameters)
        offsets = probe_offsets(table.radii)[:, : None if law.varies else 1]
        states: Floats = (table.centers[:, None] + offsets).T
        by_law = (count, len(cells), data.metric.dim)
        with np.errstate(all="ignore"):
            for knot, laws in enumerate(self.laws):
                error = data.chart.wrap(states[:, 0].T - data.x_star).reshape(by_law)
                wanted = data.u_star - (error @ laws.transpose(0, 2, 1)).reshape(len(table), 1, -1)
                planned = table.replace(signals=wanted)
                if law.varies:
                    response = (states[:, 1:] - states[:, :1]).transpose(2, 0, 1) / (PROBE * table.radii[:, None])
                    gains = -(laws[:, None] @ response.reshape(*by_law, -1)).reshape(len(table), 1, -1, by_law[-1])
                    planned = planned.replace(gains=gains)
                planned = within_bounds(planned, data.inputs)
                for name in names:
                    table.parameter(name)[:, knot] = planned.parameter(name)[:, 0]
                states = scorer.step(states, law.played(planned, 0, offsets).T)
        return table


def swings(cells: CellTable, copies: int, data: ProblemData, rng: np.random.Generator) -> CellTable:
    """One input goes to a bound and then to the other, for equal times. The rest stay at u*."""
    table = repeated(cells, copies)
    count, knots, width = table.signals.shape
    sign = np.repeat(np.resize([1, -1], copies), len(cells))[:, None, None]
    half = np.ceil(knots / 2 * rng.uniform(0.7, 1, (count, 1, 1)))
    knot = np.arange(knots)[:, None]
    direction = sign * np.where(knot < half, 1, np.where(knot >= knots - half, -1, 0))
    # Inputs that can move both ways from u* are the likelier ones to swing.
    room = np.minimum(data.inputs.upper - data.u_star, data.u_star - data.inputs.lower)
    swung = np.eye(width)[(rng.random((count, 1, width)) + (room > 0)).argmax(-1)]
    signals = data.u_star + swung * direction * np.where(room > 0, room, data.inputs.upper - data.inputs.lower)
    return within_bounds(_playing(table, signals, data), data.inputs)


def random_signals(cells: CellTable, copies: int, data: ProblemData, rng: np.random.Generator) -> CellTable:
    """A few held values each, mostly at the bounds. Near the equilibrium some inputs are scaled down with the norm."""
    table = repeated(cells, copies)
    count, knots, width = table.signals.shape
    nearness = np.minimum(data.metric(cells.centers) / data.radius, 1)
    scale = np.tile(nearness, copies)[:, None, None] ** np.clip(rng.uniform(-1, 1.2, (count, 1, width)), 0, None)
    shares = np.clip(rng.uniform(-1.5, 2.5, (count, _SEGMENTS, width)), 0, 1)
    values = data.u_star + scale * (data.inputs.lower + shares * (data.inputs.upper - data.inputs.lower) - data.u_star)
    span = knots * rng.uniform(0.3, 1.3, (count, 1, 1))
    switches = rng.random((count, _SEGMENTS - 1, width)) * span
    segment = sum(np.arange(knots)[:, None] > switches[:, [index]] for index in range(_SEGMENTS - 1))
    signals = np.take_along_axis(values, np.asarray(segment), axis=1)
    return _playing(table, signals, data)


def _playing(cells: CellTable, signals: Floats, data: ProblemData) -> CellTable:
    """The same signal from every state of each cell."""
    return cells.law.blank(cells.centers, cells.radii, data.u_star, signals.shape[1]).replace(signals=signals)
