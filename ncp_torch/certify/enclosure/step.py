"""One validated sub-step of a cell's flow, as expressions. docs/theory/guarantee.md derives each line.

The set carried along is `center + generators @ s + e`, for the cell's own s in [-1, 1]^d and one more entry of s for
each parameter. The error e lies both in the box `error`, which is tight for shears, and in the ellipsoid `shape`, which
does not grow under rotation. This is conservative linearisation: Althoff, Stursberg and Buss (2008).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ncp_torch.arrays import ROUNDING, TINY, Floats
from ncp_torch.certify.intervals.affine import Affine, Linearisation
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.certify.taylor import (
    HUGE,
    accumulated,
    most_damped,
    plus,
    plus_identity,
    scaled,
    series,
    truncation_error,
)
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ONE, ZERO, Expr, Matrix, Vector, add_up, dot, less, matmul, matvec
from ncp_torch.systems.graph import Graph

# Shares of a knot are whole ticks, so they add up to the knot exactly.
_TICKS = 2.0**30


@dataclass(frozen=True)
class ReachSet:
    """What is proved of a lane so far. `left` is the share of the knot still to go; NaN once the lane fails."""

    center: Vector
    generators: Matrix
    error: Vector
    shape: Matrix
    slowest: Vector  # the range of velocities since the knot began
    fastest: Vector
    acceleration: Vector  # the fastest change since then in the linear part of f, along one solution
    remainder_sum: Vector  # the sum since then of what the linear part misses
    left: Expr

    @staticmethod
    def variables(dim: int, parameters: int = 0) -> ReachSet:
        shape = expr.symmetric("shape", dim)
        center, generators, error = (
            expr.vector("center", dim),
            expr.matrix("generators", dim, dim + parameters),
            expr.vector("error", dim),
        )
        slowest, fastest, acceleration, remainder_sum = (
            expr.vector(n, dim) for n in ("slowest", "fastest", "acceleration", "remainder_sum")
        )
        return ReachSet(
            center, generators, error, shape, slowest, fastest, acceleration, remainder_sum, expr.variable("left")
        )

    def entries(self) -> Vector:
        triangle = expr.triangle(self.shape)
        motion = [*self.slowest, *self.fastest, *self.acceleration, *self.remainder_sum]
        return [*self.center, *expr.flat(self.generators), *self.error, *triangle, *motion, self.left]

    def extent(self) -> Vector:
        """Half-widths of a box about `center` that holds the set."""
        return _extent(self.generators, self.error)

    def bend(self, dt: float, disturbance: Floats) -> Vector:
        """How far a solution strays from its chord over the knot so far, or any part of it, per share of the knot."""
        return [
            expr.minimum(high - low, acceleration * (dt / 2) + (remainder_sum + w) * 2) * (dt / 4 * (1 + ROUNDING))
            for low, high, acceleration, remainder_sum, w in zip(
                self.slowest, self.fastest, self.acceleration, self.remainder_sum, disturbance, strict=True
            )
        ]

    def swept(self, states: Vector, moves: list[Interval]) -> Linearisation:
        """The set plus any displacement within `moves`, as a domain for functions of `states`."""
        dim, columns = len(states), len(self.generators[0])
        rests = [
            (e + move.radius + (abs(c) + move.magnitude) * ROUNDING) * (1 + ROUNDING)
            for c, e, move in zip(self.center, self.error, moves, strict=True)
        ]
        domain = Linearisation(expr.vector("place", columns + dim), [ZERO] * (columns + dim), [ONE] * columns + rests)
        for i, (x, c, r, move) in enumerate(zip(states, self.center, self.extent(), moves, strict=True)):
            slopes = self.generators[i] + [ONE if j == i else ZERO for j in range(dim)]
            domain.forms[x] = Affine(c + move.middle, slopes, ZERO, Interval.around(c, r) + move)
        return domain

    def granted(self, share: Expr) -> Expr:
        """The share of the knot that a step takes when asked for `share`."""
        return expr.minimum(Expr("round", share * _TICKS) * (1 / _TICKS), self.left)


@dataclass(frozen=True)
class InputSet:
    """The input `held + feedback @ s`, give or take `input_error`."""

    held: Vector
    feedback: Matrix
    input_error: Vector

    @staticmethod
    def variables(dim: int, inputs: int, varies: bool) -> InputSet:
        feedback = expr.matrix("feedback", inputs, dim) if varies else [[ZERO] * dim] * inputs
        return InputSet(
            expr.vector("held", inputs), feedback, expr.vector("input_error", inputs) if varies else [ZERO] * inputs
        )

    def entries(self) -> Vector:
        return [entry for entry in (*self.held, *expr.flat(self.feedback), *self.input_error) if entry is not ZERO]

    def with_parameters(self, middles: Vector, radii: Vector) -> InputSet:
        """Each parameter as one more input. It has its own entry of s, which no true input reads."""
        dim, count = len(self.feedback[0]), len(middles)
        own = [[ZERO] * dim + [r if j == i else ZERO for j in range(count)] for i, r in enumerate(radii)]
        feedback = [row + [ZERO] * count for row in self.feedback] + own
        return InputSet(self.held + middles, feedback, self.input_error + [ZERO] * count)

    def extent(self) -> Vector:
        return _extent(self.feedback, self.input_error)


@dataclass(frozen=True)
class AprioriEnclosure:
    """A step's share of the knot, and a box `pivot +- radii` that may hold the whole step. Any values will do."""

    share: Expr
    pivot: Vector
    radii: Vector
    grain: Vector | None = None  # for dynamics with branches: how narrow a set may be pressed onto a switch


