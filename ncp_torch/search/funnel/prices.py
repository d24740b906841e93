"""What one knot of a nominal path costs, and the quadratic model of that for the Riccati recursion."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.funnel.knot import wrapped
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.expr import ZERO, Expr, Matrix, Vector, add_up, dot, maximum, minimum, where

# Nominal inputs pay dearly beyond this share of their range: the rest is for feedback. A user's cost gets more of it.
NOMINAL_SHARE, _COSTED_SHARE, _EXCESS_PRICE = 0.6, 0.95, 60.0
# The price of the inputs, on the nominal path and in following it. A car's inputs multiply each other, so large
# corrections make large errors.
_PRICE, _TRACKING_PRICE, _PARKED_TRACKING_PRICE = 5.0, 4.0, 50.0
# (How many berths from a wall it begins, its price) for a soft and a hard penalty.
_WALL_PRICES = ((1.0, 10.0), (0.25, 1000.0))
# A user's cost is scaled to this size in the region, and the plain cost then counts by that share.
_TYPICAL_COST, _PLAIN_SHARE = 3.0, 0.01


class Prices:
    """The squares of the state and the input, in the model's units, of the input's excess, and of nearness to walls.

    A `routed` path's state is measured from the `goal` that it is fed. A user's cost replaces the first two terms.
    """

    def __init__(self, model: SearchModel, routed: bool) -> None:
        self.model, self.graph, self.data, self.tuning = model, model.graph, model.data, model.tuning
        dim, self.units = len(self.graph.states), model.tuning.scale.copy()
        self.goal = expr.vector("goal", dim * routed)
        # Nothing brings the free states of a parked plant anywhere, but the gains should still hold them to the path.
        priced = np.ones(dim, bool)
        if self.data.required_regulator.parked and (target := self.data.target_tolerance) is not None:
            priced = np.isfinite(target) & (not routed)
        if routed and (routing := self.tuning.routing):
            self.units[routing.guide.axes], priced[routing.guide.axes] = routing.units, True
        offsets = wrapped(self.graph.states, self.goal or self.data.x_star, self.data.chart.period)
        self.errors = [z / unit if on else ZERO for z, unit, on in zip(offsets, self.units, priced, strict=True)]
        self.users = (
            None
            if routed or model.cost is None
            else _TYPICAL_COST * excess_cost(model, self.graph.states, self.graph.inputs)
        )
        self.plain = 1.0 if self.users is None else _PLAIN_SHARE
        #: The values of `settings`, to optimise a path and to find the gains that follow it.
        self.settings = expr.vector("settings", 3)
        self.optimising = _PRICE * self.plain, _EXCESS_PRICE
        self.tracking = _PARKED_TRACKING_PRICE if self.data.required_regulator.parked else _TRACKING_PRICE, 0.0

    def _efforts(self, inputs: Vector) -> tuple[Vector, Vector]:
        """Each input, and its excess over the nominal range, in units of its authority."""
        u_star, bounds, units = self.data.u_star, self.data.inputs, self.tuning.authority
        share = NOMINAL_SHARE if self.users is None else _COSTED_SHARE
        lower, upper = (u_star + share * (end - u_star) for end in (bounds.lower, bounds.upper))
        efforts = [(u - rest) / unit for u, rest, unit in zip(inputs, u_star, units, strict=True)]
        kept = clipped(inputs, lower, upper)
        return efforts, [(u - inner) / unit for u, inner, unit in zip(inputs, kept, units, strict=True)]

    def _at(self, terms: Vector, following: Vector) -> Vector:
        """Terms of the walls, on the box about a knot. A map is bound only at its samples."""
        walls = self.model.walls
        return expr.substitute(
            terms, walls.along(following if self.data.discrete else self.graph.states, following) if walls else {}
        )

    def value(self, inputs: Vector, following: Vector) -> Expr:
        efforts, excess = self._efforts(inputs)
        cost = (dot(self.errors, self.errors) + _PRICE * dot(efforts, efforts)) * self.plain
        cost = cost + _EXCESS_PRICE * dot(excess, excess)
        for depth in self._at(self.model.walls.depths if self.model.walls else [], following):
            cost = cost + add_up(price * (near := maximum(depth + start, 0)) * near for start, price in _WALL_PRICES)
        if self.users is not None:
            cost = cost + expr.substitute([self.users], dict(zip(self.graph.inputs, inputs, strict=True)))[0]
        return cost

    def quadratic(self, following: Vector) -> tuple[Vector, Matrix]:
        """Half the gradient by states and inputs, and half of a positive definite stand-in for the Hessian."""
        x, u, units, (damping, price, stiffness) = (
            self.graph.states,
            self.graph.inputs,
            self.tuning.authority,
            self.settings,
        )
        # The gains that follow a path see the plain cost alone.
        optimising, (efforts, excess) = expr.less(0, stiffness), self._efforts(u)
        plain = where(optimising, self.plain, 1)
        gradient = [
            dot([z], [plain]) / unit if z is not ZERO else z for z, unit in zip(self.errors, self.units, strict=True)
        ]
        gradient += [(price * a + stiffness * b) / unit for a, b, unit in zip(efforts, excess, units, strict=True)]
        diagonal = [
            plain * unit**-2 if z is not ZERO else where(optimising, 0.01, 1) * unit**-2
            for z, unit in zip(self.errors, self.units, strict=True)
        ]
        diagonal += [
            (price + damping + where(b, stiffness, 0)) * unit**-2 for b, unit in zip(excess, units, strict=True)
        ]
        hessian = [[entry if i == j else ZERO for j in range(len(diagonal))] for i, entry in enumerate(diagonal)]

        def add(slopes: Vector, curvature: Matrix) -> None:
            for i, row in enumerate(curvature):
                gradient[i] = gradient[i] + slopes[i]
                hessian[i][: len(row)] = [
                    old + where(optimising, new, 0) for old, new in zip(hessian[i], row, strict=False)
                ]

        for depth in self.model.walls.depths if self.model.walls else []:
            depth, *slopes = self._at([depth, *jacobian([depth], x)[0]], following)
            pull = add_up(price * maximum(depth + start, 0) for start, price in _WALL_PRICES)
            firmness = add_up(price * expr.less(-start, depth) for start, price in _WALL_PRICES)
            add(
                [dot([s], [pull]) for s in slopes], [[dot([dot([a], [b])], [firmness]) for b in slopes] for a in slopes]
            )
        if self.users is not None:
            slopes = jacobian([self.users * 0.5], x + u)[0]
            add(slopes, _dominant(jacobian(slopes, x + u), np.r_[self.units, units]))
        return gradient, hessian


def excess_cost(model: SearchModel, states: Vector, inputs: Vector) -> Expr:
    """The user's cost above that at rest, over its typical size in the region. It sees angles about x*."""
    cost, chart = model.cost, model.data.chart
    if cost is None:
        return ZERO
    values = cost(chart.principal(cost.states), cost.inputs)[:, 0]
    sizes = np.abs(values - values[0])
    typical = float(np.mean(sizes, where=np.isfinite(sizes))) or 1.0
    offsets = wrapped(states, chart.origin, chart.period)
    seen = [z + origin if p else x for x, z, origin, p in zip(states, offsets, chart.origin, chart.period, strict=True)]
    return (cost.graph(seen, inputs)[0] - values[0]) * (1 / typical)


def _dominant(matrix: Matrix, units: Floats) -> Matrix:
    """With its diagonal raised until it dominates in those units, which makes it positive semi-definite."""
    raised = [row.copy() for row in matrix]
    for i, row in enumerate(matrix):
        others = dot(map(abs, row), units / units[i] * (np.arange(len(row)) != i))
        raised[i][i] = maximum(row[i], others)
    return raised


def clipped(values: Vector, lower: Floats, upper: Floats) -> Vector:
    return [minimum(maximum(value, low), high) for value, low, high in zip(values, lower, upper, strict=True)]
