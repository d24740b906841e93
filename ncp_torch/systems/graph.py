"""The dynamics as scalar expressions, checked against the code that they came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.errors import UnsupportedDynamicsError
from ncp_torch.symbolic.expr import Vector, substitute, vector
from ncp_torch.symbolic.periodic import repeats
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.symbolic.refusals import refusal
from ncp_torch.symbolic.trace import trace

Field = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Graph:
    """`outputs` is the nominal velocity in terms of the variables `states` and `inputs`: what search follows.

    With parameters it is taken at the middle of their box. For a map it is (f(x, u) - x) / step, so that one Euler
    step is the map. A proof is about `plant` instead.
    """

    states: Vector
    inputs: Vector
    outputs: Vector
    parameters: Vector = field(default_factory=list)
    step: float | None = None  # of a map
    exact: Vector | None = None  # `plant`, where that is not `outputs`

    @property
    def plant(self) -> Vector:
        """f in terms of states, inputs and parameters: the velocity or, for a map, the next state."""
        return self.outputs if self.exact is None else self.exact

    @staticmethod
    def of(field: Field, states: Floats, inputs: Floats, periods: Mapping[int, float]) -> Graph:
        """Trace `field`, and compare the trace with the code at the given points."""
        x, u = torch.tensor(states), torch.tensor(inputs)
        graph = Graph._traced(field, x[:2], u[:2])
        with torch.no_grad():
            expected = field(x.clone(), u.clone()).numpy()
        program = TorchProgram(graph.states + graph.inputs, graph.outputs)
        traced = torch.stack(program([*x.T, *u.T]), dim=-1).numpy()
        defined = np.isfinite(expected)
        tolerance = 1e-5 * np.abs(expected).max(0, where=defined, initial=0) + 1e-9
        # A value that left torch unseen comes back as a constant, which differs from one trace to the next.
        repeatable = graph == Graph._traced(field, x[-2:], u[-2:])
        differs = (np.abs(traced - np.where(defined, expected, np.nan)) > tolerance).any()
        if not repeatable or differs or graph._leaks(field, x[:2], u[:2]):
            raise refusal(
                "dynamics whose trace disagrees with their code",
                "Make f depend only on the row's own x and u, through torch operations in the calling thread: no "
                "random numbers (bound noise with disturbance=), counters or other hidden state.",
            )
        for axis, period in periods.items():
            if not repeats(graph.outputs, graph.states[axis], period):
                raise refusal(
                    f"dynamics that are not provably periodic in state {axis} with period {period!r}",
                    "Use that state only inside sin, cos or tan, and give its period in full, as 2 * math.pi.",
                )
        return graph

    @staticmethod
    def explain(field: Field, x: Tensor, u: Tensor) -> None:
        """For code that failed on a batch: raise the tracer's more telling error, if it has one."""
        try:
            Graph._traced(field, x, u)
        except UnsupportedDynamicsError as error:
            raise error from None
        except Exception:
            return

    @staticmethod
    def _traced(field: Field, x: Tensor, u: Tensor) -> Graph:
        states, inputs = vector("x", x.shape[1]), vector("u", u.shape[1])
        # TorchScript's optimiser may fuse operations into kernels that the tracer cannot see.
        with torch.jit.optimized_execution(False):
            return Graph(states, inputs, trace(field, (x, u), (states, inputs)))

    def _leaks(self, field: Field, x: Tensor, u: Tensor) -> bool:
        """NaN spreads through arithmetic, so it marks a term computed unseen even where that term is zero."""
        try:
            return self != Graph._traced(field, x * np.nan, u * np.nan)
        except Exception:  # as from a factorisation, which checks its argument
            return False

    def __call__(self, states: Vector, inputs: Vector) -> Vector:
        """f at other expressions."""
        return substitute(self.outputs, dict(zip(self.states + self.inputs, states + inputs, strict=True)))
