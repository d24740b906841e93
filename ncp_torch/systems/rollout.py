"""Trajectories under piecewise-constant inputs, through torchdiffeq or by iterating a map."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint


def rollout(
    field: Callable[[Tensor, Tensor], Tensor], start: Tensor, knots: Tensor, dt: float, substeps: int = 1
) -> Tensor:
    """The states at each of the `len(knots) * substeps + 1` grid times, by RK4. Differentiable.

    `knots[k]` is the input held from k dt to (k + 1) dt. An approximation: no enclosure rests on it.
    """
    held = _Held(field, knots.unbind(), substeps)
    times = torch.arange(len(knots) * substeps + 1, dtype=start.dtype, device=start.device) * (dt / substeps)
    return odeint(held, start, times, method="rk4")


def iterate(
    step: Callable[[Tensor, Tensor], Tensor], start: Tensor, knots: Tensor, steps: int, substeps: int = 1
) -> Tensor:
    """`rollout` for a map that takes `steps` steps in each knot. Between its samples the state is the last one."""
    states = [start]
    for held in knots.repeat_interleave(steps, 0):
        states.append(step(states[-1], held))
    return torch.stack([states[point * steps // substeps] for point in range(len(knots) * substeps + 1)])


class _Held:
    """Picks the knot by counting the solver's steps: by time, a step's last stage would read the next knot."""

    def __init__(self, field: Callable[[Tensor, Tensor], Tensor], knots: tuple[Tensor, ...], substeps: int) -> None:
        self.field, self.knots, self.substeps, self.step = field, knots, substeps, -1

    def callback_step(self, _time: Tensor, _state: Tensor, _length: Tensor) -> None:
        self.step += 1

    def __call__(self, _time: Tensor, state: Tensor) -> Tensor:
        return self.field(state, self.knots[self.step // self.substeps])
