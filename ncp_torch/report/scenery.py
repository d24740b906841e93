"""The constraints and the target, drawn on a plane of two states or beside one state's course in time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import Constraints, as_arcs
from ncp_torch.policy.plane import telling_axes
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.report.slices import add_rectangles, in_slice, rectangles
from ncp_torch.report.style import FORBIDDEN, TARGET, literal
from ncp_torch.systems.traced import ConstraintFunction

_GRID, _FAR = 240, 1e30
_LOOKS: dict[str, dict[str, Any]] = {
    "forbidden": {"facecolor": FORBIDDEN, "edgecolor": FORBIDDEN, "linewidth": 0.8},
    "forbidden at some values of the other states": {"facecolor": to_rgba(FORBIDDEN, 0.25), "edgecolor": "none"},
    "target": {"facecolor": "none", "edgecolor": TARGET, "linewidth": 1.6, "linestyle": "--"},
}
_ALWAYS, _SOMETIMES, _TARGET = _LOOKS


class Scenery:
    """Without its code, a policy's constraint function is only named in the legend."""

    def __init__(self, data: ProblemData, function: ConstraintFunction | None = None) -> None:
        self.data, self.function = data, function if data.constraints.function else None
        self.read = FreeSpace(Constraints(), data.chart, self.function).read
        #: The states whose plane shows the most.
        self.axes = telling_axes(data, self.read)
        self._drawn: set[str] = set()

    @property
    def hides_function(self) -> bool:
        return bool(self.data.constraints.function) and self.function is None

    def widened(self, view: Boxes) -> Boxes:
        """With the walls of `keep_in` and the edges of the target that are near, and a strip beyond them."""
        data, width = self.data, view.upper - view.lower
        boxes = as_arcs([box for box in (data.constraints.keep_in, data.target) if box is not None], data.chart)
        faces = np.concatenate([boxes.lower, boxes.upper])
        near = (view.lower - width <= faces) & (faces <= view.upper + width) & (data.chart.period == 0)
        lower = np.where(near, faces - 0.04 * width, np.inf).min(0, initial=np.inf)
        upper = np.where(near, faces + 0.04 * width, -np.inf).max(0, initial=-np.inf)
        return Boxes(np.minimum(view.lower, lower), np.maximum(view.upper, upper))

    def with_ways_round(self, view: Boxes) -> Boxes:
        """With the ends of the obstacles that are near, and some of the free space past them."""
        data, width = self.data, view.upper - view.lower
        obstacles, allowed = data.constraints.obstacles(data.chart), data.constraints.allowed(data.chart)
        near = (view.lower - 2 * width <= obstacles.lower) & (data.chart.period == 0)
        lower = np.where(near, obstacles.lower - 0.3 * width, np.inf).min(0, initial=np.inf)
        near = (obstacles.upper <= view.upper + 2 * width) & (data.chart.period == 0)
        upper = np.where(near, obstacles.upper + 0.3 * width, -np.inf).max(0, initial=-np.inf)
        return Boxes.join(
            view, Boxes(np.minimum(view.lower, lower), np.maximum(view.upper, upper)).clip(allowed)
        ).hull()

    def draw_slice(self, ax: Axes, shown: list[int], point: Floats) -> None:
        """What is forbidden where the other states are those of `point`, above all that the axes hold."""
        with self._view(ax, shown, "xy") as view:
            forbidden = self._images(self.data.constraints.forbidden_boxes(self.data.chart, self._folded(view)), view)
            self._boxes(ax, forbidden[in_slice(forbidden, self.data, shown)], shown, "xy", _ALWAYS, 3.5)
            self._function(ax, view, shown, "xy", point, _ALWAYS, 3.5)
            self._target(ax, view, shown, "xy", 3.6)

    def draw_shadow(self, ax: Axes, shown: list[int], along: str = "xy") -> None:
        """Beneath paths that are projected on these states. `along` is "y" for one state against time."""
        data, hidden = self.data, np.delete(np.arange(len(self.data.x_star)), shown)
        with self._view(ax, shown, along, widen=True) as view:
            window = self._folded(view)
            walls = Constraints(data.constraints.keep_in).forbidden_boxes(data.chart, window)
            reach = self._reach(window, hidden)
            obstacles = Constraints(None, data.constraints.avoid).forbidden_boxes(data.chart, reach)
            walls, obstacles = (self._images(boxes, view) for boxes in (walls, obstacles))
            whole = (walls.lower <= window.lower) & (window.upper <= walls.upper)
            cuts = (obstacles.lower > reach.lower) | (obstacles.upper < reach.upper)
            partial = cuts[:, hidden].any(-1)
            always = Boxes.join(walls[whole[:, hidden].all(-1)], obstacles[~partial])
            self._boxes(ax, always, shown, along, _ALWAYS, 1)
            if len(shown) == 2:
                partial &= cuts[:, shown].any(-1)
                self._boxes(ax, obstacles[partial], shown, along, _SOMETIMES, 0.9)
            if not (depends := self.read[hidden].any()) or len(shown) == 2:
                self._function(ax, view, shown, along, data.x_star, _SOMETIMES if depends else _ALWAYS, 1)
            self._target(ax, view, shown, along, 1.1)

    def legend(self) -> list[Artist]:
        """For what has been drawn."""
        handles: list[Artist] = [Patch(**look, label=label) for label, look in _LOOKS.items() if label in self._drawn]
        if self.function is None and (record := self.data.constraints.function):
            handles.append(Patch(color="none", label=f"the constraint {literal(record['name'])} is not drawn"))
        return handles

    @contextlib.contextmanager
    def _view(self, ax: Axes, shown: list[int], along: str, widen: bool = False) -> Iterator[Boxes]:
        """The limits of the axes and, for the other states, the region's and more. Drawing leaves the limits be."""
        hull = Boxes.join(self.data.region_boxes, Boxes(self.data.x_star[None], self.data.x_star[None])).hull()
        view = hull.grow(0.01 * hull.radii[0])
        for name, axis in zip(along, shown, strict=False):
            view.lower[0, axis], view.upper[0, axis] = getattr(ax, f"get_{name}lim")()
        view = self.widened(view) if widen else view
        others = ax.get_xlim(), ax.get_ylim()
        yield view
        ax.set(xlim=others[0], ylim=others[1])
        ax.set(**{f"{name}lim": (view.lower[0, i], view.upper[0, i]) for name, i in zip(along, shown, strict=False)})

    def _folded(self, view: Boxes) -> Boxes:
        """The view, but the whole window along a periodic axis."""
        periodic, window = self.data.chart.period > 0, self.data.chart.window
        return Boxes(np.where(periodic, window.lower, view.lower), np.where(periodic, window.upper, view.upper))

    def _reach(self, window: Boxes, hidden: Ints) -> Boxes:
        """The window, but all that `keep_in` allows of the hidden states: paths leave the region to pass obstacles."""
        chart, allowed = self.data.chart, self.data.constraints.allowed(self.data.chart)
        free = np.isin(np.arange(chart.dim), hidden) & (chart.period == 0)
        lower, upper = allowed.lower.clip(-_FAR, _FAR), allowed.upper.clip(-_FAR, _FAR)
        return Boxes(np.where(free, lower, window.lower), np.where(free, upper, window.upper))

    def _images(self, boxes: Boxes, view: Boxes) -> Boxes:
        """Boxes in the window, repeated over as much of a few periods as is in view."""
        chart = self.data.chart
        for axis, period in chart.periods.items():
            ends = np.array([view.lower[0, axis], view.upper[0, axis]]) - chart.origin[axis]
            first, last = np.round(ends / period + [0.05, -0.05]).clip(-3, 3).astype(int)
            shifts = [turns * period * (np.arange(chart.dim) == axis) for turns in range(first, max(first, last) + 1)]
            boxes = Boxes.join(*(Boxes(boxes.lower + shift, boxes.upper + shift) for shift in shifts))
        return boxes

    def _boxes(self, ax: Axes, boxes: Boxes, shown: list[int], along: str, look: str, height: float) -> None:
        if not len(boxes):
            return
        corners, across = rectangles(boxes, shown), {}
        if len(shown) == 1:
            across = {"transform": ax.get_yaxis_transform() if along == "y" else ax.get_xaxis_transform()}
        add_rectangles(ax, corners[..., ::-1] if along == "y" else corners, zorder=height, **_LOOKS[look], **across)
        self._drawn.add(look)

    def _target(self, ax: Axes, view: Boxes, shown: list[int], along: str, height: float) -> None:
        if self.data.target is None:
            return
        chart = self.data.chart
        target = as_arcs([self.data.target], chart)
        if np.isfinite([target.lower[0, shown], target.upper[0, shown]]).any():
            # It holds x*, so its image about x* is in one piece.
            bounded = np.isfinite(target.lower) & (chart.period > 0)
            lower, upper = (np.where(bounded, corner, chart.origin) for corner in (target.lower, target.upper))
            turns = chart.turns((lower + upper) / 2 - chart.origin)
            target = Boxes(target.lower - turns, target.upper - turns).clip(view.grow(view.radii[0]))
            self._boxes(ax, target[(target.lower <= target.upper)[:, shown].all(-1)], shown, along, _TARGET, height)

    def _function(
        self, ax: Axes, view: Boxes, shown: list[int], along: str, point: Floats, look: str, height: float
    ) -> None:
        if self.function is None:
            return
        lines = [np.linspace(view.lower[0, axis], view.upper[0, axis], _GRID) for axis in shown]
        grid = (
            np.meshgrid(*lines)
            if len(shown) == 2
            else np.meshgrid(lines[0], ax.get_xlim() if along == "y" else ax.get_ylim())
        )
        states = np.tile(point, (grid[0].size, 1))
        states[:, shown] = np.stack([line.ravel() for line in grid[: len(shown)]], -1)
        values = self.function(self.data.chart.principal(states)).max(-1).reshape(grid[0].shape)
        # Where the function has no value, the constraint does not hold.
        values = np.nan_to_num(values, nan=1.0).clip(-1e30, 1e30)
        if values.max() > 0:
            x, y = grid[::-1] if along == "y" else grid
            ax.contourf(x, y, values, [np.finfo(float).tiny, 2e30], colors=[_LOOKS[look]["facecolor"]], zorder=height)
            self._drawn.add(look)
