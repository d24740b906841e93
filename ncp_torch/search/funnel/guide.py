"""Routes round the obstacles, for trajectory optimisation to start from. They know nothing of the dynamics.

Shortest paths are grown backward from x* on a grid, by Dijkstra's algorithm, in the few states that obstacles bound.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart

_NODES, _MOST_PER_AXIS, _MOST_AXES = 2**16, 256, 4
# A step costs twice its length this far from a wall, as a share of the grid's width.
_SHYNESS = 0.08
# Blocked nodes stay in the graph, so that every start has a route.
_TOUCHING, _FORBIDDEN = 1e5, 1e7


@dataclass(frozen=True)
class Guide:
    """Straight routes in the states `axes`. Lengths count each of those in units of its `widths`."""

    chart: Chart
    axes: Ints
    widths: Floats

    def _offsets(self, states: Floats) -> Floats:
        return self.chart.wrap(states - self.chart.origin)[:, self.axes]

    def lengths(self, states: Floats) -> Floats:
        """Of the route from each of the `states` (n, d) to x*."""
        return np.linalg.norm(self._offsets(states) / self.widths, axis=-1)

    def _corners(self, starts: Floats, length: float) -> Floats:
        """(k, n, axes): at least that `length` of each route, as moves from one corner to the next."""
        return -self._offsets(starts)[None]

    def clearance(self, starts: Floats) -> float:
        """The typical distance of their routes from the nearest wall."""
        return np.inf

    def waypoints(self, starts: Floats, distances: Floats) -> Floats:
        """(T, d, n): x*, moved to where each route is after `distances` (T, n). Angles continue from the start's."""
        moves = self._corners(starts, float(distances.max()))
        places = starts[:, self.axes] + np.cumsum([0 * moves[0], *moves], axis=0)
        gone = np.cumsum([0 * distances[0], *np.linalg.norm(moves / self.widths, axis=-1)], axis=0)
        goals = np.tile(self.chart.origin[:, None], (len(distances), 1, len(starts)))
        for lane, (place, axis) in itertools.product(range(len(starts)), enumerate(self.axes)):
            goals[:, axis, lane] = np.interp(distances[:, lane], gone[:, lane], places[:, lane, place])
        return goals


