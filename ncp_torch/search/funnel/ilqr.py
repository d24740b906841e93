"""The iterative linear-quadratic regulator, for many starts at once.

Li and Todorov, *Iterative Linear Quadratic Regulator Design for Nonlinear Biological Movement Systems* (2004).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.funnel.knot import Knot, wrapped
from ncp_torch.certify.taylor import plus, plus_identity, scaled
from ncp_torch.search.funnel.approximate import flow_integral
from ncp_torch.search.funnel.lanes import Laws, Paths
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.search.funnel.prices import Prices, clipped
from ncp_torch.search.integrator import runge_kutta
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.expr import Matrix, dot, matmul, matvec
from ncp_torch.symbolic.scan import Scan
from ncp_torch.systems.graph import Graph

# The cost of ending on the edge of the core. Nothing pulls a plant further into a parked one, so that is dearer.
_FINAL_PRICE, _PARKING_PRICE = 10.0, 1000.0
_STEP_LENGTHS = np.array([1.0, 0.35, 0.1])
_DAMPING_CHANGES = np.array([0.25, 0.8, 2.5])


class TrajectoryOptimiser:
    """A `routed` one follows each path's goals. Any other heads straight for x*."""

    def __init__(self, model: SearchModel, routed: bool = False) -> None:
        self.graph, self.data, self.tuning, self.prices = model.graph, model.data, model.tuning, Prices(model, routed)
        regulator, routing = self.data.required_regulator, self.tuning.routing
        price = _PARKING_PRICE if regulator.parked else _FINAL_PRICE
        self.final = price * regulator.weight.T @ regulator.weight / regulator.level**2
        #: How much each state counts at the end of a path that stops short of x*.
        self.handed_over: Floats = np.ones(len(self.final))
        if routing and regulator.parked:
            self.handed_over = (_FINAL_PRICE / price) ** 0.5 * np.isin(np.arange(len(self.final)), routing.guide.axes)
        self._forward, self._backward = self._rollout_scan(), self._riccati_scan()

    def _rollout_scan(self) -> Scan:
        graph, data, substeps = self.graph, self.data, 2**self.tuning.halvings
        knot, spent = Knot.variables(len(graph.states), len(graph.inputs)), expr.variable("spent")
        wanted = plus(knot.signal, matvec(knot.gains, wrapped(graph.states, knot.reference, data.chart.period)))
        played, moved = clipped(wanted, data.inputs.lower, data.inputs.upper), graph.states
        step = Graph(graph.states, graph.inputs, runge_kutta(graph, expr.lift(data.dt / substeps)))
        for _ in range(substeps):
            moved = step(moved, played)
        following = [*moved, spent + self.prices.value(played, moved)]
        return Scan([*graph.states, spent], knot.entries() + self.prices.goal, following, played)

    def _riccati_scan(self) -> Scan:
        """The Gauss-Newton recursion, on the linearisation halfway through each knot, or at the start of a map's."""
        x, u, dt = self.graph.states, self.graph.inputs, self.data.dt
        dim, size = len(x), len(x) + len(u)
        following, slope, curvature = expr.vector("following", dim), expr.vector("slope", dim), expr.symmetric("p", dim)
        slopes = jacobian(self.graph.outputs, x + u)
        if self.data.discrete:
            changes = scaled(slopes, expr.lift(dt))
        else:
            halfway = {a: (a + b) * 0.5 for a, b in zip(x, following, strict=True)}
            slopes = [expr.substitute(row, halfway) for row in slopes]
            changes = matmul(flow_integral([row[:dim] for row in slopes], dt, self.tuning.halvings), slopes)
        columns = expr.transpose(plus_identity(changes))

        gradient, own = self.prices.quadratic(following)
        gradient = plus(gradient, matvec(columns, slope))
        pushed = [matvec(curvature, column) for column in columns]
        hessian = [[dot(columns[min(i, j)], pushed[max(i, j)]) + own[i][j] for j in range(size)] for i in range(size)]

        pulls = [[-entry for entry in (*hessian[i][:dim], gradient[i])] for i in range(dim, size)]
        *gains, change = expr.transpose(_solved([row[dim:] for row in hessian[dim:]], pulls))
        before = [hessian[i][j] + dot(hessian[i][dim:], gains[j]) for i in range(dim) for j in range(i, dim)]
        before += [gradient[i] + dot(hessian[i][dim:], change) for i in range(dim)]
        settings, emitted = self.prices.settings, [*change, *expr.flat(expr.transpose(gains))]
        fed = [*x, *following, *u, *self.prices.goal]
        return Scan([*expr.triangle(curvature), *slope, *settings], fed, [*before, *settings], emitted)

    def rollout(self, starts: Floats, laws: Laws, steps: Ints, goals: Floats | None = None) -> Paths:
        """The paths of `starts` (d, n). One that is lost costs infinity. Goals (T + 1, d, n) default to x*."""
        dim, count = starts.shape
        if goals is None:
            goals = np.tile(self.data.x_star[: len(self.prices.goal), None], (len(laws.signals) + 1, 1, count))
        history = self._forward(np.vstack([starts, np.zeros(count)]), [*laws.arrays(), goals[:-1]], steps)
        spent = history[steps, dim, np.arange(count)]
        paths = Paths(history[:, :dim], history[1:, dim + 1 :], spent, steps.copy(), goals)
        offsets = self._end_offsets(paths)[0]
        paths.cost[:] = np.nan_to_num(paths.cost + (offsets * (self.final @ offsets)).sum(0), nan=np.inf, posinf=np.inf)
        return paths

    def relayed(self, paths: Paths) -> Mask:
        """Which paths aim to end short of x*."""
        if not self.prices.goal:
            return np.zeros(len(paths.steps), bool)
        return np.any(np.abs(self.data.chart.wrap(paths.goals[-1].T - self.data.x_star)) > 1e-6 * self.tuning.scale, -1)

    def _end_offsets(self, paths: Paths) -> tuple[Floats, Floats]:
        """(d, n): from the last goal, and 1 where that counts."""
        counted = np.where(self.relayed(paths), self.handed_over[:, None], 1)
        goals = paths.goals[-1].T if self.prices.goal else self.data.x_star
        return self.data.chart.wrap(paths.ends.T - goals).T * counted, counted

    def _riccati(self, paths: Paths, damping: Floats, prices: tuple[float, float]) -> tuple[Floats, Floats]:
        """The change of the inputs (T, m, n), and the gains (T, m d, n)."""
        (offsets, counted), (row, column) = self._end_offsets(paths), np.triu_indices(len(self.final))
        triangle = self.final[row, column, None] * counted[row] * counted[column]
        start = np.vstack([triangle, self.final @ offsets * counted, damping, np.outer(prices, 0 * damping + 1)])
        fed = [paths.states[:-1], paths.states[1:], paths.inputs, paths.goals[:-1]]
        history = self._backward(start, fed, paths.steps, reverse=True)
        change, gains = np.split(history[:-1, len(start) :], [paths.inputs.shape[1]], axis=1)
        return change, gains

    def tracking(self, paths: Paths) -> Laws:
        """The time-varying LQR about each path."""
        gains = self._riccati(paths, np.zeros(len(paths.steps)), self.prices.tracking)[1]
        return Laws(paths.inputs, paths.states[:-1], np.nan_to_num(gains, nan=0, posinf=0, neginf=0))

    def improve(self, paths: Paths, iterations: int, expired: Callable[[], bool]) -> None:
        """Lower each path's cost, in place, until it stalls."""
        damping, lanes, tries = np.ones(len(paths.cost)), np.flatnonzero(np.isfinite(paths.cost)), len(_STEP_LENGTHS)
        lanes = lanes[np.argsort(-paths.steps[lanes], kind="stable")]
        for _ in range(iterations):
            if not len(lanes) or expired():
                return
            old = paths[lanes]
            change, gains = self._riccati(old, damping[lanes], self.prices.optimising)
            signals = np.concatenate([old.inputs + length * change for length in _STEP_LENGTHS], axis=-1)
            laws = Laws(signals, np.tile(old.states[:-1], tries), np.tile(gains, tries))
            tried = self.rollout(
                np.tile(old.states[0], tries), laws, np.tile(old.steps, tries), np.tile(old.goals, tries)
            )
            choice = tried.cost.reshape(tries, -1).argmin(0)
            best = choice * len(lanes) + np.arange(len(lanes))
            better = tried.cost[best] < old.cost
            paths[lanes[better]] = tried[best[better]]
            settled = better & (tried.cost[best] > 0.995 * old.cost) & (damping[lanes] < 2) & (choice < tries - 1)
            damping[lanes] = np.where(better, damping[lanes] * _DAMPING_CHANGES[choice], damping[lanes] * 10 + 1)
            lanes = lanes[~settled & (damping[lanes] < 1e6)]


def _solved(a: Matrix, b: Matrix) -> Matrix:
    """x with a x = b, for a positive definite a, by elimination."""
    rows = [left + right for left, right in zip(a, b, strict=True)]
    for i in range(len(a)):
        pivot = [dot([entry], [1 / rows[i][i]]) for entry in rows[i]]
        rows = [[p - dot([row[i]], [q]) for p, q in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[len(a) :] for row in rows]
