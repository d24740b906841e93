"""The disturbance that a small error of the input amounts to: a proved bound on |f(x, u') - f(x, u)|."""

from __future__ import annotations

import math

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats
from ncp_torch.certify.intervals import pieces
from ncp_torch.certify.intervals.affine import Linearisation
from ncp_torch.certify.intervals.curves import curve, is_known
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import ZERO, Expr, dot, less, maximum, where
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph

# The domain is halved this many times, and then only where there is no bound yet, up to so many boxes.
_HALVINGS, _MOST_HALVINGS, _MOST_BOXES = 10, 40, 2**15
_JUMPS = ("floor", "round", "trunc", "fraction", "atan2")


class InputEffect:
    """For states within `reach` of x*, any two inputs within their bounds, and every parameter."""

    def __init__(self, graph: Graph, data: ProblemData, reach: Floats) -> None:
        names = graph.states + graph.inputs + graph.parameters
        centers, radii = (expr.vector(name, len(names)) for name in ("center", "radius"))
        errors = expr.vector("input_error", len(graph.inputs))
        changes = _Changes(Linearisation(names, centers, radii), dict(zip(graph.inputs, errors, strict=True)))
        bounds = changes(graph.plant)
        self.program, used = Program(centers + radii + errors, bounds), set(expr.in_order(bounds))
        self.axes = [axis for axis, center in enumerate(centers) if center in used]
        # A little wider than the claim, so that the state never reaches the edge.
        states, allowed = Boxes.around(data.x_star[None], 1.01 * reach[None]), data.constraints.allowed(data.chart)
        states = states.clip(allowed.grow(np.where(data.chart.period > 0, np.inf, 0)))
        others = [data.inputs] if data.parameters is None else [data.inputs, data.parameters]
        self.domain = Boxes(
            np.concatenate([states.lower[0], *(box.lower for box in others)])[None],
            np.concatenate([states.upper[0], *(box.upper for box in others)])[None],
        )
        self.inputs = slice(len(graph.states), len(graph.states) + len(graph.inputs))

    @np.errstate(all="ignore")
    def __call__(self, input_error: Floats) -> Floats:
        """Per state; infinite if there is no bound."""
        boxes, margin = self.domain, np.zeros(self.domain.lower.shape[1])
        margin[self.inputs], worst = input_error, np.zeros(len(self.program.outputs))
        for halving in range(_MOST_HALVINGS):
            if halving >= _HALVINGS or not self.axes:
                # Each box holds both inputs if it held one of them.
                grown = boxes.grow(margin).clip(self.domain)
                table = np.hstack([grown.centers, grown.radii, np.tile(input_error, (len(grown), 1))])
                bounds = self.program(table.T).T
                known = np.isfinite(bounds).all(-1)
                worst, boxes = np.maximum(worst, bounds[known].max(0, initial=0)), boxes[~known]
                if not len(boxes):
                    return worst
            if not self.axes or len(boxes) > _MOST_BOXES:
                break
            cut, middles = np.arange(len(margin)) == self.axes[halving % len(self.axes)], boxes.centers
            boxes = Boxes.join(
                Boxes(boxes.lower, np.where(cut, middles, boxes.upper)),
                Boxes(np.where(cut, middles, boxes.lower), boxes.upper),
            )
        return np.full_like(worst, np.inf)


class _Changes:
    """How far each node can differ between two points of a box that differ only in some variables, and by so much."""

    def __init__(self, box: Linearisation, changes: dict[Expr, Expr]) -> None:
        self.box, self.changes = box, changes

    def __call__(self, outputs: list[Expr]) -> list[Expr]:
        for node in expr.in_order(outputs):
            if node in self.changes:
                continue
            if all(self.changes[arg] is ZERO for arg in node.args):
                self.changes[node] = ZERO
            elif (same := pieces.unwrapped(node)) is not node:
                self.changes[node] = self([same])[0]
            else:
                self.changes[node] = self._change(node) * (1 + ROUNDING) + TINY
        return [self.changes[node] for node in outputs]

    def _range(self, node: Expr) -> Interval:
        return self.box.range(self.box([node])[0])

    def _change(self, node: Expr) -> Expr:
        a, b, moves = node.args[0], node.args[-1], [self.changes[arg] for arg in node.args]
        match node.op:
            case "neg" | "abs" | "add" | "sub":
                return expr.add_up(moves)
            case "max" | "min":
                return maximum(*moves)
            case "about":
                return moves[0] + 2 * node.value
            case "mul":
                return dot(moves, (self._range(b).magnitude, self._range(a).magnitude))
            case "div":
                inverse = curve("reciprocal", self._range(b))
                return dot(moves, (inverse.value.magnitude, (self._range(a) * inverse.slope).magnitude))
            case "branch":
                switch, crossing = self._range(a), ZERO if moves[0] is ZERO else self._jump(*node.args)
                either = where(less(0, switch.high), maximum(*moves[1:]) + crossing, moves[2])
                return where(less(0, switch.low), moves[1], either) + is_known(switch)
        span = self._range(node)
        width = span.high - span.low
        if node.op in _JUMPS:
            return width
        by_slope = curve(node.op, self._range(a), node.value).slope.magnitude * moves[0]
        return where(less(by_slope, width), by_slope, width)

    def _jump(self, switch: Expr, then: Expr, otherwise: Expr) -> Expr:
        """|then - otherwise| where the switch is near enough to 0 to change sides. Any multiple of it will do."""
        s, gap = self.box([switch, then - otherwise])
        moves = [[slope * r for slope, r in zip(form.slopes, self.box.radii, strict=True)] for form in (s, gap)]
        multiple, name = dot(*moves) / (dot(moves[0], moves[0]) + TINY), expr.variable(f"multiple[{len(self.changes)}]")
        self.box.fix(name, Interval.point(where(less(abs(multiple), math.inf), multiple, 0)))
        return (
            self._range(name).magnitude * self.changes[switch] + self._range(then - otherwise - name * switch).magnitude
        )