@dataclass(frozen=True)
class Step:
    """Where `holds` is 1, `moved` is the reach set after the step. The other fields are for step control."""

    holds: Expr
    moved: ReachSet
    speeds: list[Interval]
    moves: list[Interval]  # how far a solution can be from its start, at any time of the step
    remainder: Vector  # how far f is from its linearisation
    truncation: Vector
    nonlinear: list[int]  # the states that the remainder depends on


def advance(
    graph: Graph, reach_set: ReachSet, input_set: InputSet, apriori: AprioriEnclosure, dt: float, disturbance: Floats
) -> Step:
    """Test an a priori enclosure, and move the set by the step that it names."""
    dim, share, extent = len(reach_set.center), reach_set.granted(apriori.share), reach_set.extent()
    h = share * dt

    # 1. On the guessed box, f is within `remainder` of an affine function, and x' lies in `speeds`.
    box = Linearisation(graph.states + graph.inputs, apriori.pivot + input_set.held, apriori.radii + input_set.extent())
    forms = box(graph.outputs)
    if apriori.grain is not None:
        forms = most_damped(forms, box.tilted(graph.outputs, apriori.grain + [ZERO] * len(graph.inputs)))
    jacobian, lever = [form.slopes[:dim] for form in forms], [form.slopes[dim:] for form in forms]
    size_j, size_b, remainder = expr.magnitudes(jacobian), expr.magnitudes(lever), [form.error for form in forms]
    speeds = [box.range(form) + Interval.around(0, expr.lift(w)) for form, w in zip(forms, disturbance, strict=True)]
    top_speed = [speed.magnitude for speed in speeds]

    # 2. Picard's test: at those speeds no solution reaches the box's edge. NaN fails every comparison.
    factors = [h, *box.radii, *top_speed, *remainder, *expr.flat(size_j + size_b)]
    holds = less(0, share) * less(add_up(factors), HUGE)
    moves = [Interval(ZERO, h * (1 + ROUNDING)) * speed for speed in speeds]
    for c, r, z, radius, move in zip(reach_set.center, extent, apriori.pivot, apriori.radii, moves, strict=True):
        reached = Interval.around(c, r) - Interval.point(z) + move
        holds = holds * less(reached.magnitude, radius)

    # 3. So x' = drift + J (x - center) + B feedback s + w throughout. `noise` bounds w, and pays for rounding below.
    back = [c - z for c, z in zip(reach_set.center, apriori.pivot, strict=True)]
    drift = [form.value + dot(row, back) for form, row in zip(forms, jacobian, strict=True)]
    noise = [
        form.error + w + dot(b, input_set.input_error) + (abs(form.value) + box.swing(form) * 2 + top) * ROUNDING
        for form, w, b, top in zip(forms, disturbance, size_b, top_speed, strict=True)
    ]

    # 4. A Taylor polynomial of the linear part moves the set.
    integral = series(jacobian, h)
    transition = plus_identity(matmul(integral, jacobian))
    center = plus(reach_set.center, matvec(integral, drift))
    pushed = matmul(matmul(integral, lever), input_set.feedback)
    generators = [plus(*rows) for rows in zip(matmul(transition, reach_set.generators), pushed, strict=True)]

    # 5. All the rest is fresh error, added to the image of the old.
    truncation = truncation_error(size_j, h, top_speed)
    fresh = [
        (e + cut + (abs(c) + r) * ROUNDING) * (1 + ROUNDING) + TINY
        for e, cut, c, r in zip(accumulated(size_j, h, noise), truncation, reach_set.center, extent, strict=True)
    ]
    shape = _ellipsoid_sum(transition, reach_set.shape, fresh, extent)
    boxed = plus(matvec(expr.magnitudes(transition), reach_set.error), fresh)
    error = [expr.minimum(e, expr.sqrt(shape[i][i])) * (1 + ROUNDING) for i, e in enumerate(boxed)]

    # 6. What bounds the path between knots.
    slowest = [expr.minimum(old, speed.low) for old, speed in zip(reach_set.slowest, speeds, strict=True)]
    fastest = [expr.maximum(old, speed.high) for old, speed in zip(reach_set.fastest, speeds, strict=True)]
    acceleration = [
        expr.maximum(old, new) for old, new in zip(reach_set.acceleration, matvec(size_j, top_speed), strict=True)
    ]
    remainder_sum = [(old + new) * (1 + ROUNDING) for old, new in zip(reach_set.remainder_sum, remainder, strict=True)]
    moved = ReachSet(
        center, generators, error, shape, slowest, fastest, acceleration, remainder_sum, reach_set.left - share
    )
    return Step(holds, moved, speeds, moves, remainder, truncation, [i for i in sorted(box.nonlinear) if i < dim])


