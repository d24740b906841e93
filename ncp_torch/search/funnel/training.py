"""Training by backprop: knots, gains and the cell's shape, for the largest part of a cell that one signal serves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ncp_torch.arrays import Floats, Ints
from ncp_torch.search.funnel.lanes import Laws
from ncp_torch.search.funnel.objective import LOST, MARGIN, FunnelObjective

PARAMETERS = ("signals", "gains", "radii")
# Corrections to the knots and gains are linear between points this many knots apart.
_SPACING = 2
_STEP, _SIGNAL_UNIT, _CAUTION = 0.15, 0.3, 0.7
# The objective is a little more hopeful than the certifier, so it sees cells this much larger.
_INFLATION = 1.02
# The loss rises by this much as the user's cost rises by its own size.
_COST_PRICE = 100.0
# Cells grow until the barrier rises by this much for each unit of the logarithm of their size. It starts at 2.
_STEEPNESS = 16.0
# Training may lengthen a signal by this factor.
_LENGTHENING = 2.0
_SHRINK, _MOST_SHRINKS = 0.3, 30


@dataclass(frozen=True)
class Trained:
    """`shares` (n, d) is how much of each half-width a signal seems to serve, with that `slack`."""

    laws: Laws
    shares: Floats
    slack: Floats
    steps: Ints


def optimizer_for(parameters: Mapping[str, nn.Parameter]) -> torch.optim.Optimizer:
    return torch.optim.Adam([parameters[name] for name in PARAMETERS], betas=(0.8, 0.95), eps=1e-12)


class FunnelTraining:
    """One batch of cells. The parameters are corrections to `laws`, and the logarithms of the shares."""

    def __init__(
        self, objective: FunnelObjective, centers: Floats, radii: Floats, laws: Laws, steps: Ints, aims: Floats
    ) -> None:
        self.objective, self.steps, self.aims = objective, steps.copy(), aims
        self.longest = np.minimum(np.ceil(_LENGTHENING * steps).astype(np.int64), len(laws.signals))
        knots, self.boldness = int(self.longest.max()), torch.ones(len(steps), dtype=torch.float64)
        self.centers, self.radii = torch.tensor(centers.T), torch.tensor(radii.T) * _INFLATION
        self.signals, self.references, self.gains = (torch.tensor(part[:knots]) for part in laws.arrays())
        points = torch.arange(knots // _SPACING + 2)
        self.basis = (1 - (torch.arange(knots)[:, None] / _SPACING - points).abs()).clamp(min=0).double()
        self.signal_units = _SIGNAL_UNIT * torch.tensor(objective.tuning.authority)[:, None]
        # A gain moves in units of its own mean size, plus some of its input's other gains' so that a zero can move.
        played, scale = torch.tensor(np.arange(knots)[:, None, None] < steps), torch.tensor(objective.tuning.scale)
        sizes = ((self.gains**2 * played).sum(0) / torch.tensor(steps)).sqrt().unflatten(0, (-1, len(scale)))
        self.gain_units = (sizes + 0.3 * (sizes * scale[:, None]).mean(1, keepdim=True) / scale[:, None]).flatten(0, 1)

    def _laws(self, values: list[Tensor], rows: Ints) -> tuple[Tensor, Tensor, Tensor]:
        knots = int(self.steps[rows].max())
        signals, gains = (torch.tensordot(self.basis[:knots], value[..., rows], 1) for value in values[:2])
        return (
            self.signals[:knots, :, rows] + signals * self.signal_units,
            self.references[:knots, :, rows],
            self.gains[:knots, :, rows] + gains * self.gain_units[:, rows],
        )

    def _evaluate(self, values: list[Tensor], rows: Ints) -> tuple[Tensor, Tensor]:
        """The slack of some cells, and the loss that training lowers."""
        radii = self.radii[:, rows] * values[2][:, rows].exp()
        laws = self._laws(values, rows)
        found = self.objective(self.centers[:, rows], radii, *laws, self.steps[rows], self.aims[:, rows])
        loss = found.barrier + 3 * nn.functional.softplus(MARGIN + 0.1 - found.landing, beta=5)
        if self.objective.model.cost:
            loss = loss + _COST_PRICE * found.cost / (found.cost.detach().abs() + 1)
        return found.slack.detach().nan_to_num(-50, -50, -50).clamp(min=-50), loss

    @torch.enable_grad()
    def run(
        self,
        shares: Floats,
        parameters: Mapping[str, nn.Parameter],
        optimizer: torch.optim.Optimizer,
        iterations: int,
        expired: Callable[[], bool],
    ) -> Trained:
        """Adam on all cells at once, from `shares`. A cell leaves as soon as the whole of it seems served."""
        count, values = len(self.steps), [parameters[name] for name in PARAMETERS]
        rows = np.argsort(-self.steps, kind="stable")
        signals, gains, sizes = values
        signals.data, gains.data = (p.new_zeros(self.basis.shape[1], *p.shape[1:]) for p in (self.signals, self.gains))
        sizes.data = torch.tensor(shares.T).log()
        self._shrink_until_bounded([*values], rows, expired)
        best, (best_score, best_slack) = [v.detach().clone() for v in values], torch.full((2, count), -50.0).double()
        best_score -= torch.inf
        for iteration in range(iterations + 1):
            optimizer.zero_grad()
            slack, loss = self._evaluate([*values], rows)
            volume = sizes.detach()[:, rows].sum(0)
            score = volume + 10 * (slack - MARGIN).clamp(max=0)
            better = (score > best_score[rows]).numpy()
            best_score[rows[better]], best_slack[rows[better]] = score[better], slack[better]
            for kept, value in zip(best, values, strict=True):
                kept[..., rows[better]] = value.detach()[..., rows[better]]
            unfinished = (score < 0).numpy()
            if not unfinished.any() or iteration == max(iterations, 1) or expired():
                break
            # Not backward(): ranks hold different cells, so their gradients must not be averaged.
            gradients = [gradient.nan_to_num(0, 0, 0) for gradient in torch.autograd.grad(loss.sum(), values)]
            if not iterations:
                best[2] = _by_blame(best[2], gradients[2])
                break
            self._step([*values], gradients, best, rows, slack, optimizer, _STEP * (1 - 0.8 * iteration / iterations))
            rows = rows[unfinished]
        laws = Laws(*(part.numpy() for part in self._laws(best, np.arange(count))))
        return Trained(laws, best[2].exp().numpy().T, best_slack.numpy(), self.steps)

    @torch.no_grad()
    def _shrink_until_bounded(self, values: list[Tensor], rows: Ints, expired: Callable[[], bool]) -> None:
        for _ in range(_MOST_SHRINKS):
            rows = rows[(self._evaluate(values, rows)[0] < LOST / 3).numpy()]
            if not len(rows) or expired():
                return
            values[2][:, rows] -= _SHRINK

    @torch.no_grad()
    def _step(
        self,
        values: list[Tensor],
        gradients: list[Tensor],
        best: list[Tensor],
        rows: Ints,
        slack: Tensor,
        optimizer: torch.optim.Optimizer,
        step: float,
    ) -> None:
        """Adam lowers the loss at a fixed volume. The volume then follows the room that is left."""
        sizes, lost = values[2], slack < LOST
        steepness, total = gradients[2][:, rows].sum(0), gradients[2][:, rows].abs().sum(0) + 1e-9
        for value, gradient in zip(values, gradients, strict=True):
            gradient[..., rows] = (gradient[..., rows] / total * ~lost).clamp(-3, 3)
            value.grad = gradient
        # The price of volume is the mean gradient over the axes that can still grow.
        pulls, free = gradients[2][:, rows], sizes[:, rows] < 0
        price = torch.where(free.any(0), (pulls * free).sum(0) / free.sum(0).clamp(min=1), 0.7 * pulls.amax(0))
        gradients[2][:, rows] = pulls - price
        optimizer.param_groups[0]["lr"] = step
        before = [value.clone() for value in values[:2]]
        optimizer.step()
        # Where steps keep losing the enclosure, as near deadbeat gains, the knots and gains take shorter ones.
        self.boldness[rows] = (self.boldness[rows] * torch.where(lost, _CAUTION, 1.03)).clamp(max=1)
        for old, value in zip(before, values, strict=False):
            value.copy_(old + self.boldness * (value - old))
        room = torch.minimum(3 * (slack - MARGIN), (_STEEPNESS / steepness.clamp(min=1)).log()).clamp(-1, 1)
        sizes[:, rows] += step * room * (sizes[:, rows] < 0)
        # A funnel that is far from lost, and still too wide at its end, needs time and not a smaller cell.
        late = rows[(~lost & (slack < 4 * MARGIN) & (steepness < 0.75 * _STEEPNESS)).numpy()]
        self.steps[late] = np.minimum(np.ceil(1.05 * self.steps[late]), self.longest[late])
        back = rows[lost.numpy()]
        sizes.clamp_(max=0)
        for kept, value in zip(best, values, strict=True):
            value[..., back] = (value[..., back] + kept[..., back]) / 2
        sizes[:, back] -= step


def _by_blame(sizes: Tensor, gradient: Tensor) -> Tensor:
    """Without training: the same volume, taken from the axes in proportion to their part in the loss."""
    blame = gradient.clamp(min=0) + 1e-9
    return sizes.sum(0) * blame / blame.sum(0)
