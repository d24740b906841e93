"""A user's function beside the dynamics, such as a constraint or a cost, as scalar expressions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats, show
from ncp_torch.errors import InputError, InputTypeError, NcpError, UnsupportedDynamicsError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.symbolic.expr import Vector
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.precision import MatchedPrecision
from ncp_torch.systems.system import System, scattered

_PROBES, _RECORDED = 509, 24


class TracedFunction:
    """`outputs` is in the variables of the system's `Graph`. The trace is compared with the code across `region`."""

    keyword: str
    #: How it is called, and what it returns.
    signature: str

    def __init__(self, function: Callable[..., Tensor], system: System, region: Boxes) -> None:
        if not callable(function):
            raise InputTypeError(f"{self.keyword} must be a function, got {function!r}. Write {self.signature}.")
        self.function, self.name = function, str(getattr(function, "__name__", type(function).__name__))
        hull, dim, bounds = region.hull(), system.state_dim, system.inputs
        shares = scattered(_PROBES, dim + system.input_dim)
        # Some probes lie outside the region, where paths go too.
        self.states = hull.centers + hull.radii * (2 * shares[:, :dim] - 1) * (1 + np.arange(_PROBES) % 4 // 3)[:, None]
        self.inputs = bounds.lower + shares[:, dim:] * (bounds.upper - bounds.lower)
        self.states[0], self.inputs[0] = system.x_star, system.u_star
        self.width = len(self.outputs)

    def _called(self, x: Tensor, u: Tensor) -> Any:
        raise NotImplementedError

    def _shaped(self, result: Tensor) -> bool:
        raise NotImplementedError

    def _columns(self, x: Tensor, u: Tensor) -> Tensor:
        result = self._called(x, u)
        if not (isinstance(result, Tensor) and result.is_floating_point()):
            kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise InputTypeError(f"{self.keyword} must return a tensor of floats, got {kind}. Write {self.signature}.")
        if result.shape[:1] != x.shape[:1] or not result.numel() or not self._shaped(result):
            raise InputError(
                f"{self.keyword} must return a row for each of the {len(x)} states that it is given, got shape "
                f"{tuple(result.shape)}. Write {self.signature}."
            )
        return result.reshape(len(x), -1)

    @functools.cached_property
    def graph(self) -> Graph:
        field = MatchedPrecision(self._columns)
        try:
            try:
                with torch.no_grad():
                    field(torch.tensor(self.states), torch.tensor(self.inputs))
            except NcpError:
                raise
            except Exception as error:
                raise InputError(
                    f"{self.keyword} must accept states of shape {self.states.shape}, but raised "
                    f"{type(error).__name__}: {error}. Write {self.signature}."
                ) from error
            return Graph.of(field, self.states, self.inputs, {})
        except UnsupportedDynamicsError as error:
            raise UnsupportedDynamicsError(f"{self.keyword} is traced as the dynamics are. {error}") from error

    @property
    def outputs(self) -> Vector:
        return self.graph.outputs

    @functools.cached_property
    def _program(self) -> Program:
        return Program(self.graph.states + self.graph.inputs, self.outputs)

    def __call__(self, states: Floats, inputs: Floats | None = None) -> Floats:
        """(n, width), from the trace. Periodic states must be in the window. The inputs default to u*."""
        inputs = np.tile(self.inputs[0], (len(states), 1)) if inputs is None else inputs
        return self._program(np.hstack([states, inputs]).T).T

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("graph", "_program")}


class ConstraintFunction(TracedFunction):
    keyword = "constraint"
    signature = "constraint=lambda x: ..., in torch, from (n, d) to (n, k) values that must be at most 0"

    def _called(self, x: Tensor, u: Tensor) -> Any:
        return self.function(x)

    def _shaped(self, result: Tensor) -> bool:
        return result.ndim <= 2

    def record(self) -> dict[str, Any]:
        """What a file keeps of it, to catch a mix-up. It proves nothing."""
        states, values = self.states, self(self.states)
        if not (values[0] < 0).all():
            raise InputError(
                f"Every value of constraint must be below 0 at the equilibrium, got {show(values[0])} at x* = "
                f"{show(states[0])}: x* breaks the constraint, or lies on its edge. Allowed states have values of at "
                "most 0, so check the sign, or pass another equilibrium."
            )
        rows = np.flatnonzero(np.isfinite(values).all(-1))[:_RECORDED]
        return {"name": self.name, "states": states[rows].tolist(), "values": values[rows].tolist()}

    def mismatch(self, record: dict[str, Any]) -> str | None:
        """Where it departs from a `record`, in words; None if it does not."""
        states, values = (np.array(record[key], float) for key in ("states", "values"))
        found = self(states)
        if found.shape != values.shape:
            return f"it has {found.shape[1]} value(s), but had {values.shape[1]}"
        wrong = ~np.all(np.abs(found - values) <= 1e-6 * np.abs(values).max(0) + 1e-12, axis=-1)
        row = int(wrong.argmax())
        return f"at {show(states[row])} it is {show(found[row])}, but was {show(values[row])}" if wrong.any() else None


class RunningCost(TracedFunction):
    keyword = "cost"
    signature = "cost=lambda x, u: ..., in torch, from (n, d) and (n, m) to (n,)"

    def _called(self, x: Tensor, u: Tensor) -> Any:
        return self.function(x, u)

    def _shaped(self, result: Tensor) -> bool:
        return result.ndim <= 2 and result.numel() == len(result)
