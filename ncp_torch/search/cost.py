"""The user's running cost, trained by backprop together with the slack, as in model predictive control.

A signal is optimised over the whole horizon, with a regulator's cost-to-go at its end. Only the knots up to its
duration are ever played: the others stand for the signals that follow it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.objective import SlackObjective
from ncp_torch.search.scoring import Proposal, RolloutScorer
from ncp_torch.search.warm_starts import Regulators
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.systems.linear import discretised
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import RunningCost

# The cost's curvature is measured over this share of the region and of the input range.
_STRIDE = 0.2
# What the cost leaves free is priced at this share of the rest, so that the regulator exists.
_LEAST_PRICE = 1e-4
# The regulator shrinks the norm this many times faster than the proof needs, and looks this many horizons ahead.
_HASTE, _LOOK_AHEAD = 3, 20
# The slack to keep for the certifier, and the price of a lack of it in units of the cost at the start.
_SPARE_SLACK, _SLACK_PRICE = 0.04, 5.0


class CostModel:
    """The cost along paths, and a quadratic cost-to-go with its regulator."""

    def __init__(self, cost: RunningCost, system: System, data: ProblemData, knots: int, rate: float) -> None:
        self.cost, self.data = cost, data
        self.program = TorchProgram(cost.graph.states + cost.graph.inputs, cost.outputs)
        self.at_rest = float(np.nan_to_num(cost(data.x_star[None])[0, 0], posinf=0, neginf=0))
        state_prices, input_prices = (np.diag(part) * data.dt for part in np.split(self._prices(), [data.metric.dim]))
        a, b = (matrix * np.exp(_HASTE * rate * data.dt) for matrix in discretised(system, data.dt))
        to_go, gain = state_prices, np.zeros_like(b.T)
        for _ in range(_LOOK_AHEAD * knots):
            gain = np.linalg.solve(input_prices + b.T @ to_go @ b, b.T @ to_go @ a)
            later = state_prices + gain.T @ input_prices @ gain + (a - b @ gain).T @ to_go @ (a - b @ gain)
            # A mode that no input reaches has no finite cost-to-go.
            if not np.abs(later).max() < 1e12 * np.abs(state_prices).max():
                break
            to_go = later
        self.to_go = to_go
        self.regulator = Regulators(system, data, knots, np.tile(gain, (knots, 1, 1, 1)))

    def _prices(self) -> Floats:
        """Of the square of each state and input, by second differences."""
        data, dim = self.data, self.data.metric.dim
        strides = np.r_[data.region_boxes.hull().radii[0], np.maximum(data.inputs.upper - data.inputs.lower, 1e-9) / 2]
        points = np.r_[data.x_star, data.u_star] + _STRIDE * np.r_[np.diag(strides), -np.diag(strides)]
        rises = np.nan_to_num(self.cost(points[:, :dim], points[:, dim:]), posinf=0, neginf=0) - self.at_rest
        rises = rises.reshape(2, -1).mean(0)
        return np.maximum(rises, _LEAST_PRICE * (np.abs(rises).max() or 1)) / (_STRIDE * strides) ** 2

    def of_knot(self, before: Floats, after: Floats, inputs: Floats) -> Floats:
        """(n,), for states (n, d): by the midpoint rule or, for a map, at the sample."""
        states = before if self.data.discrete else (before + after) / 2
        return (self.cost(self.data.chart.principal(states), inputs)[:, 0] - self.at_rest) * self.data.dt

    def remaining(self, states: Floats) -> Floats:
        offsets = self.data.chart.wrap(states - self.data.x_star)
        return ((offsets @ self.to_go) * offsets).sum(-1)

    def of_paths(self, paths: Tensor, knots: Tensor) -> Tensor:
        """(n,): the sum of those two, for `paths` (T + 1, d, n) under `knots` (T, m, n). Differentiable."""
        states = self._in_window(paths[:-1] if self.data.discrete else (paths[:-1] + paths[1:]) / 2)
        running = self.program([*states.unbind(1), *knots.unbind(1)])[0] - self.at_rest
        end = self._in_window(paths[-1]) - paths.new_tensor(self.data.x_star)[:, None]
        return running.sum(0) * self.data.dt + (paths.new_tensor(self.to_go) @ end * end).sum(0)

    def _in_window(self, states: Tensor) -> Tensor:
        offsets = states.detach().cpu().numpy().swapaxes(-1, -2) - self.data.x_star
        return states - states.new_tensor(self.data.chart.turns(offsets).swapaxes(-1, -2))


class CostObjective(SlackObjective):
    """Less the cost from each cell's centre, and a price on any lack of slack at the duration that has most."""

    step_decay = 0.9

    def __init__(
        self, scorer: RolloutScorer, table: CellTable, rate: float, model: CostModel, device: torch.device
    ) -> None:
        count, knots, _ = table.signals.shape
        super().__init__(scorer, Proposal(table, np.full(count, knots), np.zeros(count)), np.zeros(count), device)
        self.model = model
        self.decays = self.starts.new_tensor(np.exp(-rate * scorer.data.dt * np.arange(1, knots + 1)))[:, None]
        with torch.no_grad():
            self.scale = self._cost_and_lack(self.controls())[0].abs().nan_to_num(1, 1, 1) + 1e-100

    def rescaled(self, copies: int) -> None:
        """For a table that lists its cells several times over: give each cell's copies one scale."""
        self.scale = self.scale.unflatten(0, (copies, -1)).amin(0).repeat(copies)

    def _cost_and_lack(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        (path, fine), norms = self.paths(controls), self.constants[1]
        ends = path[1:].transpose(1, 2).flatten(1, 2).unbind(1)
        slacks = self.program([*ends, self.decays, *self.constants[1:].unbind()])[0].nan_to_num(-1e9)
        lack = (_SPARE_SLACK - slacks.amax(0)).clamp(min=0)
        if self.scorer.clearance:
            lack = lack + self.scorer.clearance.depths(fine, self.steps)[1] / norms
        return self.model.of_paths(path[:, :, 0], controls[..., 0].permute(1, 2, 0)), lack

    def __call__(self, controls: Tensor) -> Tensor:
        cost, lack = self._cost_and_lack(controls)
        return -cost / self.scale - _SLACK_PRICE * lack

    def step_sizes(self, controls: Tensor, slack: Tensor, gradient: Tensor) -> Tensor:
        """A share of the inputs in hand, which near x* are far below their bounds."""
        used = controls[..., :1] - controls.new_tensor(self.scorer.data.u_star)[:, None]
        return 0.25 * used.square().mean(1, keepdim=True).sqrt() + 1e-4 * (self.upper - self.lower)
