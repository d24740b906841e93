"""The training objective: each cell's verification slack, differentiated through torchdiffeq.

Gradients come from backprop through the solver's steps (torchdiffeq is from Chen and others, "Neural ordinary
differential equations", NeurIPS 2018). The ascent is Adam (Kingma and Ba, ICLR 2015), projected onto the input bounds.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ncp_torch.arrays import Floats
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.scoring import Proposal, RolloutScorer
from ncp_torch.search.slack import PROBE, probe_offsets
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.systems.rollout import iterate, rollout

# The price, in slack, of coming too near to a constraint.
_NEARNESS = 2.0


def knot_states(scorer: RolloutScorer, starts: Tensor, knots: Tensor, probed: bool = False) -> Tensor:
    """(T + 1, d, n): the states at each knot from `starts` (d, n) under `knots` (T, m, n). Differentiable.

    If `probed`, the columns are a cell's trajectories, one run of cells after another, each with its own parameters.
    Under constraints the states midway through each knot are then there too, for `Clearance.depths`.
    """
    field, dt = scorer.integrator.field, scorer.data.dt
    if probed and scorer.parametric:
        parameters = starts.new_tensor(scorer.probed).repeat_interleave(starts.shape[1] // scorer.probed.shape[1], 1)
        field, knots = scorer.parametric.field, torch.cat([knots, parameters.expand(len(knots), -1, -1)], dim=1)
    points = 2 if probed and scorer.clearance else 1
    if scorer.data.discrete:
        return iterate(lambda x, u: x + dt * field(x, u), starts, knots, 1, points)
    return rollout(field, starts, knots, dt, scorer.substeps)[:: scorer.substeps // points]


def end_states(scorer: RolloutScorer, starts: Tensor, knots: Tensor, steps: Tensor) -> Tensor:
    """(d, n): where `starts` (d, n) are after their own number of `knots` (T, m, n). Differentiable."""
    return knot_states(scorer, starts, knots[: int(steps.max())]).gather(0, steps.expand(1, *starts.shape))[0]


class SlackObjective:
    """The slack of each cell at its chosen duration, as a differentiable function of its control tensor.

    The control tensor is (n, T, m, 1), or (n, T, m, 1 + d) with gains: the signal, then its change across each
    half-width of the cell. A cell that breaks a constraint has no slack above 0, less how deep it goes.
    """

    #: Each step of the ascent is this share of the last.
    step_decay = 0.8

    def __init__(self, scorer: RolloutScorer, proposal: Proposal, rates: Floats, device: torch.device) -> None:
        self.scorer, self.table, self.law = scorer, proposal.table, proposal.table.planned_law
        table, data = proposal.table, scorer.data
        self.program = TorchProgram(scorer.slack.inputs, [scorer.slack.slack])
        starts = (table.centers[:, None] + probe_offsets(table.radii, len(scorer.probed))).T
        self.starts = torch.tensor(starts, device=device).flatten(1)
        self.steps = torch.tensor(proposal.steps, device=device)
        decay = np.exp(-rates * proposal.steps * data.dt)
        self.constants = torch.tensor(
            np.vstack([decay, scorer.slack.constants(table.centers, table.radii)]), device=device
        )
        self.lower, self.upper = (
            self.starts.new_tensor(end)[:, None] for end in (data.inputs.lower, data.inputs.upper)
        )

    def controls(self) -> Tensor:
        return self.starts.new_tensor(self.law.controls(self.table))

    def table_of(self, controls: Tensor) -> CellTable:
        table = self.law.with_controls(self.table, controls.detach().cpu().numpy())
        return self.law.projected(table, self.scorer.data.inputs)

    def project(self, controls: Tensor) -> Tensor:
        """Back within the input bounds, as the law's `projected` does it."""
        signals, swing = controls[..., :1], controls[..., 1:].abs().sum(-1, keepdim=True)
        low, high = (end.clamp(self.lower, self.upper) for end in (signals - swing, signals + swing))
        return torch.cat([(low + high) / 2, controls[..., 1:] * (high - low) / (2 * swing + 1e-300)], dim=-1)

    def step_sizes(self, controls: Tensor, slack: Tensor, gradient: Tensor) -> Tensor:
        """Per cell and input, a step that should close much of the shortfall, but is small beside the bounds."""
        free = ~(((controls <= self.lower) & (gradient < 0)) | ((controls >= self.upper) & (gradient > 0)))
        leverage = (gradient * free).abs().sum((1, 3), keepdim=True)
        wanted = (0.02 + slack.abs().nan_to_num(0, 0, 0))[:, None, None, None]
        return torch.minimum(0.5 * wanted / (leverage + 1e-300), 0.15 * (self.upper - self.lower))

    def paths(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        """(T + 1, d, k, n): the centres and their probes at each knot; and the path that `Clearance.depths` takes."""
        dim, knots = len(self.starts), controls.permute(1, 2, 3, 0)
        signals = knots[:, :, :1]
        probed = signals + PROBE * knots[:, :, 1:] if self.law.varies else signals.expand(-1, -1, dim, -1)
        played = torch.cat([signals, probed, *[signals] * len(self.scorer.probed)], dim=2)
        fine = knot_states(self.scorer, self.starts, played.flatten(2), probed=True).unflatten(2, played.shape[2:])
        return fine[::2] if self.scorer.clearance else fine, fine

    def __call__(self, controls: Tensor) -> Tensor:
        path, fine = self.paths(controls[:, : int(self.steps.max())])
        ends = path.gather(0, self.steps.expand(1, *path.shape[1:]))[0]
        slack = self.program([*ends.transpose(0, 1).flatten(0, 1).unbind(), *self.constants.unbind()])[0]
        if self.scorer.clearance is None:
            return slack
        bare, wide = (depth / self.constants[1] for depth in self.scorer.clearance.depths(fine, self.steps))
        return torch.where(bare > 0, slack.clamp(max=0), slack) - _NEARNESS * wide


def slack_optimizer(signals: nn.Parameter) -> torch.optim.Optimizer:
    return torch.optim.Adam([signals], betas=(0.5, 0.9), eps=1e-30, maximize=True)


@contextlib.contextmanager
def lent(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    """Lends an optimiser's parameters to one batch. Afterwards each is one number, so checkpoints stay alike."""
    optimizer.state.clear()
    try:
        yield
    finally:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                parameter.data, parameter.grad = parameter.new_zeros(1), None
        optimizer.state.clear()


def widened(objective: SlackObjective, iterations: int, expired: Callable[[], bool]) -> CellTable:
    """`widen_slack`, for a search that was lent no optimiser."""
    signals = nn.Parameter(objective.starts.new_zeros(1))
    return objective.table_of(widen_slack(objective, signals, slack_optimizer(signals), iterations, expired))


def widen_slack(
    objective: SlackObjective,
    signals: nn.Parameter,
    optimizer: torch.optim.Optimizer,
    iterations: int,
    expired: Callable[[], bool],
) -> Tensor:
    """Projected Adam on every cell's slack at once. Returns the best controls that each cell saw.

    `signals` holds the controls meanwhile, each in units of its own step size.
    """
    best = objective.controls()
    units, best_slack = torch.ones_like(best), best.new_full((len(best),), -torch.inf)
    with lent(optimizer):
        signals.data = best.clone()
        for iteration in range(iterations + 1):
            last = iteration == iterations or expired()
            controls = signals * units
            with torch.set_grad_enabled(not last):
                slack = objective(controls)
            better = slack.detach() > best_slack
            best[better], best_slack[better] = controls.detach()[better], slack.detach()[better]
            if last or not slack.requires_grad:
                break
            # Not backward(): processes hold different cells, so their gradients must not be averaged.
            gradient = torch.autograd.grad(slack.sum(), controls)[0].nan_to_num(0, 0, 0)
            if iteration == 0:
                units = objective.step_sizes(controls.detach(), slack.detach(), gradient).clamp(min=1e-100)
                signals.data = controls.detach() / units
            signals.grad = gradient * units
            optimizer.param_groups[0]["lr"] = objective.step_decay**iteration
            optimizer.step()
            signals.data = objective.project(signals.detach() * units) / units
    return best