@dataclass(frozen=True)
class GridGuide(Guide):
    """Each node of a grid from `lower` names the `following` one on its route."""

    lower: Floats
    count: int  # of nodes along each axis
    following: Ints
    remaining: Floats
    distances: Floats  # from the nearest wall

    @staticmethod
    def of(free_space: FreeSpace, region: Boxes) -> GridGuide | None:
        """None if there are no obstacles to go round, or they bound too many states for a grid."""
        chart, obstacles, allowed = free_space.chart, free_space.obstacles, free_space.allowed
        bounded = free_space.read | np.isfinite([obstacles.lower, obstacles.upper]).any((0, 1))
        axes = np.flatnonzero(bounded | ((chart.period > 0) & np.isfinite(allowed.lower[0]) & (not bounded.any())))
        if not 1 <= len(axes) <= _MOST_AXES:
            return None
        box, count = _surroundings(free_space, region), min(round(_NODES ** (1 / len(axes))), _MOST_PER_AXIS)
        lower, widths, shape = box.lower[0, axes], (box.upper - box.lower)[0, axes], (count,) * len(axes)
        places = np.indices(shape).reshape(len(axes), -1).T
        centers, radii = np.tile(chart.origin, (len(places), 1)), np.zeros(chart.dim)
        centers[:, axes], radii[axes] = lower + (places + 0.5) * widths / count, 0.5 * widths / count
        clear, circular = free_space.judged(Boxes(centers - radii, centers + radii))[0], chart.period[axes] > 0
        distances = _distances(clear.reshape(shape), circular).ravel() / count
        prices = np.where(clear, 1 + (_SHYNESS / np.maximum(distances, 1 / count)) ** 2, _TOUCHING)
        prices[~clear] += _FORBIDDEN * free_space.forbids(centers[~clear])
        guide = GridGuide(chart, axes, widths, lower, count, places[:0], distances, distances)
        root = int(guide._nodes(chart.origin[None])[0])
        following = dijkstra(_lattice_graph(places, prices, circular), False, root, True)[1].astype(np.int64)
        following[root] = root
        remaining = np.linalg.norm(guide._moves(np.arange(len(places)), following) / widths, axis=-1)
        onward = following
        for _ in range(len(places).bit_length()):
            remaining, onward = remaining + remaining[onward], onward[onward]
        return GridGuide(chart, axes, widths, lower, count, following, remaining, distances)

    def _nodes(self, states: Floats) -> Ints:
        places = np.nan_to_num((self.chart.principal(states)[:, self.axes] - self.lower) / self.widths * self.count)
        return np.ravel_multi_index(tuple(places.clip(0, self.count - 1).astype(np.int64).T), self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.count,) * len(self.axes)

    def _centers(self, nodes: Ints) -> Floats:
        return self.lower + (np.stack(np.unravel_index(nodes, self._shape), -1) + 0.5) * self.widths / self.count

    def _wrapped(self, moves: Floats) -> Floats:
        return moves - np.round(moves / self.widths) * self.chart.period[self.axes]

    def _moves(self, first: Ints, second: Ints) -> Floats:
        return self._wrapped(self._centers(second) - self._centers(first))

    def _routes(self, starts: Floats, length: float) -> Ints:
        nodes = [self._nodes(starts)]
        for _ in range(int(min(length, self.remaining[nodes[0]].max()) * self.count) + 2):
            nodes.append(self.following[nodes[-1]])
        return np.array(nodes)

    def lengths(self, states: Floats) -> Floats:
        return self.remaining[self._nodes(states)]

    def _corners(self, starts: Floats, length: float) -> Floats:
        nodes = self._routes(starts, length)[1:]
        places = np.where(self.remaining[nodes, None] > 0, self._centers(nodes), self.chart.origin[self.axes])
        return self._wrapped(np.diff(places, axis=0, prepend=starts[None, :, self.axes]))

    def clearance(self, starts: Floats) -> float:
        distances = self.distances[np.unique(self._routes(starts, np.inf))]
        return max(float(np.quantile(distances, 0.4)), 2 / self.count)


def _surroundings(free_space: FreeSpace, region: Boxes) -> Boxes:
    """A box about the region, x* and the nearer ends of the obstacles, with room to go round."""
    chart = free_space.chart
    hull = Boxes.join(region, Boxes(chart.origin[None], chart.origin[None])).hull()
    near = hull.grow(8 * hull.radii)
    faces = np.r_[free_space.obstacles.lower, free_space.obstacles.upper]
    faces = np.where((near.lower <= faces) & (faces <= near.upper), faces, chart.origin)
    hull = Boxes.join(hull, Boxes(faces, faces)).hull()
    box, periodic = hull.grow(0.6 * hull.radii).clip(free_space.allowed), chart.period > 0
    return Boxes(np.where(periodic, chart.window.lower, box.lower), np.where(periodic, chart.window.upper, box.upper))


def _distances(clear: np.ndarray, circular: np.ndarray) -> Floats:
    """In nodes, from the nearest that is not clear or from the grid's end."""
    half = len(clear) // 2
    padded = np.pad(np.pad(clear, [(half * c,) * 2 for c in circular], "wrap"), 1)
    return scipy.ndimage.distance_transform_edt(padded)[tuple(slice(1 + half * c, -1 - half * c) for c in circular)]


def _lattice_graph(places: Ints, prices: Floats, circular: np.ndarray) -> scipy.sparse.csr_array:
    """Edges between neighbours along one or two axes."""
    count, dim, edges = int(places.max()) + 1, places.shape[1], []
    for move in itertools.product((-1, 0, 1), repeat=dim):
        if move > (0,) * dim and np.count_nonzero(move) <= 2:
            moved = places + move
            first = np.flatnonzero(np.all(circular | ((moved >= 0) & (moved < count)), axis=-1))
            second = np.ravel_multi_index(tuple(moved[first].T), (count,) * dim, mode="wrap")
            edges.append((np.linalg.norm(move) * (prices[first] + prices[second]), first, second))
    lengths, first, second = map(np.concatenate, zip(*edges, strict=True))
    return scipy.sparse.csr_array((lengths, (first.astype(np.int32), second.astype(np.int32))), (len(places),) * 2)
