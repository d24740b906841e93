"""Running dynamics that are not batched torch code: NumPy, `math`, Python branches."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.systems.graph import Field


@dataclass(frozen=True)
class Adapted:
    """Calls `f` with arrays or tensors, on the whole batch (`pick` is None) or on `batch[pick(row)]` for each row."""

    f: Callable[[Any, Any], Any]
    arrays: bool
    pick: Callable[[int], int | slice] | None

    @staticmethod
    def find(f: Callable[[Any, Any], Any], batches: list[tuple[Tensor, Tensor]]) -> Adapted | None:
        """The first way of calling `f` that gives one finite derivative per row of each batch."""
        for pick, arrays in itertools.product((None, int, lambda row: slice(row, row + 1)), (True, False)):
            way = Adapted(f, arrays, pick)
            try:
                if all((y := way(x, u)).shape == x.shape and y.isfinite().any() for x, u in batches):
                    return way
            except Exception:
                continue
        return None

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        arguments: list[Any] = [value.detach().cpu().double().clone() for value in (x, u)]
        states, inputs = (value.numpy() for value in arguments) if self.arrays else arguments
        with np.errstate(all="ignore"), torch.no_grad():
            if self.pick is None:
                return x.new_tensor(np.asarray(self.f(states, inputs), np.float64))
            result = np.full(x.shape, np.nan)
            for row in range(len(x)):
                try:
                    value = self.f(states[self.pick(row)], inputs[self.pick(row)])
                except (ArithmeticError, ValueError):
                    # Where NumPy gives NaN, `math` raises.
                    continue
                result[row] = np.asarray(value, np.float64).reshape(x.shape[1])
        return x.new_tensor(result)


class _ByDifferences(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, field: Field, x: Tensor, u: Tensor) -> Tensor:
        context.field, context.value = field, field(x.detach().clone(), u.detach().clone())
        context.save_for_backward(x, u)
        return context.value.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor, Tensor]:
        point, dim = torch.cat(context.saved_tensors, dim=-1).detach(), context.value.shape[1]
        steps = torch.finfo(point.dtype).eps ** 0.5 * point.abs().clamp(min=0.1)
        moved = (point + torch.diag_embed(steps).transpose(0, 1)).flatten(0, 1)
        changes = context.field(moved[:, :dim], moved[:, dim:]).unflatten(0, (-1, len(point))) - context.value
        result = (changes * gradients[0]).sum(-1).T / steps
        return None, result[:, :dim], result[:, dim:]


def with_differences(field: Field) -> Field:
    """The same field, with gradients by finite differences, for code that autograd cannot follow."""
    return lambda x, u: _ByDifferences.apply(field, x, u)
