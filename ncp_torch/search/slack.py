"""A cell's verification slack, estimated from its centre's trajectory and one probe per axis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.enclosure.contraction import has_parameter_corners
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import Metric
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Expr, add_up, corners, length, matvec, maximum, minimum

#: A probe starts this share of a half-width from the centre.
PROBE = 0.25


@dataclass(frozen=True)
class Slack:
    """Expressions in the end states (the centre's, then each probe's), `decay` and the cell's `constants`.

    Each state has a probe, and then each parameter. No split narrows what those of the parameters show.

    `slack` is positive where the whole cell seems to shrink by `decay` and land in the domain; `margin` is the same
    for the centre alone. Both are relative to the centre's norm. Neither proves anything.
    """

    metric: Metric
    ends: expr.Matrix
    decay: Expr
    constant_names: expr.Vector
    slack: Expr
    margin: Expr
    center_contraction: Expr

    @staticmethod
    def of(metric: Metric, domain: Boxes | None, parameters: int = 0) -> Slack:
        dim, chart, weight = metric.dim, metric.chart, metric.weight.tolist()
        count = metric.minorants(chart.origin[None], np.ones((1, dim)))[0].shape[1]
        ends, decay, norm = expr.matrix("end", dim + 1 + parameters, dim), expr.variable("decay"), expr.variable("norm")
        levels, slopes = expr.vector("level", count), expr.matrix("slope", count, dim)
        center, *probes = ends
        offset = [c - origin for c, origin in zip(center, chart.origin, strict=True)]
        image = matvec(
            weight, [z - Expr("round", z / p) * p if p else z for z, p in zip(offset, chart.period, strict=True)]
        )
        generators = [[(probe[i] - center[i]) * (1 / PROBE) for probe in probes] for i in range(dim)]
        weighted = expr.matmul(weight, generators)
        rows = [corners(y, row[:dim]) for y, row in zip(image, weighted, strict=True)]
        spread = [add_up(map(abs, row[dim:])) for row in weighted]
        if metric.order == math.inf:
            sizes = [[abs(corner) + s for corner in row] for row, s in zip(rows, spread, strict=True)]
            reached = maximum(*(abs(y) + s for y, s in zip(image, spread, strict=True)))
        elif has_parameter_corners(metric, parameters):

            def worst(point: expr.Vector) -> Expr:
                moved = zip(*(corners(y, row[dim:]) for y, row in zip(point, weighted, strict=True)), strict=True)
                return maximum(*(_length(list(corner), metric.order) for corner in moved))

            sizes, reached = [[worst(list(corner)) for corner in zip(*rows, strict=True)]], worst(image)
        else:
            widened = _length(spread, metric.order) if parameters else expr.ZERO
            sizes = [[_length(list(corner), metric.order) + widened for corner in zip(*rows, strict=True)]]
            reached = _length(image, metric.order) + widened
        allowed = [corners(level * decay, [s * decay for s in row]) for level, row in zip(levels, slopes, strict=True)]
        slack = minimum(
            *(
                maximum(*(minimum(*(a - n for a, n in zip(bound, row, strict=True))) for bound in allowed))
                for row in sizes
            )
        )
        ratio = reached / norm
        margin = (decay - ratio) * norm
        for axis in range(dim):
            if domain is not None and not chart.period[axis]:
                room = minimum(center[axis] - domain.lower[0, axis], domain.upper[0, axis] - center[axis])
                slack = minimum(slack, (room - add_up(map(abs, generators[axis]))) * (1 / metric.reach[axis]))
                margin = minimum(margin, room * (1 / metric.reach[axis]))
        return Slack(metric, ends, decay, [norm, *levels, *expr.flat(slopes)], slack / norm, margin / norm, ratio)

    @property
    def inputs(self) -> expr.Vector:
        return [*expr.flat(self.ends), self.decay, *self.constant_names]

    @property
    def fit(self) -> Expr:
        """About the share of the cell's size that the signal can serve: 1 or more is all, 0 or less is none."""
        served = self.margin / maximum(self.margin - self.slack, 1e-9)
        return expr.where(expr.less(0, self.margin), served, self.margin)

    def constants(self, centers: Floats, radii: Floats) -> Floats:
        """One row per entry of `constant_names`, one column per cell."""
        levels, slopes = self.metric.minorants(centers, radii)
        return np.vstack([self.metric(centers), levels.T, *slopes.transpose(1, 2, 0)])


def _length(entries: expr.Vector, order: float) -> Expr:
    """Has a gradient at zero too."""
    return expr.sqrt(expr.dot(entries, entries) + 1e-200) if order == 2 else length(entries, order)


def relative_size(metric: Metric, table: CellTable) -> Floats:
    """Half-widths over the centre's norm. The geometric mean, so that one idle axis cannot make a sliver look large."""
    sizes = np.minimum(table.radii / metric.reach / metric(table.centers)[:, None], 1)
    return np.exp(np.log(sizes).mean(-1))


def low_overshoot(data: ProblemData) -> float:
    """Overshoots up to this one are all good. Less for a large core."""
    return float(np.clip(0.7 * data.radius / data.metric.box_length(data.epsilon), 2.5, 5))


def fair_overshoot(data: ProblemData, table: CellTable) -> Floats:
    """The overshoot beyond which a signal is marked down hard: overshoots set the gain and offset.

    A cell that is already small takes whatever works, unless it lies beside the core and would overshoot the target.
    """
    fair = low_overshoot(data) * np.maximum(0.15 / relative_size(data.metric, table), 1) ** 3
    if data.target is None:
        return fair
    core = 1.5 * float(data.metric.box_length(data.epsilon))
    near = data.metric(table.centers) - data.metric.box_length(table.radii) < core
    return np.where(near, np.minimum(fair, max(target_ball(data) / core, 1)), fair)


def target_ball(data: ProblemData) -> float:
    """The largest offset that keeps the state in the target."""
    if (tolerance := data.target_tolerance) is None:
        return math.inf
    free = (data.chart.period > 0) & (tolerance >= data.chart.period / 2)
    return float((np.where(free, np.inf, tolerance) / data.metric.reach).min())


def probe_offsets(radii: Floats, parameters: int = 0) -> Floats:
    """(n, 1 + d + q, d): zero for the centre, then one step along each axis, then zero for each parameter."""
    return PROBE * radii[:, None] * np.eye(radii.shape[1] + 1 + parameters, radii.shape[1], -1)
