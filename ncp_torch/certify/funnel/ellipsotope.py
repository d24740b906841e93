"""The set that feedback carries along: a zonotope plus an ellipsoid, as expressions. Such sums are ellipsotopes.

The ellipsoidal calculus is that of Kurzhanski and Valyi, *Ellipsoidal Calculus for Estimation and Control* (1997).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ncp_torch.arrays import ROUNDING, TINY
from ncp_torch.certify.intervals.spectral import largest_eigenvalue
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ZERO, Expr, Matrix, Vector, add_up, dot, matmul, matvec, sqrt

_LEAST_UNIT = 0.1


@dataclass(frozen=True)
class Piece:
    """A box of constant parameters. It has no coordinates if the plant has none."""

    center: Vector
    radii: Vector

    @staticmethod
    def variables(count: int) -> Piece:
        return Piece(expr.vector("parameter", count), expr.vector("spread", count))

    def entries(self) -> Vector:
        return self.center + self.radii


@dataclass(frozen=True)
class Ellipsotope:
    """All points `center + generators @ s + e`, with s in the unit cube and e in the ellipsoid of `shape`.

    The ellipsoid of Q is the set whose support along a is at most sqrt(a' Q a).
    """

    center: Vector
    generators: Matrix
    shape: Matrix

    @staticmethod
    def variables(rows: int, columns: int) -> Ellipsotope:
        shape = expr.symmetric("shape", rows)
        return Ellipsotope(expr.vector("center", rows), expr.matrix("generators", rows, columns), shape)

    def entries(self) -> Vector:
        return [*self.center, *expr.flat(self.generators), *expr.triangle(self.shape)]

    @functools.cached_property
    def deviations(self) -> Vector:
        """The ellipsoid's half-widths."""
        return [ZERO if row[i] is ZERO else sqrt(row[i]) for i, row in enumerate(self.shape)]

    @functools.cached_property
    def extent(self) -> Vector:
        """Half-widths of a box about `center` that holds the set."""
        rows = zip(self.generators, self.deviations, strict=True)
        return [(add_up(map(abs, row)) + deviation) * (1 + ROUNDING) for row, deviation in rows]

    def support(self, direction: Sequence[Expr]) -> Expr:
        """A bound on `|direction . (x - center)|` over the set."""
        sizes = list(map(abs, direction))
        boxed = dot(sizes, self.extent)
        if sum(entry is not ZERO for entry in direction) < 2:
            return boxed * (1 + ROUNDING)
        spanned = add_up(abs(dot(direction, column)) for column in expr.transpose(self.generators))
        rough = dot(sizes, self.deviations)
        square = dot(direction, matvec(self.shape, direction)) + rough * rough * ROUNDING
        return spanned + sqrt(square + TINY * TINY) + boxed * ROUNDING

    def mapped(self, linear: Matrix, center: Vector) -> Ellipsotope:
        """The image under a linear map, about a new centre.

        Rounding in the ellipsoid is paid for. That in the generators, ROUNDING |linear| extent, is the caller's.
        """
        size, half = len(linear), matmul(linear, self.shape)
        shape = [[dot(half[min(i, j)], linear[max(i, j)]) for j in range(size)] for i in range(size)]
        for i, rough in enumerate(matvec(expr.magnitudes(linear), self.deviations)):
            shape[i][i] = shape[i][i] + (rough * rough * (size * ROUNDING) + TINY * TINY)
        return Ellipsotope(center, matmul(linear, self.generators), shape)

    def plus(self, segments: Matrix, gauge: Gauge) -> Ellipsotope:
        """The Minkowski sum with the segments `+-row`, taken into the ellipsoid.

        It is the sum of Q_k / p_k for shares p_k that add to 1: those of least trace by the `gauge`.
        """
        size, old, lengths = len(self.center), gauge.of_ellipsoid(self), list(map(gauge.of_segment, segments))
        total = (old + add_up(lengths)) * (1 + ROUNDING)
        growth = total / old
        weighted = [[dot([entry], [total / n]) for entry in row] for row, n in zip(segments, lengths, strict=True)]
        left, right = expr.transpose(weighted), expr.transpose(segments)
        shape = [
            [self.shape[i][j] * growth + dot(left[min(i, j)], right[max(i, j)]) for j in range(size)]
            for i in range(size)
        ]
        for i in range(size):
            shape[i][i] = shape[i][i] * (1 + size * ROUNDING) + TINY * TINY
        return Ellipsotope(self.center, self.generators, shape)

    def gauge(self, widths: Vector, weight: Matrix, uncertain: bool) -> Gauge:
        """For `plus`: the states' `widths`, but none far below its share of the ellipsoid by the core's weight.

        A state that has shrunk to its noise would otherwise have every sum inflate all the others. With `uncertain`
        parameters the errors never become small beside the set, and the core's own norm is the better measure.
        """
        if uncertain:
            return _ByWeight(matmul(expr.transpose(weight), weight))
        prices = [sqrt(dot(column, column)) for column in expr.transpose(weight)]
        size = expr.maximum(*(d * price for d, price in zip(self.deviations, prices, strict=False))) * _LEAST_UNIT
        return _ByWidths([1 / (width + size / price) for width, price in zip(widths, prices, strict=True)])

    def leading(self, rows: int, columns: int) -> Ellipsotope:
        """The first coordinates, with the first generators."""
        generators, shape = [row[:columns] for row in self.generators[:rows]], [row[:rows] for row in self.shape[:rows]]
        return Ellipsotope(self.center[:rows], generators, shape)

    def with_parameters(self, piece: Piece, first: int) -> Ellipsotope:
        """With a row for each parameter. Their generators are the columns from `first` on."""
        count, columns = len(piece.center), range(len(self.generators[0]))
        generators = [[r if j == first + i else ZERO for j in columns] for i, r in enumerate(piece.radii)]
        shape = [row + [ZERO] * count for row in self.shape] + [[ZERO] * (len(self.center) + count)] * count
        return Ellipsotope(self.center + piece.center, self.generators + generators, shape) if count else self

    def norm_bound(self, weight: Matrix, origin: Vector) -> Expr:
        """A bound on `|weight (x - origin)|_2` over the set that visits no corner."""
        offset = [c - z for c, z in zip(self.center, origin, strict=True)]
        image = self.mapped(weight, matvec(weight, offset))
        # |M s|^2 = s' M'M s is at most the sum of |M'M| over the cube, and the centre is one more column.
        columns = [image.center, *expr.transpose(image.generators)]
        gram = [abs(dot(a, b)) * (1 if a is b else 2) for i, a in enumerate(columns) for b in columns[i:]]
        rough = add_up(map(abs, expr.flat(columns)))
        spanned = sqrt(add_up(gram) + rough * rough * ROUNDING + TINY * TINY)
        sizes = [abs(c) + abs(z) + r for c, z, r in zip(self.center, origin, self.extent, strict=True)]
        rounding = add_up(matvec(expr.magnitudes(weight), sizes)) * ROUNDING + TINY
        return (spanned + sqrt(largest_eigenvalue(image.shape)) + rounding) * (1 + ROUNDING)


class Gauge(Protocol):
    """Positive sizes, by the first coordinates. Any would be sound."""

    def of_segment(self, segment: Vector) -> Expr: ...

    def of_ellipsoid(self, reach: Ellipsotope) -> Expr: ...


@dataclass(frozen=True)
class _ByWidths:
    scales: Vector

    def of_segment(self, segment: Vector) -> Expr:
        scaled = [entry * scale for entry, scale in zip(segment, self.scales, strict=False) if entry is not ZERO]
        return abs(scaled[0]) + 1e-30 if len(scaled) == 1 else sqrt(dot(scaled, scaled) + 1e-60)

    def of_ellipsoid(self, reach: Ellipsotope) -> Expr:
        return self.of_segment(reach.deviations)


@dataclass(frozen=True)
class _ByWeight:
    gram: Matrix

    def of_segment(self, segment: Vector) -> Expr:
        states = segment[: len(self.gram)]
        return sqrt(abs(dot(states, matvec(self.gram, states))) + 1e-60)

    def of_ellipsoid(self, reach: Ellipsotope) -> Expr:
        rows = zip(self.gram, reach.shape, strict=False)
        return sqrt(abs(add_up(dot(own, row[: len(own)]) for own, row in rows)) + 1e-60)
