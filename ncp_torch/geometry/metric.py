"""The distance n(x) = |W wrap(x - x*)|_p, and proved bounds of it over boxes."""

from __future__ import annotations

import math

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, Mask
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.norm import Norm

_NEWTON_STEPS = 12
_BISECTIONS = 40


class Metric:
    """A norm placed on a chart."""

    def __init__(self, chart: Chart, norm: Norm) -> None:
        self.chart, self.norm, self.order, self.dim = chart, norm, norm.order, chart.dim
        self.weight = norm.matrix(chart.dim)
        self.dual_order = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}[self.order]
        off_diagonal = self.weight - np.diag(np.diag(self.weight))
        self.diagonal = not off_diagonal.any()
        for axis in chart.periods:
            if off_diagonal[axis].any() or off_diagonal[:, axis].any():
                raise InputError(
                    f"A norm must not couple periodic state {axis} with another, got weight {self.weight.tolist()}. "
                    f"Zero row and column {axis} off the diagonal, or drop that period."
                )
        #: How far the unit ball reaches along each axis.
        self.reach: Floats = np.linalg.norm(np.linalg.inv(self.weight), self.dual_order, axis=1)

    def __call__(self, states: Floats) -> Floats:
        return self.length(self.chart.wrap(states - self.chart.origin))

    def length(self, offsets: Floats) -> Floats:
        """|W z|_p, without wrapping."""
        return np.linalg.norm(offsets @ self.weight.T, self.order, axis=-1)

    def box_length(self, radii: Floats) -> Floats:
        """An upper bound on |W z|_p over |z| <= radii."""
        return np.linalg.norm(radii @ np.abs(self.weight).T, self.order, axis=-1) * (1 + ROUNDING) + TINY

    def offsets(self, centers: Floats) -> tuple[Floats, Floats]:
        """Wrapped offsets from the equilibrium, and a bound on their rounding error."""
        offsets = self.chart.wrap(centers - self.chart.origin)
        return offsets, ROUNDING * (np.abs(centers) + np.abs(self.chart.origin))

    def seam_loss(self, centers: Floats, radii: Floats) -> Floats:
        """How far n can fall below |W z|_p, for z the centre's wrapped offset plus a point of the box."""
        offsets, error = self.offsets(centers)
        period = self.chart.period
        beyond = np.maximum((np.abs(offsets) + radii + error) * (1 + ROUNDING) - period / 2, 0) * (period > 0)
        return self.box_length(2 * beyond)

    def ceiling(self, centers: Floats, radii: Floats) -> Floats:
        """An upper bound on n over each box."""
        offsets, error = self.offsets(centers)
        extent = np.minimum(
            np.abs(offsets) + radii + error, np.where(self.chart.period > 0, self.chart.period / 2, np.inf)
        )
        by_centre = self.length(offsets) + self.box_length(radii + error + ROUNDING * np.abs(offsets))
        return np.minimum(self.box_length(extent), by_centre * (1 + ROUNDING))

    def minorants(self, centers: Floats, radii: Floats) -> tuple[Floats, Floats]:
        """Affine lower bounds `n(c + r s) >= level + slope . s` on [-1, 1]^d, of shapes (n, k) and (n, k, d).

        Any q of dual norm at most 1 gives one, so only their quality depends on how q is found.
        """
        offsets, error = self.offsets(centers)
        images, nearest = offsets @ self.weight.T, self._nearest(offsets, radii) @ self.weight.T
        if self.order == math.inf:
            duals = np.sign(images)[:, :, None] * np.eye(self.dim)
            if not self.diagonal:
                duals = np.concatenate([duals, nearest[:, None]], axis=1)
        elif self.order == 1:
            duals = np.stack([np.sign(images), np.sign(nearest) if self.diagonal else nearest], axis=1)
        else:
            duals = np.stack([images, nearest], axis=1)
        duals = duals / (np.linalg.norm(duals, self.dual_order, axis=-1, keepdims=True) * (1 + ROUNDING) + TINY)
        rows = duals @ self.weight
        loss = self.seam_loss(centers, radii) + self.box_length(error + ROUNDING * (np.abs(offsets) + radii))
        return (rows * offsets[:, None]).sum(-1) - loss[:, None], rows * radii[:, None]

    def floor(self, centers: Floats, radii: Floats) -> Floats:
        """A lower bound on n over each box."""
        return least_of(*self.minorants(centers, radii))

    def may_meet_ball(self, boxes: Boxes, level: float) -> Mask:
        """False only for boxes proved to lie outside {n <= level}. Doubtful boxes are bisected."""
        meets, rows = np.zeros(len(boxes), bool), np.arange(len(boxes))
        for _ in range(_BISECTIONS):
            if not len(rows) or len(rows) > 64 * len(meets) + 100_000:
                break
            centers, radii = boxes.centers, boxes.radii
            meets[rows[self.length(self._nearest(self.offsets(centers)[0], radii)) <= level]] = True
            doubt = ~(self.floor(centers, radii) > level) & ~meets[rows]
            boxes, rows = boxes[doubt], rows[doubt]
            widest = np.eye(self.dim, dtype=bool)[(radii[doubt] * np.abs(self.weight).sum(0)).argmax(-1)]
            middle = centers[doubt]
            boxes = Boxes.join(
                Boxes(boxes.lower, np.where(widest, middle, boxes.upper)),
                Boxes(np.where(widest, middle, boxes.lower), boxes.upper),
            )
            rows = np.tile(rows, 2)
        meets[rows] = True
        return meets

    def _nearest(self, offsets: Floats, radii: Floats) -> Floats:
        """Close to the point of each box with the least |W z|_2, by an active-set iteration."""
        lower, upper = offsets - radii, offsets + radii
        point = np.clip(0, lower, upper)
        if self.diagonal:
            return point
        gram, rows = self.weight.T @ self.weight, np.arange(len(point))
        for _ in range(_NEWTON_STEPS):
            current, low, high = point[rows], lower[rows], upper[rows]
            for axis in range(self.dim):
                moved = current[:, axis] - current @ gram[axis] / gram[axis, axis]
                current[:, axis] = np.clip(moved, low[:, axis], high[:, axis])
            free = (low < current) & (current < high)
            reduced = np.where(free[:, :, None] & free[:, None], gram, np.eye(self.dim))
            step = -np.linalg.solve(reduced, (current @ gram * free)[..., None])[..., 0]
            room = np.where(step > 0, high - current, low - current)
            share = np.divide(room, step, out=np.ones_like(step), where=np.abs(step) > np.abs(room))
            current = np.clip(current + share.min(-1, keepdims=True) * step, low, high)
            moving = np.any(np.abs(current - point[rows]) > 1e-9 * (high - low), axis=-1)
            point[rows] = current
            rows = rows[moving]
            if not len(rows):
                break
        return point


def least_of(levels: Floats, slopes: Floats) -> Floats:
    """The best constant lower bound that `Metric.minorants` imply."""
    return np.maximum((levels - np.abs(slopes).sum(-1) * (1 + ROUNDING)).max(-1) * (1 - ROUNDING), 0)
