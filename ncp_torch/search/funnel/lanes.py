"""Signals and paths in the layout of the fused kernel: knots first, and one lane per start last."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.laws import FEEDBACK


@dataclass(frozen=True, eq=False)
class _Lanes:
    def arrays(self) -> list[Any]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def __getitem__(self, lanes: Any) -> Self:
        return type(self)(*(array[..., lanes] for array in self.arrays()))

    def __setitem__(self, lanes: Any, other: Self) -> None:
        for own, new in zip(self.arrays(), other.arrays(), strict=True):
            own[..., lanes] = new

    def join(self, *others: Self) -> Self:
        columns = zip(*(part.arrays() for part in (self, *others)), strict=True)
        return type(self)(*(np.concatenate(parts, axis=-1) for parts in columns))


@dataclass(frozen=True, eq=False)
class Paths(_Lanes):
    """Nominal trajectories, each of its own `steps` knots."""

    states: Floats  # (T + 1, d, n)
    inputs: Floats  # (T, m, n)
    cost: Floats
    steps: Ints
    goals: Floats  # (T + 1, d, n), for paths that follow a route; else (T + 1, 0, n)

    @property
    def ends(self) -> Floats:
        """(d, n)."""
        return self.states[self.steps, :, np.arange(len(self.steps))].T


@dataclass(frozen=True, eq=False)
class Laws(_Lanes):
    """Knot k plays `clip(signals[k] + gains[k] @ wrap(x - references[k]))`."""

    signals: Floats  # (T, m, n)
    references: Floats  # (T, d, n)
    gains: Floats  # (T, m d, n)

    @staticmethod
    def of(cells: CellTable, knots: int) -> Laws:
        parts = (cells.signals, *FEEDBACK.knots(cells))
        return Laws(
            *(part[:, :knots].reshape(len(cells), knots, -1).transpose(1, 2, 0).astype(float) for part in parts)
        )

    def until(self, steps: Ints, then: Laws) -> Laws:
        """These laws for the first `steps` knots of each lane, and the others from there on."""
        early = np.arange(len(self.signals))[:, None, None] < steps
        pairs = zip(self.arrays(), then.arrays(), strict=True)
        return Laws(
            *(np.concatenate([np.where(early, own, rest[: len(own)]), rest[len(own) :]]) for own, rest in pairs)
        )

    def table(self, centers: Floats, radii: Floats) -> CellTable:
        """Gains and references are rounded to float32, to be stored so. The signals make up for the references."""
        signals, exact, gains = (np.nan_to_num(part.transpose(2, 0, 1)).clip(-1e30, 1e30) for part in self.arrays())
        references, gains = exact.astype(np.float32), gains.astype(np.float32).reshape(*signals.shape, exact.shape[2])
        signals = signals + np.einsum("nkij,nkj->nki", gains, references - exact)
        return CellTable(centers, radii, *map(np.ascontiguousarray, (signals, gains, references)))