def mapped(graph: Graph, reach_set: ReachSet, input_set: InputSet, disturbance: Floats) -> tuple[Expr, ReachSet]:
    """For a map, whose next state is `graph.outputs`: 1 where the step holds, and the set at the next sample."""
    dim = len(reach_set.center)
    box = Linearisation(
        graph.states + graph.inputs, reach_set.center + input_set.held, reach_set.extent() + input_set.extent()
    )
    forms = box(graph.outputs)
    jacobian, lever = [form.slopes[:dim] for form in forms], [form.slopes[dim:] for form in forms]
    size_j, size_b = expr.magnitudes(jacobian), expr.magnitudes(lever)
    carried, pushed = matmul(jacobian, reach_set.generators), matmul(lever, input_set.feedback)
    generators = [plus(*rows) for rows in zip(carried, pushed, strict=True)]
    fresh = [
        (form.error + w + dot(b, input_set.input_error) + (abs(form.value) + box.swing(form)) * ROUNDING)
        * (1 + ROUNDING)
        + TINY
        for form, w, b in zip(forms, disturbance, size_b, strict=True)
    ]
    factors = [*box.radii, *fresh, *(box.range(form).magnitude for form in forms), *expr.flat(size_j + size_b)]
    boxed = plus(matvec(size_j, reach_set.error), fresh)
    shape = _ellipsoid_sum(jacobian, reach_set.shape, fresh, _extent(generators, boxed))
    error = [expr.minimum(e, expr.sqrt(shape[i][i])) * (1 + ROUNDING) for i, e in enumerate(boxed)]
    center = [form.value for form in forms]
    moved = replace(reach_set, center=center, generators=generators, error=error, shape=shape, left=ZERO)
    return less(add_up(factors), HUGE), moved


def _extent(generators: Matrix, error: Vector) -> Vector:
    return [(add_up(map(abs, row)) + e) * (1 + ROUNDING) for row, e in zip(generators, error, strict=True)]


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
    grown = scaled(image, total / old)
    for i, (e, unit) in enumerate(zip(box, units, strict=True)):
        grown[i][i] = grown[i][i] + e * unit * total
    return grown
