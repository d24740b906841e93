"""Whether a cell's states can keep the constraints at all, judged by trying signals. It proves nothing."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.base import Context
from ncp_torch.search.scoring import RolloutScorer
from ncp_torch.search.warm_starts import random_signals, repeated, within_bounds

# The share of the horizon to look ahead. Any further, and few signals would be found that last.
_LOOK_AHEAD = 0.4
_DRAWS, _VARIED, _NEIGHBOURS = 24, 12, 4
_NOISE = (0.5, 0.2, 0.05)
_NARROWING = 0.25


def safest(cells: CellTable, context: Context) -> tuple[CellTable, Floats]:
    """The first knots of the signals that keep most of each cell clear of the constraints, and `Clearance.fit`."""
    scorer, data, rng, count = context.scorer, context.scorer.data, context.rng, len(cells)
    knots = int(np.ceil(_LOOK_AHEAD * cells.signals.shape[1]))
    best = cells.padded(knots, data.u_star)
    pool = context.neighbours(cells, _NEIGHBOURS).padded(knots, data.u_star)
    best, fit = _best(best.join(pool, random_signals(best, _DRAWS, data, rng)), count, scorer)
    for size in _NOISE:
        if not len(rows := np.flatnonzero(fit < 1)):
            break
        varied = repeated(best[rows], _VARIED)
        noise = rng.standard_normal((len(varied), knots + 1, len(data.u_star)))
        noise = (noise[:, 1:] / 2 + noise[:, :1]) * size * (data.inputs.upper - data.inputs.lower)
        varied = within_bounds(varied.replace(signals=varied.signals + noise), data.inputs)
        best[rows], fit[rows] = _best(best[rows].join(varied), len(rows), scorer)
    return best, fit


def crossing_shares(signals: CellTable, scorer: RolloutScorer) -> Floats:
    """(n, d): each axis's share of a cell's width across the constraint that it comes nearest to."""
    dim = signals.radii.shape[1]
    tried = repeated(signals, dim + 1)
    scales = 1 - np.eye(dim + 1, dim, -1) * (1 - _NARROWING)
    tried.radii[:] *= np.repeat(scales, len(signals), axis=0)
    whole, *narrowed = scorer.clear_fits(tried)[:, -1].reshape(dim + 1, -1)
    with np.errstate(all="ignore"):
        gains = np.nan_to_num(1 - whole[:, None] / np.stack(narrowed, axis=1), nan=0).clip(0, 1)
    widths = signals.radii / scorer.data.metric.reach
    gains += 0.2 * widths / widths.sum(-1, keepdims=True)
    return gains / gains.sum(-1, keepdims=True)


def _best(pool: CellTable, count: int, scorer: RolloutScorer) -> tuple[CellTable, Floats]:
    fits = scorer.clear_fits(pool)[:, -1].reshape(-1, count)
    return pool[fits.argmax(0) * count + np.arange(count)], fits.max(0)
