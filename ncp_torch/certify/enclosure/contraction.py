"""From the enclosure at a knot to a bound on n(end) / n(start), as expressions."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY
from ncp_torch.certify.enclosure.step import ReachSet
from ncp_torch.certify.intervals.spectral import largest_eigenvalue
from ncp_torch.geometry.metric import Metric
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ZERO, Expr, Matrix, Vector, add_up, dot, length, less, matmul, matvec, where

_MOST_CORNER_AXES = 7


@dataclass(frozen=True)
class Start:
    """A cell: its wrapped offset and radii, `Metric.minorants`, its least norm, and its loss to rounding and seam."""

    offset: Vector
    radii: Vector
    levels: Vector
    slopes: Matrix
    floor: Expr
    loss: Expr

    @staticmethod
    def variables(dim: int, minorants: int) -> Start:
        offset, radii, levels = expr.vector("offset", dim), expr.vector("radii", dim), expr.vector("levels", minorants)
        return Start(
            offset, radii, levels, expr.matrix("slopes", minorants, dim), *map(expr.variable, ("floor", "loss"))
        )

    def entries(self) -> Vector:
        return [*self.offset, *self.radii, *self.levels, *expr.flat(self.slopes), self.floor, self.loss]


def measure(metric: Metric, reach_set: ReachSet, start: Start) -> tuple[Expr, Expr, Expr, Vector]:
    """The ratio, the norm of the error, the size of the set, and the periods removed from its centre."""
    weight, size_w = metric.weight.tolist(), expr.magnitudes(metric.weight.tolist())
    shifted = [c - origin for c, origin in zip(reach_set.center, metric.chart.origin, strict=True)]
    turns = [Expr("round", z / p) * p if p else ZERO for z, p in zip(shifted, metric.chart.period, strict=True)]
    image = matvec(weight, [z - turn for z, turn in zip(shifted, turns, strict=True)])
    weighted = matmul(weight, reach_set.generators)
    generators = [row[: metric.dim] for row in weighted]

    deviations = [expr.sqrt(reach_set.shape[i][i]) for i in range(metric.dim)]
    sizes = [
        abs(c) + abs(z) + abs(t) + r
        for c, z, t, r in zip(reach_set.center, shifted, turns, reach_set.extent(), strict=True)
    ]
    margins = []
    for row, size in zip(weight, size_w, strict=True):
        by_ellipsoid = dot(row, matvec(reach_set.shape, row)) + dot(size, deviations) * dot(size, deviations) * ROUNDING
        margins.append(
            expr.minimum(dot(size, reach_set.error), expr.sqrt(by_ellipsoid)) + dot(size, sizes) * ROUNDING + TINY
        )
    # The start does not depend on the parameters, so their columns count in full.
    errors = margins
    margins = [error + add_up(map(abs, row[metric.dim :])) for error, row in zip(errors, weighted, strict=True)]

    if has_parameter_corners(metric, len(weighted[0]) - metric.dim):
        slopes = [row + [ZERO] * (len(weighted[0]) - metric.dim) for row in start.slopes]
        contraction = _by_corners(metric.order, image, weighted, errors, replace(start, slopes=slopes))
    else:
        contraction = _by_corners(metric.order, image, generators, margins, start)
    if metric.order == 2:
        contraction = expr.minimum(contraction, _by_operator_norm(metric, image, generators, margins, start))
    bulk = add_up(length(column, 2) for column in expr.transpose(generators)) + length(margins, 2)
    return contraction * (1 + ROUNDING), length(margins, metric.order), bulk, turns


def has_parameter_corners(metric: Metric, parameters: int) -> bool:
    """Whether the parameters' corners are visited too. In the max norm that would gain nothing."""
    return parameters > 0 and metric.order != math.inf and metric.dim + parameters <= _MOST_CORNER_AXES


def _by_corners(order: float, image: Vector, generators: Matrix, margins: Vector, start: Start) -> Expr:
    """A convex function over a positive affine one peaks at a corner. In the max norm each row may pick its own."""
    rows = [expr.corners(center, row) for center, row in zip(image, generators, strict=True)]
    if order == math.inf:
        numerators = [[abs(entry) + margin for entry in row] for row, margin in zip(rows, margins, strict=True)]
    else:
        numerators = [[length(corner, order) + length(margins, order) for corner in zip(*rows, strict=True)]]
    candidates = []
    for level, slopes in zip(start.levels, start.slopes, strict=True):
        swing = add_up(map(abs, slopes))
        safe_level = level - (abs(level) + swing) * ROUNDING
        inverses = [1 / corner for corner in expr.corners(safe_level - (abs(level) + swing) * ROUNDING, slopes)]
        positive = less(swing + (abs(level) + swing) * (2 * ROUNDING), safe_level)
        worst = (expr.maximum(*(n * i for n, i in zip(row, inverses, strict=True))) for row in numerators)
        candidates.append([where(positive, contraction, math.inf) for contraction in worst])
    return expr.maximum(*itertools.starmap(expr.minimum, zip(*candidates, strict=True)))


def _by_operator_norm(metric: Metric, image: Vector, generators: Matrix, margins: Vector, start: Start) -> Expr:
    """Where the end is nearly a linear map M of the start, the ratio is nearly |M|, however large the cell.

    Any M will do, since the residual is bounded afterwards.
    """
    weight = metric.weight.tolist()
    per_state = [[entry / r for entry, r in zip(row, start.radii, strict=True)] for row in generators]
    linear = matmul(per_state, np.linalg.inv(metric.weight).tolist())
    per_offset = matmul(linear, weight)
    extent = [abs(z) + r for z, r in zip(start.offset, start.radii, strict=True)]
    sizes = matvec(expr.magnitudes(linear), matvec(expr.magnitudes(weight), extent))
    residual = [
        abs(center - dot(mapped, start.offset))
        + add_up(abs(entry - slope * r) for entry, slope, r in zip(row, mapped, start.radii, strict=True))
        + (margin + size * ROUNDING)
        for center, row, mapped, margin, size in zip(image, generators, per_offset, margins, sizes, strict=True)
    ]
    gain = _spectral_bound(linear)
    return gain + (gain * start.loss + length(residual, 2)) / start.floor


def _spectral_bound(a: Matrix) -> Expr:
    return expr.sqrt(largest_eigenvalue(matmul(expr.transpose(a), a))) * (1 + ROUNDING)
