"""Scores many candidate signals by forward simulation alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.frame import Frame
from ncp_torch.policy.table import Rows, Table
from ncp_torch.search.slack import Slack, probe_offsets
from ncp_torch.search.stepper import Stepper
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.program import Program

# Trajectories simulated at once: few enough to stay in cache.
_LANES = 32_768


@dataclass(frozen=True, eq=False)
class Proposal(Rows):
    """Signals for cells, with the duration that seems best and its `Slack.fit`."""

    table: Table
    steps: Ints
    fit: Floats


class Scout:
    """`arena` is the box that landings should stay in, if there is one."""

    def __init__(self, stepper: Stepper, frame: Frame, substeps: int, arena: Boxes | None) -> None:
        self.stepper, self.frame, self.substeps = stepper, frame, substeps
        self.slack = slack = Slack.of(frame.metric, arena)
        best, best_steps, steps = map(expr.variable, ("best", "best_steps", "steps"))
        better = expr.less(best, slack.fit)
        kept = [expr.where(better, slack.fit, best), expr.where(better, steps, best_steps)]
        self._keep_best = Program([best, best_steps, steps, *slack.inputs], kept)

    def step(self, states: Floats, inputs: Floats) -> Floats:
        """One knot on, for states (d, ...) and inputs (m, ...)."""
        shape = states.shape
        held = np.broadcast_to(inputs, (len(inputs), *shape[1:])).reshape(len(inputs), -1)
        return self.stepper(states.reshape(len(states), -1), held, self.frame.dt, self.substeps).reshape(shape)

    def ends(self, table: Table) -> Iterator[Floats]:
        """After each knot, the states (d, d + 1, n) of the centres and their probes."""
        offsets = probe_offsets(table.radii)
        states = (table.centers[:, None] + offsets).T
        for knot in range(table.signals.shape[1]):
            inputs = table.signals[:, knot].T[:, None]
            if table.gains is not None:
                inputs = inputs + (offsets @ table.gains[:, knot].transpose(0, 2, 1)).T
            states = self.step(states, inputs)
            yield states

    def center_paths(self, centers: Floats, signals: Floats) -> Floats:
        """(n, T, d): each centre after each knot."""
        path = [centers.T]
        for knot in signals.transpose(1, 2, 0):
            path.append(self.step(path[-1], knot))
        return np.stack(path[1:]).transpose(2, 0, 1)

    def score(self, table: Table, rates: Floats, constants: Floats | None = None) -> Proposal:
        """Each signal's best duration for its cell's target rate."""
        dim = self.frame.metric.dim
        constants = self.slack.constants(table.centers, table.radii) if constants is None else constants
        fit, steps = np.empty(len(table)), np.empty(len(table), np.int64)
        for first in range(0, len(table), _LANES // (dim + 1)):
            part = slice(first, first + _LANES // (dim + 1))
            state = np.empty((len(self._keep_best.inputs), len(fit[part])))
            state[0], state[1], state[-len(constants) :] = -math.inf, 1, constants[:, part]
            lanes, decay = np.arange(state.shape[1]), np.exp(-rates[part] * self.frame.dt)
            state[-len(constants) - 1] = 1
            for knot, ends in enumerate(self.ends(table[part])):
                state[2] = knot + 1
                state[3 : 3 + dim * (dim + 1)].reshape(dim + 1, dim, -1)[:] = ends.transpose(1, 0, 2)
                state[-len(constants) - 1] *= decay
                self._keep_best.run(state, state, lanes)
            fit[part], steps[part] = state[0], state[1]
        return Proposal(table, steps, fit)

    def best(self, candidates: Table, cells: Table, rates: Floats, keep: int) -> list[Proposal]:
        """The best `keep` of the candidates, which list all of `cells` several times over."""
        copies = len(candidates) // len(cells)
        constants = np.tile(self.slack.constants(cells.centers, cells.radii), copies)
        scored = self.score(candidates, np.tile(rates, copies), constants)
        ranks = np.argsort(-scored.fit.reshape(copies, -1), axis=0, kind="stable")[:keep]
        return [scored[rank * len(cells) + np.arange(len(cells))] for rank in ranks]
