"""Step control: which sub-step to try next. It decides how tight an enclosure is, never whether it holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ncp_torch.arrays import ROUNDING, Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.enclosure.step import AprioriEnclosure, InputSet, ReachSet, Step, advance, mapped
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.certify.intervals.pieces import has_branches
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ONE, Expr, Vector, less, maximum, minimum, sqrt, where
from ncp_torch.systems.graph import Graph

#: Step lengths, as shares of a knot: the first, the shortest taken for tightness, and the shortest of all.
FIRST_SHARE, _FINE_SHARE, _LEAST_SHARE = 2.0**-2, 2.0**-5, 2.0**-16
# A lane fails if a step of this share of a knot may still break a constraint.
_GRAZING_SHARE = 2.0**-8
# The aims: motion against the set's size, and errors per knot against it.
_MOTION, _REMAINDER, _TRUNCATION = 0.25, 0.004, 0.002
# A jump is spread over the distance that it moves a state in this share of a knot. Less would make the step stiff.
GRAIN = 2.0**-4


@dataclass(frozen=True)
class StepSizeControl:
    """What a lane remembers between attempts."""

    scatter: Vector  # how far velocities differed from the centre's
    share: Expr
    retried: Expr  # 1 if the last box was too small and this length is getting its second try
    limit: Vector  # the error at which the lane gives up

    @staticmethod
    def variables(dim: int) -> StepSizeControl:
        share, retried = expr.variable("share"), expr.variable("retried")
        return StepSizeControl(expr.vector("scatter", dim), share, retried, expr.vector("limit", dim))

    def entries(self) -> Vector:
        return [*self.scatter, self.share, self.retried, *self.limit]


def attempt(
    graph: Graph,
    reach_set: ReachSet,
    input_set: InputSet,
    step_control: StepSizeControl,
    dt: float,
    disturbance: Floats,
    free_space: FreeSpace,
) -> Vector:
    """New values of `reach_set.entries()` and then `step_control.entries()`, less the limit, which stays.

    The reach set moves only by a step that holds and is clear of the constraints. Otherwise it stays as it is, or its
    `left` becomes NaN.
    """
    share, velocity = reach_set.granted(step_control.share), graph(reach_set.center, input_set.held)
    apriori = _apriori_enclosure(reach_set, step_control, velocity, share * dt)
    if has_branches(graph.outputs):
        apriori = replace(apriori, grain=[s * (dt * GRAIN) for s in step_control.scatter])
    step = advance(graph, reach_set, input_set, apriori, dt, disturbance)

    coarse, roomy = _coarseness(reach_set, apriori, step, share, dt)
    accepted = step.holds * less(coarse, 2)
    halve = where(step.holds, less(1, coarse), step_control.retried)
    hopeful = _hopeful(reach_set, step_control)
    if free_space:
        clear = free_space.clear(reach_set.swept(graph.states, step.moves))
        blocked = step.holds * (1 - clear)
        accepted, halve = accepted * clear, maximum(halve, blocked)
        hopeful = hopeful * maximum(1 - blocked, less(_GRAZING_SHARE, share))
    longer = maximum(where(roomy, minimum(share * 2, 1), share), step_control.share)
    next_share = where(halve, share * 0.5, where(accepted, longer, share))
    scatter = [maximum(speed.high - v, v - speed.low) for speed, v in zip(step.speeds, velocity, strict=True)]

    *kept, left = (
        where(accepted, new, old) for new, old in zip(step.moved.entries(), reach_set.entries(), strict=True)
    )
    return [
        *kept,
        where(hopeful * less(_LEAST_SHARE, next_share), left, math.nan),
        *(where(less(s, math.inf), s, 0) for s in scatter),
        next_share,
        (1 - step.holds) * (1 - step_control.retried),
    ]


def attempt_map(
    graph: Graph,
    reach_set: ReachSet,
    input_set: InputSet,
    step_control: StepSizeControl,
    disturbance: Floats,
    free_space: FreeSpace,
) -> Vector:
    """New values of `reach_set.entries()` after a whole knot of a map. There is no shorter step to try."""
    holds, moved = mapped(graph, reach_set, input_set, disturbance)
    for sample in (reach_set, moved) if free_space else ():
        holds = holds * free_space.clear(sample.swept(graph.states, [Interval.point(0)] * len(graph.states)))
    return replace(moved, left=where(holds * _hopeful(reach_set, step_control), 0, math.nan)).entries()


def _hopeful(reach_set: ReachSet, step_control: StepSizeControl) -> Expr:
    return math.prod((less(e, limit) for e, limit in zip(reach_set.error, step_control.limit, strict=True)), start=ONE)


def _apriori_enclosure(
    reach_set: ReachSet, step_control: StepSizeControl, velocity: Vector, h: Expr
) -> AprioriEnclosure:
    pivot = [c + h * 0.5 * v for c, v in zip(reach_set.center, velocity, strict=True)]
    radii = [
        (r + h * 0.5 * abs(v)) * 1.01 + minimum(h * 1.3 * s, (r + h * abs(v)) * 2) + abs(c) * (8 * ROUNDING)
        for c, r, v, s in zip(reach_set.center, reach_set.extent(), velocity, step_control.scatter, strict=True)
    ]
    return AprioriEnclosure(step_control.share, pivot, radii)


def _coarseness(
    reach_set: ReachSet, apriori: AprioriEnclosure, step: Step, share: Expr, dt: float
) -> tuple[Expr, Expr]:
    """The step's length over the length that meets the aims, roughly; and whether twice the length would meet them."""
    extent = reach_set.extent()
    motion = maximum(0, *(apriori.radii[i] / extent[i] - 1.01 for i in step.nonlinear)) / _MOTION
    remainder = maximum(*(e / r for e, r in zip(step.remainder, extent, strict=True))) * (dt / _REMAINDER)
    scale = [r + share * dt * speed.magnitude * 0.1 for r, speed in zip(extent, step.speeds, strict=True)]
    if apriori.grain is not None:
        # Across a jump the remainder is large, and truncation need only be small beside it.
        scale = [r + e * (10 * dt) for r, e in zip(scale, step.remainder, strict=True)]
    truncation = maximum(*(e / r for e, r in zip(step.truncation, scale, strict=True))) / (share * _TRUNCATION)
    # A shorter step lowers the remainder only as far as motion, not the set's own size, is its cause.
    curved, cut = minimum(motion, sqrt(remainder)), sqrt(sqrt(truncation))
    return maximum(where(less(_FINE_SHARE, share), curved, 0), cut), less(maximum(curved, cut), 0.45)
