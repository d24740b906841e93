"""Putting signals to the certifier, and choosing the knot at which each ends."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.funnel.certifier import SPARE, FunnelCertifier, Tubes, loosened
from ncp_torch.certify.funnel.guarantee import lands_in
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.funnels import IN_CELLS, NOWHERE, CoreLevels, Funnels
from ncp_torch.search.funnel.model import Tuning

# A relayed signal may end from this share of its knots on. Earlier ends would make chains long.
_EARLIEST_HANDOVER = 0.6
# It waits for cells to land in if its end is no wider than the route's clearance, and this share of a stride further.
_LEAST_PROGRESS = 0.25


def landed(
    certifier: FunnelCertifier,
    core: CoreLevels,
    table: CellTable,
    horizon: int,
    covered: Callable[[], CoveredSet | None],
    tuning: Tuning,
) -> tuple[Funnels, Mask]:
    """Each signal up to its first landing in the core or, failing that, to one in the `covered` cells.

    That is the smallest or, where signals relay, the latest. The second result marks the signals that would serve if
    they had more cells to land in: they reach the core after `horizon` knots, or are relayed.
    """
    count, rows = len(table), np.arange(len(table))
    tubes = certifier.tubes(table, np.full(count, table.signals.shape[1]), until_core=True)
    levels = certifier.landing_levels(core, tubes.core_norm * (1 + SPARE))
    knot = (levels >= 0).argmax(-1)
    level = np.where((levels[rows, knot] >= 0) & (knot < horizon), levels[rows, knot], NOWHERE)
    waits, knots, candidates = knot >= horizon, np.arange(horizon), level == NOWHERE
    if relay := tuning.relay:
        last = min(horizon, tuning.knots) - 1
        knots, ends = (
            np.arange(last, _EARLIEST_HANDOVER * last - 1, -2).astype(np.int64),
            Boxes(tubes.lower[:, last], tubes.upper[:, last]),
        )
        progress = relay.guide.lengths(table.centers) - relay.guide.lengths(ends.centers)
        narrow = np.all((ends.upper - ends.lower)[:, relay.guide.axes] <= 2 * relay.units, axis=-1)
        waits |= narrow & (progress >= _LEAST_PROGRESS * relay.stride)
        candidates &= waits
    if len(rest := np.flatnonzero(candidates)) and (ground := covered()) is not None:
        sizes = _landing_sizes(tubes, rest, knots, ground)
        knot[rest] = knots[np.isfinite(sizes).argmax(-1) if relay else sizes.argmin(-1)]
        level[rest] = np.where(np.isfinite(sizes).any(-1), IN_CELLS, NOWHERE)
    funnels = loosened(tubes.funnels(knot + 1, level))
    return funnels, waits & (funnels.level == NOWHERE)


def _landing_sizes(tubes: Tubes, rows: Ints, knots: Ints, covered: CoveredSet) -> Floats:
    """Per row and knot, the logarithm of the landing's volume where it lies in the cells, and infinity elsewhere."""
    lower, upper = tubes.lower[rows[:, None], knots], tubes.upper[rows[:, None], knots]
    sizes, bounded = np.full(lower.shape[:2], np.inf), np.isfinite(lower).all(-1)
    boxes = Boxes(lower[bounded], upper[bounded])
    widths = boxes.upper - boxes.lower
    # With room for the loosening of what is stored, and for the tolerance of the index.
    safe = lands_in(covered, boxes.grow(4 * SPARE * widths + 2.0**-30 * np.abs(covered.domain.radii)))
    sizes[bounded] = np.where(safe, np.log(widths).sum(-1), np.inf)
    return sizes
