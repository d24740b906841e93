"""The verification slack of a signal with feedback: a differentiable copy of its enclosure, one step per knot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope, Piece
from ncp_torch.certify.funnel.knot import Knot, nearest_image, with_input, wrapped
from ncp_torch.certify.funnel.step import domain_of
from ncp_torch.certify.funnel.step_control import LONGEST_SHARE
from ncp_torch.certify.intervals.pieces import has_pieces
from ncp_torch.certify.taylor import plus, plus_identity
from ncp_torch.search.funnel.approximate import flow_integral, unrounded
from ncp_torch.search.funnel.lanes import Laws
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.search.funnel.pieces import telling_pieces
from ncp_torch.search.funnel.prices import excess_cost
from ncp_torch.search.integrator import with_quick_sines
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import pullback
from ncp_torch.symbolic.expr import ZERO, Expr, Vector, add_up, dot, matmul, matvec, maximum, minimum
from ncp_torch.symbolic.program import Program
from ncp_torch.symbolic.scan import Scan
from ncp_torch.systems.graph import Graph

#: Below this slack the enclosure counts as lost, and its gradient as meaningless.
LOST = -1.5
#: The objective is a little more hopeful than the certifier, so training wants this much slack.
MARGIN = 0.05
# A set pays for coming within this share of its own size of a wall, at that price for each knot.
_BERTH, _CROWDING_PRICE = 0.25, 10.0
# A relayed signal ends within this share of its route's clearance.
_HANDOVER = 0.6


@dataclass(frozen=True)
class Verdicts:
    """For each cell.

    Attributes:
        slack: Minus the logarithm of the landing's size against the core's, or the room at the nearest wall if less.
        landing: The first of those.
        barrier: The logarithm of the size of the nonlinear error along the way, plus a price for nearness to walls. It
            rises steeply before the enclosure is lost, which the slack does not.
        cost: The user's, summed along the funnel's middle.
    """

    slack: Tensor
    landing: Tensor
    barrier: Tensor
    cost: Tensor


class FunnelObjective:
    """Lanes come last in every tensor. With parameters, each cell is followed for their most telling pieces."""

    def __init__(self, model: SearchModel, disturbance: Floats, misreading: Floats) -> None:
        self.model, self.graph, self.data, self.tuning = model, model.graph, model.data, model.tuning
        dim, regulator, period = len(self.graph.states), self.data.required_regulator, self.data.chart.period
        self.piece = Piece.variables(len(self.graph.parameters))
        self.pieces = telling_pieces(self.graph, self.data.x_star, self.data.u_star, self.data.parameter_pieces)
        states, knot = (
            Ellipsotope.variables(dim, dim + len(self.piece.center)),
            Knot.variables(dim, len(self.graph.inputs)),
        )
        ends, (overhang, energy, crowding, deepest, cost) = expr.vector("end", dim), expr.vector("sums", 5)
        joint, _ = with_input(states, knot, self.data.inputs, np.zeros(dim), misreading)
        after = self._after(states, joint, knot, ends, disturbance)
        # An angle's set must stay within half a period of its reference.
        spans = zip(states.center, knot.reference, states.extent, period, strict=True)
        beyond = add_up(maximum((abs(c - ref) + r) * (1 / (0.48 * p)) - 1, 0) for c, ref, r, p in spans if p)
        error = add_up(after.shape[i][i] * unit**-2 for i, unit in enumerate(self.tuning.scale))
        sums = {overhang: overhang + beyond, energy: energy + error}
        if model.walls:
            # Between knots a set bulges by a part of its travel.
            bulge = 0 if self.data.discrete else 0.3
            extent = [r + abs(a - b) * bulge for r, a, b in zip(after.extent, after.center, states.center, strict=True)]
            depths = model.walls.against_size(after.center, extent, after.support)
            sums[crowding] = crowding + add_up((near := maximum(depth + _BERTH, 0)) * near for depth in depths)
            # It starts at 0, so it is kept above the depth at which the room at a wall no longer matters.
            sums[deepest] = maximum(deepest, *(depth + 1 for depth in depths))
        if model.cost:
            sums[cost] = cost + excess_cost(model, states.center, joint.center[dim:])
        carried, piecewise = [*states.entries(), *sums, *self.piece.entries()], any(map(has_pieces, self.graph.plant))
        following = unrounded([*after.entries(), *sums.values(), *self.piece.entries()], piecewise or bool(model.walls))
        self._knots = Scan(carried, knot.entries() + ends, following, cheapen=with_quick_sines)

        aim, leeway = expr.vector("aim", dim), expr.variable("leeway")
        nearest = [c - z for c, z in zip(states.center, wrapped(states.center, aim, period), strict=True)]
        origin = nearest if self.tuning.relay else nearest_image(states.center, self.data.chart)
        (size,) = unrounded([states.norm_bound((regulator.weight / regulator.level).tolist(), origin)])
        slack = landing = leeway - Expr("log", size) - 3 * overhang
        barrier = 0.5 * Expr("log", energy)
        if model.walls:
            slack, barrier = minimum(slack, MARGIN + 1 - deepest), barrier + _CROWDING_PRICE * crowding
        results = [slack, landing, barrier, cost if model.cost else ZERO]
        self._landing = Scan(carried, [*aim, leeway], results + [ZERO] * (len(carried) - len(results)))
        self._radii_rows = [carried.index(states.generators[i][i]) for i in range(dim)]
        self._shape_rows = [carried.index(states.shape[i][i]) for i in range(dim)]
        self._field = _FusedField(self.graph)

    def _after(
        self, states: Ellipsotope, joint: Ellipsotope, knot: Knot, ends: Vector, disturbance: Floats
    ) -> Ellipsotope:
        """The set one knot on. `ends` is where the knot's reference goes under its signal alone."""
        graph, dim, kept = self.graph, len(ends), len(states.generators[0])
        travel = [end - ref for end, ref in zip(ends, knot.reference, strict=True)]
        if self.data.discrete:
            domain = domain_of(graph, joint, self.piece, states.center, [ZERO] * dim)
            forms, integral = domain(graph.plant), plus_identity([[ZERO] * dim] * dim)
            moved = domain.reach.mapped([form.slopes for form in forms], [form.value for form in forms])
        else:
            half = [z * 0.5 for z in travel]
            motion = [abs(z) * (0.52 * LONGEST_SHARE) + r * 0.02 for z, r in zip(travel, states.extent, strict=True)]
            domain = domain_of(graph, joint, self.piece, plus(states.center, half), motion)
            forms = domain(graph.plant)
            slopes = [form.slopes for form in forms]
            integral = flow_integral([row[:dim] for row in slopes], self.data.dt, self.tuning.halvings)
            # The centre moves as the reference does, but for the difference of their velocities.
            nominal = graph(plus(knot.reference, half), knot.signal)
            drift = matvec(integral, [form.value - speed for form, speed in zip(forms, nominal, strict=True)])
            moved = domain.reach.mapped(
                plus_identity(matmul(integral, slopes)), plus(plus(states.center, travel), drift)
            )
        noise = [form.error + w for form, w in zip(forms, disturbance, strict=True)]
        felt = [(i, e) for i, e in enumerate(noise) if unrounded([e]) != [ZERO]]
        segments = [[dot([row[i]], [e]) for row in integral] for i, e in felt] + expr.transpose(moved.generators)[kept:]
        weight = [list(map(expr.lift, row)) for row in self.data.required_regulator.gauge(self.data.chart)]
        return moved.leading(dim, kept).plus(segments, states.gauge(domain.radii[:dim], weight, kept > dim))

    def __call__(
        self,
        centers: Tensor,
        radii: Tensor,
        signals: Tensor,
        references: Tensor,
        gains: Tensor,
        steps: Ints,
        aims: Floats,
    ) -> Verdicts:
        """`aims` (d, n) is where each signal should end: x*, unless it is relayed."""
        (knots, dim, count), each = references.shape, len(self.pieces)
        ends = references
        if not self.data.discrete:
            # Multiple shooting: every knot of every cell is one lane of a single call.
            held, starts = (part.transpose(0, 1).flatten(1) for part in (signals, references))
            times = torch.linspace(0, self.data.dt, 2**self.tuning.halvings + 1, dtype=signals.dtype)
            ends = odeint(lambda _, x: self._field(x, held), starts, times, method="rk4")[-1]
            ends = ends.unflatten(1, (knots, count)).transpose(0, 1)
        start = centers.new_zeros(len(self._knots.carried), count)
        start[:dim], start[self._radii_rows], start[self._shape_rows] = centers, radii, (1e-6 * radii.detach()) ** 2
        fed = [signals, references, gains, ends, torch.tensor(np.vstack([aims, self._leeway(aims)])[None])]
        if self.piece.center:
            start, *fed = (part.repeat_interleave(each, -1) for part in (start, *fed))
            pieces = np.tile(np.hstack([self.pieces.centers, self.pieces.radii]).T, count)
            start, steps = torch.cat([start[: -len(pieces)], torch.tensor(pieces)]), np.repeat(steps, each)
        final = self._knots.final(start, fed[:-1], steps)
        results = self._landing.final(final, fed[-1:], np.ones(count * each, np.int64))[:4].unflatten(1, (count, each))
        if each == 1:
            return Verdicts(*results[..., 0])
        slack, landing, barrier, cost = results
        return Verdicts(slack.amin(-1), landing.amin(-1), (4 * barrier).logsumexp(-1) / 4, cost.mean(-1))

    def _leeway(self, aims: Floats) -> Floats:
        """The logarithm of how much larger than the core a landing may be, if it is relayed."""
        if (relay := self.tuning.relay) is None:
            return np.zeros(aims.shape[1])
        ratio = (_HANDOVER * relay.units / self.data.epsilon[relay.guide.axes]).min()
        return np.log(max(ratio, 1)) * np.any(self.data.x_star != aims.T, axis=-1)

    def untrained(self, centers: Floats, radii: Floats, laws: Laws, steps: Ints, aims: Floats) -> Floats:
        """The barrier of each cell (n, d); infinite where the enclosure is lost."""
        signals, references, gains = (torch.tensor(part[: steps.max()]) for part in laws.arrays())
        with torch.no_grad():
            found = self(torch.tensor(centers.T), torch.tensor(radii.T), signals, references, gains, steps, aims)
        return np.where(found.slack > LOST, found.barrier, np.inf)


class _FusedField:
    """f on tensors (d, n) and (m, n), and its gradient, as one operation each."""

    def __init__(self, graph: Graph) -> None:
        names, weights = graph.states + graph.inputs, expr.vector("weight", len(graph.states))
        self.forward = Program(names, with_quick_sines(graph.outputs))
        self.backward = Program(names + weights, with_quick_sines(pullback(graph.outputs, weights, names)))

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return _Field.apply(self, torch.cat([x, u]))


class _Field(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, field: _FusedField, point: Tensor) -> Tensor:
        context.field, context.point = field, point.detach().numpy()
        return torch.from_numpy(field.forward(context.point))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        pulled = context.field.backward(np.vstack([context.point, gradients[0].numpy()]))
        return None, torch.from_numpy(pulled).nan_to_num_(0, 0, 0)
