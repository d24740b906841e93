"""One validated sub-step of the joint set of states and held inputs, or one step of a map, as expressions."""

from __future__ import annotations

from dataclasses import dataclass

from ncp_torch.arrays import ROUNDING, TINY, Floats
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope, Piece
from ncp_torch.certify.funnel.linearisation import SetLinearisation
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.certify.taylor import HUGE, accumulated, most_damped, plus, plus_identity, series, truncation_error
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ZERO, Expr, Matrix, Vector, add_up, dot, less, matmul, matvec
from ncp_torch.systems.graph import Graph


@dataclass(frozen=True)
class Step:
    """Where `holds` is 1, every solution stays in `domain` and ends in `moved`. The rest is for step control."""

    holds: Expr
    moved: Ellipsotope
    domain: SetLinearisation
    speeds: list[Interval]
    remainder: Vector
    truncation: Vector


def advance(
    graph: Graph,
    joint: Ellipsotope,
    piece: Piece,
    h: Expr,
    pivot: Vector,
    motion: Vector,
    grain: Vector | None,
    disturbance: Floats,
    weight: Matrix,
) -> Step:
    """Test the guess that every solution moves by `pivot - center +- motion` at most, and take the step.

    `weight`, the core's, only steers how errors are summed.
    """
    dim, width = len(graph.states), len(graph.inputs)
    center, held, extent = joint.center[:dim], joint.center[dim:], joint.extent

    # 1. On the guessed domain, f is within its forms' errors of an affine function, and x' lies in `speeds`.
    domain = domain_of(graph, joint, piece, pivot, motion)
    forms = domain(graph.plant)
    if grain is not None:
        forms = most_damped(forms, domain.tilted(graph.plant, grain + [ZERO] * (len(domain.radii) - dim)))
    slopes = [form.slopes for form in forms]
    jacobian = [row[:dim] for row in slopes]
    size_j = expr.magnitudes(jacobian)
    speeds = [domain.range(f) + Interval.around(0, expr.lift(w)) for f, w in zip(forms, disturbance, strict=True)]
    top_speed = [speed.magnitude for speed in speeds]

    # 2. Picard's test: at those speeds no solution uses up its motion. NaN fails every comparison.
    factors = [h, *domain.radii, *top_speed, *(form.error for form in forms), *expr.flat(expr.magnitudes(slopes))]
    holds = less(0, h) * less(add_up(factors), HUGE)
    for c, z, room, speed in zip(center, pivot, motion, speeds, strict=True):
        reached = Interval.point(c) - Interval.point(z) + Interval(ZERO, h * (1 + ROUNDING)) * speed
        holds = holds * less(reached.magnitude, room)

    # 3. So x' = drift + [J B P] ((x, u, p) - center) + w throughout. `noise` bounds w, and pays for rounding below.
    back = [c - z for c, z in zip(center, pivot, strict=True)]
    drift = [form.value + dot(row, back) for form, row in zip(forms, jacobian, strict=True)]
    noise = [
        form.error + w + (abs(form.value) + domain.swing(form) * 2 + top) * ROUNDING
        for form, w, top in zip(forms, disturbance, top_speed, strict=True)
    ]

    # 4. A Taylor polynomial of the linear part moves the set. The inputs stay.
    integral = series(jacobian, h)
    transition = plus_identity(matmul(integral, slopes) + [[ZERO] * len(domain.radii)] * width)
    moved = domain.reach.mapped(transition, plus(center, matvec(integral, drift)) + held)

    # 5. All the rest is a box of fresh error, which joins the ellipsoid.
    cuts = truncation_error(size_j, h, top_speed)
    fresh = [
        (e + cut + (abs(c) + r) * ROUNDING) * (1 + ROUNDING) + TINY
        for e, cut, c, r in zip(accumulated(size_j, h, noise), cuts, center, extent, strict=False)
    ]
    return Step(
        holds, _with_error(moved, fresh, domain, piece, weight), domain, speeds, [form.error for form in forms], cuts
    )


def iterate(graph: Graph, joint: Ellipsotope, piece: Piece, disturbance: Floats, weight: Matrix) -> Step:
    """One step of a map. Its `domain` is the set that it starts from."""
    dim, width = len(graph.states), len(graph.inputs)
    domain = domain_of(graph, joint, piece, joint.center[:dim], [ZERO] * dim)
    forms = domain(graph.plant)
    slopes, errors = [form.slopes for form in forms], [form.error for form in forms]
    # A form's interval is NaN where f may be undefined, and NaN fails every comparison.
    factors = [*domain.radii, *(domain.range(form).magnitude for form in forms), *errors]
    holds = less(add_up(factors + expr.flat(expr.magnitudes(slopes))), HUGE)
    held = plus_identity([[ZERO] * len(domain.radii)] * (dim + width))[dim:]
    moved = domain.reach.mapped(slopes + held, [form.value for form in forms] + joint.center[dim:])
    fresh = [
        (form.error + w + (abs(form.value) + domain.swing(form)) * ROUNDING) * (1 + ROUNDING) + TINY
        for form, w in zip(forms, disturbance, strict=True)
    ]
    return Step(holds, _with_error(moved, fresh, domain, piece, weight), domain, [], errors, [])


def domain_of(graph: Graph, joint: Ellipsotope, piece: Piece, pivot: Vector, motion: Vector) -> SetLinearisation:
    """The set of states, inputs and parameters, with the states moved to `pivot +- motion`."""
    dim = len(pivot)
    names, whole = graph.states + graph.inputs + graph.parameters, joint.with_parameters(piece, dim)
    return SetLinearisation(names, pivot + whole.center[dim:], whole, motion + [ZERO] * (len(names) - dim))


def _with_error(
    moved: Ellipsotope, fresh: Vector, domain: SetLinearisation, piece: Piece, weight: Matrix
) -> Ellipsotope:
    segments = [[e if i == j else ZERO for j in range(len(moved.center))] for i, e in enumerate(fresh)]
    return moved.plus(segments, domain.reach.gauge(domain.radii[: len(fresh)], weight, bool(piece.center)))
