"""The chain policy: an assignment set, its control alphabet, and the rule that picks a cell."""

from __future__ import annotations

import dataclasses
import functools
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ncp_torch.arrays import Floats, Ints, as_floats
from ncp_torch.errors import InputError
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.file import read_policy_file, write_policy_file
from ncp_torch.policy.frame import Frame
from ncp_torch.policy.table import Table


class Policy(nn.Module):
    """A table of cells, each with a signal, and its certificate. Get one from `synthesize` or `load_policy`."""

    centers: Tensor
    radii: Tensor
    signals: Tensor
    signal_index: Tensor
    steps: Tensor
    rates: Tensor
    gains: Tensor | None

    def __init__(self, tensors: dict[str, Tensor], frame: Frame, certificate: Certificate) -> None:
        super().__init__()
        self.frame, self.certificate = frame, certificate
        for name in ("centers", "radii", "signals", "signal_index", "steps", "rates", "gains"):
            self.register_buffer(name, tensors.get(name))

    @staticmethod
    def from_table(table: Table, steps: Ints, rates: Floats, frame: Frame, certificate: Certificate) -> Policy:
        """Knots that are never played become u*, and equal signals share one row of the alphabet."""
        played = (np.arange(table.signals.shape[1]) < steps[:, None])[:, :, None]
        signals = np.where(played, table.signals, frame.u_star)
        first_use: dict[bytes, int] = {}
        index = np.array([first_use.setdefault(signal.tobytes(), len(first_use)) for signal in signals], np.int64)
        alphabet = signals[np.unique(index, return_index=True)[1]]
        arrays = {"centers": table.centers, "radii": table.radii, "signals": alphabet, "signal_index": index}
        arrays |= {"steps": steps, "rates": rates}
        if table.gains is not None:
            arrays["gains"] = np.where(played[..., None], table.gains, 0)
        return Policy({name: torch.tensor(array).contiguous() for name, array in arrays.items()}, frame, certificate)

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def dt(self) -> float:
        """How long each knot of a signal is held."""
        return self.frame.dt

    def table(self) -> Table:
        """A NumPy copy of the cells, each with its own signal."""
        gains = None if self.gains is None else as_floats(self.gains, "gains")
        signals = as_floats(self.signals[self.signal_index], "signals")
        return Table(as_floats(self.centers, "centers"), as_floats(self.radii, "radii"), signals, gains)

    @functools.cached_property
    def index(self) -> CellIndex:
        return CellIndex(as_floats(self.centers, "centers"), as_floats(self.radii, "radii"), self.frame.chart)

    def checked_states(self, states: Any) -> Floats:
        """States of shape (..., d) as finite float64."""
        array, dim = as_floats(states, "States"), len(self.frame.x_star)
        if array.shape[-1:] != (dim,):
            raise InputError(f"States must have shape (..., {dim}), got {array.shape}. Put coordinates last.")
        if not np.isfinite(array).all():
            bad = array[~np.isfinite(array).all(-1)][0]
            raise InputError(f"States must be finite, got {bad.tolist()}. Check the sensor or simulator for NaN.")
        return array

    def lookup(self, states: Any) -> Tensor:
        """The index of each state's normalised nearest cell, -1 for the default signal.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        array = self.checked_states(states)
        cells = self.index.lookup(array.reshape(-1, array.shape[-1])).reshape(array.shape[:-1])
        return torch.from_numpy(cells).to(self.centers.device)

    def covers(self, states: Any) -> Tensor:
        """Whether the guarantee holds from each state.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        array, frame = self.checked_states(states), self.frame
        in_core = np.all(np.abs(frame.chart.wrap(array - frame.x_star)) <= frame.epsilon, axis=-1)
        claimed = (self.lookup(array).cpu().numpy() >= 0) | in_core
        if frame.level is not None:
            claimed &= frame.metric(array) <= frame.level
        return torch.as_tensor(claimed, device=self.centers.device)

    def norm(self, states: Any) -> Tensor:
        """n(x), the distance from the equilibrium that the certificate speaks of.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        return torch.as_tensor(self.frame.metric(self.checked_states(states)), device=self.centers.device)

    def forward(self, states: Any) -> tuple[Tensor, Tensor]:
        """The knots (..., T, m) to play from each state, and how many of them (...). Later knots hold u*.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        array = self.checked_states(states)
        cells = self.lookup(array)
        knots = self.signals[self.signal_index[cells]]
        if self.gains is not None:
            offsets = self.frame.chart.wrap(self.frame.chart.principal(array) - self.centers[cells].cpu().numpy())
            knots = knots + torch.einsum("...kij,...j->...ki", self.gains[cells], knots.new_tensor(offsets))
        knots = torch.where((cells < 0)[..., None, None], knots.new_tensor(self.frame.u_star), knots)
        return knots, torch.where(cells < 0, self.frame.default_steps, self.steps[cells])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy file, atomically.

        Args:
            path: Where to write it, by convention with the ending .safetensors.
        """
        header = self.frame.to_json() | {"certificate": dataclasses.asdict(self.certificate)}
        write_policy_file(path, dict(self.named_buffers()), header)


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a policy file. Nothing that the file names is imported or run.

    Args:
        path: A file written by `Policy.save` or by the command line.
    """
    contents = read_policy_file(path)
    contents.require_intact()
    return Policy(contents.tensors, contents.frame, contents.certificate)
