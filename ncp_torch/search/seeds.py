"""First guesses at signals: regulators, neighbours and chance."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ncp_torch.arrays import Floats
from ncp_torch.geometry.region import Box
from ncp_torch.policy.frame import Frame
from ncp_torch.policy.table import Table
from ncp_torch.search.scout import Scout
from ncp_torch.search.slack import PROBE, probe_offsets
from ncp_torch.systems.linear import discretised, riccati_gains
from ncp_torch.systems.system import System

_SEGMENTS = 4


def within_bounds(table: Table, inputs: Box) -> Table:
    """The nearest admissible signals. With gains, each knot's range over the cell is clipped to the bounds."""
    signals = np.nan_to_num(table.signals)
    if table.gains is None:
        return table.replace(signals=np.clip(signals, inputs.lower, inputs.upper))
    gains = np.nan_to_num(table.gains)
    swing = (np.abs(gains) @ table.radii[:, None, :, None])[..., 0]
    low, high = (np.clip(end, inputs.lower, inputs.upper) for end in (signals - swing, signals + swing))
    # A little room, so that rounding cannot carry the range past a bound.
    room = np.maximum((high - low) / 2 - 1e-10 * (np.abs(low) + np.abs(high)), 0)
    shrink = np.divide(room, swing, out=np.zeros_like(swing), where=swing > 0)
    return table.replace(signals=(low + high) / 2, gains=gains * shrink[..., None])


def borrowed(cells: Table, lenders: Table, frame: Frame) -> Table:
    """The lenders' control laws, row by row, for other cells."""
    signals = lenders.signals
    if lenders.gains is not None:
        signals = (
            signals + (lenders.gains @ frame.chart.wrap(cells.centers - lenders.centers)[:, None, :, None])[..., 0]
        )
    return within_bounds(cells.replace(signals=signals, gains=lenders.gains), frame.inputs)


def repeated(cells: Table, copies: int) -> Table:
    return cells[np.tile(np.arange(len(cells)), copies)]


class Neighbours:
    """The signals of the certified cells nearest to an open one."""

    def __init__(self, certified: Table, frame: Frame) -> None:
        self.certified, self.frame = certified, frame
        self.tree = KDTree(self._place(certified.centers), balanced_tree=False) if len(certified) else None

    def _place(self, centers: Floats) -> Floats:
        return (centers - self.frame.x_star) @ self.frame.metric.weight.T

    def __call__(self, cells: Table, count: int) -> Table:
        if self.tree is None:
            return cells[:0]
        ranks = list(range(1, min(count, len(self.certified)) + 1))
        nearest = self.tree.query(self._place(cells.centers), ranks, eps=1)[1]
        return borrowed(repeated(cells, len(ranks)), self.certified[nearest.T.ravel()], self.frame)


class Regulators:
    """Clipped roll-outs of linear-quadratic regulators, from gentle to fierce and from brief to lasting."""

    def __init__(self, system: System, frame: Frame, knots: int) -> None:
        a, b = discretised(system, frame.dt)
        cost = frame.metric.weight.T @ frame.metric.weight
        authority = np.maximum(frame.inputs.upper - frame.inputs.lower, 1e-12) / 2
        effort = np.diag((frame.radius / authority) ** 2)
        laws = [riccati_gains(a, b, cost, cost, effort * price, 3 * knots)[:knots] for price in (1, 0.1, 0.01, 1e-3)]
        for share, price in ((0.25, 1e-3), (0.5, 1e-2), (1, 1e-2), (1, 1e-4)):
            aimed = riccati_gains(a, b, 0 * cost, cost, effort * price, max(round(share * knots), 1))
            laws.append(np.concatenate([aimed, laws[1][len(aimed) :]]))
        self.laws, self.frame = np.stack(laws, axis=1), frame

    def __call__(self, cells: Table, scout: Scout) -> Table:
        frame, count = self.frame, self.laws.shape[1]
        table = repeated(cells, count)
        offsets = probe_offsets(table.radii)[:, : 1 if table.gains is None else None]
        states: Floats = (table.centers[:, None] + offsets).T
        by_law = (count, len(cells), frame.metric.dim)
        with np.errstate(all="ignore"):
            for knot, laws in enumerate(self.laws):
                error = frame.chart.wrap(states[:, 0].T - frame.x_star).reshape(by_law)
                wanted = frame.u_star - (error @ laws.transpose(0, 2, 1)).reshape(len(table), 1, -1)
                gains = None
                if table.gains is not None:
                    response = (states[:, 1:] - states[:, :1]).transpose(2, 0, 1) / (PROBE * table.radii[:, None])
                    gains = -(laws[:, None] @ response.reshape(*by_law, -1)).reshape(len(table), 1, -1, by_law[-1])
                played = within_bounds(table.replace(signals=wanted, gains=gains), frame.inputs)
                table.signals[:, knot] = inputs = played.signals[:, 0]
                inputs = inputs[:, None]
                if table.gains is not None and played.gains is not None:
                    table.gains[:, knot] = played.gains[:, 0]
                    inputs = inputs + offsets @ played.gains[:, 0].transpose(0, 2, 1)
                states = scout.step(states, inputs.T)
        return table


def swings(cells: Table, copies: int, frame: Frame, rng: np.random.Generator) -> Table:
    """One input goes to a bound and then to the other, for equal times. The rest stay at u*."""
    table = repeated(cells, copies)
    count, knots, width = table.signals.shape
    sign = np.repeat(np.resize([1, -1], copies), len(cells))[:, None, None]
    half = np.ceil(knots / 2 * rng.uniform(0.7, 1, (count, 1, 1)))
    knot = np.arange(knots)[:, None]
    direction = sign * np.where(knot < half, 1, np.where(knot >= knots - half, -1, 0))
    # Inputs that can move both ways from u* are the likelier ones to swing.
    room = np.minimum(frame.inputs.upper - frame.u_star, frame.u_star - frame.inputs.lower)
    swung = np.eye(width)[(rng.random((count, 1, width)) + (room > 0)).argmax(-1)]
    signals = frame.u_star + swung * direction * np.where(room > 0, room, frame.inputs.upper - frame.inputs.lower)
    gains = None if table.gains is None else np.zeros_like(table.gains)
    return within_bounds(table.replace(signals=signals, gains=gains), frame.inputs)


def random_signals(cells: Table, copies: int, frame: Frame, rng: np.random.Generator) -> Table:
    """A few held values each, mostly at the bounds. Near the equilibrium some inputs are scaled down with the norm."""
    table = repeated(cells, copies)
    count, knots, width = table.signals.shape
    nearness = np.minimum(frame.metric(cells.centers) / frame.radius, 1)
    scale = np.tile(nearness, copies)[:, None, None] ** np.clip(rng.uniform(-1, 1.2, (count, 1, width)), 0, None)
    shares = np.clip(rng.uniform(-1.5, 2.5, (count, _SEGMENTS, width)), 0, 1)
    values = frame.u_star + scale * (
        frame.inputs.lower + shares * (frame.inputs.upper - frame.inputs.lower) - frame.u_star
    )
    span = knots * rng.uniform(0.3, 1.3, (count, 1, 1))
    switches = rng.random((count, _SEGMENTS - 1, width)) * span
    segment = sum(np.arange(knots)[:, None] > switches[:, [index]] for index in range(_SEGMENTS - 1))
    signals = np.take_along_axis(values, np.asarray(segment), axis=1)
    return table.replace(signals=signals, gains=None if table.gains is None else np.zeros_like(table.gains))
