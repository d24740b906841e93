"""Search for chains: a cell that cannot contract by itself looks for a landing from which the table does.

A chain generalises the bootstrapping of Siegelmann and Mallada, arXiv 2510.03982 (Theorem 4, condition 2b) from two
signals to any number.
"""

from __future__ import annotations

import itertools

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Mask
from ncp_torch.certify.base import proved_rates
from ncp_torch.certify.invariance.chains import Successors
from ncp_torch.certify.invariance.guarantee import single_growth
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.base import Context
from ncp_torch.search.slack import PROBE, low_overshoot
from ncp_torch.search.warm_starts import random_signals, repeated, within_bounds
from ncp_torch.synthesis.subdivision.evaluation import Evaluation, Evaluator
from ncp_torch.synthesis.subdivision.frontier import Frontier

_CANDIDATES = 48
_CERTIFIED = 3
_DURATIONS = 4
# Hops to look ahead, unless that would visit more links than `_WORK`.
_LOOK_AHEAD, _WORK = 24, 50_000_000
# Landings from which the number of links is estimated.
_SURVEYED = 256
# Aim well below 1, to leave room for the rest of the cell.
_AIM = 0.85
# The proof counts the core as 0, which would allow any rate at an absurd gain. Search counts on no less than this.
_LEAST_FACTOR = 1e-3


