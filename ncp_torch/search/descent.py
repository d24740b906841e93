"""Gradients through torchdiffeq: of a cell's slack, and of its centre's end state."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats, Ints
from ncp_torch.policy.table import Table
from ncp_torch.search.scout import Proposal, Scout
from ncp_torch.search.seeds import repeated, within_bounds
from ncp_torch.search.slack import PROBE, probe_offsets
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.systems.rollout import rollout

_STEP_SHARES = np.array([1, 0.4, 0.12])


def end_states(scout: Scout, starts: Tensor, knots: Tensor, steps: Tensor) -> Tensor:
    """(d, n): where `starts` (d, n) are after their own number of `knots` (T, m, n). Differentiable."""
    path = rollout(scout.stepper.field, starts, knots[: int(steps.max())], scout.frame.dt, scout.substeps)
    return path.gather(0, (steps * scout.substeps).expand(1, *starts.shape))[0]


class SlackObjective:
    """The slack of each cell at its chosen duration, as a differentiable function of its control tensor.

    The control tensor is (n, T, m, 1), or (n, T, m, 1 + d) with gains: the signal, then its change across each
    half-width of the cell.
    """

    def __init__(self, scout: Scout, proposal: Proposal, rates: Floats, device: torch.device) -> None:
        self.scout, self.table = scout, proposal.table
        table, frame = proposal.table, scout.frame
        self.program = TorchProgram(scout.slack.inputs, [scout.slack.slack])
        starts = (table.centers[:, None] + probe_offsets(table.radii)).T
        self.starts = torch.tensor(starts, device=device).flatten(1)
        self.steps = torch.tensor(proposal.steps, device=device).repeat(starts.shape[1])
        decay = np.exp(-rates * proposal.steps * frame.dt)
        self.constants = torch.tensor(
            np.vstack([decay, scout.slack.constants(table.centers, table.radii)]), device=device
        )
        self.lower, self.upper = (
            self.starts.new_tensor(end)[:, None] for end in (frame.inputs.lower, frame.inputs.upper)
        )

    def controls(self) -> Tensor:
        parts = [self.table.signals[..., None]]
        if self.table.gains is not None:
            parts.append(self.table.gains * self.table.radii[:, None, None])
        return self.starts.new_tensor(np.concatenate(parts, axis=-1))

    def table_of(self, controls: Tensor) -> Table:
        values = controls.detach().cpu().numpy()
        gains = None if self.table.gains is None else values[..., 1:] / self.table.radii[:, None, None]
        return within_bounds(self.table.replace(signals=values[..., 0], gains=gains), self.scout.frame.inputs)

    def project(self, controls: Tensor) -> Tensor:
        """Back within the input bounds, as `within_bounds` does it."""
        signals, swing = controls[..., :1], controls[..., 1:].abs().sum(-1, keepdim=True)
        low, high = (end.clamp(self.lower, self.upper) for end in (signals - swing, signals + swing))
        return torch.cat([(low + high) / 2, controls[..., 1:] * (high - low) / (2 * swing + 1e-300)], dim=-1)

    def step_sizes(self, controls: Tensor, slack: Tensor, gradient: Tensor) -> Tensor:
        """Per cell and input, a step that should close much of the shortfall, but is small beside the bounds."""
        free = ~(((controls <= self.lower) & (gradient < 0)) | ((controls >= self.upper) & (gradient > 0)))
        leverage = (gradient * free).abs().sum((1, 3), keepdim=True)
        wanted = (0.02 + slack.abs().nan_to_num(0, 0, 0))[:, None, None, None]
        return torch.minimum(0.5 * wanted / (leverage + 1e-300), 0.15 * (self.upper - self.lower))

    def __call__(self, controls: Tensor) -> Tensor:
        dim, knots = len(self.starts), controls.permute(1, 2, 3, 0)
        signals = knots[:, :, :1]
        probed = signals.expand(-1, -1, dim, -1) if self.table.gains is None else signals + PROBE * knots[:, :, 1:]
        ends = end_states(self.scout, self.starts, torch.cat([signals, probed], dim=2).flatten(2), self.steps)
        by_trajectory = ends.unflatten(1, (dim + 1, -1)).transpose(0, 1).flatten(0, 1)
        return self.program([*by_trajectory.unbind(), *self.constants.unbind()])[0]


def aim(scout: Scout, table: Table, steps: Ints, iterations: Iterable[object], device: torch.device) -> Table:
    """Steer each centre towards the equilibrium at its `steps`, by damped Gauss-Newton with saturated inputs frozen."""
    frame, metric, count = scout.frame, scout.frame.metric, len(table)
    span = np.maximum(frame.inputs.upper - frame.inputs.lower, 1e-300)
    starts, lengths = (torch.tensor(array, device=device) for array in (np.tile(table.centers.T, metric.dim), steps))
    # One copy of each cell per state gives every row of the Jacobian in a single backward pass.
    seeds = torch.tensor(np.repeat(metric.weight.T, count, axis=1), device=device)
    damping, rows = np.full(count, 1e-3), np.arange(count)
    for _ in iterations:
        knots = torch.tensor(np.tile(table.signals.transpose(1, 2, 0), metric.dim), device=device, requires_grad=True)
        ends = end_states(scout, starts, knots, lengths.repeat(metric.dim))
        if not ends.requires_grad:
            break
        (gradient,) = torch.autograd.grad(ends, knots, seeds)
        jacobian = (
            gradient.nan_to_num(0, 0, 0)
            .unflatten(2, (metric.dim, count))
            .permute(3, 2, 0, 1)
            .clamp(-1e100, 1e100)
            .cpu()
            .numpy()
            * span
        )
        with np.errstate(all="ignore"):
            residual = _residuals(scout, ends.detach()[:, :count].T.cpu().numpy())
            change = _bounded_step(
                jacobian, np.nan_to_num(residual), damping, (table.signals - frame.inputs.lower) / span
            )
            tried = repeated(table, len(_STEP_SHARES))
            moves = (_STEP_SHARES[:, None, None, None] * change * span).reshape(tried.signals.shape)
            tried = within_bounds(tried.replace(signals=tried.signals + moves), frame.inputs)
            paths = scout.center_paths(tried.centers, tried.signals[:, : steps.max()])
            reached = _residuals(scout, paths[np.arange(len(tried)), np.tile(steps - 1, len(_STEP_SHARES))])
            costs = np.nan_to_num((np.r_[reached, residual] ** 2).sum(-1), nan=np.inf).reshape(-1, count)
        choice = costs.argmin(0)
        table = tried.join(table)[choice * count + rows]
        damping *= np.array([0.2, 1, 4, 30])[choice]
    return table


def _residuals(scout: Scout, ends: Floats) -> Floats:
    return scout.frame.chart.wrap(ends - scout.frame.x_star) @ scout.frame.metric.weight.T


def _bounded_step(jacobian: Floats, residual: Floats, damping: Floats, position: Floats) -> Floats:
    """The least change (n, T, m) that cancels the residual. `position` places each input between its bounds, 0 to 1."""
    count, dim = residual.shape
    # Inputs that act strongly are priced up, so that weak ones, such as steering at low speed, get used too.
    strength = np.sqrt((jacobian**2).sum((1, 2), keepdims=True))
    units = 1 / np.maximum(strength, np.linalg.norm(residual, axis=-1)[:, None, None, None] * 0.3 + 1e-300)
    free = np.ones_like(position, bool)
    for _ in range(3):
        matrix = np.nan_to_num(jacobian * units * free[:, None]).reshape(count, dim, -1)
        gram = matrix @ matrix.transpose(0, 2, 1) + damping[:, None, None] * np.eye(dim)
        weights = np.linalg.solve(gram, residual[..., None])
        change = -(matrix.transpose(0, 2, 1) @ weights).reshape(position.shape) * units[:, 0]
        free &= ~(((position <= 1e-9) & (change < 0)) | ((position >= 1 - 1e-9) & (change > 0)))
    return change
