"""The `enclosure` certificate: a validated enclosure of each cell's own flow."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, Ints
from ncp_torch.certify.interval import Interval
from ncp_torch.certify.pace import FIRST_SHARE, Pace, attempt
from ncp_torch.certify.prover import Bounds, CoreProof, Prover
from ncp_torch.certify.ratio import Start, measure
from ncp_torch.certify.step import Drive, Flow
from ncp_torch.certify.terms import Terms
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import least_of
from ncp_torch.policy.table import Table
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Expr, Vector
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph

_ATTEMPTS_PER_KNOT = 4096
# An error this many times the cell's own norm leaves nothing worth proving.
_HOPELESS = 4


class EnclosureProver(Prover):
    kind = "enclosure"
    assumptions = (
        "The plant is the traced function over the real numbers, with its constants at their stored values.",
        "Each declared period stands for the exact period, and periodic states are read within 16 periods of x*.",
        "Arithmetic is IEEE 754 float64, and elementary functions are within 16 units in the last place.",
    )

    def __init__(self, graph: Graph, terms: Terms) -> None:
        self.terms, self.parameters = terms, {}
        self.machine = functools.cache(lambda gains: _Machine(graph, terms, gains))

    def bound(self, table: Table, steps: Ints | None = None) -> Bounds:
        terms, frame, metric = self.terms, self.terms.frame, self.terms.frame.metric
        (count, knots, _), dim = table.signals.shape, metric.dim
        radii = terms.padded(table.centers, table.radii)
        offsets, offset_error = metric.offsets(table.centers)
        levels, slopes = metric.minorants(table.centers, radii)
        floor = least_of(levels, slopes)
        loss = metric.seam_loss(table.centers, radii) + metric.box_length(offset_error)
        start = np.column_stack([offsets, radii, levels, slopes.reshape(count, slopes.shape[1] * dim), floor, loss])
        limit = _HOPELESS * metric.ceiling(table.centers, radii)[:, None] * metric.reach
        playable = np.logical_and.accumulate(terms.admissible(table), axis=1).sum(1) * (floor > 0)
        machine = self.machine(table.gains is not None)
        results = np.full((knots, len(machine.readout.outputs), count), np.inf)
        last = playable if steps is None else np.minimum(steps, playable)
        for knot, (state, lanes) in enumerate(machine.run(table, radii, limit, last, start)):
            machine.readout.run(state, results[knot], lanes)

        ratio, allowance, size, bend, travel, center_norm = results[:, :6].transpose(1, 2, 0)
        lower, upper, turns = np.split(results[:, 6:].transpose(2, 0, 1), 3, axis=2)
        turns = np.concatenate([frame.chart.turns(table.centers - frame.x_star)[:, None], turns], axis=1)
        with np.errstate(all="ignore"):
            at_knots = np.column_stack([1 + loss / floor, ratio])
            within = _between_knots(at_knots, turns, bend / floor[:, None], travel / floor[:, None])
            peak = np.maximum.accumulate(within * terms.growth(frame.dt * np.arange(1, knots + 1)), axis=1)
            proved = np.isfinite(peak + ratio + (lower + upper).sum(-1))
            center_ratio = np.where(proved, center_norm / metric(table.centers)[:, None], np.inf)
        ratio, peak, allowance, size = (np.where(proved, column, np.inf) for column in (ratio, peak, allowance, size))
        return Bounds(ratio, peak, lower, upper, center_ratio, allowance, size)

    def core(self) -> CoreProof:
        frame, machine = self.terms.frame, self.machine(False)
        table = Table(frame.x_star[None], frame.epsilon[None], np.tile(frame.u_star, (1, frame.default_steps, 1)))
        radii = self.terms.padded(table.centers, table.radii)
        limit, steps = np.full_like(radii, np.inf), np.array([frame.default_steps])
        landing, delta = Boxes.around(table.centers, radii), 0.0
        trail: list[Floats] = []
        for _, lanes in machine.run(table, radii, limit, steps, 0, trail):
            if not len(lanes):
                return CoreProof(math.inf, landing)
            # The chord bound, sub-step by sub-step: over a whole knot it is far too wide for a stiff system.
            states = np.hstack(trail)
            trail.clear()
            shares = -np.diff(states[machine.row[machine.flow.left]], prepend=1)
            lower, upper, bend = np.split(machine.tube(states[:, shares > 0]).T, 3, axis=1)
            ends = Boxes.join(landing, Boxes(lower, upper))
            chords = Boxes(np.minimum(ends.lower[:-1], lower), np.maximum(ends.upper[:-1], upper))
            tube = chords.grow(bend * shares[shares > 0, None])
            landing, delta = ends[-1:], np.maximum(delta, frame.metric.ceiling(tube.centers, tube.radii).max())
        return CoreProof(float(delta) if np.isfinite(delta) else math.inf, landing)


def _between_knots(ratios: Floats, turns: Floats, bend: Floats, travel: Floats) -> Floats:
    """A bound on n(x(t)) / n(start) during each knot, from the ratios and periods removed at its two ends."""
    before, after = ratios[:, :-1], ratios[:, 1:]
    # The state stays within `bend` of the chord, along which n is convex unless it crosses the seam.
    by_chord = np.where(np.all(turns[:, :-1] == turns[:, 1:], axis=-1), np.maximum(before, after) + bend, np.inf)
    return np.minimum(by_chord, (before + after) / 2 + travel) * (1 + ROUNDING)


class _Machine:
    """The programs that step and measure enclosures, over one table with a column per cell."""

    def __init__(self, graph: Graph, terms: Terms, gains: bool) -> None:
        frame, metric = terms.frame, terms.frame.metric
        self.flow = flow = Flow.variables(metric.dim)
        self.pace = Pace.variables(metric.dim)
        self.drive = Drive.variables(metric.dim, len(graph.inputs), gains)
        self.start = Start.variables(metric.dim, metric.minorants(frame.x_star[None], frame.epsilon[None])[0].shape[1])
        names = flow.entries() + self.pace.entries() + self.drive.entries() + self.start.entries()
        self.row = {name: index for index, name in enumerate(names)}
        self.step = Program(names, attempt(graph, flow, self.drive, self.pace, frame.dt, terms.disturbance))

        ratio, allowance, size, turns = measure(metric, flow, self.start)
        box = [Interval.around(center, radius) for center, radius in zip(flow.center, flow.extent(), strict=True)]
        faces = [side.low for side in box] + [side.high for side in box]
        speeds = [Interval(*ends) for ends in zip(flow.slowest, flow.fastest, strict=True)]
        bends = flow.bend(frame.dt, terms.disturbance)
        travels = [speed.magnitude * (frame.dt / 2) for speed in speeds]
        weight = metric.weight.tolist()
        bend, travel = (expr.length(expr.matvec(expr.magnitudes(weight), v), metric.order) for v in (bends, travels))
        offset = [c - origin - turn for c, origin, turn in zip(flow.center, frame.x_star, turns, strict=True)]
        center_norm = expr.length(expr.matvec(weight, offset), metric.order)
        self.readout = Program(names, [ratio, allowance, size, bend, travel, center_norm, *faces, *turns])
        self.tube = Program(names, faces + bends)

    def rows(self, names: Vector | Expr) -> list[int]:
        return [self.row[name] for name in (names if isinstance(names, list) else [names])]

    def run(
        self,
        table: Table,
        radii: Floats,
        limit: Floats,
        steps: Ints,
        start: Floats | float,
        trail: list[Floats] | None = None,
    ) -> Iterator[tuple[Floats, Ints]]:
        """After each knot: the table of variables, and the lanes that were proved that far.

        `trail` gains a copy of that table after each attempt at a sub-step.
        """
        flow, drive, rows = self.flow, self.drive, self.rows
        state = np.zeros((len(self.row), len(table)))
        state[rows(flow.center)] = table.centers.T
        state[rows([row[i] for i, row in enumerate(flow.spread)])] = radii.T
        state[rows([row[i] for i, row in enumerate(flow.shape)])] = TINY * TINY
        state[rows(self.pace.share)] = FIRST_SHARE
        state[rows(self.pace.limit)] = limit.T
        state[rows(self.start.entries())] = np.transpose(start)
        left, alive = state[self.row[flow.left]], np.arange(len(table))
        # The reading that the gains act on differs from the true state by the padding, and their sum is rounded.
        misreading = radii - table.radii + ROUNDING * radii
        for knot in range(steps.max(initial=0)):
            alive = lanes = alive[steps[alive] > knot]
            state[rows(drive.held)] = table.signals[:, knot].T
            if table.gains is not None:
                gains = table.gains[:, knot]
                state[rows(expr.flat(drive.feedback))] = (gains * radii[:, None]).reshape(len(table), -1).T
                slop = np.einsum("nij,nj->ni", np.abs(gains), misreading) + ROUNDING * np.abs(table.signals[:, knot])
                state[rows(drive.slop)] = slop.T
            state[rows(flow.slowest)], state[rows(flow.fastest)], left[:] = np.inf, -np.inf, 1
            state[rows(flow.sharpest + flow.wobble)] = 0
            for _ in range(_ATTEMPTS_PER_KNOT):
                if not len(lanes):
                    break
                self.step.run(state, state, lanes)
                lanes = lanes[left[lanes] > 0]
                if trail is not None:
                    trail.append(state.copy())
            alive = alive[left[alive] == 0]
            yield state, alive