class Potential:
    """Per cell, the least factor G that its chain is known to reach. Infinite on cells with no proof."""

    def __init__(self, spec: Specification, frontier: Frontier, hops: int) -> None:
        proved = frontier.proved
        cells = proved.table.join(frontier.open.table, frontier.lost.table, frontier.reserve.table)
        self.spec, self.index = spec, CellIndex(cells.centers, cells.radii, spec.data.chart)
        single = np.r_[single_growth(spec, proved.proofs), np.full(len(cells) - len(proved), np.inf)]
        unproved = cells.centers[len(proved) :]
        landings = Boxes.join(proved.proofs.landings.grow(spec.misreading), Boxes(unproved, unproved))
        successors = Successors(self.index, landings)
        # A cell that shrinks the norm a great deal by itself is good enough as it is.
        wanted = np.isfinite(single) & (single > 0.01)
        # A large table in four or more states has too many links. Its contracting cells then count as they are.
        successors.explore(wanted if _affordable(successors, wanted) else wanted & (single > 1))
        self.factors = single
        for _ in range(min(hops - 2, _LOOK_AHEAD, max(_WORK // (len(successors.source) + 1), 2))):
            self.factors = successors.extend(single, np.maximum(self.factors, _LEAST_FACTOR))

    def near(self, states: Floats) -> Floats:
        """A quick estimate at states (..., d)."""
        data, tree = self.spec.data, self.index.tree
        points = data.chart.principal(np.nan_to_num(states, nan=1e100).reshape(-1, states.shape[-1]))
        leaves = tree.leaves(points)
        piece = tree.members[np.minimum(tree.first[leaves], len(tree.members) - 1)]
        spots = Boxes(points, points)
        factors = np.where(spots.within(tree.boxes[piece]), self.factors[self.index.owner[piece]], np.inf)
        return np.maximum(np.where(spots.within(data.core), 0, factors), _LEAST_FACTOR).reshape(states.shape[:-1])

    def around(self, states: Floats, spread: Floats) -> Floats:
        """`near` at its worst over the box that the parameters spread each state across, which no split narrows."""
        if self.spec.data.parameters is None:
            return self.near(states)
        dim = states.shape[-1]
        signs = itertools.product((-1, 1), repeat=dim) if dim <= 3 else np.r_[np.eye(dim), -np.eye(dim)]
        return np.max([self.near(states + np.multiply(sign, spread)) for sign in (np.zeros(dim), *signs)], axis=0)

    def over(self, landings: Boxes) -> Floats:
        """The worst factor among the cells that each landing meets."""
        worst = np.full(len(landings), _LEAST_FACTOR)
        for query, cell in self.index.pairs(landings.grow(self.spec.misreading)):
            np.maximum.at(worst, query, self.factors[cell])
        return worst * (1 + ROUNDING)


def _affordable(successors: Successors, cells: Mask) -> bool:
    """Whether two hops from these cells seem to visit no more links than `_WORK`."""
    rows = np.flatnonzero(cells)
    if 2 * len(rows) * len(cells) <= _WORK:
        return True
    stride = max(len(rows) // _SURVEYED, 1)
    links = sum(len(query) for query, _ in successors.index.pairs(successors.landings[rows[::stride]]))
    return 2 * stride * links <= _WORK


def try_chains(cells: CellTable, potential: Potential, evaluator: Evaluator, context: Context) -> Evaluation:
    """`_CERTIFIED` runs of the cells. One passes if its growth, times the worst factor where it lands, is at most 1."""
    spec, data = potential.spec, potential.spec.data
    table = _candidates(cells, potential, context)
    bounds = evaluator.certifier.bound(table)
    durations = data.dt * np.arange(1, table.signals.shape[1] + 1)
    growth, rows = spec.growth(durations), np.arange(len(table))
    with np.errstate(all="ignore"):
        middles, spreads = (bounds.lower + bounds.upper) / 2, (bounds.upper - bounds.lower) / 2 - table.radii[:, None]
        at_center = bounds.center_contraction * growth * potential.around(middles, np.maximum(spreads, 0))
        # Of the durations that serve the centre, try those with the smallest landings.
        sizes = np.where(at_center < 1, bounds.size / data.metric(middles), np.inf)
        sizes = np.nan_to_num(sizes / np.maximum(1 - at_center, 1e-3), nan=np.inf, posinf=np.inf)
        asked = np.isfinite(sizes) & (sizes <= np.sort(sizes, axis=1)[:, :_DURATIONS][:, -1:])
        safe = evaluator.lands(table, bounds, asked)
        chained = np.full(sizes.shape, np.inf)
        chained[safe] = (bounds.contraction * growth)[safe] * potential.over(
            Boxes(bounds.lower[safe], bounds.upper[safe])
        )
        passes = chained <= 1 - 1e-8
        passed = passes.sum(-1) > 0
        choice = np.where(passed, np.where(passes, bounds.overshoot, np.inf).argmin(-1), sizes.argmin(-1))
        proofs = bounds.at(choice + 1)
        rates = proved_rates(proofs.contraction, durations[choice])
        fit = np.where(asked.any(-1), np.clip(0.1 / sizes[rows, choice], 0.05, 0.6), -np.inf)
    unknown, fair = np.full(len(table), -np.inf), np.full(len(table), 1e300)
    low = np.full(len(table), low_overshoot(data))
    return Evaluation(
        table, proofs, passed, rates, fit, np.zeros_like(passed), np.zeros(len(table)), unknown, low, fair
    )


def _candidates(cells: CellTable, potential: Potential, context: Context) -> CellTable:
    """Random and borrowed signals, then variations of the best, ranked by how robustly they serve the centre."""
    data, rng = context.scorer.data, context.rng
    pool = cells.join(context.neighbours(cells, 6), random_signals(cells, _CANDIDATES, data, rng))
    best = _best(pool, len(cells), potential, context)
    varied = repeated(best, _CANDIDATES // (2 * _CERTIFIED))
    noise = rng.normal(size=varied.signals.shape).cumsum(1) * rng.uniform(0, 0.15, (len(varied), 1, 1))
    varied = varied.replace(signals=varied.signals + noise * (data.inputs.upper - data.inputs.lower))
    return _best(best.join(within_bounds(varied, data.inputs)), len(cells), potential, context)


def _best(pool: CellTable, count: int, potential: Potential, context: Context) -> CellTable:
    data, scores = context.scorer.data, np.full(len(pool), np.inf)
    start = data.metric(pool.centers)
    with np.errstate(all="ignore"):
        for knot, (ends, clear) in enumerate(context.scorer.cleared_ends(pool)):
            norm = data.metric(ends[:, 0].T)
            spread = np.abs(ends[:, 1 + len(ends) :] - ends[:, :1]).sum(1).T / PROBE
            onward = potential.around(ends[:, 0].T, spread)
            factor = norm / start * np.exp(potential.spec.rate * data.dt * (knot + 1)) * onward
            size = sum(data.metric.length((probe - ends[:, 0]).T) for probe in ends.transpose(1, 0, 2)[1:]) / norm
            score = np.where(factor < _AIM, np.tanh(size / (1 - factor)), 1 + factor)
            if context.scorer.clearance:
                score = np.where(clear > 0, score + np.maximum(1 - clear, 0) + (clear < 1), np.inf)
            scores = np.fmin(scores, score)
    ranks = np.argsort(scores.reshape(-1, count), axis=0, kind="stable")[:_CERTIFIED]
    return pool[(ranks * count + np.arange(count)).ravel()]
