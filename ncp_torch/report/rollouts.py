"""Closed loops for pictures and costs. They run the compiled trace of f, which is many times quicker than torch."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ncp_torch.arrays import Floats, Ints, as_floats
from ncp_torch.errors import NcpWarning, UnsupportedDynamicsError
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import LARGEST
from ncp_torch.policy.simulate import SUBSTEPS, Trajectories, checked_knots
from ncp_torch.symbolic.expr import Vector, substitute
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System

# Past this many knots, a picture has no room for what happens between them.
_FINE_KNOTS = 1000


class Plant:
    """A system under held inputs. Each row of a batch has fixed parameters of its own, scattered over their box."""

    def __init__(self, system: System, dt: float) -> None:
        self.system, self.dt = system, dt
        #: RK4 steps in a knot, or the one step of a map.
        self.substeps = 1 if system.discrete else SUBSTEPS
        self._step: Program | None = None
        if system.has_equations:
            with contextlib.suppress(UnsupportedDynamicsError):
                graph = system.graph()
                after = graph.plant if system.discrete else _runge_kutta(graph, dt / self.substeps)
                self._step = Program(graph.variables, after)

    @property
    def compiled(self) -> bool:
        return self._step is not None

    @property
    def operations(self) -> int:
        """Of one row over one knot, if the plant is compiled."""
        return 0 if self._step is None else len(self._step.code) * self.substeps

    def knot(self, states: Floats, inputs: Floats, parameters: Floats) -> Floats:
        """The states (n, substeps, d) that follow `states` (n, d) over one knot."""
        if self._step is None:
            known = {"p": parameters} if parameters.size else {}
            return self.system.paths(states, inputs[:, None], self.dt, self.substeps, **known)[:, 1:]
        table, lanes = np.ascontiguousarray(np.hstack([states, inputs, parameters]).T), np.arange(len(states))
        path = np.empty((self.substeps, *states.T.shape))
        for step in range(self.substeps):
            self._step.run(table, table, lanes)
            path[step] = table[: states.shape[1]]
        return path.transpose(2, 0, 1)

    def closed_loops(self, policy: Policy, starts: Floats) -> Iterator[tuple[Floats, Floats, Ints]]:
        """Without end, for each knot: the states that `knot` gives, the inputs that were held, and their cells."""
        controller, states = policy.controller(policy.dt), starts
        parameters = self.system.parameter_samples(len(starts))
        while True:
            # A loop that has blown up stays lost, whatever is played.
            with warnings.catch_warnings(action="ignore", category=NcpWarning), np.errstate(all="ignore"):
                inputs = controller(np.where(np.abs(states) < LARGEST, states, policy.data.x_star))
                path = self.knot(states, inputs, parameters)
            yield path, inputs, controller.cell
            states = path[:, -1]

    def simulate(self, policy: Policy, states: Any, duration: float) -> Trajectories:
        """As `ncp.simulate`. A long run is recorded only at its knots."""
        starts, knots, claim = as_floats(states, "states"), checked_knots(duration, self.dt), policy.certificate
        points = self.substeps if knots <= _FINE_KNOTS else 1
        loops = itertools.islice(self.closed_loops(policy, starts), knots)
        paths, inputs, cells = zip(*((path[:, -points:].copy(), *rest) for path, *rest in loops), strict=True)
        visited = np.concatenate([starts[:, None], *paths], axis=1)
        times = np.arange(visited.shape[1]) * (self.dt / points)
        with np.errstate(all="ignore"):
            norms = policy.data.metric(visited)
        envelopes = np.maximum(claim.gain * np.exp(-claim.rate * times) * norms[:, :1], claim.offset)
        held, playing = (np.stack(log, 1).repeat(points, 1) for log in (inputs, cells))
        fields = (times, visited, held, playing, norms, envelopes, policy.covers(starts).cpu())
        return Trajectories(*map(torch.as_tensor, fields))


def _runge_kutta(graph: Graph, h: float) -> Vector:
    """One step. That of search has quicker sines, whose error would show above a certified offset of 1e-11."""
    slopes = [graph.plant]
    for share in (0.5, 0.5, 1.0):
        ahead = {x: x + slope * (share * h) for x, slope in zip(graph.states, slopes[-1], strict=True)}
        slopes.append(substitute(graph.plant, ahead))
    return [x + (a + d + (b + c) * 2) * (h / 6) for x, a, b, c, d in zip(graph.states, *slopes, strict=True)]
