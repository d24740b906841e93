"""The verification slack of a signal with feedback: a differentiable copy of its enclosure, one step per knot."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope
from ncp_torch.certify.funnel.knot import Knot, nearest_image, with_input
from ncp_torch.certify.funnel.linearisation import SetLinearisation
from ncp_torch.certify.funnel.step_control import LONGEST_SHARE
from ncp_torch.certify.intervals.pieces import has_pieces
from ncp_torch.certify.taylor import plus, plus_identity
from ncp_torch.search.funnel.approximate import flow_integral, unrounded
from ncp_torch.search.funnel.lanes import Laws
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.search.integrator import with_quick_sines
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import pullback
from ncp_torch.symbolic.expr import ZERO, Expr, Vector, add_up, dot, matmul, matvec, maximum
from ncp_torch.symbolic.program import Program
from ncp_torch.symbolic.scan import Scan
from ncp_torch.systems.graph import Graph

#: Below this slack the enclosure counts as lost, and its gradient as meaningless.
LOST = -1.5


class FunnelObjective:
    """Lanes come last in every tensor."""

    def __init__(self, model: SearchModel, disturbance: Floats, misreading: Floats) -> None:
        self.graph, self.data, self.tuning = model.graph, model.data, model.tuning
        dim, regulator, period = len(self.graph.states), self.data.required_regulator, self.data.chart.period
        states, knot = Ellipsotope.variables(dim, dim), Knot.variables(dim, len(self.graph.inputs))
        ends, (overhang, energy) = expr.vector("end", dim), expr.vector("sums", 2)
        after = self._after(states, knot, ends, disturbance, misreading)
        # An angle's set must stay within half a period of its reference.
        spans = zip(states.center, knot.reference, states.extent, period, strict=True)
        beyond = add_up(maximum((abs(c - ref) + r) * (1 / (0.48 * p)) - 1, 0) for c, ref, r, p in spans if p)
        error = add_up(after.shape[i][i] * unit**-2 for i, unit in enumerate(self.tuning.scale))
        carried, piecewise = [*states.entries(), overhang, energy], any(map(has_pieces, self.graph.outputs))
        following = unrounded([*after.entries(), overhang + beyond, energy + error], piecewise)
        self._knots = Scan(carried, knot.entries() + ends, following, cheapen=with_quick_sines)

        origin = nearest_image(states.center, self.data.chart)
        (size,) = unrounded([states.norm_bound((regulator.weight / regulator.level).tolist(), origin)])
        results = [-Expr("log", size) - 3 * overhang, 0.5 * Expr("log", energy)]
        self._landing = Scan(carried, [], results + [ZERO] * (len(carried) - 2))
        self._radii_rows = [carried.index(states.generators[i][i]) for i in range(dim)]
        self._shape_rows = [carried.index(states.shape[i][i]) for i in range(dim)]
        self._field = _FusedField(self.graph)

    def _after(
        self, states: Ellipsotope, knot: Knot, ends: Vector, disturbance: Floats, misreading: Floats
    ) -> Ellipsotope:
        """The set one knot on. `ends` is where the knot's reference goes under its signal alone."""
        graph, dim = self.graph, len(ends)
        joint, _ = with_input(states, knot, self.data.inputs, np.zeros(dim), misreading)
        travel = [end - ref for end, ref in zip(ends, knot.reference, strict=True)]
        half, held = [z * 0.5 for z in travel], joint.center[dim:]
        motion = [abs(z) * (0.52 * LONGEST_SHARE) + r * 0.02 for z, r in zip(travel, states.extent, strict=True)]
        pivot = plus(states.center, half) + held
        domain = SetLinearisation(graph.states + graph.inputs, pivot, joint, motion + [ZERO] * len(held))
        forms = domain(graph.outputs)
        slopes = [form.slopes for form in forms]
        integral = flow_integral([row[:dim] for row in slopes], self.data.dt, self.tuning.halvings)
        # The centre moves as the reference does, but for the difference of their velocities.
        nominal = graph(plus(knot.reference, half), knot.signal)
        drift = matvec(integral, [form.value - speed for form, speed in zip(forms, nominal, strict=True)])
        moved = joint.mapped(plus_identity(matmul(integral, slopes)), plus(plus(states.center, travel), drift))
        noise = [form.error + w for form, w in zip(forms, disturbance, strict=True)]
        felt = [(i, e) for i, e in enumerate(noise) if unrounded([e]) != [ZERO]]
        segments = [[dot([row[i]], [e]) for row in integral] for i, e in felt] + expr.transpose(moved.generators)[dim:]
        weight = [list(map(expr.lift, row)) for row in self.data.required_regulator.weight]
        return moved.leading(dim, dim).plus(segments, states.units(domain.radii[:dim], weight))

    def __call__(
        self, centers: Tensor, radii: Tensor, signals: Tensor, references: Tensor, gains: Tensor, steps: Ints
    ) -> tuple[Tensor, Tensor]:
        """The slack, which is minus the logarithm of the landing's size against the core's, and a barrier.

        The barrier is the logarithm of the size of the nonlinear error along the way. It rises steeply before the
        enclosure is lost, which the slack does not.
        """
        knots, dim, count = references.shape
        # Multiple shooting: every knot of every cell is one lane of a single call.
        held, starts = (part.transpose(0, 1).flatten(1) for part in (signals, references))
        times = torch.linspace(0, self.data.dt, 2**self.tuning.halvings + 1, dtype=signals.dtype)
        ends = odeint(lambda _, x: self._field(x, held), starts, times, method="rk4")[-1]
        start = centers.new_zeros(len(self._knots.carried), count)
        start[:dim], start[self._radii_rows], start[self._shape_rows] = centers, radii, (1e-6 * radii.detach()) ** 2
        fed = [signals, references, gains, ends.unflatten(1, (knots, count)).transpose(0, 1)]
        final = self._knots.final(start, fed, steps)
        slack, barrier = self._landing.final(final, [final.new_zeros(1, 0, count)], np.ones(count, np.int64))[:2]
        return slack, barrier

    def untrained(self, centers: Floats, radii: Floats, laws: Laws, steps: Ints) -> Floats:
        """The barrier of each cell (n, d); infinite where the enclosure is lost."""
        signals, references, gains = (torch.tensor(part[: steps.max()]) for part in laws.arrays())
        with torch.no_grad():
            slack, barrier = self(torch.tensor(centers.T), torch.tensor(radii.T), signals, references, gains, steps)
        return np.where(slack > LOST, barrier, np.inf)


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
