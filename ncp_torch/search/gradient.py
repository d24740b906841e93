"""The default search: seeds picked by simulation, then polished by backprop through torchdiffeq."""

from __future__ import annotations

import itertools

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.policy.table import Table
from ncp_torch.search.base import Context, Search
from ncp_torch.search.descent import SlackObjective, aim
from ncp_torch.search.mppi import path_integral
from ncp_torch.search.scout import Proposal
from ncp_torch.search.seeds import Regulators, random_signals, swings

_NEIGHBOURS = 4
_STARTS, _DRAWS = 2, 8
_NEWTON_STEPS, _SAMPLING_STEPS = 5, 3


class GradientSearch(Search):
    def __init__(self, regulators: Regulators) -> None:
        self.regulators = regulators

    def propose(self, cells: Table, rates: Floats, context: Context) -> list[Proposal]:
        scout = context.scout
        candidates = cells.join(self.regulators(cells, scout), context.neighbours(cells, _NEIGHBOURS))
        if cells.gains is not None:
            return scout.best(candidates, cells, rates, keep=2)
        candidates = candidates.join(random_signals(cells, context.samples, scout.frame, context.rng))
        best = scout.best(candidates, cells, rates, keep=2)
        # Sampling steps over the ridges of the slack, where a gradient stalls.
        return [*best, path_integral(best[0][np.arange(len(cells))], rates, context, _SAMPLING_STEPS)]

    def restart(self, cells: Table, rates: Floats, tries: Ints, context: Context) -> list[Proposal]:
        """Each start is polished before it is judged: a raw guess says little about the basin that it lies in."""
        scout, count, knots = context.scout, len(cells), cells.signals.shape[1]
        starts = _STARTS * (1 + min(int(tries.max()), 3) if count < 500 else 1)
        frame, rng = scout.frame, context.rng
        guesses = random_signals(cells, starts * _DRAWS, frame, rng)
        with np.errstate(all="ignore"):
            norms = np.nan_to_num(frame.metric(scout.center_paths(guesses.centers, guesses.signals)), nan=np.inf)
        # Doing nothing for one knot is a local optimum, so each start has a least duration.
        shortest = np.repeat(np.resize([0.9, 0.4], starts), _DRAWS * count) * knots
        norms[np.arange(1, knots + 1) < shortest[:, None]] = np.inf
        picked = norms.min(-1).reshape(starts, _DRAWS, count).argmin(1)
        rows = ((np.arange(starts)[:, None] * _DRAWS + picked) * count + np.arange(count)).ravel()
        # The best guesses tend to be timid. Some states need a wide swing, which only looks good once polished.
        others = swings(cells, starts, frame, rng).join(context.neighbours(cells, 1))
        # And others need a short, sharp push.
        pushes = cells.replace(signals=np.broadcast_to(frame.u_star, cells.signals.shape))
        push_steps = np.minimum(rng.integers(frame.metric.dim, frame.metric.dim + knots // 4 + 1, count), knots)
        steps = np.r_[norms[rows].argmin(-1) + 1, np.full(len(others), knots), push_steps]
        iterations = itertools.takewhile(lambda _: not context.expired(), range(_NEWTON_STEPS))
        aimed = aim(scout, guesses[rows].join(others, pushes), steps, iterations, context.device)
        return scout.best(aimed, cells, rates, keep=2)

    def objective(self, proposal: Proposal, rates: Floats, context: Context) -> SlackObjective:
        return SlackObjective(context.scout, proposal, rates, context.device)
