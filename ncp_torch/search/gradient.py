"""The default search: warm starts picked by simulation, then polished by backprop through torchdiffeq."""

from __future__ import annotations

import itertools

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.base import Context, Search
from ncp_torch.search.mppi import path_integral
from ncp_torch.search.objective import SlackObjective, widened
from ncp_torch.search.scoring import Proposal
from ncp_torch.search.shooting import shoot
from ncp_torch.search.warm_starts import Regulators, random_signals, swings

_NEIGHBOURS = 4
_STARTS, _DRAWS = 2, 8
_NEWTON_STEPS, _SAMPLING_STEPS, _DETOUR_STEPS = 5, 3, 10


class GradientSearch(Search):
    def __init__(self, regulators: Regulators) -> None:
        self.regulators = regulators

    def propose(self, cells: CellTable, rates: Floats, context: Context) -> list[Proposal]:
        scorer = context.scorer
        candidates = cells.join(self.regulators(cells, scorer), context.neighbours(cells, _NEIGHBOURS))
        if cells.planned_law.varies:
            return scorer.best(candidates, cells, rates, keep=2)
        candidates = candidates.join(random_signals(cells, context.samples, scorer.data, context.rng))
        best = scorer.best(candidates, cells, rates, keep=2)
        # Sampling steps over the ridges of the slack, where a gradient stalls.
        return [*best, path_integral(best[0][np.arange(len(cells))], rates, context, _SAMPLING_STEPS)]

    def restart(self, cells: CellTable, rates: Floats, tries: Ints, context: Context) -> list[Proposal]:
        """Each start is polished before it is judged: a raw guess says little about the basin that it lies in."""
        scorer, count, knots = context.scorer, len(cells), cells.signals.shape[1]
        starts = _STARTS * (1 + min(int(tries.max()), 3) if count < 500 else 1)
        data, rng = scorer.data, context.rng
        guesses = random_signals(cells, starts * _DRAWS, data, rng)
        with np.errstate(all="ignore"):
            norms = np.nan_to_num(data.metric(scorer.center_paths(guesses.centers, guesses.signals)), nan=np.inf)
        if scorer.clearance:
            # A guess that stays clear is a better start, however much farther it ends.
            norms = np.where(scorer.clear_fits(guesses) > 0, norms, norms + 10 * data.radius)
        # Doing nothing for one knot is a local optimum, so each start has a least duration.
        shortest = np.repeat(np.resize([0.9, 0.4], starts), _DRAWS * count) * knots
        norms[np.arange(1, knots + 1) < shortest[:, None]] = np.inf
        picked = norms.min(-1).reshape(starts, _DRAWS, count).argmin(1)
        rows = ((np.arange(starts)[:, None] * _DRAWS + picked) * count + np.arange(count)).ravel()
        # The best guesses tend to be timid. Some states need a wide swing, which only looks good once polished.
        others = swings(cells, starts, data, rng).join(context.neighbours(cells, 1))
        # And others need a short, sharp push.
        pushes = cells.replace(signals=np.broadcast_to(data.u_star, cells.signals.shape))
        push_steps = np.minimum(rng.integers(data.metric.dim, data.metric.dim + knots // 4 + 1, count), knots)
        steps = np.r_[norms[rows].argmin(-1) + 1, np.full(len(others), knots), push_steps]
        iterations = itertools.takewhile(lambda _: not context.expired(), range(_NEWTON_STEPS))
        aimed = shoot(scorer, guesses[rows].join(others, pushes), steps, iterations, context.device)
        if scorer.clearance and not context.expired():
            # Shooting goes straight through the constraints. Their depth then bends each path round them.
            through = Proposal(aimed.join(guesses[rows]), np.r_[steps, steps[: len(rows)]], np.zeros(0))
            objective = self.objective(through, np.resize(rates, len(through)), context)
            objective.step_decay = 0.9
            aimed = aimed.join(widened(objective, _DETOUR_STEPS, context.expired))
        return scorer.best(aimed, cells, rates, keep=2)

    def objective(self, proposal: Proposal, rates: Floats, context: Context) -> SlackObjective:
        return SlackObjective(context.scorer, proposal, rates, context.device)
