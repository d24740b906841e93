"""One validated sub-step of a cell's flow, as expressions. docs/guarantee.md derives each line.

The set carried along is `center + spread @ s + e`, for the cell's own s in [-1, 1]^d. The error e lies both in the
box `error`, which is tight for shears, and in the ellipsoid `shape`, which does not grow under rotation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ncp_torch.arrays import ROUNDING, TINY, Floats
from ncp_torch.certify.affine import Linearisation
from ncp_torch.certify.interval import Interval
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ONE, ZERO, Expr, Matrix, Vector, add_up, dot, less, matmul, matvec, where
from ncp_torch.systems.graph import Graph

#: Step lengths, as shares of a knot: the first, the shortest taken for tightness, and the shortest of all.
FIRST_SHARE, _FINE_SHARE, _LEAST_SHARE = 2.0**-2, 2.0**-5, 2.0**-16
# What step control aims for: motion against the set's size, and errors per knot against it.
_MOTION, _REMAINDER, _TRUNCATION = 0.25, 0.004, 0.002


@dataclass(frozen=True)
class Flow:
    """What a lane carries from step to step. `left` is the share of the knot still to go; NaN once the lane fails."""

    center: Vector
    spread: Matrix
    error: Vector
    shape: Matrix
    slowest: Vector  # the range of velocities since the knot began
    fastest: Vector
    scatter: Vector  # a guess at how far velocities differ from the centre's
    left: Expr
    share: Expr
    retried: Expr

    @staticmethod
    def variables(dim: int) -> Flow:
        square = expr.matrix("shape", dim, dim)
        shape = [[square[min(i, j)][max(i, j)] for j in range(dim)] for i in range(dim)]
        slowest, fastest, scatter = (expr.vector(name, dim) for name in ("slowest", "fastest", "scatter"))
        left, share, retried = map(expr.variable, ("left", "share", "retried"))
        center, spread, error = expr.vector("center", dim), expr.matrix("spread", dim, dim), expr.vector("error", dim)
        return Flow(center, spread, error, shape, slowest, fastest, scatter, left, share, retried)

    def proved(self) -> Vector:
        """The entries that change only when a step is accepted."""
        triangle = [entry for i, row in enumerate(self.shape) for entry in row[i:]]
        return [*self.center, *expr.flat(self.spread), *self.error, *triangle, *self.slowest, *self.fastest, self.left]

    def entries(self) -> Vector:
        return [*self.proved(), *self.scatter, self.share, self.retried]

    def extent(self) -> Vector:
        """Half-widths of a box about `center` that holds the set."""
        return [(add_up(map(abs, row)) + e) * (1 + ROUNDING) for row, e in zip(self.spread, self.error, strict=True)]


@dataclass(frozen=True)
class Drive:
    """The input `held + feedback @ s`, give or take `slop`. A lane gives up when its error passes `limit`."""

    held: Vector
    feedback: Matrix
    slop: Vector
    limit: Vector

    @staticmethod
    def variables(dim: int, inputs: int, gains: bool) -> Drive:
        feedback = expr.matrix("feedback", inputs, dim) if gains else [[ZERO] * dim] * inputs
        slop = expr.vector("slop", inputs) if gains else [ZERO] * inputs
        return Drive(expr.vector("held", inputs), feedback, slop, expr.vector("limit", dim))

    def entries(self) -> Vector:
        return [
            entry for entry in (*self.held, *expr.flat(self.feedback), *self.slop, *self.limit) if entry is not ZERO
        ]

    def extent(self) -> Vector:
        return [(add_up(map(abs, row)) + e) * (1 + ROUNDING) for row, e in zip(self.feedback, self.slop, strict=True)]


def attempt(graph: Graph, flow: Flow, drive: Drive, dt: float, disturbance: Floats) -> Vector:
    """New values of `flow.entries()`: one step further if it can be proved, else ready for another try."""
    dim, share = len(flow.center), expr.minimum(flow.share, flow.left)
    h, extent, input_extent = share * dt, flow.extent(), drive.extent()

    # Guess a box for the whole step. Only the test below makes it a fact.
    velocity = graph(flow.center, drive.held)
    pivot = [c + h * 0.5 * v for c, v in zip(flow.center, velocity, strict=True)]
    radii = [
        (r + h * 0.5 * abs(v)) * 1.01 + expr.minimum(h * 1.3 * s, (r + h * abs(v)) * 2) + abs(c) * (8 * ROUNDING)
        for c, r, v, s in zip(flow.center, extent, velocity, flow.scatter, strict=True)
    ]
    box = Linearisation(graph.states + graph.inputs, pivot + drive.held, radii + input_extent)
    forms = box(graph.outputs)
    speeds = [box.range(form) + Interval.around(0, expr.lift(w)) for form, w in zip(forms, disturbance, strict=True)]
    contained = ONE
    for c, r, z, radius, speed, form in zip(flow.center, extent, pivot, radii, speeds, forms, strict=True):
        reached = Interval.around(c, r) - Interval.point(z) + Interval(ZERO, h * (1 + ROUNDING)) * speed
        contained = contained * less(reached.magnitude, radius) * less(form.error, math.inf)

    # On the box, x' = drift + J (x - center) + B feedback s + w, with |w| <= noise.
    jacobian, lever = [form.slopes[:dim] for form in forms], [form.slopes[dim:] for form in forms]
    size_j, size_b = expr.magnitudes(jacobian), expr.magnitudes(lever)
    back = [c - z for c, z in zip(flow.center, pivot, strict=True)]
    drift = [form.value + dot(row, back) for form, row in zip(forms, jacobian, strict=True)]
    top_speed = [speed.magnitude for speed in speeds]
    noise = [
        form.error + w + dot(b, drive.slop) + (abs(form.value) + box.swing(form) * 2 + top) * ROUNDING
        for form, w, b, top in zip(forms, disturbance, size_b, top_speed, strict=True)
    ]

    # The linear part moves the set by a Taylor polynomial. The rest goes into the error.
    integral = _series(jacobian, h)
    transition = _plus_identity(matmul(integral, jacobian))
    fresh = _accumulated(size_j, h, noise, top_speed)
    fresh = [
        (e + (abs(c) + r) * ROUNDING) * (1 + ROUNDING) + TINY
        for e, c, r in zip(fresh, flow.center, extent, strict=True)
    ]
    pushed = matmul(matmul(integral, lever), drive.feedback)
    spread = [_plus(*rows) for rows in zip(matmul(transition, flow.spread), pushed, strict=True)]
    shape = _ellipsoid_sum(transition, flow.shape, fresh, extent)
    boxed = _plus(matvec(expr.magnitudes(transition), flow.error), fresh)
    error = [expr.minimum(e, expr.sqrt(shape[i][i])) * (1 + ROUNDING) for i, e in enumerate(boxed)]
    moved = Flow(
        _plus(flow.center, matvec(integral, drift)),
        spread,
        error,
        shape,
        [expr.minimum(old, speed.low) for old, speed in zip(flow.slowest, speeds, strict=True)],
        [expr.maximum(old, speed.high) for old, speed in zip(flow.fastest, speeds, strict=True)],
        flow.scatter,
        flow.left - share,
        flow.share,
        flow.retried,
    )

    # Step control. It decides how tight the result is, never whether it holds. `coarse` grows about as h does.
    scale = [r + h * top * 0.1 for r, top in zip(extent, top_speed, strict=True)]
    motion = expr.maximum(0, *(radii[i] / extent[i] - 1.01 for i in sorted(box.nonlinear) if i < dim)) / _MOTION
    remainder = expr.maximum(*(form.error / r for form, r in zip(forms, extent, strict=True))) * (dt / _REMAINDER)
    cut = _accumulated(size_j, h, [ZERO] * dim, top_speed)
    truncation = expr.maximum(*(e / r for e, r in zip(cut, scale, strict=True))) / (share * _TRUNCATION)
    curved = where(less(_FINE_SHARE, share), expr.minimum(motion, expr.sqrt(remainder)), 0.5)
    coarse = expr.maximum(curved, expr.sqrt(expr.sqrt(truncation)))
    accepted = contained * less(coarse, 2)
    halve = where(contained, less(1, coarse), flow.retried)
    finer = expr.maximum(expr.minimum(motion, expr.sqrt(remainder)), coarse * less(0.5, coarse))
    grow = accepted * less(expr.maximum(finer, expr.sqrt(expr.sqrt(truncation))), 0.45)
    next_share = where(halve + contained * (1 - accepted), share * 0.5, where(grow, expr.minimum(share * 2, 1), share))
    scatter = [expr.maximum(speed.high - v, v - speed.low) for speed, v in zip(speeds, velocity, strict=True)]

    *kept, left = (where(accepted, new, old) for new, old in zip(moved.proved(), flow.proved(), strict=True))
    hopeful = math.prod((less(e, limit) for e, limit in zip(flow.error, drive.limit, strict=True)), start=ONE)
    return [
        *kept,
        where(hopeful * less(_LEAST_SHARE, next_share), left, math.nan),
        *(where(less(s, math.inf), s, 0) for s in scatter),
        where(accepted * (1 - halve), expr.maximum(next_share, flow.share), next_share),
        (1 - contained) * (1 - flow.retried),
    ]


def _plus(a: Vector, b: Vector) -> Vector:
    return [p + q for p, q in zip(a, b, strict=True)]


def _plus_identity(a: Matrix) -> Matrix:
    return [[entry + 1 if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(a)]


def _scaled(a: Matrix, factor: Expr) -> Matrix:
    return [[dot([entry], [factor]) for entry in row] for row in a]


def _series(jacobian: Matrix, h: Expr) -> Matrix:
    """h I + h^2 J / 2 + h^3 J^2 / 6."""
    inner = _plus_identity(_scaled(jacobian, h / 3))
    return _scaled(_plus_identity(matmul(_scaled(jacobian, h * 0.5), inner)), h)


def _accumulated(size_j: Matrix, h: Expr, noise: Vector, top_speed: Vector) -> Vector:
    """(h I + h^2 |J| / 2 + h^3 |J|^2 / 6) noise + h^4 |J|^3 top_speed / 24."""
    total = top_speed
    for order in (4, 3, 2):
        total = [w + dot([h / order], [term]) for w, term in zip(noise, matvec(size_j, total), strict=True)]
    return [dot([h], [term]) for term in total]


def _ellipsoid_sum(transition: Matrix, shape: Matrix, box: Vector, units: Vector) -> Matrix:
    """An ellipsoid about the image of one ellipsoid plus a box: the sum of Q_k / p_k, for shares p_k that add to 1."""
    dim = len(box)
    half = matmul(transition, shape)
    image = [[dot(half[min(i, j)], transition[max(i, j)]) for j in range(dim)] for i in range(dim)]
    sizes = matvec(expr.magnitudes(transition), [expr.sqrt(shape[i][i]) for i in range(dim)])
    for i, size in enumerate(sizes):
        image[i][i] = image[i][i] + (size * size * (dim * ROUNDING) + TINY * TINY)
    old = expr.sqrt(add_up(image[i][i] / (unit * unit) for i, unit in enumerate(units)))
    total = (old + add_up(e / unit for e, unit in zip(box, units, strict=True))) * (1 + ROUNDING)
    grown = _scaled(image, total / old)
    for i, (e, unit) in enumerate(zip(box, units, strict=True)):
        grown[i][i] = grown[i][i] + e * unit * total
    return grown
