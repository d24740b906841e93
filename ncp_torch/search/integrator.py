"""Quick approximate simulation by the classical Runge-Kutta method (RK4), one knot at a time, to try many signals."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.certify.intervals.pieces import has_pieces
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Expr, Vector
from ncp_torch.symbolic.program import Program
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.rollout import iterate, rollout
from ncp_torch.systems.system import System

# Past this many scalar operations, as in a network, the user's own tensor code differentiates faster.
_SMALL_GRAPH = 200
_MOST_SUBSTEPS = 64
_SMALL = 1e-30
_DOMAINS: dict[str, Callable[[Expr], Expr]] = {
    **dict.fromkeys(("sqrt", "pow", "log"), lambda a: expr.maximum(a, _SMALL)),
    **dict.fromkeys(("exp", "sinh", "cosh"), lambda a: expr.maximum(expr.minimum(a, 200), -200)),
    "asin": lambda a: expr.maximum(expr.minimum(a, 1 - 1e-15), 1e-15 - 1),
    "div": lambda a: expr.where(expr.less(abs(a), _SMALL), _SMALL, a),
}


class Integrator:
    """States are (d, n) and inputs (m, n): each coordinate is contiguous. Without a graph, the system itself is run.

    Parameters are at their nominal values. A map is stepped as it is, and `field` is its `System.velocity`.
    """

    def __init__(self, system: System, graph: Graph | None) -> None:
        self.system = system
        self.field: Callable[[Tensor, Tensor], Tensor] = lambda x, u: system.velocity(x.T, u.T).T
        self._program = None
        if graph is not None:
            h = expr.variable("h")
            self._program = Program([*graph.states, *graph.inputs, h], runge_kutta(graph, h))
            outputs = _with_finite_slopes(graph.outputs)
            nodes = expr.in_order(graph.outputs)
            hides_domain = outputs != graph.outputs and any(node.op == "branch" for node in nodes)
            if len(nodes) <= _SMALL_GRAPH or hides_domain:
                rows = TorchProgram(graph.states + graph.inputs, outputs)
                self.field = lambda x, u: torch.stack(rows([*x.unbind(), *u.unbind()]))

    def __call__(self, states: Floats, inputs: Floats, dt: float, substeps: int) -> Floats:
        if self._program is None:
            with torch.no_grad():
                path = self.system.flow(torch.tensor(states.T), torch.tensor(inputs.T)[None], dt, substeps)
            return path[-1].numpy().T
        substeps = self.system.steps_in(dt) if self.system.discrete else substeps
        table = np.empty((len(self._program.inputs), states.shape[1]))
        table[: len(states)], table[len(states) : -1], table[-1] = states, inputs, dt / substeps
        lanes = np.arange(table.shape[1])
        for _ in range(substeps):
            self._program.run(table, table, lanes)
        return table[: len(states)]

    def path(self, starts: Tensor, knots: Tensor, dt: float, substeps: int) -> Tensor:
        """States (T * substeps + 1, d, n) from `starts` (d, n) under `knots` (T, m, n). Differentiable."""
        if self.system.discrete and (step := self.system.dt):
            return iterate(lambda x, u: x + step * self.field(x, u), starts, knots, self.system.steps_in(dt), substeps)
        return rollout(self.field, starts, knots, dt, substeps)

    def substeps_for(self, states: Floats, inputs: Floats, dt: float, reach: Floats) -> int:
        """The fewest RK4 steps per knot that follow most of these states closely."""
        if self.system.discrete:
            return 1
        substeps, coarse = 1, self(states, inputs, dt, 1)
        while substeps < _MOST_SUBSTEPS:
            fine = self(states, inputs, dt, 2 * substeps)
            with np.errstate(all="ignore"):
                error, motion = (np.abs(change.T / reach).max(-1) for change in (fine - coarse, fine - states))
            # Too long a step blows up as well, so states that escape are excused only once the steps are fine.
            if np.mean((error <= 3e-3 * motion) | (~np.isfinite(motion) & (substeps >= 8))) >= 0.9:
                break
            substeps, coarse = 2 * substeps, fine
        return substeps


def _with_finite_slopes(outputs: Vector) -> Vector:
    """Arguments held inside their domains, since autograd multiplies even an untaken branch's slope by zero."""
    nodes = expr.in_order(outputs)
    optional = set(expr.in_order(arg for node in nodes if node.op == "branch" for arg in node.args))
    done: dict[Expr, Expr] = {}
    for node in nodes:
        args = [done[arg] for arg in node.args]
        if node.op in _DOMAINS and (node in optional or (node.op in ("sqrt", "pow") and has_pieces(node))):
            args[-1] = args[-1] if args[-1].constant else _DOMAINS[node.op](args[-1])
        done[node] = Expr(node.op, *args, value=node.value, name=node.name)
    return [done[node] for node in outputs]


def runge_kutta(graph: Graph, h: Expr) -> Vector:
    """The state after one step of length `h`. For a map it is the map's own step, whatever `h` is."""
    if graph.step is not None:
        return [x + speed * graph.step for x, speed in zip(graph.states, graph.outputs, strict=True)]
    field = Graph(graph.states, graph.inputs, with_quick_sines(graph.outputs))
    slopes = [field.outputs]
    for share in (0.5, 0.5, 1.0):
        slopes.append(field([x + h * share * k for x, k in zip(graph.states, slopes[-1], strict=True)], graph.inputs))
    return [x + h * (1 / 6) * (a + d + (b + c) * 2) for x, a, b, c, d in zip(graph.states, *slopes, strict=True)]


def with_quick_sines(outputs: Vector) -> Vector:
    return expr.substitute(outputs, {}, {"sin": _quick_sine, "cos": lambda angle: _quick_sine(angle + math.pi / 2)})


def _quick_sine(angle: Expr) -> Expr:
    """Good to 1e-9, and several times faster than the library's because it vectorises."""
    wrapped = angle - Expr("round", angle * (0.5 / math.pi)) * (2 * math.pi)
    folded = expr.maximum(expr.minimum(wrapped, math.pi - wrapped), -math.pi - wrapped)
    series = expr.ZERO
    for power in range(13, 0, -2):
        series = series * (folded * folded) + (-1) ** (power // 2) / math.factorial(power)
    return series * folded
