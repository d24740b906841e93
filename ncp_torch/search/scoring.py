"""Scores many candidate signals by forward simulation alone."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ncp_torch.aliases import also_named
from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable, Rows
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.clearance import Clearance
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.parameters import ParametricIntegrator, probed_parameters
from ncp_torch.search.slack import Slack, fair_overshoot, low_overshoot, probe_offsets
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.program import Program

# Trajectories simulated at once: few enough to stay in cache.
_LANES = 32_768
# Scales the negative fit of a centre that breaks a constraint to that of one which does not shrink the norm.
_BREACH = 0.1


@dataclass(frozen=True, eq=False)
class Proposal(Rows):
    """Signals for cells, with the duration that seems best and its `Slack.fit`."""

    table: CellTable
    steps: Ints
    fit: Floats
    worth: Floats | None = None  # what `RolloutScorer.best` ranks by, if not the fit


@also_named(stepper="integrator", frame="data", arena="domain")
class RolloutScorer:
    """`domain` is the box that landings should stay in, if there is one. With `parametric`, parameters get probes."""

    def __init__(
        self,
        integrator: Integrator,
        data: ProblemData,
        substeps: int,
        domain: Boxes | None,
        free_space: FreeSpace | None = None,
        parametric: ParametricIntegrator | None = None,
    ) -> None:
        self.integrator, self.data, self.substeps, self.domain = integrator, data, substeps, domain
        self.free_space, self.parametric, dim = free_space, parametric, data.metric.dim
        #: (q, k): the parameters along each of a cell's k trajectories.
        self.probed: Floats = np.zeros((0, dim + 1))
        if parametric and data.parameters:
            self.probed = probed_parameters(data.parameters, dim)
        self.clearance = Clearance(free_space, data, self.probed.shape[1]) if free_space else None
        #: The parts of a knot after each of which the constraints are looked at.
        self.halves = 2 if free_space and not data.discrete else 1
        self.substeps += substeps % self.halves
        self.slack = slack = Slack.of(data.metric, domain, len(self.probed))
        best_worth, best_fit, best_steps, overshoot, fair, clear, steps = expr.vector("so_far", 7)
        new_overshoot, fit = expr.maximum(overshoot, slack.center_contraction), slack.fit
        calm = expr.sqrt(expr.sqrt(low_overshoot(data) / new_overshoot)) * expr.minimum(fair / new_overshoot, 1)
        if self.clearance:
            fit = expr.where(expr.less(1, clear), fit, expr.minimum(fit, expr.maximum(clear, clear * _BREACH)))
            # A signal that only just stays clear is marked down, and one that does not more so.
            calm = calm * expr.where(expr.less(1, clear), expr.minimum(clear * 0.8, 1), 0.6)
        worth = expr.where(expr.less(0, fit), fit / (1 + fit) * calm, fit)
        pairs = ((worth, best_worth), (fit, best_fit), (steps, best_steps))
        kept = [expr.where(expr.less(best_worth, worth), new, old) for new, old in pairs]
        self._keep_best = Program(
            [best_worth, best_fit, best_steps, overshoot, fair, clear, steps, *slack.inputs], [*kept, new_overshoot]
        )

    def within(self, domain: Boxes) -> Self:
        """The same scorer for another domain."""
        moved = copy.copy(self)
        settings = self.substeps, domain, self.free_space, self.parametric
        RolloutScorer.__init__(moved, self.integrator, self.data, *settings)
        return moved

    def step(self, states: Floats, inputs: Floats) -> Floats:
        """One knot on, for states (d, ...) and inputs (m, ...)."""
        shape = states.shape
        held = np.broadcast_to(inputs, (len(inputs), *shape[1:])).reshape(len(inputs), -1)
        return self.integrator(states.reshape(len(states), -1), held, self.data.dt, self.substeps).reshape(shape)

    def ends(self, table: CellTable) -> Iterator[Floats]:
        """After each knot, the states (d, k, n) of the centres and their probes."""
        return (after for _, _, after in self._knots(table))

    def _knots(self, table: CellTable) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The states at the start of each knot, after the first of its `halves`, and at its end."""
        offsets, law = probe_offsets(table.radii, len(self.probed)), table.planned_law
        after: Floats = (table.centers[:, None] + offsets).T
        for knot in range(table.signals.shape[1]):
            before, inputs = after, law.played(table, knot, offsets).T
            midway = self._probed_step(before, inputs)
            after = self._probed_step(midway, inputs) if self.halves > 1 else midway
            yield before, midway, after

    def _probed_step(self, states: Floats, inputs: Floats) -> Floats:
        held = np.broadcast_to(inputs, (len(inputs), *states.shape[1:]))
        if self.parametric:
            held = np.concatenate([held, np.broadcast_to(self.probed[..., None], (len(self.probed), *held.shape[1:]))])
        flat = states.reshape(len(states), -1), held.reshape(len(held), -1)
        integrator = self.parametric or self.integrator
        return integrator(*flat, self.data.dt / self.halves, self.substeps // self.halves).reshape(states.shape)

    def cleared_ends(self, table: CellTable) -> Iterator[tuple[Floats, Floats | float]]:
        """`ends`, each with the least `Clearance.fit` so far."""
        if self.clearance is None:
            yield from zip(self.ends(table), itertools.repeat(math.inf))
            return
        least = np.full(len(table), math.inf)
        for before, midway, after in self._knots(table):
            least = np.minimum(least, self.clearance.fit(before, midway, after))
            yield after, least

    def clear_fits(self, table: CellTable) -> Floats:
        """(n, T): the least `Clearance.fit` up to each knot."""
        fits, lanes = np.empty(table.signals.shape[:2]), _LANES // self.probed.shape[1]
        for first in range(0, len(table), lanes):
            for knot, (_, least) in enumerate(self.cleared_ends(table[first : first + lanes])):
                fits[first : first + lanes, knot] = least
        return fits

    def center_paths(self, centers: Floats, signals: Floats) -> Floats:
        """(n, T, d): each centre after each knot."""
        path = [centers.T]
        for knot in signals.transpose(1, 2, 0):
            path.append(self.step(path[-1], knot))
        return np.stack(path[1:]).transpose(2, 0, 1)

    def score(self, table: CellTable, rates: Floats, constants: Floats | None = None) -> Proposal:
        """Each signal's best duration for its cell's target rate."""
        dim, count = self.data.metric.dim, self.probed.shape[1]
        constants = self.slack.constants(table.centers, table.radii) if constants is None else constants
        results = np.empty((3, len(table)))
        for first in range(0, len(table), _LANES // count):
            part = slice(first, first + _LANES // count)
            state = np.empty((len(self._keep_best.inputs), len(rates[part])))
            so_far, knot_count, ends_rows, decay, fixed = np.split(state, np.cumsum([6, 1, dim * count, 1]))
            so_far[:4].T[:] = -math.inf, -math.inf, 1, low_overshoot(self.data)
            so_far[4] = fair_overshoot(self.data, table[part])
            decay[:], fixed[:] = 1, constants[:, part]
            lanes, decay_per_knot = np.arange(state.shape[1]), np.exp(-rates[part] * self.data.dt)
            for knot, (ends, clear) in enumerate(self.cleared_ends(table[part])):
                knot_count[:], ends_rows.reshape(count, dim, -1)[:] = knot + 1, ends.transpose(1, 0, 2)
                so_far[5] = clear
                decay *= decay_per_knot
                self._keep_best.run(state, state, lanes)
            results[:, part] = so_far[:3]
        worth, fit, steps = results
        return Proposal(table, steps.astype(np.int64), fit, worth)

    def best(self, candidates: CellTable, cells: CellTable, rates: Floats, keep: int) -> list[Proposal]:
        """The best `keep` of the candidates, which list all of `cells` several times over."""
        copies = len(candidates) // len(cells)
        constants = np.tile(self.slack.constants(cells.centers, cells.radii), copies)
        scored = self.score(candidates, np.tile(rates, copies), constants)
        worth = scored.fit if scored.worth is None else scored.worth
        ranks = np.argsort(-worth.reshape(copies, -1), axis=0, kind="stable")[:keep]
        return [scored[rank * len(cells) + np.arange(len(cells))] for rank in ranks]
