"""The dynamics as scalar expressions, checked against the code that they came from."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats
from ncp_torch.errors import UnsupportedDynamicsError
from ncp_torch.symbolic.expr import Vector, lift, substitute, vector
from ncp_torch.symbolic.periodic import repeats
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.symbolic.refusals import refusal
from ncp_torch.symbolic.trace import trace
from ncp_torch.symbolic.unwrapping import unwrapped

Field = Callable[[Tensor, Tensor], Tensor]
_FOLDS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}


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

    @property
    def variables(self) -> Vector:
        """Those of `plant`."""
        return self.states + self.inputs + self.parameters

    @staticmethod
    def of(
        field: Field,
        states: Floats,
        inputs: Floats,
        periods: Mapping[int, float],
        nominal: Sequence[float] = (),
        step: float | None = None,
    ) -> Graph:
        """Trace `field`, and compare the trace with the code at the given points.

        The last columns of `inputs` are parameters, one for each of their `nominal` values. With a `step`, `field` is
        a map, and the points lie where it moves the state by little.
        """
        modulo = periods if step else {}
        graph = Graph._checked(field, states, inputs, modulo)
        if step:
            graph = graph._unwrapped(states, inputs, periods)
        for axis, period in periods.items():
            if not repeats(graph.outputs, graph.states[axis], period, modulo):
                also = " (a map may also add it to its own next value)" if step else ""
                raise refusal(
                    f"dynamics that are not provably periodic in state {axis} with period {period!r}",
                    f"Use that state only inside sin, cos or tan{also}, and give its period in full, as 2 * math.pi.",
                )
        return graph._with_nominal(nominal, step) if step or len(nominal) else graph

    @staticmethod
    def _checked(field: Field, states: Floats, inputs: Floats, modulo: Mapping[int, float]) -> Graph:
        x, u = torch.tensor(states), torch.tensor(inputs)
        graph = Graph._traced(field, x[:2], u[:2])
        with torch.no_grad():
            expected = field(x.clone(), u.clone()).numpy()
        traced = nearest_turn(graph.plant_at(np.hstack([states, inputs])), expected, modulo)
        defined = np.isfinite(expected)
        tolerance = 1e-5 * np.abs(expected).max(0, where=defined, initial=0) + 1e-9
        # Wrapping rounds an angle to the last digit of its period.
        tolerance[list(modulo)] += 1e-6 * np.array(list(modulo.values()))
        # A value that left torch unseen comes back as a constant, which differs from one trace to the next.
        repeatable = graph == Graph._traced(field, x[-2:], u[-2:])
        differs = (np.abs(traced - np.where(defined, expected, np.nan)) > tolerance).any()
        if not repeatable or differs or graph._leaks(field, x[:2], u[:2]):
            raise refusal(
                "dynamics whose trace disagrees with their code",
                "Make f depend only on the row's own x and u, through torch operations in the calling thread: no "
                "random numbers (bound noise with disturbance=), counters or other hidden state.",
            )
        return graph

    def joined(self) -> Graph:
        """The same with the parameters as further inputs, so that `outputs` is the velocity at any of them."""
        return Graph(
            self.states, self.inputs + self.parameters, self._velocity(self.plant, self.step), [], self.step, self.exact
        )

    def _velocity(self, values: Vector, step: float | None) -> Vector:
        return [(after - x) / step for after, x in zip(values, self.states, strict=True)] if step else values

    def plant_at(self, points: Floats) -> Floats:
        """`plant` at rows of `variables`."""
        return torch.stack(TorchProgram(self.variables, self.plant)([*torch.tensor(points.T)]), -1).numpy()

    def _unwrapped(self, states: Floats, inputs: Floats, periods: Mapping[int, float]) -> Graph:
        """The same map up to whole periods, without the jumps that wrap its angles, and on the turn of `states`."""
        outputs = list(unwrapped(self.outputs, self.states, periods))
        moves = Graph(self.states, self.inputs, outputs).plant_at(np.hstack([states, inputs])) - states
        for axis, period in periods.items():
            turns = np.round(moves[:, axis] / period)
            if np.isfinite(turns[0]) and np.all(turns == turns[0]):
                outputs[axis] -= lift(period) * float(turns[0])
        return Graph(self.states, self.inputs, outputs)

    def _with_nominal(self, nominal: Sequence[float], step: float | None) -> Graph:
        """From a graph that is f itself, with its parameters among the inputs."""
        inputs, parameters = self.inputs[: len(self.inputs) - len(nominal)], vector("p", len(nominal))
        riders = self.inputs[len(inputs) :]
        exact = substitute(self.outputs, dict(zip(riders, parameters, strict=True)))
        outputs = substitute(exact, dict(zip(parameters, map(lift, nominal), strict=True)), _FOLDS)
        return Graph(self.states, inputs, self._velocity(outputs, step), parameters, step, exact)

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


def nearest_turn(values: Floats, near: Floats, periods: Mapping[int, float]) -> Floats:
    """`values`, with each periodic column moved by the whole periods that bring it closest to `near`."""
    values = values.copy()
    with np.errstate(all="ignore"):
        for axis, period in periods.items():
            turns = np.round((values[..., axis] - near[..., axis]) / period)
            values[..., axis] -= period * np.where(np.isfinite(turns), turns, 0)
    return values
