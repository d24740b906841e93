"""The normalised nearest-neighbour rule over a table of cells."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Ints
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.tree import BoxTree


class CellIndex:
    """Finds the cells at a state, or in a box, without a states-by-cells matrix."""

    def __init__(self, centers: Floats, radii: Floats, chart: Chart) -> None:
        self.centers, self.radii, self.chart = centers, radii, chart
        pieces, self.owner = chart.fold_solid(Boxes.inside(centers, radii), outward=False)
        self.tree = BoxTree(pieces)
        #: Queries grow by this, so that neither rounding nor a dropped sliver at the seam can hide a cell.
        self.tolerance = ROUNDING * (np.abs(centers) + radii).max(0, initial=0) + 2 * chart.seam

    def pairs(self, queries: Boxes) -> Iterator[tuple[Ints, Ints]]:
        """Batches of (query, cell) that include every cell which the rule could pick in a finite query box."""
        pieces, rows = self.chart.fold(queries.grow(self.tolerance))
        for piece, box in self.tree.pairs(pieces):
            yield rows[piece], self.owner[box]

    def lookup(self, states: Floats) -> Ints:
        """The cell of each finite state of an (n, d) array, -1 where there is none."""
        states = self.chart.principal(states)
        found, least = np.full(len(states), -1), np.full(len(states), np.inf)
        for row, cell in self.pairs(Boxes(states, states)):
            ratio = (np.abs(self.chart.wrap(states[row] - self.centers[cell])) / self.radii[cell]).max(-1, initial=0)
            order = np.lexsort((cell, ratio, row))
            order = order[np.r_[True, np.diff(row[order]) != 0][: len(order)]]
            row, cell, ratio = row[order], cell[order], ratio[order]
            wins = (ratio <= 1) & ((ratio < least[row]) | ((ratio == least[row]) & (cell < found[row])))
            found[row[wins]], least[row[wins]] = cell[wins], ratio[wins]
        return found
