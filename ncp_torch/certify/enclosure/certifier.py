"""The `enclosure` certificate: a validated enclosure of each cell's own flow.

It is validated integration as in Nedialkov, Jackson and Corliss (1999), on zonotopes as in Girard (2005).
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, Ints, Mask
from ncp_torch.certify.base import Bounds, Certifier, CoreProof
from ncp_torch.certify.enclosure.contraction import Start, measure
from ncp_torch.certify.enclosure.step import InputSet, ReachSet
from ncp_torch.certify.enclosure.step_control import FIRST_SHARE, StepSizeControl, attempt, attempt_map
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.metric import least_of
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.constraints import UNCONSTRAINED
from ncp_torch.policy.laws import PlannedLaw
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Expr, Vector
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph

_ATTEMPTS_PER_KNOT = 4096
# An error this many times the cell's own norm leaves nothing worth proving.
_HOPELESS = 4


class EnclosureCertifier(Certifier):
    kind = "enclosure"
    assumptions = (
        "The plant is the traced function over the real numbers, with its constants at their stored values.",
        "Each declared period stands for the exact period, and periodic states are read within 16 periods of x*.",
        "Arithmetic is IEEE 754 float64, and elementary functions are within 16 units in the last place.",
    )

    def __init__(self, graph: Graph, spec: Specification) -> None:
        self.graph, self.spec, self.parameters = graph, spec, {}
        self.programs = functools.cache(lambda law: _Programs(graph, spec, law))

    def bound(self, table: CellTable, steps: Ints | None = None) -> Bounds:
        pieces = self.spec.data.parameter_pieces
        return functools.reduce(_worse, (self._bound(table, steps, pieces[[row]]) for row in range(len(pieces))))

    def core(self) -> CoreProof:
        pieces = self.spec.data.parameter_pieces
        proofs = [self._core(pieces[[row]]) for row in range(len(pieces))]
        delta = max(proof.delta for proof in proofs)
        blocked = delta == math.inf and bool(self.spec.free_space) and self._unconstrained.core().delta < math.inf
        return CoreProof(delta, Boxes.join(*(proof.landing for proof in proofs)).hull(), blocked)

    def blocked(self, table: CellTable, steps: Ints) -> Mask:
        if not self.spec.free_space:
            return super().blocked(table, steps)
        return np.isfinite(self._unconstrained.prove(table, steps).contraction)

    @functools.cached_property
    def _unconstrained(self) -> EnclosureCertifier:
        data = dataclasses.replace(self.spec.data, constraints=UNCONSTRAINED)
        return EnclosureCertifier(self.graph, dataclasses.replace(self.spec, data=data, constraint=None))

    def _bound(self, table: CellTable, steps: Ints | None, piece: Boxes) -> Bounds:
        """For every parameter in the one box `piece`."""
        spec, data, metric = self.spec, self.spec.data, self.spec.data.metric
        (count, knots, _), dim = table.signals.shape, metric.dim
        radii = spec.padded(table.centers, table.radii)
        offsets, offset_error = metric.offsets(table.centers)
        levels, slopes = metric.minorants(table.centers, radii)
        floor = least_of(levels, slopes)
        loss = metric.seam_loss(table.centers, radii) + metric.box_length(offset_error)
        start = np.column_stack([offsets, radii, levels, slopes.reshape(count, slopes.shape[1] * dim), floor, loss])
        limit = _HOPELESS * metric.ceiling(table.centers, radii)[:, None] * metric.reach
        playable = np.logical_and.accumulate(spec.admissible(table), axis=1).sum(1) * (floor > 0)
        programs = self.programs(table.planned_law)
        results = np.full((knots, len(programs.readout.outputs), count), np.inf)
        last = playable if steps is None else np.minimum(steps, playable)
        for knot, (state, lanes) in enumerate(programs.run(table, radii, limit, last, start, piece=piece)):
            programs.readout.run(state, results[knot], lanes)

        contraction, allowance, size, bend, travel, center_norm = results[:, :6].transpose(1, 2, 0)
        lower, upper, turns = np.split(results[:, 6:].transpose(2, 0, 1), 3, axis=2)
        turns = np.concatenate([data.chart.turns(table.centers - data.x_star)[:, None], turns], axis=1)
        with np.errstate(all="ignore"):
            at_knots = np.column_stack([1 + loss / floor, contraction])
            if data.discrete:
                within: Floats = np.maximum(at_knots[:, :-1], contraction) * (1 + ROUNDING)
            else:
                within = _between_knots(at_knots, turns, bend / floor[:, None], travel / floor[:, None])
            overshoot = np.maximum.accumulate(within * spec.growth(data.dt * np.arange(1, knots + 1)), axis=1)
            proved = np.isfinite(overshoot + contraction + (lower + upper).sum(-1))
            center_contraction = np.where(proved, center_norm / metric(table.centers)[:, None], np.inf)
        contraction, overshoot, allowance, size = (
            np.where(proved, column, np.inf) for column in (contraction, overshoot, allowance, size)
        )
        return Bounds(contraction, overshoot, lower, upper, center_contraction, allowance, size)

    def _core(self, piece: Boxes) -> CoreProof:
        data = self.spec.data
        programs = self.programs(data.core_entry.planned_law)
        table = data.core_entry.replace(signals=np.tile(data.core_entry.signals, (1, data.default_steps, 1)))
        radii = self.spec.padded(table.centers, table.radii)
        limit, steps = np.full_like(radii, np.inf), np.array([data.default_steps])
        landing, delta = Boxes.around(table.centers, radii), 0.0
        trail: list[Floats] = []
        for _, lanes in programs.run(table, radii, limit, steps, 0, trail, piece):
            if not len(lanes):
                return CoreProof(math.inf, landing)
            # The chord bound, sub-step by sub-step: over a whole knot it is far too wide for a stiff system.
            states = np.hstack(trail)
            trail.clear()
            shares = -np.diff(states[programs.row[programs.reach_set.left]], prepend=1)
            lower, upper, bend = np.split(programs.tube(states[:, shares > 0]).T, 3, axis=1)
            ends = Boxes.join(landing, Boxes(lower, upper))
            chords = Boxes(np.minimum(ends.lower[:-1], lower), np.maximum(ends.upper[:-1], upper))
            tube = ends if data.discrete else chords.grow(bend * shares[shares > 0, None])
            landing, delta = ends[-1:], np.maximum(delta, data.metric.ceiling(tube.centers, tube.radii).max())
        return CoreProof(float(delta) if np.isfinite(delta) else math.inf, landing)


def _worse(first: Bounds, second: Bounds) -> Bounds:
    """Bounds that hold wherever either does."""
    columns = {name: np.maximum(column, getattr(second, name)) for name, column in first.columns().items()}
    return Bounds(**columns | {"lower": np.minimum(first.lower, second.lower)})


def _between_knots(contractions: Floats, turns: Floats, bend: Floats, travel: Floats) -> Floats:
    """A bound on n(x(t)) / n(start) during each knot, from the ratios and periods removed at its two ends."""
    before, after = contractions[:, :-1], contractions[:, 1:]
    # The state stays within `bend` of the chord, along which n is convex unless it crosses the seam.
    by_chord = np.where(np.all(turns[:, :-1] == turns[:, 1:], axis=-1), np.maximum(before, after) + bend, np.inf)
    return np.minimum(by_chord, (before + after) / 2 + travel) * (1 + ROUNDING)


class _Programs:
    """The programs that step and measure enclosures, over one table with a column per cell."""

    def __init__(self, graph: Graph, spec: Specification, law: PlannedLaw) -> None:
        data, metric = spec.data, spec.data.metric
        self.reach_set = reach_set = ReachSet.variables(metric.dim, len(graph.parameters))
        self.step_control = StepSizeControl.variables(metric.dim)
        self.input_set = InputSet.variables(metric.dim, len(graph.inputs), law.varies)
        self.start = Start.variables(metric.dim, metric.minorants(data.x_star[None], data.epsilon[None])[0].shape[1])
        names = reach_set.entries() + self.step_control.entries() + self.input_set.entries() + self.start.entries()
        middles, half_widths = (expr.vector(name, len(graph.parameters)) for name in ("middle", "half_width"))
        self.piece = middles + half_widths
        names += self.piece
        self.row = {name: index for index, name in enumerate(names)}
        plant = Graph(graph.states, graph.inputs + graph.parameters, graph.plant)
        driven = plant, reach_set, self.input_set.with_parameters(middles, half_widths), self.step_control
        if data.discrete:
            self.step = Program(names, attempt_map(*driven, spec.disturbance, spec.free_space))
        else:
            self.step = Program(names, attempt(*driven, data.dt, spec.disturbance, spec.free_space))

        contraction, allowance, size, turns = measure(metric, reach_set, self.start)
        box = [
            Interval.around(center, radius) for center, radius in zip(reach_set.center, reach_set.extent(), strict=True)
        ]
        faces = [side.low for side in box] + [side.high for side in box]
        speeds = [Interval(*ends) for ends in zip(reach_set.slowest, reach_set.fastest, strict=True)]
        bends = reach_set.bend(data.dt, spec.disturbance)
        travels = [speed.magnitude * (data.dt / 2) for speed in speeds]
        weight = metric.weight.tolist()
        bend, travel = (expr.length(expr.matvec(expr.magnitudes(weight), v), metric.order) for v in (bends, travels))
        offset = [c - origin - turn for c, origin, turn in zip(reach_set.center, data.x_star, turns, strict=True)]
        center_norm = expr.length(expr.matvec(weight, offset), metric.order)
        self.readout = Program(names, [contraction, allowance, size, bend, travel, center_norm, *faces, *turns])
        self.tube = Program(names, faces + bends)

    def rows(self, names: Vector | Expr) -> list[int]:
        return [self.row[name] for name in (names if isinstance(names, list) else [names])]

    def run(
        self,
        table: CellTable,
        radii: Floats,
        limit: Floats,
        steps: Ints,
        start: Floats | float,
        trail: list[Floats] | None = None,
        piece: Boxes | None = None,
    ) -> Iterator[tuple[Floats, Ints]]:
        """After each knot: the table of variables, and the lanes that were proved that far.

        `trail` gains a copy of that table after each attempt at a sub-step. `piece` holds the parameters, if any.
        """
        reach_set, input_set, rows = self.reach_set, self.input_set, self.rows
        state = np.zeros((len(self.row), len(table)))
        state[rows(reach_set.center)] = table.centers.T
        state[rows([row[i] for i, row in enumerate(reach_set.generators)])] = radii.T
        state[rows([row[i] for i, row in enumerate(reach_set.shape)])] = TINY * TINY
        state[rows(self.step_control.share)] = FIRST_SHARE
        state[rows(self.step_control.limit)] = limit.T
        state[rows(self.start.entries())] = np.transpose(start)
        if piece is not None:
            state[rows(self.piece)] = np.hstack([piece.centers, piece.radii]).T
        left, alive = state[self.row[reach_set.left]], np.arange(len(table))
        law = table.planned_law
        for knot in range(steps.max(initial=0)):
            alive = lanes = alive[steps[alive] > knot]
            state[rows(input_set.entries())] = law.input_set(table, knot, radii).T
            state[rows(reach_set.slowest)], state[rows(reach_set.fastest)], left[:] = np.inf, -np.inf, 1
            state[rows(reach_set.acceleration + reach_set.remainder_sum)] = 0
            for _ in range(_ATTEMPTS_PER_KNOT):
                if not len(lanes):
                    break
                self.step.run(state, state, lanes)
                lanes = lanes[left[lanes] > 0]
                if trail is not None:
                    trail.append(state.copy())
            alive = alive[left[alive] == 0]
            yield state, alive
