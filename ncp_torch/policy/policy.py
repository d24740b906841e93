"""The chain policy: an assignment set, its control alphabet, and the rule that picks a cell."""

from __future__ import annotations

import dataclasses
import operator
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ncp_torch.aliases import also_named
from ncp_torch.arrays import Floats, Ints, show
from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.funnels import CoreLevels, Funnels
from ncp_torch.policy.laws import ControlLaw, law_of
from ncp_torch.policy.lookup import Lookup, checked_states, inputs_like
from ncp_torch.policy.plain_words import guarantee_lines, one_line
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.policy.settling import ByNormLevels, SettlingTimes, along_funnels, checked_tolerance
from ncp_torch.policy.storage.file import read_policy_file, write_policy_file
from ncp_torch.policy.storage.state import HEADER_KEY, checked_state, header_tensor

if TYPE_CHECKING:
    from ncp_torch.policy.controller import Controller

_TENSORS = (
    "centers", "radii", "signals", "signal_index", "steps", "rates", "gains", "samples",
    "references", "ranks", "reach", "landings", "landing_levels",
    "core_levels", "core_reach", "core_landings", "core_landing_levels",
)  # fmt: skip
_version = operator.attrgetter("_version")


@also_named(frame="data")
class Policy(nn.Module):
    """A table of cells, each with a signal, and its certificate. Get one from `synthesize` or `load_policy`."""

    centers: Tensor
    radii: Tensor
    signals: Tensor
    signal_index: Tensor
    steps: Tensor
    rates: Tensor  # None with feedback, where no cell has to contract
    gains: Tensor | None
    samples: Tensor | None  # the logged rows that a policy from data rests on
    references: Tensor | None
    ranks: Tensor | None

    def __init__(self, tensors: dict[str, Tensor], data: ProblemData, certificate: Certificate) -> None:
        super().__init__()
        self.data, self.certificate = data, certificate
        self._kept: tuple[list[Any], list[Tensor], list[int], Lookup] | None = None
        self._hold(tensors)

    def _hold(self, tensors: Mapping[str, Tensor | None]) -> None:
        # Tensors made in inference mode have no version counter, which `_lookup` needs.
        with torch.inference_mode(False):
            for name in _TENSORS:
                tensor = tensors.get(name)
                self.register_buffer(name, tensor.clone() if tensor is not None and tensor.is_inference() else tensor)
        self._kept = None

    @staticmethod
    def from_table(table: CellTable, steps: Ints, rates: Floats, data: ProblemData, certificate: Certificate) -> Policy:
        return Policy.from_cells(table, steps, {"rates": rates}, data, certificate)

    @staticmethod
    def from_cells(
        cells: CellTable, steps: Ints, claims: Mapping[str, Any], data: ProblemData, certificate: Certificate
    ) -> Policy:
        """`claims` holds the arrays that say what is proved of each cell."""
        arrays = cells.law.stored(cells, steps, data.u_star) | dict(claims)
        return Policy({name: torch.tensor(array).contiguous() for name, array in arrays.items()}, data, certificate)

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def dt(self) -> float:
        """How long each knot of a signal is held."""
        return self.data.dt

    @property
    def law(self) -> ControlLaw:
        """How a cell's numbers and the readings of the state make an input."""
        return law_of([name for name, tensor in self._buffers.items() if tensor is not None])

    def table(self) -> CellTable:
        """A NumPy copy of the cells, each with its own signal."""
        law, index = self.law, self.signal_index
        tensors = {name: getattr(self, name) for name in ("centers", "radii", "signals", *law.parameters)}
        tensors |= {name: tensors[name][index] for name in law.alphabet}
        return CellTable(**{name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()})

    def funnels(self) -> tuple[CoreLevels, Funnels, Ints]:
        """With feedback: what is claimed of the core's levels and of the cells, and the cells' ranks."""
        stored, data = self._lookup().stored, self.data
        core = CoreLevels.of(stored, data.required_regulator.repeats * data.default_steps)
        return core, Funnels.of(stored, stored["steps"]), stored["ranks"]

    def _lookup(self) -> Lookup:
        """The rule with its index, built on first use and again whenever the table has changed."""
        kept, buffers = self._kept, self._buffers.values()
        if (
            kept is None
            or not all(map(operator.is_, kept[0], (self.data, self.certificate, *buffers)))
            or kept[2] != list(map(_version, kept[1]))
        ):
            tensors = [tensor for tensor in buffers if tensor is not None]
            lookup = Lookup(
                dict(self.named_buffers(remove_duplicate=False)), self.data, self.certificate.measurement_error
            )
            kept = self._kept = [self.data, self.certificate, *buffers], tensors, list(map(_version, tensors)), lookup
        return kept[3]

    def _rows(self, states: Any) -> tuple[Floats, tuple[int, ...]]:
        """Checked states as (n, d), and the shape of their batch."""
        array = checked_states(states, len(self.data.x_star))
        return array.reshape(-1, array.shape[-1]), array.shape[:-1]

    def _tensor(self, array: Any) -> Tensor:
        tensor, centers = torch.from_numpy(np.asarray(array)), self.centers
        return tensor if centers.is_cpu else tensor.to(centers.device)

    def lookup(self, states: Any) -> Tensor:
        """The index of each state's normalised nearest cell, -1 for the core's signal.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        rows, shape = self._rows(states)
        return self._tensor(self._lookup().cells(rows).reshape(shape))

    def covers(self, states: Any) -> Tensor:
        """Whether the guarantee holds from each state.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        rows, shape = self._rows(states)
        return self._tensor(self._lookup().covers(rows).reshape(shape))

    def norm(self, states: Any) -> Tensor:
        """n(x), the distance from the equilibrium that the certificate speaks of.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        rows, shape = self._rows(states)
        return self._tensor(self.data.metric(rows).reshape(shape))

    def settling_time(self, tolerance: Any, states: Any = None) -> Any:
        """The proved time after which every `|wrap(x - x*)_j|` stays within `tolerance`; inf where none is proved.

        A float for all certified starts in the region or, if `states` is given, a tensor with a time for each.
        It holds for float64 loops: the rounding of float32 readings and inputs counts only if it was given as
        `measurement_error` and `disturbance`.

        Args:
            tolerance: One half-width, or one per state. `math.inf` leaves a state free.
            states: Starts, as a tensor, array or list of shape (..., d).
        """
        bounds, lookup = checked_tolerance(tolerance, len(self.data.x_star)), self._lookup()
        if lookup.settling is None:
            lookup.settling = self._settling_times(lookup)
        if states is None:
            return lookup.settling.of_region(bounds)
        rows, shape = self._rows(states)
        times, covered = np.full(len(rows), np.inf), lookup.covers(rows)
        times[covered] = lookup.settling.of_states(bounds, rows[covered])
        return self._tensor(times.reshape(shape))

    def time_to_target(self, states: Any = None) -> Any:
        """The proved time after which the state stays in the policy's `target`. It is shaped as `settling_time` is.

        Args:
            states: Starts, as a tensor, array or list of shape (..., d).
        """
        if (tolerance := self.data.target_tolerance) is None:
            raise InputError(
                "time_to_target needs a policy made with target=, got one without. Use settling_time(tolerance)."
            )
        return self.settling_time(tolerance, states)

    def _settling_times(self, lookup: Lookup) -> SettlingTimes:
        if self.data.regulator is None:
            return ByNormLevels(lookup, self.certificate)
        return along_funnels(lookup, self.certificate, *self.funnels())

    def forward(self, states: Any) -> tuple[Tensor, Tensor]:
        """The knots (..., T, m) to play from each state, and how many of them (...). Later knots hold u*.

        The knots have the floating type of `states`, and no gradient.

        Args:
            states: A tensor, array or list of shape (..., d).
        """
        (rows, shape), lookup = self._rows(states), self._lookup()
        if lookup.law.reads_every_knot:
            raise InputError(
                "policy(states) gives knots that are settled at the switch, but this policy has feedback and reads "
                "the state at every knot. Run it with policy.controller(), or with ncp.simulate."
            )
        cells = lookup.cells(rows)
        knots, steps = lookup.plan(rows, cells), lookup.steps_of(cells)
        knots = inputs_like(states, knots.reshape(*shape, *knots.shape[1:]), self.data.inputs)
        return torch.as_tensor(knots, device=self.centers.device), self._tensor(steps.reshape(shape))

    def controller(self, period: float | None = None, off_table: str = "default") -> Controller:
        """A new `ncp.Controller` that runs this policy: `u = controller(x, t)`.

        Args:
            period: The time between calls, if it is fixed. It must divide `dt`.
            off_table: What to do off the certified set: "default", "nearest" or "raise".
        """
        from ncp_torch.policy.controller import Controller

        return Controller(self, period, off_table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy file, atomically.

        Args:
            path: Where to write it, by convention with the ending .safetensors.
        """
        write_policy_file(path, dict(self.named_buffers()), self._header())

    def _header(self) -> dict[str, Any]:
        return self.data.to_json() | {"certificate": dataclasses.asdict(self.certificate)}

    def extra_repr(self) -> str:
        data, claim = self.data, self.certificate
        bounds = {"disturbance": claim.disturbance, "measurement_error": claim.measurement_error}
        law = "feedback=True" if self.law.reads_every_knot else f"gains={'gains' in self.law.parameters}"
        # A partial coverage must not round up to 1.
        coverage = 1 if claim.coverage == 1 else min(claim.coverage, 0.9999)
        figures = (
            f"{data.name!r}, cells={len(self)}, states={len(data.x_star)}, inputs={len(data.u_star)}, "
            f"dt={self.dt:g}, {law}, certificate={claim.kind}, rate={claim.rate:.4g}, "
            f"gain={claim.gain:.4g}, offset={claim.offset:.4g}, coverage={coverage:.4g}"
        ) + "".join(f", {name}={show(bound)}" for name, bound in bounds.items() if bound is not None)
        return "\n".join([*guarantee_lines(self, quick=True), one_line(figures)])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow moves between devices, but no casts: a rounded table is not the one that was proved."""

        def uncast(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_empty(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        super()._apply(uncast, recurse)
        self._hold(dict(self._buffers))
        return self

    def get_extra_state(self) -> Tensor:
        """The problem data and the certificate, for `state_dict`."""
        return header_tensor(self._header())

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        _: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        __: Any,
    ) -> None:
        """Take a whole policy of any size, or change nothing."""
        entries = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        known = {name: entries.pop(name) for name in (*_TENSORS, HEADER_KEY) if name in entries}
        unexpected.extend(prefix + name for name in entries)
        if not known:
            missing.extend(self.state_dict(prefix=prefix))
            return
        tensors, self.data, self.certificate = checked_state(known)
        self._hold({name: tensor.to(self.centers.device) for name, tensor in tensors.items()})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers = self._buffers.copy()
        self._hold(dict(self._buffers))


def require_policy(policy: Any) -> None:
    if not isinstance(policy, Policy):
        raise InputTypeError(f"policy must be an ncp.Policy, got {policy!r}. Read a file with ncp.load_policy(path).")


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a policy file. Nothing that the file names is imported or run.

    Args:
        path: A file written by `Policy.save` or by the command line.
    """
    contents = read_policy_file(path)
    contents.require_intact()
    return Policy(contents.tensors, contents.data, contents.certificate)
