"""Which sub-step to try next. That decides how tight a funnel is. Only a step that holds, and is clear, is taken."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ncp_torch.arrays import ROUNDING, Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.enclosure.step_control import GRAIN
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope, Piece
from ncp_torch.certify.funnel.step import Step, advance, iterate
from ncp_torch.certify.intervals.pieces import has_branches
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ONE, Expr, Matrix, Vector, less, maximum, minimum, where
from ncp_torch.systems.graph import Graph

#: A cell's sub-steps are at most this share of a knot.
LONGEST_SHARE = 2.0**-4
# They are whole multiples of this share, so that they add up to the knot exactly.
_TICK = 2.0**-30
# The shortest of all, and the shortest that is tried in order to pass a constraint.
_LEAST_SHARE, _GRAZING_SHARE = 2.0**-12, 2.0**-7
# The truncation that a knot may add, against the set's size.
_TRUNCATION = 0.002


@dataclass(frozen=True)
class StepControl:
    """What a lane remembers between attempts."""

    left: Expr  # the share of the knot still to go
    share: Expr
    retried: Expr  # 1 if the last guess of the motion was too small, and this length is getting its second try
    scatter: Vector  # how far velocities differed from the centre's
    longest: Expr


@dataclass(frozen=True)
class Attempt:
    """A step of that `share` of a knot. The lane goes on where it is `hopeful`, with these values of its control."""

    step: Step
    share: Expr
    accepted: Expr
    hopeful: Expr
    control: Vector


def whole_step(
    graph: Graph, joint: Ellipsotope, piece: Piece, disturbance: Floats, weight: Matrix, free_space: FreeSpace | None
) -> Attempt:
    """A map leaves nothing to choose."""
    step = iterate(graph, joint, piece, disturbance, weight)
    accepted = step.holds * (free_space.clear(step.domain) if free_space else ONE)
    return Attempt(step, ONE, accepted, accepted, [])


def sub_step(
    graph: Graph,
    joint: Ellipsotope,
    piece: Piece,
    control: StepControl,
    dt: float,
    disturbance: Floats,
    weight: Matrix,
    free_space: FreeSpace | None,
) -> Attempt:
    share, retried, center = minimum(control.share, control.left), control.retried, joint.center[: len(graph.states)]
    h, names = share * dt, graph.states + graph.inputs + graph.parameters
    velocity = expr.substitute(graph.plant, dict(zip(names, joint.center + piece.center, strict=True)))
    pivot = [c + h * 0.5 * v for c, v in zip(center, velocity, strict=True)]
    motion = [
        h * (abs(v) * 0.52 + s * 1.2) + (abs(c) + r) * (8 * ROUNDING)
        for c, r, v, s in zip(center, joint.extent, velocity, control.scatter, strict=False)
    ]
    grain = [s * (dt * GRAIN) for s in control.scatter] if has_branches(graph.plant) else None
    step = advance(graph, joint, piece, h, pivot, motion, grain, disturbance, weight)
    scales = [r + h * 0.1 * speed.magnitude for r, speed in zip(joint.extent, step.speeds, strict=False)]
    if grain is not None:
        # Across a jump the remainder is large, and truncation need only be small beside it.
        scales = [r + e * (10 * dt) for r, e in zip(scales, step.remainder, strict=True)]
    coarse = maximum(*(e / r for e, r in zip(step.truncation, scales, strict=True))) / (share * _TRUNCATION)
    accepted, halve, hopeful = step.holds * less(coarse, 16), where(step.holds, less(1, coarse), retried), ONE
    if free_space:
        blocked = step.holds * (1 - free_space.clear(step.domain))
        accepted, halve = accepted * (1 - blocked), maximum(halve, blocked)
        hopeful = 1 - blocked * (1 - less(_GRAZING_SHARE, share))
    doubled = minimum(control.share * 2, control.longest)
    longer = where(accepted * less(coarse, 0.04) * (1 - retried), doubled, control.share)
    next_share = where(halve, Expr("floor", share * (0.5 / _TICK)) * _TICK, longer)
    spreads = [maximum(speed.high - v, v - speed.low) for speed, v in zip(step.speeds, velocity, strict=True)]
    values = [*(where(less(s, math.inf), s, 0) for s in spreads), next_share, (1 - step.holds) * (1 - retried)]
    return Attempt(step, share, accepted, hopeful * less(_LEAST_SHARE, next_share), values)
